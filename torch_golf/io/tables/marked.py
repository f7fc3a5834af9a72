"""The columns that say something of others: flags, errors and remarks; and cells such as ``<0.05``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...data.marks import LIMIT, SIDES, Source, entries_of, sides_of
from ..options import MARKS, ReadOptions
from .columns import Body, Column
from .numbers import Numbers

_MOST_REMARKS = 8  # distinct ones, of a letter or a sign each


def _holds_remarks(column: Column) -> bool:
    if column.cells.dtype != object or len(column.distinct) > _MOST_REMARKS:
        return False
    return any(each in SIDES for each in column.labels) and all(
        len(each) <= 2 and not each.isdigit() for each in column.labels
    )


def _side(cell: Any) -> float:
    found = LIMIT.fullmatch(cell) if isinstance(cell, str) else None
    return float(SIDES[found[1]]) if found else 0.0


class Marks:
    """Those that the options name, and any columns of remarks such as ``<`` if they name none."""

    def __init__(self, body: Body, numbers: Numbers, options: ReadOptions) -> None:
        self._numbers, named = numbers, {column.name: column for column in body.columns}
        self._sources = {
            flag: [
                (each, named[each.name])
                for each, _ in entries_of(getattr(options, flag) or None, named, f"--{flag}")
            ]
            for flag in MARKS
        }
        if not options.censored:
            self._sources["censored"] = [
                (Source(each.name), each) for each in body.columns if _holds_remarks(each)
            ]
        self.columns = [column for own in self._sources.values() for _, column in own]

    def _gathered(self, flag: str, values: list[Column], read: Callable[[Source, Any], Any]) -> np.ndarray:
        names, total = [each.name for each in values], np.zeros((len(values[0].cells), len(values)))
        for source, column in self._sources[flag]:
            meant, plain = source.speaks_of(names), self._numbers.plain(column)
            if (
                flag == "censored" and len(meant) > 1
            ):  # a remark stands just before its value, or else just after
                meant = [min(values, key=lambda each: abs(each.place - column.place - 0.25)).name]
            total[:, np.isin(names, meant)] += read(source, column.cells if plain is None else plain)[:, None]
        return total

    def sides(self, values: list[Column]) -> np.ndarray:
        """Give the ``[rows, values]`` sides of the censored cells."""
        own = [
            each.each(_side) if each.cells.dtype == object else np.zeros(len(each.cells)) for each in values
        ]
        return np.sign(
            np.stack(own, 1) + self._gathered("censored", values, lambda _, remarks: sides_of(remarks))
        )

    def of(self, values: list[Column]) -> dict[str, np.ndarray]:
        """Give `fill`'s arguments for these columns, where they say anything."""
        for _, column in self._sources["errors"]:
            self._numbers[column]  # any cell that is no number is named
        found = {
            "bad": self._gathered("bad", values, Source.is_met),
            "errors": self._gathered("errors", values, lambda _, errors: np.nan_to_num(errors.astype(float))),
            "censored": self.sides(values),
        }
        return {flag: each for flag, each in found.items() if each.any()}
