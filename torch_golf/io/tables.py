"""CSV and TSV files, wide or long. The output is the input with its gaps written in."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataWarning
from ..filling import FillResult
from . import cells, placing
from .columns import Body, Column, decimal_marks, read_body, to_numbers
from .delimited import Sheet, read_sheet
from .options import ReadOptions, Source, with_std_file

SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat")


def as_text(row: list[str]) -> list[str]:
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
    """``changes`` gives each column's new values, and the rows to put them in.

    Returns how many rows had text escaped.
    """
    rows = {k: safe for k, row in enumerate(sheet.rows) if (safe := as_text(row)) != row}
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


def _write_both(
    sheet: Sheet, body: Body, paths: list[Path], columns: list[Column], found: Any, marks: dict[int, str]
) -> None:
    """``found`` holds the columns' filled values, standard deviations and flags."""
    each = list(zip((column.place for column in columns), *found, strict=True))
    escaped = _write(sheet, body, paths[0], {place: (new, flags) for place, new, _, flags in each}, marks)
    _write(sheet, body, paths[1], {place: (std, np.ones(len(std), bool)) for place, _, std, _ in each}, marks)
    if escaped:
        warnings.warn(
            f"In {escaped} row(s), text that a spreadsheet would run as a formula now starts with an "
            "apostrophe.",
            DataWarning,
            stacklevel=4,
        )


def _at_sites(
    path: Path,
    sheet: Sheet,
    body: Body,
    options: ReadOptions,
    numbers: placing.Numbers,
    marks: dict[int, str],
    columns: tuple[list[Column], list[Column], list[Column]],
) -> Source:
    """Its rows go to `fill` as they are, which tells scattered sites from the stations of a long table."""
    (coordinates, values, helpers), clock = columns, placing.site_clock(body, numbers, options)
    values = [each for each in values if each not in clock]
    frame = pd.DataFrame({each.name: numbers[each.place] for each in coordinates + values})
    labels = [body.find(name, "--series") for name in options.series if name != "none"]
    labels = labels or [
        each for each in body.columns if each.kind == "text" and placing.SERIES_NAME.fullmatch(each.name)
    ]
    levels = {"time": placing.row_times(body, clock, numbers, options.day_first)} if clock else {}
    levels |= (
        {"station": [" ".join(key) for key in zip(*(each.texts for each in labels), strict=True)]}
        if labels
        else {}
    )
    frame = frame.set_axis(pd.MultiIndex.from_frame(pd.DataFrame(levels))) if levels else frame

    def write(result: FillResult, paths: list[Path], level: float) -> None:
        found = (
            each.to_numpy().T[len(coordinates) :] for each in (result.filled, result.std, result.was_filled)
        )
        _write_both(sheet, body, paths, values, found, marks)

    arguments: dict[str, Any] = {"missing": options.codes}
    if options.inputs:
        arguments["inputs"] = [each.name for each in coordinates]
    if helpers:
        layers = np.stack([numbers[each.place] for each in helpers])
        arguments["covariates"] = list(np.where(np.isin(layers, options.codes), np.nan, layers))
    notes = [
        f"{len(body.rows):,} rows, from line {body.lines[0]} to {body.lines[-1]}.",
        f"Rows are placed by {', '.join(repr(each.name) for each in clock + coordinates)}.",
    ]
    return Source(frame, with_std_file(path.suffix.lower(), *SUFFIXES), write, arguments, notes)


def read(path: Path, options: ReadOptions) -> Source:
    sheet = read_sheet(path, options.encoding, options.separator)
    body = read_body(sheet, options)
    asked = [body.find(name, "--var") for name in options.var]
    sites = [body.find(name, "--inputs") for name in options.inputs]
    helpers = [body.find(name, "--covariates") for name in options.covariates]
    labels = [body.find(name, "--series") for name in options.series if name != "none"]
    numeric = [
        column
        for column in body.columns
        if (column.kind == "number" and column not in labels) or column in asked + sites + helpers
    ]
    marks = decimal_marks(body, numeric, sheet.separator, options.decimal)
    numbers = {column.place: to_numbers(body, column, marks[column.place]) for column in numeric}
    coordinates = placing.site_columns(body, numbers, sites, options)
    if coordinates:
        values = asked or [each for each in numeric if each not in coordinates + helpers]
        return _at_sites(path, sheet, body, options, numbers, marks, (coordinates, values, helpers))
    clock = placing.time_columns(body, numbers, options)
    times = placing.row_times(body, clock, numbers, options.day_first)
    series = placing.series_columns(
        body, times, [column for column in body.columns if column not in clock + asked], options
    )
    values = asked or [
        c
        for c in numeric
        if c not in clock + series + sites + helpers and not placing.counts_rows(numbers[c.place], times)
    ]
    if not values:
        raise ValueError(
            "The file has no numeric column to fill. If its separator was misread, pass --separator."
        )
    if series and sites:
        raise ValueError("--inputs with --series needs two or more coordinates, and the automatic model.")
    rows, groups, index, names = placing.spread(body, times, series, values)
    wide = np.full((len(index), len(values), groups.max() + 1), np.nan)
    wide[rows, :, groups] = np.stack([numbers[column.place] for column in values], 1)

    across = None if clock or series or sites else placing.times_across(values, options.day_first)

    def write(result: FillResult, paths: list[Path], level: float) -> None:
        filled, std, flags = (
            np.asarray(each if across is None else each.T).reshape(wide.shape)[rows, :, groups].T
            for each in (result.filled, result.std, result.was_filled)
        )
        _write_both(sheet, body, paths, values, (filled, std, flags), marks)

    kept = [column.name for column in body.columns if column not in values + clock + series + sites]
    notes = [f"{len(body.rows):,} rows, from line {body.lines[0]} to {body.lines[-1]}; {len(names)} series."]
    notes.append(
        "Rows are placed by "
        + (", ".join(repr(column.name) for column in clock + sites) or "their order")
        + "."
    )
    notes += [f"Long table; series are named by {', '.join(repr(column.name) for column in series)}."] * bool(
        series
    )
    notes += [f"Copied as they are: {', '.join(map(repr, kept))}."] * bool(kept)
    arguments: dict[str, Any] = {
        "missing": options.codes,
        "inputs": np.stack([numbers[c.place] for c in sites], 1) if sites else None,
    }
    if helpers:
        if across is not None:
            raise ValueError("--covariates needs time to run down the rows. Transpose the table.")
        layers = np.full((len(helpers), *wide.shape), np.nan)
        layers[:, rows, :, groups] = np.stack([numbers[column.place] for column in helpers], 1)[..., None]
        layers[np.isin(layers, options.codes)] = np.nan
        arguments["covariates"] = list(layers.reshape(len(helpers), len(index), -1))
    frame = pd.DataFrame(wide.reshape(len(index), -1), index, names)
    if across is not None:
        frame = frame.T.set_axis(across).set_axis([f"line {line}" for line in body.lines], axis=1)
        notes[:2] = [f"{len(body.rows):,} series, one in each row; time runs across {len(across)} columns."]
    return Source(frame, with_std_file(path.suffix.lower(), *SUFFIXES), write, arguments, notes)
