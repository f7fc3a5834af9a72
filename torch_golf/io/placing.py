"""Placing a table's rows in time, and in series if the table is long."""

from __future__ import annotations

import itertools
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from ..containers.sites import are_sites, pair_among, role_of
from ..errors import DataWarning
from . import cells
from .columns import Body, Column
from .options import ReadOptions

_TIME_NAME = re.compile(
    r"(time|timestamp|datetime|date|t|year|day|step|hour|seconds?|index)([ _(\[].*)?", re.IGNORECASE
)
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
SERIES_NAME = re.compile(
    r"(.*[ _])?(id|station|site|sensor|series|channel|variable|device|location)", re.IGNORECASE
)
Numbers = dict[int, np.ndarray]


def time_columns(body: Body, numbers: Numbers, options: ReadOptions) -> list[Column]:
    if options.time or options.inputs:
        return [body.find(name, "--time") for name in options.time if name != "none"]
    stamps = [
        next((column for column in body.columns if column.kind == kind), None) for kind in ("date", "clock")
    ]
    named = {column.name.lower(): column for column in body.columns if column.place in numbers}
    if stamps[0] and not stamps[1] and "hour" in named:
        return [stamps[0], named["hour"]]
    if any(stamps):
        return [column for column in stamps if column]
    if "year" in named and "month" in named:
        return [named[part] for part in itertools.takewhile(named.__contains__, _DATE_PARTS)]
    for column in body.columns:
        if _TIME_NAME.fullmatch(column.name) and not options.var.count(column.name):
            if column.place in numbers:
                return [column]
            raise ValueError(
                f"Line {body.lines[0]}: {column.texts[0]!r} in column {column.name!r} is not a date that "
                "can be read. Write dates as 2024-01-31, or pass --time none to use the row order."
            )
    if times_across([column for column in body.columns if column.place in numbers], True) is not None:
        return []
    steps = np.diff(numbers.get(body.columns[0].place, [np.nan] * 2))
    return (
        body.columns[:1]
        if len(numbers) > 1 and len(steps) > 3 and ((steps > 0).all() or (steps < 0).all())
        else []
    )


def site_clock(body: Body, numbers: Numbers, options: ReadOptions) -> list[Column]:
    """Beside coordinates, a column is not taken for time just because it rises."""
    if options.time:
        return time_columns(body, numbers, options)
    found = time_columns(body, numbers, replace(options, inputs=()))
    named = all(each.kind != "number" or each.name.lower() in ("time", *_DATE_PARTS) for each in found)
    return [each for each in found if named and each.name not in options.inputs]


def site_columns(body: Body, numbers: Numbers, given: list[Column], options: ReadOptions) -> list[Column]:
    """The coordinates of scattered sites or of stations, if the model looks for any. A track has none."""
    if not options.recognise or given:
        return given if options.recognise and len(given) > 1 else []
    pair = pair_among(
        {k: role_of(each.name) for k, each in enumerate(body.columns) if each.place in numbers}
    )[0]
    columns = [body.columns[k] for k in pair]
    if not columns or any(each.name in options.var for each in columns):
        return []
    clock = site_clock(body, numbers, options)
    times = row_times(body, clock, numbers, options.day_first) if clock else None
    return columns if are_sites(np.stack([numbers[each.place] for each in columns], 1), times) else []


def row_times(body: Body, columns: list[Column], numbers: Numbers, day_first: bool | None) -> pd.Index:
    for column in columns:
        for text, line in zip(column.texts, body.lines, strict=True):
            if (
                not text
                or column.kind == "text"
                or (column.kind == "clock" and cells.kind_of(text) != "clock")
            ):
                raise ValueError(
                    f"Line {line} has no usable value in the time column {column.name!r} ({text!r}). "
                    "Correct it, or choose another column with --time."
                )
    if not columns:
        return pd.RangeIndex(len(body.rows), name="row")
    first, *rest = columns
    if first.kind == "number" and rest:
        parts = {"day": 1} | {
            part: numbers[column.place] for part, column in zip(_DATE_PARTS, columns, strict=False)
        }
        return pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts)))
    if first.kind == "clock":
        return pd.to_timedelta([cells.to_days(text) for text in first.texts], "D").rename(first.name)
    compact = all(
        re.fullmatch(r"(1[89]|20)\d\d(0\d|1[0-2])([0-3]\d(\d{4}(\d\d)?)?)?", text) for text in first.texts
    )
    if first.kind == "number" and not compact:
        return pd.Index(numbers[first.place], name=first.name)
    texts = [text + "01" * (len(text) == 6) for text in first.texts] if compact else first.texts
    dates = cells.to_dates(texts, first.name, body.lines, day_first)
    for column in rest:
        days = (
            [cells.to_days(text) for text in column.texts]
            if column.kind == "clock"
            else numbers[column.place] / 24
        )
        dates = dates.normalize() + pd.to_timedelta(days, "D").round("us")
    return dates.rename(first.name)


def series_columns(body: Body, times: pd.Index, spare: list[Column], options: ReadOptions) -> list[Column]:
    """A table is long if its times repeat, and some column tells the repeats apart."""
    if options.series or 4 * times.nunique() > 3 * len(times):
        return [body.find(name, "--series") for name in options.series if name != "none"]

    def separates(columns: tuple[Column, ...]) -> bool:
        keys = list(zip(*(column.texts for column in columns), strict=True))
        return 2 * len(set(keys)) <= len(keys) and len(set(zip(times, keys, strict=True))) == len(keys)

    labels = [column for column in spare if column.kind == "text" or SERIES_NAME.fullmatch(column.name)]
    found = next(
        filter(
            separates, itertools.chain(itertools.combinations(labels, 1), itertools.combinations(labels, 2))
        ),
        None,
    )
    doubts = [
        column
        for column in spare
        if all(column.texts)
        and (separates((column,)) or (column in labels and 1 < len(set(column.texts)) <= len(times) / 2))
    ]
    if found is None and doubts:
        raise ValueError(
            f"Times repeat, and column {doubts[0].name!r} may name the series of a long table. "
            f"Pass --series {doubts[0].name!r} if so, and --series none if not."
        )
    return list(found or ())


def counts_rows(values: np.ndarray, times: pd.Index) -> bool:
    """A row number or a second clock is not a measurement."""
    clock = np.asarray(
        (times - times[0]) / (pd.Timedelta(days=1) if times.dtype.kind in "mM" else 1), dtype=float
    )
    if np.isnan(values).any() or len(values) < 3 or np.ptp(values) == 0:
        return False
    return any(
        np.ptp(other) > 0 and abs(np.corrcoef(values, other)[0, 1]) > 1 - 1e-10
        for other in (clock, np.arange(len(values)))
    )


def _one_spelling(names: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Names that differ only in case or end punctuation, and never share a time, are one series."""
    usual: dict[str, str] = {}
    for name in pd.Series(names).value_counts().index:
        other = usual.setdefault(name.casefold().strip(" .,;"), name)
        if other != name and not np.isin(rows[names == name], rows[names == other]).any():
            warnings.warn(f"The series {name!r} is read as {other!r}.", DataWarning, stacklevel=5)
            names = np.where(names == name, other, names)
    lone = [name for name, count in pd.Series(names).value_counts().items() if count == 1]
    if lone:
        warnings.warn(
            f"The series {lone[0]!r} has only one row. Check its spelling.", DataWarning, stacklevel=5
        )
    return names


def times_across(values: list[Column], day_first: bool | None) -> pd.Index | None:
    """The columns' times, if their names are dates or years: then each row is a series."""
    names = [column.name for column in values]
    if len(names) > 3 and all(re.fullmatch(r"(1[6-9]|20)\d\d", name) for name in names):
        return pd.Index([int(name) for name in names], name="year")
    if len(names) > 3 and all(cells.kind_of(name) == "date" for name in names):
        return cells.to_dates(names, "header", [1] * len(names), day_first)
    return None


def spread(
    body: Body, times: pd.Index, series: list[Column], values: list[Column]
) -> tuple[np.ndarray, np.ndarray, pd.Index, list[str]]:
    """Each row's place in the wide table: its row, its series, and that table's labels."""
    if not series:
        return np.arange(len(times)), np.zeros(len(times), int), times, [column.name for column in values]
    rows, index = times.factorize(sort=True)
    names = np.array([" ".join(key) for key in zip(*(column.texts for column in series), strict=True)])
    groups, keys = pd.factorize(_one_spelling(names, rows), sort=True)
    twice = np.flatnonzero(pd.Index(rows * len(keys) + groups).duplicated())
    if len(twice):
        raise ValueError(
            f"Line {body.lines[twice[0]]} repeats the time and series of an earlier line. "
            "Remove it, or name more columns with --series."
        )
    return (
        rows,
        groups,
        index.rename(times.name),
        [f"{key} {column.name}" if len(values) > 1 else str(key) for column in values for key in keys],
    )
