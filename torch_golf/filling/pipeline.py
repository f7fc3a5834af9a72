"""`fill`, as a straight line of steps: label, screen, set spikes aside, model, calibrate, and label again."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from ..errors import DataWarning
from ..linalg.random import Seed
from ..records import map_leaves
from .checks.holdout import calibration_factor, hide_like_gaps
from .estimate import Estimate
from .learning.shape import Shape
from .marginals import Marginals
from .modelling import in_memory, in_tiles, margin_arrays, range_arrays, ranges_of
from .predictive import Predictive
from .recipe import Recipe
from .request import Request
from .result import FillResult
from .spatial.stations import Borrowing, short_records, warn_if_empty, warn_if_short
from .steps.layout import saved_layout
from .steps.outliers import find_spikes, report_spikes
from .steps.places import placed
from .steps.screening import label, screen, with_covariates
from .steps.transforms import Transform, named_transform

_PASSED_ON = ("model", "transform", "bounds", "circular", "cycles", "outliers", "check")  # to each block
_LOSING = 1.1  # times interpolation's error; nearer than this, the check cannot tell them apart


def _transform(request: Request) -> Transform:
    if not request.is_fitted:
        return named_transform(request.transform)
    before = saved_layout(request.model, request.data).transform
    if request.transform not in (None, before or "none"):
        raise ValueError(
            f"The model was fitted with transform={before!r}, so it cannot use {request.transform!r}."
        )
    return named_transform(before)


def _start_recipe(request: Request) -> Recipe:
    fresh = Recipe(
        outliers=request.is_automatic, pooled=request.is_automatic and "draws" not in request.options
    )
    recipe = Recipe.of(request.model) if request.is_fitted else fresh
    recipe = map_leaves(recipe, torch.Tensor, lambda each: each.to(request.data.device))
    if request.cycles != "auto" and not request.is_automatic:
        raise ValueError(
            "cycles= applies to model='auto'. A model given by name or object sees the data as it is."
        )
    if not request.check:
        recipe = replace(recipe, checked=False, correction=None)
    return recipe if request.outliers is None else replace(recipe, outliers=request.outliers)


def _spikes(request: Request) -> Any:
    """Angles leap whenever they wrap round, so they have none."""
    spikes = find_spikes(request)
    if not request.is_tiled and spikes.any():
        spikes &= range_arrays(request, Recipe(ranges_of(request, request.values)))[2] == 0
        report_spikes(request, spikes)
    return spikes


def _warn_if_losing(recipe: Recipe) -> None:
    check = recipe.correction
    if check is not None and check.rmse > _LOSING * check.interpolation:
        warnings.warn(
            f"On hidden cells this fill's RMSE was {check.rmse:.3g}, "
            f"and plain interpolation's {check.interpolation:.3g}. "
            "Compare other models with validate.",
            DataWarning,
            stacklevel=4,
        )


@torch.inference_mode(False)  # fitting needs gradients
def run(request: Request, calibration: float | None = None) -> FillResult:
    """Without a ``calibration``, a fitted model keeps its own."""
    transform, recipe = _transform(request), _start_recipe(request)
    spikes = _spikes(request) if recipe.outliers else np.zeros_like(request.wanted)
    values = np.where(spikes, np.nan, request.values) if recipe.outliers else request.values
    short = short_records(request, values) if request.is_network else np.zeros((), bool)
    if request.is_tiled:
        found = in_tiles(request, values, transform, recipe)
    else:
        found = in_memory(request, values, transform, recipe, short | request.unplaced)
    layout = replace(
        found.layout, transform=transform.name, calibration=calibration or found.layout.calibration
    )
    recipe, model = found.recipe, found.model
    shape = recipe.correction.shape if recipe.correction else Shape()
    lower, upper, period = range_arrays(request, recipe)
    margins = margin_arrays(request, recipe)
    marginals = Marginals(transform, found.warp, shape, lower, upper, period, margins=margins)
    predictive = Predictive(request, found.estimate, marginals, layout.calibration)
    beyond: Any = found.at
    if request.is_network:
        borrowing = Borrowing(predictive, recipe.lending)
        if model is not None and borrowing.is_possible:
            recipe, beyond = replace(recipe, lending=borrowing.learned), borrowing
            predictive = borrowing.merged(short, values) if short.any() else predictive
        warn_if_empty(predictive)
    if model is not None:
        model.notes = model.notes | {"fill": layout.to_json()}
        recipe.keep_in(model)
    if not request.is_fitted:
        _warn_if_losing(recipe)
    if request.is_automatic and layout.flat and not request.is_scattered:
        warn_if_short(predictive, short)
    return FillResult(predictive, model, found.reason, recipe, spikes, beyond)


def _in_blocks(request: Request, calibration: float) -> FillResult | None:
    """A tiled table; None for a grid. The model and the summary are those of the first block."""
    from .steps.blocks import in_blocks, series_axis  # Dask is optional

    if (axis := series_axis(request)) is None:
        return None
    settings = {name: getattr(request, name) for name in _PASSED_ON}
    arrays, marginals, first = in_blocks(request, axis, partial(fill, **settings, **request.options))
    estimate = Estimate(arrays[0], arrays[1], lambda: (arrays[2], arrays[3]), first.draws)
    predictive = Predictive(request, estimate, first._predictive.marginals, calibration, marginals)
    reason = f"{type(first.model).__name__}, in {marginals.size} blocks of series"
    return FillResult(predictive, first.model, reason, first._recipe, arrays[4] == 1)


def _calibration(request: Request) -> float:
    """From a second fit, on cells that it does not see."""
    hidden = hide_like_gaps(request, request.seed)
    options = {name: value for name, value in request.options.items() if name != "checkpoint"}
    trial = run(replace(request.hiding(hidden), options=options))
    return calibration_factor(trial._predictive.standard_errors(request.values, hidden))


def fill(
    data: Any,
    model: Any = "auto",
    seed: Seed = 0,
    *,
    inputs: Any = None,
    mask: Any = None,
    missing: Any = None,
    transform: str | None = None,
    calibrate: bool | float = False,
    progress: bool | None = False,
    bounds: Any = "auto",
    circular: Any = "auto",
    cycles: Any = "auto",
    covariates: Any = None,
    max_gap: Any = None,
    outliers: bool | None = None,
    check: bool = True,
    device: torch.device | str | None = None,
    **options: Any,
) -> FillResult:
    """Fill the gaps in an array or a table, with error bars.

    Args:
        data: a DataArray, DataFrame, Series, ndarray or Tensor, with NaN in the gaps. A DataArray
            with several Dask chunks is filled lazily, in tiles or blocks of series: an approximation.
        model: ``"auto"``, which also finds cycles, scales and bounds; ``"golf"``, ``"gppca"``,
            ``"oilmm"``, ``"lmc"``, ``"bckl"``, ``"kriging"``, or a model object.
            One that is fitted is used as it is.
        inputs: ``[n]`` or ``[n, dims]`` coordinates of the rows, when the index is not the input; or the
            names of columns that hold them. The automatic model finds longitude and latitude by itself.
        mask: true where gaps are to be filled. Default: everywhere, except cells of data with a time
            axis that were never observed.
        missing: values that stand for a gap, such as -9999; or a dict of those by column.
        transform: ``"log"`` or ``"sqrt"``, for positive data, or ``"none"``. By default ``"auto"`` chooses.
        calibrate: scale the error bars so that 95% intervals cover 95% of cells hidden from a second
            fit; or the factor to scale them by, as `validate` reports it.
        progress: show a progress bar; ``None`` shows it on a terminal only.
        bounds: ``(lower, upper)``, with None for an open end; False for none; or a dict of those by column.
            By default the automatic model takes the declared range, or infers one that is plain.
        circular: which series are angles: True for degrees, a period, column names, or a dict by column.
        cycles: the periods to use, such as ``["day", "week"]`` or ``12``, or False for none.
        covariates: one or several layers that broadcast to the data and help to explain it.
        max_gap: leave longer gaps unfilled; a number of rows, or a duration such as ``"3h"``.
        outliers: whether to ignore isolated spikes. By default only the automatic model does.
        check: whether the automatic model tests itself on hidden cells, and corrects itself by them.
        device: where the model runs, such as ``"cuda"``. Default: a tensor's own, or the CPU. Results come
            back where the data was.
        options: passed to the model's constructor.

    Raises:
        ValueError, TypeError: for data with no observed value, infinities, or no numbers.
        MemoryError: before starting, if the work cannot fit.
    """
    if not isinstance(calibrate, bool) and not calibrate > 0:
        raise ValueError(f"calibrate must be true, false or a positive factor; got {calibrate}.")
    tiled = np.prod([len(sizes) for sizes in getattr(data, "chunks", None) or ()]) > 1
    if tiled and (inputs is not None or calibrate is True):
        raise ValueError(
            "A tiled fill takes neither inputs= nor calibrate=True. Validate a region, and pass its factor."
        )
    labelled = placed(label(data, bool(tiled), device), inputs, [model], options)
    request = with_covariates(screen(labelled, missing, mask, max_gap), covariates)
    request = replace(
        request, model=model, seed=seed, transform=transform, progress=progress, options=options
    )
    request = replace(
        request, bounds=bounds, circular=circular, cycles=cycles, outliers=outliers, check=check
    )
    if request.is_tiled and (found := _in_blocks(request, float(calibrate) or 1.0)) is not None:
        return found
    return run(request, _calibration(request) if calibrate is True else float(calibrate) or None)
