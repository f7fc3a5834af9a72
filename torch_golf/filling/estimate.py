"""Fitting a model to an array in memory, and reading its posterior back in the user's shape."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..linalg.random import Seed
from ..models import BCKL
from ..models.base import Model
from ..models.data import as_coordinates
from . import choice
from .labels import Labelled
from .layout import Arrangement, Layout
from .result import Estimate

_FLAT = ("gppca", "oilmm", "lmc")


def is_fitted(model: Any) -> bool:
    return isinstance(model, Model) and model._given is not None


def saved_layout(model: Any, data: Labelled) -> Layout:
    """A model that was fitted directly sees the array as it is."""
    if "fill" in model.notes:
        return Layout(**model.notes["fill"])
    count = len(data.axes)
    return Layout(list(range(count)), [None] * count, False, max(count, 2))


def new_layout(
    data: Labelled, values: np.ndarray, model: str | Model, has_inputs: bool
) -> tuple[Any, str, Layout, list[bool]]:
    name = choice.model_name(model)
    categorical = [
        choice.is_categorical(data, values, axis) and not (has_inputs and axis == 0)
        for axis in range(values.ndim)
    ]
    why = "as requested"
    if name == "auto":
        name, why = choice.choose(data, categorical, has_inputs)
        model, why = name, f"because {why}"
    flat = name in _FLAT
    order = (
        list(range(values.ndim))
        if data.is_table or has_inputs
        else choice.axis_order(data, values, categorical, flat)
    )
    dims = max(2, sum(size > 1 for size in values.shape)) if not has_inputs else max(2, values.ndim)
    return model, why, Layout(order, [data.axes[k].name for k in order], flat, dims), categorical


def estimate(
    data: Labelled,
    values: np.ndarray,
    model: Any,
    inputs: Any,
    seed: Seed,
    progress: bool | None,
    options: dict[str, Any],
) -> tuple[Estimate, Any, str, Layout]:
    """The posterior, the fitted model, the reason for that model, and its layout."""
    if inputs is not None:
        inputs = as_coordinates(
            np.asarray(inputs.cpu() if hasattr(inputs, "cpu") else inputs),
            "inputs",
            len(values),
            torch.empty(0, device="cpu"),
        ).numpy()
        inputs = inputs[:, 0] if inputs.shape[1] == 1 else inputs
    if is_fitted(model):
        why, layout, categorical = "as fitted before", saved_layout(model, data), None
    else:
        model, why, layout, categorical = new_layout(data, values, model, inputs is not None)
    arranged = Arrangement(data, values, layout, inputs, categorical)
    arranged.warn(skip_empty=data.time_axis is not None and not data.is_table)
    if categorical is not None and not np.fmax.reduce(
        arranged.values, None, initial=-np.inf
    ) > np.fmin.reduce(arranged.values, None, initial=np.inf):
        return _constant(arranged), None, "no model, because the data is constant", layout
    given = (
        torch.from_numpy(np.ascontiguousarray(arranged.values)).to(data.device),
        arranged.inputs,
        arranged.outputs,
    )
    if categorical is None:
        if options:
            raise TypeError(f"Options {sorted(options)} cannot change a model that is already fitted.")
        fitted = model.condition(*given, seed=seed)
    else:
        dims = 1 if arranged.inputs.ndim == 1 else arranged.inputs.shape[1]
        fitted = choice.build(model, arranged.values.shape, dims, bool(layout.bands), options).fit(
            *given, seed=seed, progress=progress
        )
    found = fitted.predict(seed=seed, progress=progress)

    def restore(array: torch.Tensor, is_sd: bool = False) -> np.ndarray:
        return arranged.restore(array.cpu().numpy(), is_sd)

    result = Estimate(
        restore(found.filled),
        restore(found.filled_variance.sqrt(), True),
        restore(found.mean),
        restore(found.variance.sqrt(), True),
        found.draws,
        lambda count, stream: np.stack([restore(draw) for draw in fitted.sample(count, seed=stream)]),
    )
    if isinstance(fitted, BCKL):
        result = replace(result, low_rank=restore(fitted.global_part))
    return result, fitted, f"{type(fitted).__name__}, {why}", layout


def _constant(arranged: Arrangement) -> Estimate:
    values = arranged.values
    mean = arranged.restore(np.full_like(values, np.fmax.reduce(values, None, initial=-np.inf)))
    sd = arranged.restore(np.full_like(values, 0.0 if (~np.isnan(values)).sum() > 1 else np.nan), True)
    return Estimate(mean, sd, mean, sd, 0, lambda count, _: np.stack([mean] * count))
