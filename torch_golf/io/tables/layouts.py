"""From a table's cells to series down a time axis, and back."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import DataWarning
from . import cells
from .columns import Body, Column
from .dates import to_dates
from .times import Clock, month_of


@dataclass(frozen=True)
class Layout:
    """``rows`` and ``series`` are ``[rows, columns]``: each cell's place in the frame, or -1."""

    index: pd.Index
    names: list[str]
    rows: np.ndarray
    series: np.ndarray

    def spread(self, values: np.ndarray) -> pd.DataFrame:
        wide, placed = np.full((len(self.index), len(self.names)), np.nan), self.rows >= 0
        wide[self.rows[placed], self.series[placed]] = np.broadcast_to(values, placed.shape)[placed]
        return pd.DataFrame(wide, self.index, self.names)

    def gathered(self, frame: pd.DataFrame) -> np.ndarray:
        return np.where(self.rows >= 0, frame.to_numpy(float)[self.rows, self.series], np.nan)


def as_it_is(index: pd.Index, names: list[str]) -> Layout:
    return Layout(index, names, *np.indices((len(index), len(names))))


def one_spelling(names: np.ndarray, times: pd.Index) -> np.ndarray:
    """Names that differ only in case or end punctuation, and never share a time, are one series."""
    usual: dict[str, str] = {}
    for name in pd.Series(names).value_counts().index:
        other = usual.setdefault(name.casefold().strip(" .,;"), name)
        if other != name and not times[names == name].isin(times[names == other]).any():
            warnings.warn(f"The series {name!r} is read as {other!r}.", DataWarning, stacklevel=2)
            names = np.where(names == name, other, names)
    return names


def regrouped(body: Body, times: list[pd.Index], keys: np.ndarray | None, variables: list[str]) -> Layout:
    """For each column's ``times``. The columns are the ``variables``, or all of them are the only one."""
    rows, index = times[0].append(times[1:]).factorize(sort=True)
    groups, names = (np.zeros(len(body.rows), int), [""]) if keys is None else pd.factorize(keys, sort=True)
    rows = rows.reshape(len(times), -1).T
    series = groups[:, None] + len(names) * np.arange(len(times)) * (len(variables) > 1)
    twice = pd.Index((rows * (series.max() + 1) + series).ravel()).duplicated().reshape(rows.shape) & (
        rows >= 0
    )
    if twice.any():
        raise ValueError(
            f"Line {body.lines[twice.any(1).argmax()]} repeats the time and series of an earlier line. "
            "Remove it, or name more columns with --series."
        )
    if keys is not None and len(times) == len(variables) and (counts := np.bincount(groups)).min() == 1:
        lone = str(names[counts.argmin()])
        warnings.warn(f"The series {lone!r} has only one row. Check its spelling.", DataWarning, stacklevel=2)
    labels = [
        f"{key} {name}".strip() if len(variables) > 1 or keys is None else str(key)
        for name in variables
        for key in names
    ]
    return Layout(index.rename(times[0].name), labels, rows, series)


def times_across(columns: list[Column], day_first: bool | None) -> tuple[list[Column], pd.Index] | None:
    """The columns whose names are years or dates, and those. Each row is then a series."""
    years = {
        column: re.fullmatch(r"[XY]?((?:1[6-9]|20)\d\d)( \[YR\d{4}\])?", column.name) for column in columns
    }
    if len(found := [column for column in columns if years[column]]) > 3:
        return found, pd.Index([int(match[1]) for match in years.values() if match], name="year")
    if len(found := [column for column in columns if cells.kind_of(column.name) == "date"]) > 3:
        return found, to_dates([column.name for column in found], "header", [1] * len(found), day_first)
    return None


def calendar(columns: list[Column], clock: Clock) -> tuple[str, dict[Column, float]] | None:
    """The part of the time that runs across the columns, if one does: the month, the day or the hour."""
    roles = set(clock.roles)
    months = {
        column: month_of(re.split(r"[ _]", column.name)[-1])
        or month_of(column.name[:3] * (column.name[3:4] in " _"))
        for column in columns
    }
    named = {column: float(month) for column, month in months.items() if month}
    if (
        "year" in roles
        and not {"month", "quarter", "week"} & roles
        and len(set(named.values())) == len(named) > 2
    ):
        return "month", named
    clocks = {
        column: 24 * cells.to_days(column.name) for column in columns if cells.kind_of(column.name) == "clock"
    }
    is_daily = (
        bool({"date", "day", "doy"} & roles) and not {"hour", "clock", "minute", "second", "slot"} & roles
    )
    if is_daily and len(clocks) > 3:
        return "hour", clocks
    matches = {
        column: re.fullmatch(r"(|m|month|d|day|value|h|hr|hour|he)[ _]?(\d\d?)h?", column.name.lower())
        for column in columns
    }
    numbered = {column: float(found[2]) for column, found in matches.items() if found}
    prefix, values = {found[1][:1] for found in matches.values() if found}, sorted(numbered.values())
    is_monthly = roles == {"year", "month"} or (roles == {"date"} and set(clock.times().day) == {1})
    if roles == {"year"} and prefix <= {"", "m"} and values == list(range(1, 13)):
        return "month", numbered
    if is_monthly and prefix <= {"", "d", "v"} and values == list(range(1, 32)):
        return "day", numbered
    if is_daily and prefix <= {"", "h"} and values in (list(range(24)), list(range(1, 25))):
        times = clock.times()
        return ("hour", numbered) if (times == times.floor("D")).all() else None
    return None
