"""Places, and the names and attributes by which their coordinates are known."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataWarning

_UNIT = r"(\s*[(\[].*|[ _.](deg|dd|wgs|[enm]\b).*)?"
_NAMES = {
    "longitude": re.compile(rf"(.*[ _.]|decimal)?(lon|long|lng|longitude){_UNIT}"),
    "latitude": re.compile(rf"(.*[ _.]|decimal)?(lat|latitude){_UNIT}"),
    "easting": re.compile(rf"(.*[ _.])?easting{_UNIT}"),
    "northing": re.compile(rf"(.*[ _.])?northing{_UNIT}"),
}
_CF_NAMES = {"projection_x_coordinate": "easting", "projection_y_coordinate": "northing"}
_CF_UNITS = re.compile(r"degrees?_?(e|n)(ast|orth)?")
_TRACK_STEP = 0.1  # of the places' spread: a track's usual step is shorter


@dataclass(frozen=True)
class Sites:
    """The places along some ``axes`` of the data.

    Attributes:
        points: ``[n, dims]``. On the ``sphere`` they begin with longitude and latitude. Dates are in days.
        names: of the coordinates; none if they came as a plain array.
        is_network: they are stations, each with a record in time.
        placed: false for sites that have no coordinates, whose ``points`` are borrowed.
    """

    axes: tuple[int, ...]
    points: np.ndarray
    names: tuple[str, ...] = ()
    sphere: bool = False
    is_network: bool = False
    placed: np.ndarray | None = None


def role_of(name: Any, attrs: Mapping[Any, Any] | None = None) -> str | None:
    """``"longitude"``, ``"latitude"``, ``"easting"`` or ``"northing"``. CF attributes outrank the name."""
    standard, units = (str((attrs or {}).get(key, "")).lower() for key in ("standard_name", "units"))
    if standard in _CF_NAMES:
        return _CF_NAMES[standard]
    if found := _CF_UNITS.fullmatch(units):
        return "longitude" if found[1] == "e" else "latitude"
    texts = (standard, str(name).strip().lower())
    return next((role for text in texts for role, form in _NAMES.items() if form.fullmatch(text)), None)


def pair_among(roles: Mapping[Any, str | None]) -> tuple[list[Any], bool]:
    """The names of the one pair of coordinates, if there is one, and whether it is on the sphere."""
    for pair in (("longitude", "latitude"), ("easting", "northing")):
        names = [[name for name, role in roles.items() if role == wanted] for wanted in pair]
        if all(len(each) == 1 for each in names):
            return [each[0] for each in names], pair[0] == "longitude"
    return [], False


def as_numbers(values: Any, name: Any) -> np.ndarray:
    """Dates become days since 1970."""
    series = pd.Series(np.ravel(values) if not isinstance(values, pd.Series | pd.Index) else values)
    if series.dtype.kind == "M":
        return np.asarray(
            (pd.to_datetime(series, utc=True) - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
        )
    try:
        return series.astype(float).to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError):
        raise TypeError(f"The coordinate {name!r} must hold numbers or dates. Convert it first.") from None


def warn_of_plane(names: Sequence[Any]) -> None:
    warnings.warn(
        f"{names[0]!r} and {names[1]!r} cannot be degrees of longitude and latitude, so they are taken for "
        "coordinates on a plane, in one unit. Name them easting and northing to say so.",
        DataWarning,
        stacklevel=2,
    )


def _are_projected(points: np.ndarray) -> bool:
    """Both are out of range, and not just in a few rows, which would be codes or slips."""
    return bool(np.abs(points[:, 0]).max() > 360 and np.median(np.abs(points[:, 1])) > 90)


def check_degrees(points: np.ndarray, names: Sequence[str]) -> None:
    longitude, latitude = (np.fmax.reduce(np.abs(each), initial=0.0) for each in points.T[:2])
    if longitude <= 720 and latitude <= 90:
        return
    name, value = (names[1], latitude) if latitude > 90 else (names[0], longitude)
    if longitude <= 90 and latitude <= 360:
        cause = f"{names[0]!r} and {names[1]!r} look swapped: exchange them"
    elif value > 720:
        cause = "if these are projected coordinates, name them easting and northing; if it is a code, drop it"
    else:
        cause = "correct or drop those rows"
    raise ValueError(
        f"{name!r} reaches {value:g} in size, but latitudes lie within 90 degrees of zero, "
        f"and longitudes within 360; {cause}."
    )


def is_track(points: np.ndarray) -> bool:
    """Whether each place is close to the one before."""
    known = points[np.isfinite(points).all(1)]
    if len(known) < 3:
        return False
    step = np.median(np.linalg.norm(np.diff(known, axis=0), axis=1))
    return bool(step <= _TRACK_STEP * np.linalg.norm(known.std(0)))


def are_sites(points: np.ndarray, times: pd.Index | None) -> bool:
    """Not if the rows are all at one place, or follow a track in time, or one whose gaps are to be filled."""
    moves = np.isnan(points).any() if times is None else times.is_unique
    return not (moves and is_track(points)) and bool(np.any(np.fmax.reduce(points) > np.fmin.reduce(points)))


def sites_at(
    axes: tuple[int, ...], points: np.ndarray, names: Sequence[Any], sphere: bool, is_network: bool = False
) -> Sites:
    """Checked."""
    labels, placed = tuple(map(str, names)), np.isfinite(points).all(1)
    if not placed.any():
        raise ValueError(f"No site has a value for all of {', '.join(labels)}. Add the coordinates.")
    if sphere and _are_projected(points[placed]):
        warn_of_plane(labels)
        sphere = False
    if sphere:
        check_degrees(points[placed], labels)
    points = np.where(placed[:, None], points, points[placed][0])
    return Sites(axes, points, labels, sphere, is_network, None if placed.all() else placed)
