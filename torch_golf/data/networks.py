"""The records of a network of stations, wherever their axes lie in the user's data."""

from __future__ import annotations

from typing import Any

import numpy as np

from .labelled import Labelled
from .sites import Sites

LEAST_STATIONS = 4  # with long records, to krige the others from
SHORT_RECORD = 400  # values: with fewer, a station's own loadings are worse than what its place implies
SHORT_SHARE = 0.35  # of the usual record, which must be that much longer


def stations_of(data: Labelled) -> Sites:
    assert data.sites is not None
    return data.sites


def _time_and_station_axes(data: Labelled) -> tuple[int, int]:
    return data.time_axis or 0, stations_of(data).axes[0]


def by_station(data: Labelled, array: Any) -> np.ndarray:
    """Rearrange an array that broadcasts to the data as ``[times, stations, variables]``."""
    moved = np.moveaxis(np.broadcast_to(array, data.values.shape), _time_and_station_axes(data), (0, -1))
    return moved.reshape(len(moved), -1, len(stations_of(data).points)).swapaxes(1, 2)


def from_stations(data: Labelled, array: np.ndarray) -> np.ndarray:
    """Undo `by_station`, also for a single time."""
    axes = _time_and_station_axes(data)
    shape = np.moveaxis(data.values, axes, (0, -1)).shape
    return np.moveaxis(array.swapaxes(1, 2).reshape(-1, *shape[1:]), (0, -1), axes)


def short_records(data: Labelled) -> np.ndarray:
    """Mark the stations that have few values, where enough others can speak for them.

    It broadcasts to the data.
    """
    if not data.is_network:
        return np.zeros((), bool)
    counts, placed = (~np.isnan(by_station(data, data.values))).sum(0), stations_of(data).placed
    placed = np.ones(counts.shape, bool) if placed is None else placed[:, None]
    usual = np.sort(counts, 0)[-max(LEAST_STATIONS, len(counts) // 4) :][0]
    short = placed & (counts < np.minimum(SHORT_RECORD, SHORT_SHARE * usual))
    has_enough_others = (placed & ~short).sum(0) >= LEAST_STATIONS
    return from_stations(data, (short & has_enough_others)[None])
