"""The pipelines that the automatic fill tries.

The data's shape, spectrum and likelihood only propose them.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

import torch
from gpytorch.likelihoods import StudentTLikelihood
from torch import Tensor

from ...fields.whittle import even_step
from ...likelihoods import PerOutput
from ...models import OILMM, Autoregression, CycleTensor, DelayedResponse, Kriging, ShapeMixture
from ...models.base import Model
from ...models.series.autoregression import WORK_PER_CELL, factoring_work
from ...models.series.response import complete_columns
from ..arranged import COVARIATES, Arranged
from ..pipeline import Pipeline
from ..steps import Baseline, Prepared, Step
from ..steps.as_sites import CellsAsSites, ColumnsAsInputs
from ..steps.base import step_of
from ..steps.warp import BoxCox, likeliest_warp
from .cycles import Periods, propose_baseline
from .models import shows_single_steps

Steps = tuple[Step[Arranged, Arranged], ...]
Proposals = Iterator[tuple[str, Pipeline]]
_PLAIN_STEPS, _REGRESSION_STEPS = 2, 20  # of EM
_QUICK_TOLERANCE = 1e-3
_ROWS_PER_SERIES = 4  # to learn how the series are related
_LEAST_SERIES = 3  # in a tensor
_SERIES_PER_ROW, _MOST_ROWS = 2, 400  # of a table whose series are samples of one shape
_MOST_INPUT_COLUMNS = 6
_SLANT = 1.3  # the ratio between a scene's variograms along its two diagonals
_MOST_KRIGED_GAPS = 10_000  # beyond this, kriging takes several times as long as the rest of the fill
_MOST_HEAVY_COLUMNS, _MOST_HEAVY_CELLS = 3, 30_000  # and so does a fit with Student's t, beyond these
_WILD_STEP = 6.0  # times the median step, which one Gaussian step in 20,000 exceeds
_WILD_SHARE = 0.004  # of the steps
# Of a wild step, on average. Wild noise gives a half, since it makes two steps; jumps give none.
_UNDONE = 0.35


def likeliest_steps(data: Arranged, may_warp: bool, periods: Periods) -> Steps:
    """Propose a warp, if the likelihood favours one, and a baseline."""
    warp = likeliest_warp(data) if may_warp else None
    baseline = propose_baseline(data if warp is None else warp.forward(data), periods)
    return (baseline,) if warp is None else (warp, baseline)


def _of_rows(data: Arranged, settled: Steps, warp: BoxCox | None) -> Proposals:
    """Propose the models that relate the series directly, if few enough gaps make that quick."""
    (rows, columns), gaps = data.shape, data.values.isnan()
    budget = WORK_PER_CELL * gaps.numel()
    if rows < _ROWS_PER_SERIES * columns:
        return
    if columns > 1 and factoring_work(gaps, 0) * _REGRESSION_STEPS <= 2 * budget:
        yield "regression", Pipeline(settled, Autoregression(lags=0, max_steps=_REGRESSION_STEPS))
    if even_step(data.inputs) and shows_single_steps(gaps) and factoring_work(gaps, 2) <= budget:
        yield "autoregression", Pipeline(settled, Autoregression())
        if warp is not None:
            yield "warped autoregression", Pipeline((*settled, warp), Autoregression())


def _of_series(data: Arranged, settled: Steps, warp: BoxCox | None, baseline: Baseline) -> Proposals:
    (rows, columns), drivers = data.shape, complete_columns(data.values)
    yield from _of_rows(data, settled, warp)
    if 0 < len(drivers) < columns <= rows:
        yield "delayed response", Pipeline(settled, DelayedResponse(drivers=drivers))
    if (
        baseline.profiles
        and columns >= _LEAST_SERIES
        and shows_single_steps(data.values.isnan().all(1)[:, None])
    ):
        profile = baseline.profiles[0]
        origin = (data.monday or profile.origin) if baseline.anchored else None
        steps = settled if warp is None else (*settled, warp.milder())
        yield "tensor", Pipeline(steps, CycleTensor(period=profile.period, origin=origin))
    if columns >= _SERIES_PER_ROW * rows and rows <= _MOST_ROWS:
        yield "shapes", Pipeline(settled, ShapeMixture(standardise=True))
        yield "shapes and sizes", Pipeline(settled, ShapeMixture())


def _has_wild_noise(values: Tensor) -> Tensor:
    """Mark the columns whose largest steps are larger than Gaussian ones, and are undone by the next."""
    steps = values.diff(dim=0)
    step, following = steps[:-1], steps[1:]
    is_large = step.abs() > _WILD_STEP * step.abs().nanmedian(0).values
    undone = -(following / step).clamp(-1, 1).where(is_large, torch.nan).nanmean(0)
    return (is_large.double().mean(0) > _WILD_SHARE) & (undone > _UNDONE)


def _of_heavy_tails(whole: Arranged, first: Pipeline) -> Proposals:
    """Propose Student's t for the noise, where that is quick. Piles on a bound are left to the censoring."""
    columns, limits = whole.shape[1], whole.limits
    if columns > _MOST_HEAVY_COLUMNS or whole.values.numel() > _MOST_HEAVY_CELLS:
        return
    if limits is not None and (limits.lower_margin + limits.upper_margin).any():
        return
    if _has_wild_noise(Prepared.of(whole).forward(*first.steps).data.values).any():
        likelihood = PerOutput([StudentTLikelihood() for _ in range(columns)])
        model = OILMM(nu=(0.5, 1.5), latents=columns, likelihood=likelihood, tolerance=3 * _QUICK_TOLERANCE)
        yield "heavy tails", Pipeline(first.steps, model)


def _of_sites(data: Arranged, settled: Steps, warp: BoxCox | None) -> Proposals:
    complete = complete_columns(data.values)
    if 0 < len(complete) < data.shape[1] and len(complete) <= _MOST_INPUT_COLUMNS:
        warps = () if warp is None else (warp,)
        inputs = ColumnsAsInputs(tuple(complete)).fit(Prepared.of(data).forward(*warps).data)
        yield "columns as inputs", Pipeline((*settled, *warps, inputs), Kriging(nu=1.5, anisotropy=True))


def _of_scene(data: Arranged, first: Pipeline) -> Proposals:
    """GOLF's kernel is symmetric in each axis, so it cannot follow ridges that run along a diagonal."""
    values = data.values
    if values.dim() != 2 or data.bands or min(values.shape) < 2 or values.isnan().sum() > _MOST_KRIGED_GAPS:
        return
    falling = (values[1:, 1:] - values[:-1, :-1]).square().nanmean()
    rising = (values[1:, :-1] - values[:-1, 1:]).square().nanmean()
    if max(falling / rising, rising / falling) > _SLANT:
        yield (
            "rotated kriging",
            Pipeline(
                (*first.steps, CellsAsSites()),
                Kriging(nu=(0.5, 1.5), anisotropy=True, tolerance=_QUICK_TOLERANCE),
            ),
        )


def _quick(plain: Model, fitted: Model) -> Model:
    """Give the plain model a short fit.

    Kriging takes its terms from the ``fitted`` one, and does not search again.
    """
    quick: Any = copy.copy(plain)
    if isinstance(fitted, Kriging):
        terms = fitted.hyperparameters["terms"]
        quick.nu = tuple(term["nu"] for term in terms if term["outputs"] == terms[0]["outputs"])
        quick.tolerance = max(quick.tolerance, _QUICK_TOLERANCE)
    else:
        quick.max_steps = min(quick.max_steps, _PLAIN_STEPS)
    return quick


def candidates(whole: Arranged, first: Pipeline, plain: Model) -> dict[str, Pipeline]:
    """Name the ``first`` pipeline, and propose others that differ from it in kind. Those are not yet fitted.

    Args:
        plain: the first one's model, unfitted, to try without the automatic steps.
    """
    settled = tuple(step for step in first.steps if not isinstance(step, BoxCox | Baseline))
    data, warp, baseline = (
        Prepared.of(whole).forward(*settled).data,
        step_of(first.steps, BoxCox),
        first.baseline,
    )
    assert baseline is not None
    is_prepared = bool(warp or baseline.periods or baseline.trend or baseline.has_levels)
    found = {"prepared" if is_prepared else "plain": first}
    if data.known_errors or data.subject_distance:  # no other model knows of those
        return found
    if COVARIATES in data.extras:  # the others work on what those leave, to which the warp does not apply
        settled, warp = (*settled, Baseline(None, data.is_table).fit(data)), None
    if is_prepared:
        found["plain"] = Pipeline(settled, _quick(plain, first.model))
    if not data.is_table:
        return found | dict(_of_scene(data, first))
    if data.is_scattered:
        return found | dict(_of_sites(data, settled, warp))
    return found | dict(_of_series(data, settled, warp, baseline)) | dict(_of_heavy_tails(whole, first))
