"""What a coordinate says about an axis."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_TIME_NAMES = {"time", "t", "date", "datetime", "day", "month", "year", "valid_time", "times"}
_DAYS = {
    "nano": 1 / 8.64e13,
    "micro": 1 / 8.64e10,
    "milli": 1 / 8.64e7,
    "sec": 1 / 86400,
    "min": 1 / 1440,
    "h": 1 / 24,
}
_DAYS |= {"week": 7, "mon": 30.436875, "y": 365.2425}


@dataclass(frozen=True)
class Axis:
    name: str | None
    points: np.ndarray | None = None  # days for dates; None if the axis has no numeric coordinate
    labels: Any = None
    is_time: bool = False
    categorical: bool = False  # its order means nothing


def _snapped(points: np.ndarray) -> np.ndarray:
    """Coordinates stored in float32 jitter; treat a grid that is even to 1% of a step as even."""
    even = np.linspace(points[0], points[-1], len(points))
    return even if len(points) > 2 and np.abs(points - even).max() < 0.01 * abs(even[1] - even[0]) else points


def describe_axis(name: Any, index: pd.Index | None, attrs: dict[str, Any]) -> Axis:
    name, units = None if name is None else str(name), str(attrs.get("units", "")).lower()
    is_time = (
        str(name).lower() in _TIME_NAMES
        or attrs.get("axis") == "T"
        or " since " in units
        or attrs.get("standard_name") == "time"
    )
    if index is None or len(index) == 0:
        return Axis(name, is_time=is_time)
    labels = index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype == object and all(isinstance(label, datetime.date) for label in index):
        index = pd.to_datetime(index, utc=True)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | xr.CFTimeIndex):
        points, is_time = (
            np.asarray(pd.to_timedelta(index - index.min()) / pd.Timedelta(days=1), dtype=float),
            True,
        )
    elif index.dtype.kind in "fiu":
        points = np.asarray(index, dtype=float)
        if " since " in units:
            points = (points - points.min()) * next(
                (days for word, days in _DAYS.items() if units.startswith(word)), 1.0
            )
    else:
        return Axis(name, None, labels, is_time, categorical=not is_time)
    if not np.isfinite(points).all():
        raise ValueError(
            f"The coordinate {name or 'index'!r} has missing values, so those rows have no position. "
            "Drop them."
        )
    return Axis(name, _snapped(points), labels, is_time)
