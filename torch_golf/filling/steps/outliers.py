"""Spikes: values so far from their neighbours that no tail of the data accounts for them."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ...errors import DataWarning
from ..request import Request
from .choice import is_categorical
from .places import plainly_placed

_LEAST_VALUES = 20
_WINDOW = 7  # so that a run of up to three spikes cannot pass for the signal
_MOST_SHARE = 0.02
_TAIL = 20  # departures from which the tail's weight is judged
_LEAST_LEAP = 2.0  # a spike departs this many times as far as anything ordinary,
_TAIL_LEAPS = 7.0  # and further than the tail would take it in one case of e^7
_ALONE = 0.7  # of a value's distance from the middle of all, by which it must also leave its neighbours
_SMOOTH = 0.7  # the usual step over the usual distance from the middle; white noise has 1.4
_WILD = 10.0  # ranges of the ordinary values: further out, nothing can vouch for it


def _beyond_the_tail(departures: np.ndarray) -> np.ndarray:
    """True at the departures above a leap in their sizes that the tail beneath cannot explain."""
    sizes = np.abs(departures)
    most, positive = max(3, int(_MOST_SHARE * len(sizes))), sizes[sizes > 0]
    if len(positive) < _LEAST_VALUES:
        return np.zeros(len(sizes), bool)
    tail = min(_TAIL, len(positive) // 3)
    count = min(len(positive), most + tail + 1)
    logs = np.log(np.sort(np.partition(positive, -count)[-count:])[::-1])
    windows = np.lib.stride_tricks.sliding_window_view(logs[1:], tail)
    weight = windows.mean(1) - windows[:, -1]  # Hill's estimate, beneath each possible leap
    leaps = np.flatnonzero(
        -np.diff(logs)[: len(windows)] > np.maximum(np.log(_LEAST_LEAP), _TAIL_LEAPS * weight)
    )
    return sizes > (np.exp(logs[leaps[-1] : leaps[-1] + 2].mean()) if len(leaps) else np.inf)


def _recur(places: np.ndarray) -> bool:
    """As a daily peak does."""
    steps = np.diff(places)
    steps = steps[steps > 3]
    return len(steps) >= 3 and np.mean(steps % np.bincount(steps).argmax() == 0) > 0.6


def _wild(values: np.ndarray, spikes: np.ndarray) -> np.ndarray:
    ordinary = values[~spikes & ~np.isnan(values)]
    return spikes & (np.abs(values - np.median(ordinary)) > _WILD * np.ptp(ordinary))


def _in_series(column: np.ndarray, sites: np.ndarray | None) -> np.ndarray:
    places, found = np.flatnonzero(~np.isnan(column)), np.zeros(len(column), bool)
    seen = column[places]
    if len(seen) < _LEAST_VALUES:
        return found
    if sites is None:
        usual = ndimage.median_filter(seen, _WINDOW, mode="mirror")
    else:
        usual = np.median(seen[KDTree(sites[places]).query(sites[places], _WINDOW)[1]], 1)
    # In a smooth series a few turns and edges make the departures' tail look heavy; the values' own is not.
    departures, deviations = seen - usual, seen - np.median(seen)
    alone = _beyond_the_tail(deviations) & (np.abs(departures) > _ALONE * np.abs(deviations))
    is_smooth = np.median(np.abs(np.diff(seen))) < _SMOOTH * np.median(np.abs(deviations))
    found[places[_beyond_the_tail(departures) | (alone & is_smooth)]] = True
    return found & (sites is not None or not _recur(np.flatnonzero(found)))


def _in_table(table: np.ndarray, sites: np.ndarray | None) -> np.ndarray:
    spikes = np.stack([_in_series(column, sites) for column in table.T], 1)
    shared = spikes.sum(1) >= max(3, table.shape[1] // 4)  # an event that many series saw is real
    for k in np.flatnonzero(spikes[shared].any(0)):
        spikes[:, k] = np.where(shared, _wild(table[:, k], spikes[:, k]), spikes[:, k])
    return spikes


def _in_grid(grid: np.ndarray) -> np.ndarray:
    """A cell departs by its distance from the nearest in value of its neighbours, so edges are no spikes."""
    nearest = np.full(grid.shape, np.inf)
    for axis in range(grid.ndim):
        for reach in (1, 2):
            along, best = np.moveaxis(grid, axis, 0), np.moveaxis(nearest, axis, 0)
            steps = np.abs(along[reach:] - along[:-reach])
            np.fmin(best[reach:], steps, out=best[reach:])
            np.fmin(best[:-reach], steps, out=best[:-reach])
    known, spikes = np.isfinite(nearest), np.zeros(grid.shape, bool)
    spikes[known] = _beyond_the_tail(nearest[known])
    # Equal spikes side by side vouch for each other, but not against the range of the rest.
    seen = ~np.isnan(grid)
    if seen.sum() < _LEAST_VALUES:
        return spikes
    spikes[seen] |= _wild(grid[seen], _beyond_the_tail(grid[seen] - np.median(grid[seen])))
    return spikes


def find_spikes(request: Request) -> Any:
    """Lazily, chunk by chunk, in a tiled fill."""
    data, values, along = request.data, request.values, request.input_axes
    if request.is_tiled:
        return values.map_blocks(_in_grid, dtype=bool, meta=np.empty((0,) * values.ndim, bool))
    inputs, values = request.inputs if len(along) == 1 else None, np.where(request.unplaced, np.nan, values)
    tame = np.clip(values, *np.nanquantile(values, [0.01, 0.99]))  # or a spike would hide the axes' order
    bands = [axis for axis, size in enumerate(values.shape) if size == 1 or is_categorical(data, tame, axis)]
    ordered = (
        [along[0] if inputs is not None else data.time_axis or 0]
        if data.is_table or inputs is not None or request.is_network
        else [axis for axis in range(values.ndim) if axis not in bands]
    )
    if len(ordered) > 1:
        spikes = np.zeros(values.shape, bool)
        for band in np.ndindex(*(values.shape[axis] for axis in bands)):
            where = tuple(
                band[bands.index(axis)] if axis in bands else slice(None) for axis in range(values.ndim)
            )
            spikes[where] = _in_grid(values[where])
        return spikes
    axis = ordered[0] if ordered else int(np.argmax(values.shape))
    points, moved = data.axes[axis].points if inputs is None else inputs, np.moveaxis(values, axis, 0)
    sites = plainly_placed(data.sites) if inputs is not None and inputs.ndim > 1 and data.sites else None
    order = (
        np.arange(len(moved)) if points is None or sites is not None else np.argsort(points, kind="stable")
    )
    spikes = _in_table(moved[order].reshape(len(moved), -1), sites)[np.argsort(order)]
    return np.moveaxis(spikes.reshape(moved.shape), 0, axis)


def report_spikes(request: Request, spikes: np.ndarray) -> None:
    places = np.argwhere(spikes)
    if not len(places):
        return
    first = tuple(places[0])
    where = ", ".join(
        str(at if axis.labels is None else axis.labels[at])
        for axis, at in zip(request.data.axes, first, strict=True)
    )
    warnings.warn(
        f"{len(places)} value(s) stand far from their neighbours, "
        f"the first being {request.values[first]:g} at "
        f"({where}). They are left as they are, and the fills ignore them; see result.outliers. "
        "Pass outliers=False (--no-outliers) if they are real.",
        DataWarning,
        stacklevel=5,
    )
