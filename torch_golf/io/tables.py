"""CSV and TSV files, wide or long. The output is the input with its gaps written in."""

from __future__ import annotations

import itertools
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataWarning
from ..filling import FillResult
from . import cells
from .columns import Body, Column, decimal_marks, read_body, to_numbers
from .delimited import Sheet, read_sheet
from .options import ReadOptions, Source, with_std_file

SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat")
_TIME_NAME = re.compile(
    r"(time|timestamp|datetime|date|t|year|day|step|hour|seconds?|index)([ _(\[].*)?", re.IGNORECASE
)
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
_SERIES_NAME = re.compile(
    r"(.*[ _])?(id|station|site|sensor|series|channel|variable|device|location)", re.IGNORECASE
)
Numbers = dict[int, np.ndarray]


def _time_columns(body: Body, numbers: Numbers, options: ReadOptions) -> list[Column]:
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
                f"Line {body.lines[0]}: {column.texts[0]!r} in column {column.name!r} is not a date that can be read. Write dates as 2024-01-31, or pass --time none to use the row order."
            )
    steps = np.diff(numbers.get(body.columns[0].place, [np.nan] * 2))
    return (
        body.columns[:1]
        if len(numbers) > 1 and len(steps) > 3 and ((steps > 0).all() or (steps < 0).all())
        else []
    )


def _times(body: Body, columns: list[Column], numbers: Numbers, day_first: bool | None) -> pd.Index:
    for column in columns:
        for text, line in zip(column.texts, body.lines, strict=True):
            if (
                not text
                or column.kind == "text"
                or (column.kind == "clock" and cells.kind_of(text) != "clock")
            ):
                raise ValueError(
                    f"Line {line} has no usable value in the time column {column.name!r} ({text!r}). Correct it, or choose another column with --time."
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


def _series_columns(body: Body, times: pd.Index, spare: list[Column], options: ReadOptions) -> list[Column]:
    """A table is long if its times repeat, and some column tells the repeats apart."""
    if options.series or 4 * times.nunique() > 3 * len(times):
        return [body.find(name, "--series") for name in options.series if name != "none"]

    def separates(columns: tuple[Column, ...]) -> bool:
        keys = list(zip(*(column.texts for column in columns), strict=True))
        return 2 * len(set(keys)) <= len(keys) and len(set(zip(times, keys, strict=True))) == len(keys)

    labels = [column for column in spare if column.kind == "text" or _SERIES_NAME.fullmatch(column.name)]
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
            f"Times repeat, and column {doubts[0].name!r} may name the series of a long table. Pass --series {doubts[0].name!r} if so, and --series none if not."
        )
    return list(found or ())


def _counts_rows(values: np.ndarray, times: pd.Index) -> bool:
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


def _as_text(row: list[str]) -> list[str]:
    """A leading apostrophe stops a spreadsheet from running text as a formula."""
    risky = [
        cell.lstrip()[:1] in tuple("=+-@") and cells.clean(cell).lower() not in cells.MISSING for cell in row
    ]
    return [
        f"'{cell}" if risk and cells.kind_of(cells.clean(cell)) != "number" else cell
        for cell, risk in zip(row, risky, strict=True)
    ]


def _write(
    sheet: Sheet,
    body: Body,
    path: Path,
    changes: dict[int, tuple[np.ndarray, np.ndarray]],
    marks: dict[int, str],
) -> int:
    """``changes`` gives each column's new values, and the rows to put them in. Returns how many rows had text escaped."""
    rows = {k: safe for k, row in enumerate(sheet.rows) if (safe := _as_text(row)) != row}
    escaped = len(rows)
    for place, (values, where) in changes.items():
        suffix = "%" * any(
            sheet.rows[k][place].endswith("%") for k in body.rows[:50] if place < len(sheet.rows[k])
        )
        for number in np.flatnonzero(where):
            row = rows.setdefault(body.rows[number], list(sheet.rows[body.rows[number]]))
            row += [""] * (place + 1 - len(row))
            row[place] = (
                ("NA" if sheet.separator == " " else "")
                if np.isnan(values[number])
                else f"{values[number]:.10g}".replace(".", marks[place]) + suffix
            )
    sheet.write(path, rows)
    return escaped


def _spread(
    body: Body, times: pd.Index, series: list[Column], values: list[Column]
) -> tuple[np.ndarray, np.ndarray, pd.Index, list[str]]:
    """Each row's place in the wide table: its row, its series, and that table's labels."""
    if not series:
        return np.arange(len(times)), np.zeros(len(times), int), times, [column.name for column in values]
    (rows, index), (groups, keys) = (
        times.factorize(sort=True),
        pd.factorize(
            np.array([" ".join(key) for key in zip(*(c.texts for c in series), strict=True)]), sort=True
        ),
    )
    twice = np.flatnonzero(pd.Index(rows * len(keys) + groups).duplicated())
    if len(twice):
        raise ValueError(
            f"Line {body.lines[twice[0]]} repeats the time and series of an earlier line. Remove it, or name more columns with --series."
        )
    return (
        rows,
        groups,
        index.rename(times.name),
        [f"{key} {column.name}" if len(values) > 1 else str(key) for column in values for key in keys],
    )


def read(path: Path, options: ReadOptions) -> Source:
    sheet = read_sheet(path, options.encoding, options.separator)
    body = read_body(sheet, options)
    asked = [body.find(name, "--var") for name in options.var]
    placing = [body.find(name, "--inputs") for name in options.inputs]
    labels = [body.find(name, "--series") for name in options.series if name != "none"]
    numeric = [
        column
        for column in body.columns
        if (column.kind == "number" and column not in labels) or column in asked + placing
    ]
    marks = decimal_marks(body, numeric, sheet.separator, options.decimal)
    numbers = {column.place: to_numbers(body, column, marks[column.place]) for column in numeric}
    clock = _time_columns(body, numbers, options)
    times = _times(body, clock, numbers, options.day_first)
    series = _series_columns(
        body, times, [column for column in body.columns if column not in clock + asked], options
    )
    values = asked or [
        c for c in numeric if c not in clock + series + placing and not _counts_rows(numbers[c.place], times)
    ]
    if not values:
        raise ValueError(
            "The file has no numeric column to fill. If its separator was misread, pass --separator."
        )
    if series and placing:
        raise ValueError("--inputs needs one row for each site, so it cannot be used with --series.")
    rows, groups, index, names = _spread(body, times, series, values)
    wide = np.full((len(index), len(values), groups.max() + 1), np.nan)
    wide[rows, :, groups] = np.stack([numbers[column.place] for column in values], 1)

    def write(result: FillResult, paths: list[Path], level: float) -> None:
        filled, std, flags = (
            np.asarray(each).reshape(wide.shape)[rows, :, groups].T
            for each in (result.filled, result.std, result.was_filled)
        )
        places = [column.place for column in values]
        escaped = _write(
            sheet, body, paths[0], dict(zip(places, zip(filled, flags, strict=True), strict=True)), marks
        )
        _write(
            sheet,
            body,
            paths[1],
            {place: (each, np.ones(len(each), bool)) for place, each in zip(places, std, strict=True)},
            marks,
        )
        if escaped:
            warnings.warn(
                f"In {escaped} row(s), text that a spreadsheet would run as a formula now starts with an apostrophe.",
                DataWarning,
                stacklevel=3,
            )

    kept = [column.name for column in body.columns if column not in values + clock + series + placing]
    notes = [f"{len(body.rows):,} rows, from line {body.lines[0]} to {body.lines[-1]}; {len(names)} series."]
    notes.append(
        "Rows are placed by "
        + (", ".join(repr(column.name) for column in clock + placing) or "their order")
        + "."
    )
    notes += [f"Long table; series are named by {', '.join(repr(column.name) for column in series)}."] * bool(
        series
    )
    notes += [f"Copied as they are: {', '.join(map(repr, kept))}."] * bool(kept)
    arguments: dict[str, Any] = {
        "missing": options.codes,
        "inputs": np.stack([numbers[c.place] for c in placing], 1) if placing else None,
    }
    frame = pd.DataFrame(wide.reshape(len(index), -1), index, names)
    return Source(frame, with_std_file(path.suffix.lower(), *SUFFIXES), write, arguments, notes)
