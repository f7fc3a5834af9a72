"""Checks on the data before any model sees it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr

from ...containers import Labelled, unlabel
from ...errors import DataWarning
from ...memory import require_room_to_fill
from ...models.data import as_coordinates
from ..request import Request

_USUAL_CODES = {-32768, -32767, -99999, -9999, -999.9, -999, -200, -99.9, -99, 999, 9999, 99999, 32767, 65535}


def label(data: Any, lazy: bool = False) -> Labelled:
    """A Dask array stays one only if ``lazy``."""
    if not lazy and hasattr(data, "shape"):  # before a file's contents are read
        require_room_to_fill(int(np.prod(data.shape, dtype=float)))
    return unlabel(data if lazy or getattr(data, "chunks", None) is None else data.compute())


def without_codes(data: Labelled, missing: float | Sequence[float] | None) -> Any:
    """The values with NaN for each code, also as float32 would have rounded it."""
    values = data.values
    for code in np.atleast_1d(np.array([] if missing is None else missing, dtype=float)):
        values = np.where((values == code) | (values == float(np.float32(code))), np.nan, values)
    return values


def _suspect(values: np.ndarray) -> float | None:
    """An extreme value that stands far from all the others and looks like a code."""
    values = values[~np.isnan(values)]
    for extreme in (values.min(), values.max()) if len(values) else ():
        rest = values[values != extreme]
        if len(rest) < 5 or abs(extreme) < 99:
            continue
        distance, spread = np.abs(rest - extreme).min(), np.subtract(*np.quantile(rest, [0.95, 0.05]))
        usual = round(float(extreme), 3) in _USUAL_CODES or abs(extreme) > 1e19
        if distance > spread * (0.25 if usual else 3) and (usual or len(rest) <= len(values) - 3):
            return float(extreme)
    return None


def check_values(data: Labelled, values: np.ndarray) -> None:
    if values.ndim == 0 or values.size == 0:
        raise ValueError(f"The data has shape {list(values.shape)}, so there is nothing to fill.")
    if np.isinf(values).any():
        raise ValueError(
            f"The data holds {np.isinf(values).sum()} infinite value(s). Set them to NaN to have them filled."
        )
    if np.isnan(values).all():
        raise ValueError("The data has no observed value, so there is nothing to fill from.")
    found = {_suspect(part) for part in (values.T if data.is_table else [values.ravel()])}
    for code in sorted(code for code in found if code is not None):
        warnings.warn(
            f"The value {code:g} lies far from the rest and looks like a code for missing data, but it was "
            f"read as a measurement. If it is a code, pass missing={code:g} (--missing {code:g}).",
            DataWarning,
            stacklevel=4,
        )


def cells_to_fill(data: Labelled, gaps: Any, mask: Any) -> Any:
    """The gaps inside the mask. With a time axis, the default mask is what was ever observed."""
    if mask is None:
        if data.is_table or data.time_axis is None:
            return gaps
        never = np.asarray(gaps.all(data.time_axis, keepdims=True))
        if never.any():
            warnings.warn(
                f"{never.sum()} cell(s) were never observed at any time, so they stay missing. "
                "To fill them too, pass mask=True (--mask all).",
                DataWarning,
                stacklevel=4,
            )
        return gaps & ~never
    try:
        if isinstance(mask, xr.DataArray) and isinstance(data.original, xr.DataArray):
            mask = (
                mask.reindex_like(data.original) if set(mask.dims) <= set(data.original.dims) else np.empty(0)
            )
            mask = mask.expand_dims([dim for dim in data.original.dims if dim not in mask.dims]).transpose(
                *data.original.dims
            )
        inside = np.nan_to_num(np.asarray(mask.cpu() if hasattr(mask, "cpu") else mask, dtype=float)) != 0
        np.broadcast_to(inside, gaps.shape)
    except (ValueError, AttributeError):
        raise ValueError(
            "The mask must be true where gaps are to be filled, and broadcast to the data's "
            f"shape {list(gaps.shape)}."
        ) from None
    return gaps & inside


def _checked_inputs(inputs: Any, rows: int) -> np.ndarray:
    given = np.asarray(inputs.cpu() if hasattr(inputs, "cpu") else inputs)
    points = as_coordinates(given, "inputs", rows, torch.empty(0, device="cpu")).numpy()
    return points[:, 0] if points.shape[1] == 1 else points


def screen(data: Labelled, missing: float | Sequence[float] | None, mask: Any, inputs: Any) -> Request:
    """The request to fill the data's gaps with default settings."""
    values = without_codes(data, missing)
    if isinstance(values, np.ndarray):
        check_values(data, values)
    points = None if inputs is None else _checked_inputs(inputs, len(values))
    return Request(data, values, cells_to_fill(data, np.isnan(values), mask), inputs=points)
