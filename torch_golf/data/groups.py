"""Which of the data's cells go into each total, and with what weight."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .aligning import as_values
from .boxes import boxed
from .labelled import Labelled

Window = tuple[slice, ...]


def _part(array: np.ndarray, window: Window) -> np.ndarray:
    """Cut a window out of an array that only broadcasts to the data."""
    return array[
        tuple(part if size > 1 else slice(None) for part, size in zip(window, array.shape, strict=True))
    ]


@dataclass(frozen=True)
class Groups:
    """Totals over some ``axes`` of the data, for each place along the others.

    Attributes:
        numbers: each cell's group, or -1 for none. They broadcast to the data, as do the ``weights``.
        labels: of the groups; None if there is just one, which the weights define.
    """

    data: Labelled
    axes: tuple[int, ...]
    numbers: np.ndarray
    labels: pd.Index | None
    weights: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the totals: the groups, and then the other axes."""
        others = (size for axis, size in enumerate(self.data.values.shape) if axis not in self.axes)
        return (1 if self.labels is None else len(self.labels), *others)

    def of_cells(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Give the flat place of each cell's total, and its weight, which is zero outside all groups."""
        numbers = _part(self.numbers, window)
        places = numbers.clip(0)
        for axis, own in enumerate(np.indices(self.data.values.shape, sparse=True)):
            places = places if axis in self.axes else places * own.size + _part(own, window)
        weights = (numbers >= 0) * (1.0 if self.weights is None else _part(self.weights, window))
        places, weights = np.broadcast_arrays(places, weights)
        return places, weights

    def labelled(self, totals: np.ndarray) -> Any:
        """Put flat totals in the user's kind of container."""
        return boxed(
            self.data, self.axes, self.labels, np.moveaxis(totals.reshape(self.shape), 0, min(self.axes))
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def _by_period(data: Labelled, frequency: str) -> Groups:
    along = data.time_axis or 0
    labels = data.axes[along].labels
    times = labels.get_level_values(-1) if data.is_panel else labels
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if not isinstance(times, pd.DatetimeIndex | xr.CFTimeIndex):
        raise ValueError(
            f"by={frequency!r} names no column or coordinate, and the data has no dates to group by a "
            "frequency. Give each row's label instead."
        )
    rows = xr.DataArray(np.arange(len(times)), [("time", times)]).sortby("time")
    try:
        periods = rows.resample(time=frequency).groups
    except ValueError:
        raise ValueError(
            f"by={frequency!r} is neither a column nor a frequency of pandas, such as 'D', 'W', 'MS' or 'YS'."
        ) from None
    numbers, order = np.empty(len(times), int), rows.values
    for number, own in enumerate(periods.values()):
        numbers[order[own]] = number
    names = pd.Index(list(periods), name=times.name)
    if data.is_panel:
        numbers, names = pd.MultiIndex.from_arrays([labels.get_level_values(0), names[numbers]]).factorize(
            sort=True
        )
        names = names.set_names(labels.names)
    return Groups(
        data, (along,), np.expand_dims(numbers, [k for k in range(data.values.ndim) if k != along]), names
    )


def _named(data: Labelled, name: str) -> Any:
    """Find a column, a level of the index or a coordinate, such as ``"basin"`` or ``"time.month"``."""
    original = data.original
    if isinstance(original, xr.DataArray):
        return (
            original[name] if name in original.coords or name.partition(".")[0] in original.coords else None
        )
    if not data.is_table:
        return None
    if name in original.index.names:
        return original.index.get_level_values(name).to_series(original.index)
    return original[name] if name in getattr(original, "columns", ()) else None


def _on_axes(data: Labelled, given: Any) -> tuple[tuple[int, ...], np.ndarray]:
    """Find the axes that an array runs along, and give it those of the data."""
    original, shape = data.original, data.values.shape
    if (
        isinstance(given, xr.DataArray)
        and isinstance(original, xr.DataArray)
        and set(given.dims) <= set(original.dims)
    ):
        given = given.reindex_like(original).transpose(*(dim for dim in original.dims if dim in given.dims))
        axes = tuple(original.get_axis_num(given.dims))
    elif isinstance(given, pd.Series) and data.is_table and not given.index.equals(original.index):
        axes = (1,) if given.index.isin(data.axes[1].labels).all() else (0,)
        given = given.reindex(data.axes[1].labels if axes == (1,) else original.index)
    elif np.ndim(given) == 1 and len(given) == (
        len(original) if data.is_table else shape[data.time_axis or 0]
    ):
        axes = (data.time_axis or 0,)
    elif np.shape(given) == shape[len(shape) - np.ndim(given) :]:
        axes = tuple(range(len(shape) - np.ndim(given), len(shape)))
    else:
        raise ValueError(
            "Labels and weights must have one entry for each row, or the shape of the data's last axes, "
            f"{list(shape)}; got {list(np.shape(given))}."
        )
    return axes, np.expand_dims(np.asarray(given), [k for k in range(len(shape)) if k not in axes])


def groups_of(data: Labelled, by: Any, weights: Any) -> Groups:
    """Read `FillResult.aggregate`'s arguments. Floats that are not all whole are weights, and not labels."""
    if isinstance(by, str) and (named := _named(data, by)) is not None:
        by = named
    elif by is not None and not isinstance(by, str) and np.asarray(by).dtype.kind == "f" and weights is None:
        by, weights = (None, by) if np.nansum(np.asarray(by) % 1) else (by, None)

    def spread(axes: tuple[int, ...], array: np.ndarray, blank: float) -> np.ndarray:
        return np.nan_to_num(
            as_values(data, array.astype(float)) if 0 in axes else array.astype(float), nan=blank
        )

    weighed: tuple[int, ...] = ()
    if weights is not None:
        weighed, weights = _on_axes(data, weights)
        weights = spread(weighed, weights, 0.0)
    if isinstance(by, str):
        periods = _by_period(data, by)
        return Groups(data, periods.axes, periods.numbers, periods.labels, weights)
    if by is None:
        has_time = data.is_table or data.time_axis is not None
        axes = weighed or ((data.time_axis or 0,) if has_time else tuple(range(data.values.ndim)))
        return Groups(data, axes, np.zeros((1,) * data.values.ndim, int), None, weights)
    axes, labels = _on_axes(data, by)
    numbers, names = pd.factorize(labels.ravel(), sort=True)
    names = pd.Index(names, name=getattr(by, "name", None))
    return Groups(data, axes, spread(axes, numbers.reshape(labels.shape), -1).astype(int), names, weights)
