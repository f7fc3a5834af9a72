"""Which columns of a table give its time, its places and its series, and how its cells are laid out."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ...data.long_tables import is_panel
from ..options import ReadOptions
from ..source import listed
from . import cells, layouts, roles
from .columns import UNCOMPUTED, Column
from .marked import Marks
from .numbers import Numbers
from .sheet import Sheet
from .time_columns import find_clock
from .times import Clock


@dataclass(frozen=True)
class Plan:
    """How a table is read.

    Attributes:
        values: the columns to fill.
        groups: each row's series or site.
        places: columns that stand in the frame before the values, as the coordinates of sites.
    """

    clock: Clock
    values: list[Column]
    layout: layouts.Layout
    groups: np.ndarray
    placing: str
    series: list[Column] = field(default_factory=list)
    places: list[Column] = field(default_factory=list)
    is_spread: bool = False  # time runs across the columns too


def names_of(columns: list[Column]) -> str:
    return listed([repr(column.name) for column in columns])


class Planner:
    """A sheet's columns, and those that the options name."""

    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        self.sheet, self.options, self.body = sheet, options, sheet.body(options)
        options.check_names([column.name for column in self.body.columns])
        self.numbers = Numbers(self.body, sheet.separator, options)
        self.marks = Marks(self.body, self.numbers, options)
        self.asked, self.inputs, self.helpers = (
            [self.body.find(name, f"--{flag}") for name in getattr(options, flag)]
            for flag in ("var", "inputs", "covariates")
        )

    def _spare(self, *taken: list[Column]) -> list[Column]:
        return [
            each
            for each in self.body.besides(*taken, self.inputs, self.helpers, self.marks.columns)
            if each.kind == "number"
        ]

    def _values(self, spare: list[Column], times: pd.Index, groups: np.ndarray) -> list[Column]:
        found = self.asked or [
            column
            for column in spare
            if column.place not in self.sheet.derived
            and not roles.is_copied(column, self.numbers, times, groups)
        ]
        found = found or [column for column in spare if not column.is_complete] or spare
        if not found:
            raise ValueError(
                "The file has no numeric column to fill. If its separator was misread, pass --separator."
            )
        return found

    def _at_sites(self, clock: Clock, places: list[Column]) -> Plan:
        """The rows go to `fill` as they are. It tells scattered sites from a long table's stations."""
        labels = [self.body.find(name, "--series") for name in self.options.series if name != "none"]
        labels = labels or [
            each
            for each in self.body.columns
            if each not in self.asked and roles.is_label(each, self.numbers)
        ]
        levels: dict[str, Any] = {"time": clock.times()} if clock.roles else {}
        levels |= {"station": roles.keys_of(labels)} if labels else {}
        index = (
            pd.MultiIndex.from_frame(pd.DataFrame(levels)) if levels else pd.RangeIndex(len(self.body.rows))
        )
        groups = pd.factorize(roles.keys_of(places))[0]
        values = self._values(self._spare(clock.columns, places, labels), clock.times(), groups)
        layout = layouts.as_it_is(index, [column.name for column in places + values])
        return Plan(
            clock, values, layout, groups, f"placed by {names_of(clock.columns + places)}", labels, places
        )

    def _across(self, clock: Clock, columns: list[Column], times: pd.Index) -> Plan:
        rows, series = np.indices((len(columns), len(self.body.rows))).transpose(0, 2, 1)
        layout = layouts.Layout(times, [f"line {line}" for line in self.body.lines], rows, series)
        placing = f"one series in each, with time across {len(columns)} columns"
        return Plan(clock, columns, layout, series[:, 0], placing, is_spread=True)

    def _down(self, clock: Clock) -> Plan:
        body, times = self.body, clock.times()
        spread = layouts.calendar(self.asked or self._spare(clock.columns), clock)
        others = body.besides(clock.columns, self.asked, self.marks.columns, spread[1] if spread else ())
        series = roles.series_columns(body, self.numbers, times, others, self.options)
        if series and self.inputs:
            raise ValueError("--inputs with --series needs two or more coordinates, and the automatic model.")
        keys = layouts.one_spelling(roles.keys_of(series), times) if series else None
        groups = np.zeros(len(times), int) if keys is None else pd.factorize(keys)[0]
        placing = f"placed by {names_of(clock.columns + self.inputs) or 'their order'}"
        if spread is not None:
            layout = layouts.regrouped(
                body, [clock.times(**{spread[0]: each}) for each in spread[1].values()], keys, ["value"]
            )
            placing += f", with the {spread[0]}s across {len(spread[1])} columns"
            return Plan(clock, list(spread[1]), layout, groups, placing, series, is_spread=True)
        values = self._values(self._spare(clock.columns, series), times, groups)
        names = [column.name for column in values]
        if keys is None:
            layout = layouts.as_it_is(times, names)
        elif self.options.recognise and clock.roles and is_panel(times, keys):
            subject = series[0].name if len(series) == 1 and series[0].name != "time" else "subject"
            visits = pd.MultiIndex.from_arrays([keys, times], names=[subject, "time"])
            layout = layouts.as_it_is(visits, names)
            placing += f", as a panel of {groups.max() + 1:,} subjects"
        else:
            layout = layouts.regrouped(body, [times] * len(names), keys, names)
        return Plan(clock, values, layout, groups, placing, series)

    def plan(self) -> Plan:
        body, numbers, options = self.body, self.numbers, self.options
        clock = find_clock(body, numbers, options, guess=False)
        across = (
            None
            if options.time or self.inputs
            else layouts.times_across(self.asked or self._spare(clock.columns), options.day_first)
        )
        if across is not None:
            return self._across(Clock({}, body, numbers, None), *across)
        if places := roles.site_columns(body, numbers, clock.times() if clock.roles else None, options):
            return self._at_sites(clock, places)
        if self.inputs and not options.time:
            return self._down(Clock({}, body, numbers, None))
        return self._down(clock if clock.roles else find_clock(body, numbers, options, guess=True))

    def written(self, column: Column) -> list[str]:
        """What stands in the column's cells that hold no measurement."""
        found = column.written[np.isnan(self.numbers.measured(column))]
        return [cells.text_of(cell).strip() for cell in found.tolist()]

    def is_reason(self, text: str) -> bool:
        """Whether a cell says why there can be no number."""
        return text.lower() in (*self.body.convention.reasons, UNCOMPUTED)

    def left_alone(self, plan: Plan) -> np.ndarray:
        """``[rows, values]``: cells that are no gaps, though they hold no number."""
        found = np.zeros((len(self.body.rows), len(plan.values)), bool)
        for j, column in enumerate(plan.values):
            found[np.isnan(self.numbers.measured(column)), j] = list(
                map(self.is_reason, self.written(column))
            )
        return found
