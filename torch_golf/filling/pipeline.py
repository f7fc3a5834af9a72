"""`fill`, as a straight line of steps: label, screen, transform, select, arrange, fit, predict, and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..infer.moves import uniforms
from ..linalg.random import Seed, as_generator
from .checks.holdout import calibration_factor, hide_like_gaps
from .estimate import Estimate
from .predictive import Predictive
from .request import Request
from .result import FillResult
from .steps.choice import select
from .steps.fitting import fit, predict
from .steps.layout import Arrangement, Layout, saved_layout
from .steps.screening import label, screen
from .steps.transforms import Transform, named_transform


class _Modelled(NamedTuple):
    estimate: Estimate  # in the user's shape, on the model's scale
    model: Any
    reason: str
    layout: Layout


def _transform(request: Request) -> Transform:
    if not request.is_fitted:
        return named_transform(request.transform)
    before = saved_layout(request.model, request.data).transform
    if request.transform not in (None, before):
        raise ValueError(
            f"The model was fitted with transform={before!r}, so it cannot use {request.transform!r}."
        )
    return named_transform(before)


def _in_memory(request: Request, values: np.ndarray) -> _Modelled:
    choice = select(request, values)
    arrangement = Arrangement(request, values, choice.layout, choice.categorical)
    arranged = arrangement.forward(values)
    model = fit(request, choice.model, arrangement, arranged)
    estimate = predict(request, model, arranged).mapped(arrangement.inverse)
    reason = (
        "no model, because the data is constant"
        if model is None
        else f"{type(model).__name__}, {choice.reason}"
    )
    return _Modelled(estimate, model, reason, choice.layout)


def _in_tiles(request: Request, values: Any) -> _Modelled:
    from .steps.tiles import Tiling, fit_tiles, predict_tiles  # Dask is optional

    tiling, stream = Tiling(request, values), uniforms(as_generator(request.seed, "cpu"))
    arranged = tiling.forward(values)
    model = fit_tiles(request, arranged, tiling.points, stream)
    estimate = predict_tiles(model, arranged, tiling.points, stream).mapped(tiling.inverse)
    return _Modelled(estimate, model, f"GOLF, in {arranged.npartitions} overlapping tiles", tiling.layout)


def run(request: Request, calibration: float | None = None) -> FillResult:
    """Without a ``calibration``, a fitted model keeps its own."""
    transform = _transform(request)
    estimate, model, reason, layout = (_in_tiles if request.is_tiled else _in_memory)(
        request, transform.forward(request.values)
    )
    layout = replace(layout, transform=transform.name, calibration=calibration or layout.calibration)
    if model is not None:
        model.notes = model.notes | {"fill": layout.to_json()}
    return FillResult(Predictive(request, estimate, transform, layout.calibration), model, reason)


def _calibration(request: Request) -> float:
    """From a second fit, on cells that it does not see."""
    hidden = hide_like_gaps(request.data, request.values, request.wanted, request.seed)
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
    missing: float | Sequence[float] | None = None,
    transform: str | None = None,
    calibrate: bool | float = False,
    progress: bool | None = False,
    **options: Any,
) -> FillResult:
    """Fill the gaps in an array or a table, with error bars.

    Args:
        data: a DataArray, DataFrame, Series, ndarray or Tensor, with NaN in the gaps. A DataArray
            with several Dask chunks is filled lazily, in overlapping tiles: an approximation.
        model: ``"auto"``, ``"golf"``, ``"gppca"``, ``"oilmm"``, ``"lmc"``, ``"bckl"``, or a model
            object. One that is already fitted is used as it is.
        inputs: ``[n]`` or ``[n, dims]`` coordinates of the rows, when the index is not the input.
        mask: true where gaps are to be filled. Default: everywhere, except cells of data with a time
            axis that were never observed.
        missing: values that stand for a gap, such as -9999.
        transform: ``"log"`` or ``"sqrt"``, for positive data.
        calibrate: scale the error bars so that 95% intervals cover 95% of cells hidden from a second
            fit; or the factor to scale them by, as `validate` reports it.
        progress: show a progress bar; ``None`` shows it on a terminal only.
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
    request = screen(label(data, lazy=bool(tiled)), missing, mask, inputs)
    request = replace(
        request, model=model, seed=seed, transform=transform, progress=progress, options=options
    )
    return run(request, _calibration(request) if calibrate is True else float(calibrate) or None)
