"""Putting another of the user's arrays on the data's axes."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .labelled import Labelled


def as_values(data: Labelled, array: np.ndarray) -> np.ndarray:
    """Rearrange an array that broadcasts to the user's table in the same way as the table's values were."""
    if data.spread is None:
        return array
    array = np.atleast_2d(array)
    return data.spread(np.broadcast_to(array, (len(data.original), array.shape[1])))


def _at_times(layer: pd.Series, times: pd.DatetimeIndex) -> np.ndarray:
    """Put a driver that has another step on these times.

    A finer one is averaged over each step. A coarser one is interpolated, and held for a step at its ends.
    """
    layer, wanted = layer.dropna().sort_index(), times.unique().sort_values()
    own, new = (np.asarray((each - wanted[0]) / pd.Timedelta(days=1)) for each in (layer.index, wanted))
    own_step, step = (np.median(np.diff(each)) if len(each) > 1 else 0.0 for each in (own, new))
    found = np.interp(new, own, layer.to_numpy(float))
    if own_step < step:
        first, last = (own.searchsorted(new + side * step / 2) for side in (-1, 1))
        sums = np.r_[0, layer.to_numpy(float).cumsum()]
        found = np.where(last > first, (sums[last] - sums[first]) / np.maximum(last - first, 1), found)
    reach = max(own_step, step)
    return np.where((new >= own[0] - reach) & (new <= own[-1] + reach), found, np.nan)[
        wanted.get_indexer(times)
    ]


def _on_rows(data: Labelled, layer: pd.Series, is_driver: bool) -> np.ndarray:
    """Give the ``[n, 1]`` values of a Series that has another index than the table."""
    times = data.axes[0].labels
    times = times.get_level_values(-1) if isinstance(times, pd.MultiIndex) else times
    if is_driver and isinstance(times, pd.DatetimeIndex) and isinstance(layer.index, pd.DatetimeIndex):
        if (times.tz is None) != (layer.index.tz is None):
            raise ValueError(
                "A covariate and the data must both have a time zone, or neither. Use tz_localize."
            )
        is_there = times.isin(layer.index).all() and layer.index.is_unique
        return (layer.reindex(times).to_numpy(float) if is_there else _at_times(layer, times))[:, None]
    return as_values(data, layer.reindex(data.original.index).to_numpy()[:, None])


def _on_grid(layer: xr.DataArray, original: xr.DataArray, is_driver: bool) -> xr.DataArray:
    for dim in (
        dim for dim in layer.indexes if is_driver and layer[dim].dtype.kind == "M" and dim in original.indexes
    ):
        if not original[dim].isin(layer[dim]).all():
            layer = layer.interp({dim: original[dim].clip(layer[dim].min(), layer[dim].max()).values})
            layer = layer.assign_coords({dim: original[dim]})
    layer = layer.reindex_like(original)
    return layer.expand_dims([dim for dim in original.dims if dim not in layer.dims]).transpose(
        *original.dims
    )


def aligned(data: Labelled, layer: Any, what: str, is_driver: bool = False) -> Any:
    """Give an array the data's axes, or axes of length 1. A lazy one of lazy data stays lazy.

    A driver may have another step in time.
    """
    original, shape = data.original, data.values.shape
    if (
        isinstance(layer, xr.DataArray)
        and isinstance(original, xr.DataArray)
        and set(layer.dims) <= set(original.dims)
    ):
        layer = _on_grid(layer, original, is_driver)
    elif isinstance(layer, pd.Series) and data.is_table and not layer.index.equals(original.index):
        return _on_rows(data, layer, is_driver)
    elif isinstance(layer, pd.DataFrame) and data.is_table and layer.columns.isin(data.axes[1].labels).any():
        rows = layer if layer.index.equals(original.index) else layer.reindex(original.index)
        layer = rows.reindex(columns=data.axes[1].labels)
    if isinstance(data.values, np.ndarray) or getattr(layer, "chunks", None) is None:
        values = np.asarray(layer.cpu() if hasattr(layer, "cpu") else layer)
    else:
        values = getattr(layer, "data", layer)
    if values.dtype == object and not any(isinstance(each, str) for each in values.flat):  # as with pandas.NA
        values = np.where(pd.isna(values), np.nan, values).astype(float)
    values = (
        values[:, None]
        if data.is_table and values.ndim == 1
        else values[(None,) * (len(shape) - values.ndim)]
    )
    values = as_values(data, values) if values.ndim == 2 and len(values) == len(original) else values
    if values.ndim != len(shape) or any(
        size not in (1, whole) for size, whole in zip(values.shape, shape, strict=True)
    ):
        raise ValueError(
            f"{what} must broadcast to the data's shape {list(shape)}; got {list(np.shape(layer))}."
        )
    return values
