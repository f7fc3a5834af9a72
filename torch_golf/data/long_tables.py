"""Tables whose columns or index levels say when each row is, and of which series: long tables and panels."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .axes import Axis, describe_axis
from .labelled import Labelled
from .locating import is_network, regrouped

PLACE_WORDS = "stations?|stn|sta|stat|sites?|gauge|gage|well|plot|buoy|loc|location|messstelle"
THING_WORDS = "id|sensor|series|channel|variable|parameter|device|logger|node|unit|wban|usaf|wmo"
SUBJECT_WORDS = "subject|subj|patient|participant|individual|animal"
NUMBERED = "( ?(id|no|nr|num|number|code|name|nm|key))?"
SERIES_NAME = re.compile(rf"(.* )?({PLACE_WORDS}|{THING_WORDS}|{SUBJECT_WORDS}){NUMBERED}")
_TIME_NAME = re.compile(
    r"(.* )?(time|timestamp|t|date|datetime|year|quarter|month|week|day|hour|minute|visit)s?"
)
_SPANS_APART = 2**17  # subjects are laid so many of their spans apart, which makes them independent
# Shares of the wide table's cells. With less, it would be too empty for any series, or for short ones.
_LEAST_FULL, _LEAST_FULL_IF_SHORT = 0.05, 0.5
_SHORT = 20  # rows, in a series that cannot teach parameters of its own

TimeOption = Hashable | None
SeriesOption = Hashable | Sequence[Hashable] | None


def is_panel(times: Any, series: Any) -> bool:
    """Tell whether the series are subjects that share one model, and not the columns of a wide table."""
    counts, moments = pd.Series(series).value_counts(), pd.Index(times).nunique()
    full = counts.sum() / (moments * len(counts))
    least = _LEAST_FULL_IF_SHORT if counts.median() <= _SHORT else _LEAST_FULL
    return bool(full < least or not is_network(moments, len(counts)))


def _words(name: Any) -> str:
    return re.sub(r"[_.]", " ", str(name)).strip().lower()


def _keys(frame: pd.DataFrame) -> dict[str, pd.Index]:
    """Gather the index's levels, and the complete columns that may be keys, by name."""
    index = frame.index
    names = [f"level_{k}" if name is None else str(name) for k, name in enumerate(index.names)]
    levels = {name: index.get_level_values(k) for k, name in enumerate(names)}
    wanted = (
        k
        for k, (name, dtype) in enumerate(frame.dtypes.items())
        if dtype.kind != "f" or SERIES_NAME.fullmatch(_words(name)) or _TIME_NAME.fullmatch(_words(name))
    )
    columns = {str(frame.columns[k]): pd.Index(frame.iloc[:, k]) for k in wanted}
    return {name: key for name, key in (levels | columns).items() if not key.hasnans}


def _are_dates(key: pd.Index) -> bool:
    return key.dtype.kind in "mM" or key.inferred_type in ("date", "datetime", "period")


def _tells_apart(name: str, key: pd.Index, times: pd.Index) -> bool:
    """Tell whether a key names series: their times repeat, or it has such a name and their spans overlap."""
    is_named = bool(SERIES_NAME.fullmatch(_words(name)))
    is_label = key.dtype.kind == "O" or (is_named and key.dtype.kind in "iuf" and not (key % 1).any())
    if not is_label or _are_dates(key) or not 1 < key.nunique() <= len(key) / 2:
        return False
    if not pd.MultiIndex.from_arrays([key, times]).is_unique:
        return False
    turns = np.count_nonzero(np.diff(pd.factorize(key)[0][times.argsort()]))
    return 4 * times.nunique() <= 3 * len(times) or (is_named and turns >= key.nunique())


def _found(frame: pd.DataFrame, keys: dict[str, pd.Index], time: str | None) -> tuple[str | None, list[str]]:
    """Find the key that gives the time, unless that is known, and those that name the series."""
    index = frame.index
    levels = [name for name in keys if name not in set(map(str, frame.columns))]
    dated = [name for name in keys if _are_dates(keys[name])]
    named = [name for name in keys if _TIME_NAME.fullmatch(_words(name)) and keys[name].dtype.kind in "iuf"]
    if index.nlevels > 1 and len(levels) == index.nlevels:
        timely = [name for name in levels if name in dated + named]
        others = [name for name in levels if name not in (timely or levels[-1:])]
        are_labels = all(
            keys[name].dtype.kind == "O" or SERIES_NAME.fullmatch(_words(name)) for name in others
        )
        if time in levels or (time is None and len(timely) == 1 and others):
            return time or timely[0], [name for name in levels if name != (time or timely[0])]
        if time is None and not timely and are_labels and keys[levels[-1]].dtype.kind in "iuf":
            return levels[-1], others
    is_placed = index.dtype.kind == "f" or (index.name is not None and index.dtype.kind in "iu")
    candidates = (
        [time] if time else dated[:1] if dated and not is_placed else named[:1] if len(named) == 1 else []
    )
    for name in candidates:
        series = [each for each, key in keys.items() if each != name and _tells_apart(each, key, keys[name])]
        series.sort(key=lambda each: not SERIES_NAME.fullmatch(_words(each)))
        if series or time or (name in dated and name not in levels):
            return name, series[:1]
    return None, []


def _named(frame: pd.DataFrame, keys: dict[str, pd.Index], name: Any, flag: str) -> str:
    if str(name) not in keys:
        if name not in frame.columns:
            known = ", ".join(map(str, [*filter(None, frame.index.names), *frame.columns]))
            raise ValueError(f"{flag} names {name!r}, which is not in the table. It has: {known}.")
        if frame[name].hasnans:
            raise ValueError(f"The {flag} column {name!r} has gaps, so those rows have no place. Drop them.")
        keys[str(name)] = pd.Index(frame[name])
    return str(name)


def _as_times(key: pd.Index, name: str) -> pd.Index:
    if key.dtype.kind in "fiumM" or _are_dates(key):
        return key.rename(name)
    try:
        return pd.to_datetime(key, format="ISO8601").rename(name)
    except (TypeError, ValueError):
        raise ValueError(
            f"The time {name!r} must hold numbers or dates. Convert it with pandas.to_datetime."
        ) from None


def panel_axis(subjects: pd.Index, own: Axis) -> Axis:
    """Lay the subjects one after another, given the axis of the rows' ``own`` times."""
    assert own.points is not None
    times = own.points - own.points.min()
    distance = _SPANS_APART * 2.0 ** np.ceil(np.log2(times.max() or 1.0))
    return Axis(
        own.name,
        pd.factorize(subjects)[0] * distance + times,
        pd.MultiIndex.from_arrays([subjects, own.labels]),
        is_time=True,
        in_days=own.in_days,
        subject_distance=distance,
    )


def with_keys(
    data: Labelled, time: TimeOption, series: SeriesOption, recognise: bool, panel: bool | None
) -> Labelled:
    """Place a table's rows by their ``time``, and tell apart its ``series``.

    Args:
        time, series: names of columns or of index levels, or False for none.
        recognise: look for those that are not given.
        panel: whether the series are the subjects of a panel. By default their times decide.
    """
    if not data.is_table:
        if time not in (None, False) or series not in (None, False):
            raise TypeError("time= and series= name the columns of a table. Leave them out for an array.")
        return data
    frame, is_given = pd.DataFrame(data.original), time is not None or series is not None
    if time is False or not (recognise or is_given):
        return data
    keys = _keys(frame)
    given = (
        None
        if series is None
        else []
        if series is False
        else series
        if isinstance(series, list | tuple)
        else [series]
    )
    names = None if given is None else [_named(frame, keys, each, "series") for each in given]
    among = {name: key for name, key in keys.items() if name not in (names or ())}
    when, found = _found(frame, keys, None if time is None else _named(frame, keys, time, "time"))
    names = found if names is None else names
    if names and when is None:
        timely = (
            name for name, key in among.items() if _are_dates(key) or _TIME_NAME.fullmatch(_words(name))
        )
        if (when := next(timely, None)) is None:
            raise ValueError("series= needs to know when each row is. Name that column with time=.")
    if when is None:
        return data
    times, count = _as_times(keys[when], when), np.arange(len(frame))
    passive = [label for label in data.axes[1].labels if str(label) in (when, *names)]
    axis = replace(describe_axis(when, times, {}), is_time=True)
    data = replace(data, keys=(when, *names))
    if not names:
        return regrouped(data, passive, count, 0 * count, axis, [""])
    labels = pd.Index([" ".join(map(str, each)) for each in zip(*map(keys.get, names), strict=True)])
    labels = (keys[names[0]] if len(names) == 1 else labels).rename(" ".join(names))
    repeats = not pd.MultiIndex.from_arrays([labels, times]).is_unique
    if panel or (panel is None and (repeats or is_panel(times, labels))):
        return regrouped(data, passive, count, 0 * count, panel_axis(labels, axis), [""])
    if repeats:
        raise ValueError(
            f"Some rows repeat the {when!r} and the {labels.name!r} of another. Drop or average them."
        )
    (rows, index), (groups, distinct) = times.factorize(sort=True), labels.factorize(sort=True)
    table = pd.DataFrame(data.values, columns=data.axes[1].labels)
    fixed = (table.groupby(groups).nunique() <= 1).all() & table.notna().all()  # such as a station's height
    passive += [] if (fixed | fixed.index.isin(passive)).all() else list(fixed.index[fixed])
    axis = replace(describe_axis(when, index.rename(when), {}), is_time=True)
    return regrouped(data, passive, rows, groups, axis, list(map(str, distinct)))
