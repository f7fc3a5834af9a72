"""The numbers in a table's columns."""

from __future__ import annotations

import numpy as np

from ...data.codes import is_code
from ..options import ReadOptions
from . import cells
from .cells import Cell
from .columns import Body, Column


def _texts(column: Column) -> list[str]:
    """The distinct cells that the file does not hold as numbers already."""
    return [each for each in column.distinct if isinstance(each, str)] if column.cells.dtype == object else []


def _decimal_marks(body: Body, columns: list[Column], separator: str, asked: str | None) -> dict[int, str]:
    """For each column, from its own cells that can be read only one way, or else from the other columns'."""
    if asked not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ','; got {asked!r}.")
    evidence = [
        {found for found in map(cells.marks, map(cells.without_limit, _texts(each))) if len(found) == 1}
        for each in columns
    ]
    overall, chosen = set().union(*evidence), {}
    for column, own in zip(columns, evidence, strict=True):
        marks = {asked} if asked else own or overall
        if len(marks) > 1 or (not marks and separator != ","):
            doubtful = {",", "."} if marks or separator == ";" else {","}
            for text in filter(doubtful.intersection, _texts(column)):
                raise ValueError(
                    f"Line {body.line_of(column, text)}: {text!r} in column {column.name!r} could have a "
                    "decimal mark or a thousands separator. Pass --decimal . or --decimal ,"
                )
        chosen[column.place] = min(marks) if len(marks) == 1 else "."
    return chosen


def _parsed(body: Body, column: Column, mark: str) -> np.ndarray:
    def number(cell: Cell) -> float:
        if isinstance(cell, int | float):
            return float(cell)
        if not (text := cells.without_limit(cells.text_of(cell))):
            return np.nan
        if cells.kind_of(text) != "number" or mark not in (cells.marks(text) or mark):
            raise ValueError(
                f"Line {body.line_of(column, cell)}: {text!r} in column {column.name!r} is not a number. "
                f"Correct it, or pass --missing {text!r} to treat it as a gap."
            )
        return cells.to_number(text, mark)

    return column.cells.astype(float) if column.cells.dtype.kind in "fiu" else column.each(number)


class Numbers:
    """Each column is read when it is first needed, so that one which is only copied may hold anything."""

    def __init__(self, body: Body, separator: str, options: ReadOptions) -> None:
        named = [
            body.find(name, f"--{flag}")
            for flag in ("var", "inputs", "covariates")
            for name in getattr(options, flag)
        ]
        numeric = [column for column in body.columns if column.kind == "number" or column in named]
        self._body, self._options, self._read = body, options, dict[int, np.ndarray]()
        self.marks = _decimal_marks(body, numeric, separator, options.decimal)

    def __getitem__(self, column: Column) -> np.ndarray:
        """As they are written."""
        if column.place not in self._read:
            self._read[column.place] = _parsed(self._body, column, self.marks.get(column.place, "."))
        return self._read[column.place]

    def plain(self, column: Column) -> np.ndarray | None:
        """None unless every cell is a number or a gap."""
        try:
            return self[column] if column.kind == "number" else None
        except ValueError:
            return None

    def whole(self, column: Column) -> bool:
        values = self.plain(column)
        return values is not None and not np.isinf(values).any() and not np.nan_to_num(values % 1).any()

    def codes(self, column: Column) -> list[float]:
        known = self._body.convention
        own = [code for name, code in known.column_codes.items() if name == column.name]
        return [*known.codes, *own, *self._options.codes(column.name)]

    def measured(self, column: Column) -> np.ndarray:
        """With NaN for the codes."""
        return np.where(is_code(self[column], self.codes(column)), np.nan, self[column])
