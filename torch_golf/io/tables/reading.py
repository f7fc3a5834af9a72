"""A table as one frame to fill, and the fill put back in the cells that it came from."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...data.sites import role_of
from ..options import ReadOptions
from ..source import Filled, Part, Source, suffix_of, with_std_file
from . import notes
from .absent import Absent, absent_rows, with_absent_rows
from .formats import delimited, parquet, workbook
from .planning import Plan, Planner
from .sheet import Edit

FORMATS = {suffix: module for module in (delimited, workbook, parquet) for suffix in module.SUFFIXES}
SUFFIXES = tuple(FORMATS)


def _part(table: Planner, plan: Plan, name: str) -> Part:
    layout, columns, measured = plan.layout, plan.places + plan.values, table.numbers.measured
    for column in plan.values:
        table.options.warn_if_ordinary(column.name, table.numbers[column], measured(column))
    frame = layout.spread(np.stack([measured(column) for column in columns], 1))
    for j, column in enumerate(columns) if not plan.is_spread else ():
        units = {"units": column.units} if column.units else {}
        for k in np.unique(layout.series[:, j]):
            if units or layout.names[k] != column.name:  # pandas copies all of these at every step
                frame.attrs[layout.names[k]] = {"long_name": column.name} | units
    arguments: dict[str, Any] = {}
    places = np.ones((len(table.body.rows), len(plan.places)))
    wanted = layout.spread(np.c_[places, ~table.left_alone(plan)]) == 1
    if not wanted.all(axis=None):
        arguments["mask"] = wanted
    for flag, marks in table.marks.of(plan.values).items():
        arguments[flag] = layout.spread(np.c_[0 * places, marks]).fillna(0.0)
    if table.inputs or (plan.places and not role_of(plan.places[0].name)):
        given = [column.name for column in plan.places]
        arguments["inputs"] = given or np.stack([measured(column) for column in table.inputs], 1)
    if table.helpers:
        if plan.is_spread:
            raise ValueError("--covariates needs time to run down the rows. Transpose the table.")
        layers = [measured(column)[:, None] for column in table.helpers]
        is_long = plan.series and not plan.places
        arguments["covariates"] = [layout.spread(each) if is_long else each for each in layers]
    return Part(name, frame, arguments)


def _write(table: Planner, plan: Plan, layer: Any, flags: Any, path: Path, keep_type: bool = False) -> None:
    """Put a layer in the cells that ``flags`` says were filled, or with no flags in all that take numbers."""
    rows, skipped = np.array(table.body.rows), len(plan.places)
    new = plan.layout.gathered(layer)[:, skipped:]
    if flags is None:
        where = (plan.layout.rows[:, skipped:] >= 0) & ~table.left_alone(plan)
    else:  # a limit is a measurement, and stays
        where = (plan.layout.gathered(flags)[:, skipped:] == 1) & (table.marks.sides(plan.values) == 0)
    edits = [
        Edit(column.place, rows[where[:, j]], new[where[:, j], j], table.numbers.marks[column.place])
        for j, column in enumerate(plan.values)
    ]
    table.sheet.write(path, edits, keep_type)


def _absent(plan: Plan) -> Absent:
    times = plan.clock.times()
    # Rows that only count themselves, or whose places never repeat, have no grid to be absent from.
    return absent_rows(times, plan.groups) if plan.clock.roles else Absent(times[:0], plan.groups[:0])


def read(path: Path, options: ReadOptions) -> Source:
    module = FORMATS[suffix_of(path)]
    table = Planner(module.read_sheet(path, options), options)
    plan = table.plan()
    absent = _absent(plan)
    if options.add_rows and len(absent.times):
        table = Planner(with_absent_rows(table.sheet, plan.clock, plan.groups, absent, plan.values), options)
        plan = table.plan()
        absent = _absent(plan)
    else:
        notes.warn_of_absent(absent, options.add_rows)
    notes.warn_if_unplaced(table, plan)
    notes.warn_of_classes(table, plan)
    part = _part(table, plan, path.name)
    outputs = with_std_file(suffix_of(path), *(module.SUFFIXES if module is not workbook else ()))
    said = notes.described(table, plan, part, absent)

    def write(fills: list[Filled], paths: list[Path]) -> None:
        _write(table, plan, fills[0].values, fills[0].flags, paths[0], options.keep_type)
        _write(table, plan, fills[0].std, None, paths[1])

    return Source([part], outputs, write, said, write_layer=partial(_write, table, plan))
