"""What every table format gives: its columns, and a way to write it back with some cells changed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from ..options import ReadOptions
from .body import find_body
from .cells import Cell
from .columns import Body


class Edit(NamedTuple):
    """New values for some rows of a column, where NaN empties a cell; and the column's decimal mark."""

    place: int
    rows: np.ndarray
    values: np.ndarray
    mark: str


class NewRows(NamedTuple):
    """Each goes ``before`` a row, and is written in the manner of the row that it is ``like``.

    It has its own ``times`` in some places, that row's cells in the ``copied`` ones, and gaps in the rest.
    """

    before: np.ndarray
    like: np.ndarray
    times: Mapping[int, Sequence[Cell]]
    copied: Collection[int]

    def merged(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Among so many old rows: the one that each row is or is like, and the places of the new ones."""
        order = np.argsort(np.r_[self.before, np.arange(count)], kind="stable")
        return np.r_[self.like, np.arange(count)][order], np.argsort(order)[: len(self.like)]


@dataclass(frozen=True, kw_only=True)
class Sheet(ABC):
    """One table of a file.

    Attributes:
        added: the rows that the file lacks.
        derived: the places of columns that the file computes from others.
    """

    separator: str = ","
    added: Collection[int] = ()
    derived: Collection[int] = ()

    @abstractmethod
    def body(self, options: ReadOptions) -> Body: ...

    @abstractmethod
    def with_rows(self, new: NewRows) -> Self: ...

    @abstractmethod
    def write(self, path: Path, edits: Sequence[Edit], keep_type: bool) -> None:
        """Write the file with these edits, and read it back."""


@dataclass(frozen=True, kw_only=True)
class Rows(Sheet):
    """A table that people lay out as they like, so that its header and its data must be found.

    Attributes:
        lines: where each row starts.
        origins: each row's number in the file, or that of the row that it is like.
    """

    rows: list[list[Any]]
    lines: Sequence[int]
    origins: Sequence[int]
    ends_abruptly: bool = False

    def body(self, options: ReadOptions) -> Body:
        return find_body(self.rows, self.lines, self.separator, self.ends_abruptly, options)

    def with_rows(self, new: NewRows) -> Self:
        origins, places = (each.tolist() for each in new.merged(len(self.rows)))
        rows = [self.rows[k] for k in origins]
        for number, k in enumerate(places):
            own = {place: times[number] for place, times in new.times.items()}
            rows[k] = [own.get(p, cell if p in new.copied else "") for p, cell in enumerate(rows[k])]
        lines = [self.lines[k] for k in origins]
        return replace(self, rows=rows, lines=lines, origins=origins, added=set(places))


def by_row(edits: Sequence[Edit]) -> dict[int, dict[int, float]]:
    found: dict[int, dict[int, float]] = {}
    for edit in edits:
        for row, value in zip(edit.rows.tolist(), edit.values.tolist(), strict=True):
            found.setdefault(row, {})[edit.place] = value
    return found


def digits_of(value: float) -> str:
    """Ten digits, or all that there are in a number so large that ten would not show its changes."""
    return f"{value:.10g}" if abs(value) < 1e8 else f"{value:.17g}"
