"""Fitting the model to an arranged array, and reading its posterior."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...fields.whittle import even_step
from ...linalg.random import Seed, as_generator
from ...models import BCKL, OILMM, Kriging
from ...models.base import Model
from ...models.data import Data
from ...models.likelihood.orthogonal import OrthogonalModel
from ...models.preparation import Preparation
from ...models.preparation.levels import fixed_share
from ...models.preparation.preparation import COVARIATES
from ..estimate import Estimate
from ..learning.automatic import Automatic, Brief
from ..learning.features import Surroundings
from ..learning.quiet import quieted
from ..learning.sites import AtSites
from ..recipe import Recipe
from ..request import Request
from . import choice
from .angles import Angles
from .layout import Layout
from .transforms import Transform

_SPECTRAL_ROWS = 100  # in a shorter table the exact likelihood is as quick
_TABLE_TOLERANCE, _GRID_TOLERANCE = 7e-4, 3e-4  # beyond this, a table's many loadings only fit noise
# Two smooth terms can give a scene an isotropic spectrum. With a rough one, the coarsest factors take
# up fine detail along the filtered axis, which runs through large gaps as stripes.
_SCENE_SMOOTHNESS = (1.5, 1.5)
_FEW_GAPS = 1000  # they may be cheaper to condition on directly
_TABLE_LIKE = 4  # a plain matrix this much longer than wide may run along time


@dataclass(frozen=True)
class Arranged:
    """The data as the model sees it, but for its angles.

    Attributes:
        gaps: those to fill.
        time: the axis along which it runs, if the labels say so.
        limits: ``[2, columns or 1]`` bounds.
    """

    values: np.ndarray
    inputs: np.ndarray
    outputs: list[Any] | None
    layout: Layout
    angles: Angles
    gaps: Any = None
    time: int | None = None
    limits: Any = None
    layers: np.ndarray | None = None

    def data(self, device: torch.device) -> Data:
        values = torch.from_numpy(np.ascontiguousarray(self.angles.forward(self.values))).to(device)
        outputs = self.outputs and [*self.outputs, None][: values.dim() - 1]
        layers = (
            self.layers if self.layers is None or values.dim() == self.values.ndim else self.layers[..., None]
        )
        if layers is not None and self.layout.flat and layers.shape[-1] > 1:
            layers = self.angles.repeated(layers)
        return Data.checked(values, self.inputs, outputs, **{COVARIATES: layers})

    @property
    def varies(self) -> bool:
        return bool(
            np.fmax.reduce(self.values, None, initial=-np.inf)
            > np.fmin.reduce(self.values, None, initial=np.inf)
        )


def _time_axis(arranged: Arranged, data: Data) -> int | None:
    """With no labels to tell, the axis along which a cube's detail stays put, or else a long first axis."""
    if arranged.layout.flat:
        return 0 if data.inputs.shape[1] == 1 else None
    axes = [axis for axis in range(arranged.values.ndim) if str(axis) not in arranged.layout.bands]
    if arranged.time is not None or any(arranged.layout.names):
        return arranged.time
    if len(axes) < 3:
        return 0 if len(arranged.values) >= _TABLE_LIKE * math.prod(arranged.values.shape[1:]) else None
    return max(axes, key=lambda axis: fixed_share(data.values.movedim(axis, 0)))


def _quicken(request: Request, model: OrthogonalModel, layout: Layout, data: Data) -> None:
    """The settings in which the automatic model departs from the same model given by name."""
    settled = {"method", "period", "inducing"} & set(request.options)
    if not settled and even_step(data.inputs) and len(data.inputs) >= _SPECTRAL_ROWS * layout.flat:
        model.method = "spectral"
        model.tolerance = request.options.get(
            "tolerance", _TABLE_TOLERANCE if layout.flat else _GRID_TOLERANCE
        )
        if (
            isinstance(model, OILMM)
            and not {"route", "latents"} & set(request.options)
            and model._is_wide(data)
        ):
            model.route = "pcg" if data.values.isnan().sum() > _FEW_GAPS else "auto"
    if not layout.flat and data.values.dim() - len(layout.bands) == 2 and "nu" not in request.options:
        model.nu = _SCENE_SMOOTHNESS  # type: ignore[attr-defined]


def automatic(request: Request, model: Model, arranged: Arranged, transform: Transform) -> Automatic:
    data, layout = arranged.data(request.data.device), arranged.layout
    if isinstance(model, OrthogonalModel):
        _quicken(request, model, layout, data)
    time = _time_axis(arranged, data)
    axis = request.data.axes[layout.order[time]] if time is not None and time < len(layout.order) else None
    placed = axis is not None and (request.inputs is None or time != 0)
    angles = arranged.angles
    limits = np.where(angles.periods > 0, [[-np.inf], [np.inf]], arranged.limits)
    brief = Brief(
        gaps=angles.repeated(arranged.gaps),
        axis=time,
        separate=layout.flat,
        anchored=axis.is_absolute if axis is not None and placed else request.inputs is not None,
        monday=axis.monday if axis is not None and placed else None,
        warp=torch.tensor(
            angles.repeated(angles.periods == 0)
            if layout.flat
            else not (angles.periods.any() or layout.bands),
            device=data.values.device,
        )
        & (request.transform is None),
        periods=() if request.options.get("period") and request.cycles == "auto" else request.periods(axis),
        check=request.check,
        limits=torch.tensor(angles.repeated(limits) if layout.flat else limits, device=data.values.device),
        undo=transform.inverse,
        seed=request.seed,
    )
    return (AtSites if data.inputs.shape[1] > 1 else Automatic)(model, data, brief)


def unfitted(request: Request, model: Any, arranged: Arranged) -> Model:
    shape, dims = (
        arranged.angles.forward(arranged.values[:1]).shape,
        1 if arranged.inputs.ndim == 1 else arranged.inputs.shape[1],
    )
    options = choice.options_for(request, model, arranged.layout)
    return choice.build(model, (len(arranged.values), *shape[1:]), dims, bool(arranged.layout.bands), options)


def by_covariates(data: Data, separate: bool) -> Preparation | None:
    return Preparation.plain(data, None, separate, False, None) if data.extras else None


def fit_as_given(request: Request, model: Model, arranged: Arranged) -> Model:
    """A model that the user named sees the data as it is, less only any covariates."""
    data = arranged.data(request.data.device)
    if arranged.layers is None:
        return model.fit(
            data.values, arranged.inputs, list(data.outputs), seed=request.seed, progress=request.progress
        )
    if not isinstance(model, OrthogonalModel | Kriging):
        raise ValueError(
            f"{type(model).__name__} takes no covariates. Use model='auto', 'golf', 'gppca', "
            "'oilmm' or 'kriging'."
        )
    return model._learn(data, by_covariates(data, arranged.layout.flat), request.seed, request.progress)


def condition(model: Model, arranged: Arranged, device: torch.device, seed: Seed) -> Model:
    data = arranged.data(device)
    if data.extras and not (model._preparation and model._preparation.regression):
        raise ValueError("The model was fitted without covariates, so it cannot use them. Fit a new one.")
    return model.condition(
        data.values, arranged.inputs, arranged.outputs and list(data.outputs), seed=seed, **data.extras
    )


def with_places(model: Model, points: np.ndarray, layers: np.ndarray | None) -> Model:
    """On its observed rows, followed by blank ones at the ``points``, with ``[q, m]`` covariates."""
    data = model._data
    old, rows = data.extras.get(COVARIATES), ~data.values.isnan().flatten(1).all(1)
    if (0 if old is None else len(old)) != (0 if layers is None else len(layers)):
        raise ValueError(
            f"The fill used {0 if old is None else len(old)} covariate(s). Pass as many, at the new places."
        )
    extras = {}
    if old is not None:
        new = old.new_tensor(layers)[..., None].expand(-1, -1, old.shape[2])
        extras[COVARIATES] = torch.cat([old[:, rows], new], 1)
    kept = replace(data, values=data.values[rows], inputs=data.inputs[rows])
    whole = kept.with_blank_rows(data.inputs.new_tensor(points))
    return model.condition(whole.values, whole.inputs, seed=0, **extras)


def constant(values: np.ndarray) -> Estimate:
    mean = np.full_like(values, np.fmax.reduce(values, None, initial=-np.inf))
    sd = np.full_like(values, 0.0 if (~np.isnan(values)).sum() > 1 else np.nan)
    return Estimate(mean, sd, lambda: (mean, sd), 0, lambda count, _: np.stack([mean] * count))


@torch.no_grad()
def predict(model: Model, recipe: Recipe, seed: Seed, progress: bool | None) -> Estimate:
    """On the warped scale."""
    values, gaps = model._values, model._values.isnan()
    moments = model._quick_prediction if recipe.pooled else model._gap_prediction
    mean, variance, draws, whole = moments(as_generator(seed, values.device), progress)
    mean, sd = torch.where(gaps, mean, values), (variance * gaps).clamp_min(0).sqrt()
    moved, factor = quieted(model, mean, sd)
    if recipe.correction is not None:
        shift, spread = recipe.correction.applied(Surroundings(model, moved, factor * sd))
        moved, factor = moved + shift * factor * sd, factor * spread

    def restored(standard: Tensor, is_sd: bool = False) -> np.ndarray:
        if is_sd:
            return model._unstandardised(standard.square(), model._baseline, 2).sqrt().cpu().numpy()
        return model._unstandardised(standard, model._baseline).cpu().numpy()

    def sample(count: int, stream: Seed) -> np.ndarray:
        return restored(moved + factor * (model._standard_sample(count, None, True, stream) - mean))

    @torch.no_grad()
    def smooth() -> tuple[np.ndarray, np.ndarray]:
        found = whole()
        return restored(found.mean + moved - mean), restored(
            factor * found.variance.clamp_min(0).sqrt(), True
        )

    return Estimate(
        restored(moved),
        restored(factor * sd, True),
        smooth,
        draws,
        sample,
        model.global_part.cpu().numpy() if isinstance(model, BCKL) else None,
    )
