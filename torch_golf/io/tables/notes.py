"""What the user is told of how a table was read."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ...data.codes import likely_codes, likely_spike
from ...data.sites import role_of
from ...errors import DataWarning
from ..source import Part, listed
from . import cells
from .absent import Absent
from .columns import Column
from .planning import Plan, Planner, names_of
from .roles import holds_classes
from .times import is_timely, month_of


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=4)


def _shown(time: Any) -> str:
    if isinstance(time, int | float | np.number):
        return f"{time:g}"
    return str(time).removesuffix(":00").removesuffix(" 00:00").removeprefix("0 days ")


def _has_digits(column: Column) -> bool:
    """Text that may be times in a form that is not known."""
    texts = map(column.text_at, range(min(20, len(column.cells))))
    return column.kind == "text" and all(
        sum(map(str.isdigit, text)) > max(3, len(text) / 2) for text in texts
    )


def warn_of_absent(absent: Absent, add_rows: bool) -> None:
    if add_rows and absent.step is None:
        _warn("--add-rows added none, since the rows have no regular step in time.")
    elif len(absent.times):
        _warn(
            f"{len(absent.times):,} rows are absent from a regular series, the first at "
            f"{_shown(absent.times.min())}. Pass --add-rows to add and fill them."
        )


def warn_of_classes(table: Planner, plan: Plan) -> None:
    left = [each for each in table.body.besides(plan.values) if not each.is_complete]
    if not table.asked and (classes := [each for each in left if holds_classes(each, table.numbers)]):
        _warn(
            f"The values of {names_of(classes)} look like classes, so their gaps are left. To fill them as "
            "numbers, name every column to fill with --var."
        )


def warn_if_unplaced(table: Planner, plan: Plan) -> None:
    if plan.is_spread or plan.places or table.inputs or table.options.time:
        return
    index = plan.layout.index
    unused = table.body.besides(plan.clock.columns)
    places = [each for each in unused if role_of(each.name) and len(each.distinct) > 1]
    timely = [each for each in unused if is_timely(each) or month_of(each.name) or _has_digits(each)]
    if index.dtype.kind not in "mM" and len(places) > 1 and not plan.series:
        flags = " ".join(f"--inputs {each.name!r}" for each in places)
        _warn(f"Rows are {plan.placing}, and not by {names_of(places)}. To use those, pass {flags}.")
    elif index.has_duplicates:
        _warn(
            f"{index.duplicated().sum():,} row(s) repeat the time of another, the first on line "
            f"{table.body.lines[index.duplicated().argmax()]}. They are read as repeated measurements. If "
            "more columns give the time, name each with --time; if one names the series, use --series."
        )
    elif timely and not plan.clock.roles:
        _warn(
            f"Rows are placed by their order, though {names_of(timely)} may give the time. Pass --time, "
            "or --time none."
        )


def _rows(table: Planner, plan: Plan) -> str:
    body, index = table.body, plan.layout.index
    said = f"{len(body.rows):,} rows, from line {body.lines[0]} to {body.lines[-1]}, {plan.placing}."
    if index.name not in (None, "row"):
        said += f" Time runs from {_shown(index.min())} to {_shown(index.max())}."
    return f"{body.convention.name}: {said}" if body.convention.name else said


def _series(table: Planner, plan: Plan, labels: list[Any]) -> str:
    named = f", named by {names_of(plan.series)}" if plan.series and not plan.places else ""
    named = named.replace("named", "of subjects named") if plan.layout.index.nlevels > 1 else named
    said = f"{len(labels)} series{named}: {listed(labels)}."
    if copied := table.body.besides(plan.values, plan.clock.columns, plan.places, plan.series, table.inputs):
        said += f" Copied as they are: {names_of(copied)}."
    return said


def _suspects(table: Planner, plan: Plan) -> list[str]:
    found = []
    for column in plan.values:
        values = table.numbers.measured(column)
        spike = likely_spike(values)
        for odd in likely_codes(values) or ([] if spike is None else [spike]):
            found.append(
                f"{odd:g} in {column.name!r} (line {table.body.lines[int(np.argmax(values == odd))]})"
            )
    return found


def _gaps(table: Planner, plan: Plan, part: Part, absent: Absent) -> str:
    missing = part.data.isna().to_numpy()[:, len(plan.places) :]
    wanted = np.asarray(part.arguments.get("mask", np.ones(part.data.shape, bool)))[:, len(plan.places) :]
    count = int((missing & wanted).sum())
    texts = dict.fromkeys(cells.clean(text) for column in plan.values for text in table.written(column))
    markers = [repr(text) if text else "empty cells" for text in texts if not table.is_reason(text)]
    said = f"Gaps: {count:,} of {wanted.sum():,} cells"
    said += f", marked by {listed(markers)}." if count and markers else "."
    if censored := np.count_nonzero(table.marks.sides(plan.values)):
        said += f" {censored:,} values are only limits, and stay as they are written."
    if len(table.sheet.added):
        said += f" {len(table.sheet.added):,} rows were added."
    if len(absent.times):
        said += f" {len(absent.times):,} rows are absent."
    if suspects := _suspects(table, plan):
        said += f" Far from the rest, and perhaps a code or a spike: {listed(suspects, 4)}."
    return said


def described(table: Planner, plan: Plan, part: Part, absent: Absent) -> list[str]:
    """A line each on the rows, the series and the gaps."""
    labels = list(part.data)[len(plan.places) :]
    return [_rows(table, plan), _series(table, plan, labels), _gaps(table, plan, part, absent)]
