"""Choosing a model, and which axis it runs along, from the data alone."""

from __future__ import annotations

import copy
import math
import warnings
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ...containers import Labelled
from ...errors import ApproximationWarning, check_choice
from ...models import BCKL, GOLF, GPPCA, LMC, OILMM, Kriging
from ...models.base import Model
from ..request import Request
from .layout import Layout, saved_layout
from .places import recognises, suits_kriging

MODELS: dict[str, Any] = {
    "golf": GOLF,
    "gppca": GPPCA,
    "oilmm": OILMM,
    "lmc": LMC,
    "bckl": BCKL,
    "kriging": Kriging,
}
_FLAT = ("gppca", "oilmm", "lmc", "kriging")  # these see a table, whatever the data's shape
_ORDERED_BELOW = 0.7
_DENSE_ROWS = 1500
_KRIGED_COLUMNS = 12  # more, at few sites, are better served by learned loadings
_SAMPLE = 2**21


def _mean(values: np.ndarray, axis: Any = None) -> Any:
    return np.nansum(values, axis) / np.maximum((~np.isnan(values)).sum(axis), 1)


def sorted_slices(data: Labelled, values: np.ndarray, axis: int) -> np.ndarray:
    """``[size, the rest]``, in the order of the coordinate."""
    points, slices = data.axes[axis].points, np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
    return slices if points is None else slices[np.argsort(points, kind="stable")]


def disorder(data: Labelled, values: np.ndarray, axis: int) -> float:
    """How much neighbouring slices differ, against slices in general: near 1 if their order means nothing."""
    slices = sorted_slices(data, values, axis)
    slices = slices[:, :: slices.size // _SAMPLE + 1]
    counts, steps = (~np.isnan(slices)).sum(0), np.diff(slices, axis=0) ** 2
    spread = np.nansum((slices - _mean(slices, 0)) ** 2) / max(np.maximum(counts - 1, 0).sum(), 1)
    return float(_mean(steps) / 2 / spread) if spread > 0 and not np.isnan(steps).all() else 0.0


def is_categorical(data: Labelled, values: np.ndarray, axis: int) -> bool:
    described, size = data.axes[axis], values.shape[axis]
    if described.is_time or described.categorical or described.role:
        return described.categorical
    numbered = described.points is None or bool(np.all(described.points == np.round(described.points)))
    if not numbered or size < 2 or (described.points is not None and size < 8 and described.name != "band"):
        return False
    # Too few slices to judge by their order: columns or bands, unless the whole array is that small.
    return max(values.shape) >= 4 * size if size < 8 else disorder(data, values, axis) > _ORDERED_BELOW


def axis_order(data: Labelled, values: np.ndarray, categorical: list[bool], time_first: bool) -> list[int]:
    """The axis to filter along, then the rest; axes of length 1 last.

    It does not depend on the given order.
    """
    shape = values.shape

    def rank(axis: int) -> tuple[Any, ...]:
        tied = shape.count(shape[axis]) > 1 and shape[axis] > 1
        first = time_first and data.axes[axis].is_time
        return (
            shape[axis] == 1,
            not first,
            categorical[axis],
            data.axes[axis].is_circle,  # the filter cannot wrap round, but the loadings can
            -shape[axis],
            disorder(data, values, axis) if tied else 0.0,
        )

    return sorted(range(values.ndim), key=rank)


def choose(request: Request, categorical: list[bool]) -> tuple[str, str]:
    """A model's name, and the reason for it."""
    data, inputs = request.data, request.inputs
    if inputs is not None and request.is_scattered and suits_kriging(request.options):
        where = "on the sphere" if data.sites and data.sites.sphere else f"in {inputs.shape[1]} dimensions"
        if len(inputs) > _DENSE_ROWS or data.values.size <= _KRIGED_COLUMNS * len(inputs):
            return "kriging", f"the rows are places {where}"
    if request.is_network:
        return "oilmm", "the stations' records show how they are related"
    axes = [k for k, size in enumerate(data.values.shape) if size > 1]
    if data.is_table or inputs is not None:
        return "oilmm", "the columns have no coordinates, so their loadings are learned"
    if len(axes) < 2:
        return "oilmm", "the data is a single series"
    if len(axes) == 2 and any(categorical[k] for k in axes):
        return (
            "oilmm",
            "the order along one axis carries no information, so the loadings along it are learned",
        )
    return "golf", "the data is a grid whose neighbouring cells are alike"


def _defaults(name: str, shape: tuple[int, ...], dims: int, categorical: bool) -> dict[str, Any]:
    if name == "gppca":
        return {"standardise": True, "kernels": "distinct", "nu": 1.5}
    if name == "lmc":
        return {"mixing": "full" if shape[1] <= 8 else "sparse"}
    if name == "bckl":
        rank = max(
            1, min(20, min(shape[0], math.prod(shape[1:])) // 2, round(math.prod(shape) / sum(shape) / 5))
        )
        return {"rank": rank} | (
            {"noise": "per_variable", "cross_covariance": "wishart" if shape[-1] <= 8 else "diagonal"}
            if categorical
            else {}
        )
    if name != "oilmm":
        return {}
    options = {"standardise": True, "nu": (0.5, 1.5), "noise": "per_output" if shape[1] > 1 else "shared"}
    if dims == 1:
        return options | {"residual": True}
    options |= {"nu": 0.5, "latents": shape[1] if shape[1] <= min(8, shape[0] // 5) else None}
    if shape[0] > _DENSE_ROWS:
        warnings.warn(
            f"With {shape[0]} scattered rows the latents use 300 inducing points, an approximation. "
            "Pass inducing=None for the exact model, which takes cubic time, or use model='kriging'.",
            ApproximationWarning,
            stacklevel=5,
        )
        options |= {"inducing": 300, "nu": 1.5}
    return options


def model_name(model: str | Model) -> str:
    if isinstance(model, Model):
        return next((name for name, kind in MODELS.items() if isinstance(model, kind)), "golf")
    check_choice("model", model, ("auto", *MODELS))
    return model


@dataclass(frozen=True)
class Choice:
    """A ``model``, by name or as an object, and how it is to see the data.

    Attributes:
        categorical: for each of the user's axes, whether its order means nothing. None for a fitted
            model, whose layout is settled.
    """

    model: Any
    reason: str
    layout: Layout
    categorical: list[bool] | None


def select(request: Request, values: np.ndarray) -> Choice:
    data, model, has_inputs = request.data, request.model, request.inputs is not None
    if request.is_fitted:
        return Choice(model, "as fitted before", saved_layout(model, data), None)
    categorical = [
        is_categorical(data, values, axis) and axis not in request.input_axes for axis in range(values.ndim)
    ]
    name, reason = model_name(model), "as requested"
    if name == "auto":
        name, why = choose(request, categorical)
        model, reason = name, f"because {why}"
    flat = name in _FLAT
    first = request.input_axes or (data.time_axis or 0,)
    order = (
        [*first, *(axis for axis in range(values.ndim) if axis not in first)]
        if data.is_table or has_inputs or request.is_network
        else axis_order(data, values, categorical, flat)
    )
    dims = max(2, values.ndim if has_inputs else sum(size > 1 for size in values.shape))
    layout = Layout(order, [data.axes[k].name for k in order], flat, dims, rows=len(first))
    layout.sites = list(data.sites.names) if data.sites and recognises(request.model) else []
    return Choice(model, reason, layout, categorical)


def options_for(request: Request, model: Any, layout: Layout) -> dict[str, Any]:
    """The user's, and those that the coordinates imply."""
    data, options = request.data, dict(request.options)
    if model == "kriging":
        options.pop("draws", None)
        return {"sphere": bool(data.sites and data.sites.sphere)} | options
    circles = [data.axes[axis].is_circle for axis in layout.order[1 : layout.dims]]
    if model == "golf" and request.is_automatic and any(circles):
        return {"wrap": circles} | options
    return options


def build(
    model: str | Model, shape: tuple[int, ...], dims: int, categorical: bool, options: dict[str, Any]
) -> Model:
    """An unfitted model for data of this shape, with ``dims`` input dimensions."""
    if isinstance(model, Model):
        if options:
            raise TypeError(f"Options {sorted(options)} apply only to a model given by name.")
        return copy.copy(model)
    known = [field.name for field in fields(MODELS[model])]
    if set(options) - set(known):
        raise TypeError(
            f"{model} has no option {sorted(set(options) - set(known))[0]!r}. It has: {', '.join(known)}."
        )
    exact = "inducing" in options and model == "oilmm"
    return MODELS[model](
        **_defaults(model, (min(shape[0], _DENSE_ROWS), *shape[1:]) if exact else shape, dims, categorical)
        | options
    )
