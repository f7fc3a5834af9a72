"""What a coordinate says about an axis."""

from __future__ import annotations

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .sites import role_of

DAY, YEAR = 1.0, 365.2425
_TIME_NAMES = {"time", "t", "date", "datetime", "day", "month", "year", "valid_time", "times"}
_SECONDS = {  # in the units of time of UDUNITS, which CF follows
    "ns(ec)?|nanosec(ond)?": 1e-9,
    "[uµμ]s(ec)?|microsec(ond)?": 1e-6,
    "ms(ec)?|millisec(ond)?": 1e-3,
    "s|sec(ond)?": 1,
    "min(ute)?": 60,
    "h|hr|hour": 3600,
    "d|day": 86400,
    "week": 7 * 86400,
    "fortnight": 14 * 86400,
    "common_year": 365 * 86400,
    "julian_year": 365.25 * 86400,
}
_SINCE = re.compile(r"\s*(\S+)\s+(?:since|(?:after|from|ref|@)(?=\s+\d+-\d))\s+(.+)")
_YEARS = {
    "360_day": 360.0,
    "noleap": 365.0,
    "365_day": 365.0,
    "all_leap": 366.0,
    "366_day": 366.0,
    "julian": 365.25,
}


def is_year(period: float) -> bool:
    """Tell whether so many days are the year of some calendar."""
    return period in (YEAR, *_YEARS.values())


@dataclass(frozen=True)
class Axis:
    name: str | None
    points: np.ndarray | None = None  # days for dates; None if the axis has no numeric coordinate
    labels: Any = None
    is_time: bool = False
    categorical: bool = False  # its order means nothing
    in_days: bool = False
    origin: float | None = None  # of points in days: the day of point 0, counted from 1 January 1970
    role: str | None = None  # see `role_of`
    year: float = YEAR  # in days of its calendar
    wall_clock: np.ndarray | None = None  # the points on the local clock, if that is put forward or back
    subject_distance: float = (
        0.0  # in a panel, the points of each subject begin this far after the last one's
    )

    @property
    def monday(self) -> float | None:
        """The point of a Monday's midnight, if there are dates."""
        return None if self.origin is None else -((self.origin + 3) % 7)

    @property
    def is_circle(self) -> bool:
        """Whether it is an even round of longitudes."""
        if self.role != "longitude" or self.points is None or len(self.points) < 8:
            return False
        steps = np.abs(np.diff(self.points))
        # A grid that ends on its first meridian again is only one step too long.
        return any(np.allclose(steps, 360 / count, rtol=0.01) for count in (len(steps), len(steps) + 1))

    @property
    def is_absolute(self) -> bool:
        """Whether its points would mean the same in other data."""
        return self.origin is not None or not (
            self.points is None or self.in_days or isinstance(self.labels, pd.RangeIndex)
        )


def snapped(points: np.ndarray) -> np.ndarray:
    """Coordinates stored in float32 jitter; treat a grid that is even to 1% of a step as even."""
    even = np.linspace(points[0], points[-1], len(points))
    return even if len(points) > 2 and np.abs(points - even).max() < 0.01 * abs(even[1] - even[0]) else points


def _unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Those that run over the date line or through Greenwich go on as if they had not jumped."""
    onward = np.unwrap(longitudes, period=360)
    steps = np.diff(onward)
    is_run = ((steps > 0).all() or (steps < 0).all()) and np.ptp(onward) <= 360
    return (
        onward
        if is_run and np.ptp(longitudes) <= 360 and len(set(np.sign(np.diff(longitudes)))) > 1
        else longitudes
    )


def _day_of(moment: Any) -> float | None:
    """On the local clock."""
    try:
        stamp = pd.Timestamp(
            str(moment).strip() if not isinstance(moment, pd.Timestamp) else moment
        ).tz_localize(None)
    except ValueError:
        return None
    return (stamp.to_datetime64() - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def _days_in(unit: str, year: float) -> float | None:
    """Give the length of a unit of time, in a calendar whose year has so many days."""
    lengths = {names: seconds / 86400 for names, seconds in _SECONDS.items()}
    lengths |= {"mon(th)?": year / 12, "a|y|yr|year": year}
    return next((days for names, days in lengths.items() if re.fullmatch(f"({names})s?", unit)), None)


def _day_of_reference(reference: str, calendar: str) -> float | None:
    """Of the date in CF's units of time. pandas would take NCEP's ``1-1-1`` for a day in 2001."""
    if not re.match(r"[-+]?(\d{1,3}|0\d{3}|1[0-4]\d\d)-\d+-\d", reference):
        return _day_of(reference.upper())
    import cftime  # it comes with netCDF4, which little else needs

    with suppress(ValueError):
        moment = cftime.num2date(0, f"days since {reference}", calendar)
        return float(cftime.date2num(moment, "days since 1970-01-01", calendar))
    return None


def describe_axis(name: Any, index: pd.Index | None, attrs: dict[str, Any]) -> Axis:
    name, units = None if name is None else str(name), str(attrs.get("units", "")).lower()
    since = _SINCE.fullmatch(units)
    is_time = (
        str(name).lower() in _TIME_NAMES
        or attrs.get("axis") == "T"
        or " since " in units
        or since is not None
        or attrs.get("standard_name") == "time"
    )
    if index is None or len(index) == 0:
        return Axis(name, is_time=is_time)
    labels, in_days, origin, wall_clock = index, False, None, None
    calendar = index.calendar if isinstance(index, xr.CFTimeIndex) else attrs.get("calendar")
    year = _YEARS.get(str(calendar).lower(), YEAR)
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.dtype == object and all(isinstance(label, datetime.date) for label in index):
        index = pd.to_datetime(index, utc=True)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex | xr.CFTimeIndex):
        points = np.asarray(pd.to_timedelta(index - index.min()) / pd.Timedelta(days=1), dtype=float)
        is_time = in_days = True
        origin = 0.0 if isinstance(index, pd.TimedeltaIndex) else _day_of(index.min())
        if isinstance(index, xr.CFTimeIndex) and year != YEAR:
            origin = (index.min() - index.date_type(1970, 1, 1)) / datetime.timedelta(days=1)
        if getattr(index, "tz", None) is not None and not index.hasnans:
            local = np.asarray(
                (index.tz_localize(None) - index.min().tz_localize(None)) / pd.Timedelta(days=1)
            )
            wall_clock = None if np.array_equal(local, points) else local
    elif index.dtype.kind in "fiu":
        points = np.asarray(index, dtype=float)
        if since is not None and (days := _days_in(since[1], year)) is not None:
            start, in_days = _day_of_reference(since[2], str(calendar or "standard").lower()), True
            points, origin = (
                (points - points.min()) * days,
                None if start is None else start + points.min() * days,
            )
    else:
        return Axis(name, None, labels, is_time, categorical=not is_time)
    if not np.isfinite(points).all():
        raise ValueError(
            f"The coordinate {name or 'index'!r} has missing values, so those rows have no position. "
            "Drop them."
        )
    role = role_of(name, attrs)
    return Axis(
        name,
        snapped(_unwrapped(points) if role == "longitude" else points),
        labels,
        is_time,
        in_days=in_days,
        origin=None if origin is None else float(origin),
        role=role,
        year=year,
        wall_clock=wall_clock,
    )
