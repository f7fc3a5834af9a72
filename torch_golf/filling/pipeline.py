"""Labelled data in, the same kind out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..linalg.random import Seed
from ..models.data import require_memory
from . import transforms
from .estimate import estimate, is_fitted, saved_layout
from .holdout import calibration_factor, hide_like_gaps
from .labels import Labelled, unlabel
from .result import FillResult
from .screening import cells_to_fill, check_values, without_codes

_BYTES_PER_CELL = 450


def prepare(
    data: Any, missing: float | Sequence[float] | None, mask: Any, keep_lazy: bool = False
) -> tuple[Labelled, Any, Any]:
    """The labels, the values with NaN in every gap, and the gaps to fill."""
    lazy = keep_lazy and getattr(data, "chunks", None) is not None
    if not lazy and hasattr(data, "shape"):  # before a file's contents are read
        cells = int(np.prod(data.shape, dtype=float))
        require_memory(_BYTES_PER_CELL * cells, f"Filling {cells:,} cells")
    labelled = unlabel(data if lazy or getattr(data, "chunks", None) is None else data.compute())
    values = without_codes(labelled, missing)
    if not lazy:
        check_values(labelled, values)
    return labelled, values, cells_to_fill(labelled, np.isnan(values), mask)


def fill_prepared(
    data: Labelled,
    values: Any,
    wanted: Any,
    model: Any,
    inputs: Any,
    transform: str | None,
    seed: Seed,
    progress: bool | None,
    options: dict[str, Any],
) -> FillResult:
    calibration = 1.0
    if is_fitted(model):
        before = saved_layout(model, data)
        if transform not in (None, before.transform):
            raise ValueError(
                f"The model was fitted with transform={before.transform!r}, so it cannot use {transform!r}."
            )
        transform, calibration = before.transform, before.calibration
    scaled = transforms.forward(transform, values)
    if isinstance(values, np.ndarray):
        found, fitted, reason, layout = estimate(data, scaled, model, inputs, seed, progress, options)
    else:
        from .tiles import estimate_by_tiles

        found, fitted, reason, layout = estimate_by_tiles(data, scaled, model, seed, progress, options)
    if fitted is not None:
        fitted.notes = fitted.notes | {"fill": replace(layout, transform=transform).to_json()}
    return FillResult(data, values, wanted, found, fitted, reason, transform, calibration)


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
    labelled, values, wanted = prepare(data, missing, mask, keep_lazy=bool(tiled))
    factor = None if calibrate is False else float(calibrate)
    if calibrate is True:
        hidden = hide_like_gaps(labelled, values, wanted, seed)
        trial_options = {name: value for name, value in options.items() if name != "checkpoint"}
        trial = fill_prepared(
            labelled,
            np.where(hidden, np.nan, values),
            hidden,
            model,
            inputs,
            transform,
            seed,
            progress,
            trial_options,
        )
        factor = calibration_factor(trial, values, hidden)
    result = fill_prepared(labelled, values, wanted, model, inputs, transform, seed, progress, options)
    if factor is not None:
        result.calibration = factor
        if result.model is not None:
            result.model.notes["fill"]["calibration"] = factor
    return result
