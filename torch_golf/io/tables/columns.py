"""A table's data as typed columns."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..options import ReadOptions
from ..source import listed
from . import cells
from .cells import Cell

UNCOMPUTED = "(formula)"  # one whose value the file does not hold; it is left as it is
TYPED_ROWS = 2000  # so many of a column's cells decide its kind


@dataclass(frozen=True)
class Convention:
    """What a format or a known header says, so that it need not be guessed.

    Attributes:
        header, units, data: rows of the sheet.
        kinds: of the columns, by place.
        words, codes, column_codes: what marks a gap; the last, in the column of that name alone.
        reasons: words that explain why a cell has no number. Such cells are left as they are.
    """

    name: str = ""
    header: int | None = None
    units: int | None = None
    data: Sequence[int] | None = None
    kinds: Mapping[int, str] = field(default_factory=dict)
    words: Collection[str] = ()
    codes: Sequence[float] = ()
    reasons: Collection[str] = ()
    column_codes: Mapping[str, float] = field(default_factory=dict)

    def gap_words(self, options: ReadOptions, *names: str) -> set[str]:
        """In the column of these names. Numbers that are codes stay, since a time or an id may equal one."""
        given = (each.lower() for each in options.markers(*names) if cells.kind_of(each) != "number")
        return {*cells.MISSING, *self.words, *self.reasons, UNCOMPUTED, *given}


def usual_kind(texts: Iterable[str]) -> str:
    counts = Counter(
        cells.kind_of(text) if cells.without_limit(text) == text else "limit" for text in texts if text
    )
    counts["number" if counts["number"] > counts["text"] else "text"] += counts.pop("limit", 0)
    if counts["date"]:  # 10.03.04 reads as a time too
        counts["date"] += counts.pop("clock", 0)
    return (
        max(("number", "date", "clock", "text"), key=counts.__getitem__) if counts.total() > 1 else "number"
    )


def tidied(written: np.ndarray, gap_words: Collection[str]) -> np.ndarray:
    """Clean the texts among some cells, and put None for those that mark a gap."""
    if written.dtype != object:
        return written
    codes, distinct = pd.factorize(written)
    texts = (cells.clean(each) if isinstance(each, str) else each for each in distinct)
    kept = [None if isinstance(each, str) and each.lower() in gap_words else each for each in texts]
    return np.array([*kept, None], object)[codes]


@dataclass(frozen=True, eq=False)
class Column:
    """The cells of one place in every row of data.

    Attributes:
        kind: ``"number"``, ``"date"``, ``"clock"`` or ``"text"``. A column with no value is a number.
        written: as the file has them: texts, or numbers, dates and durations where the format has types.
        cells: the same, `tidied`.
    """

    place: int
    name: str
    kind: str
    written: np.ndarray
    cells: np.ndarray
    units: str = ""

    @cached_property
    def gaps(self) -> np.ndarray:
        return pd.isna(self.cells)

    @property
    def is_complete(self) -> bool:
        return not self.gaps.any()

    @cached_property
    def _factored(self) -> tuple[np.ndarray, list[Cell]]:
        codes, distinct = pd.factorize(self.cells, use_na_sentinel=False)
        found = (pd.Index(distinct) if distinct.dtype.kind in "mM" else distinct).tolist()
        return codes, ["" if is_gap else cell for cell, is_gap in zip(found, pd.isna(distinct), strict=True)]

    @property
    def codes(self) -> np.ndarray:
        """Each row's number among the `distinct` cells."""
        return self._factored[0]

    @property
    def distinct(self) -> list[Cell]:
        """In order of appearance, with an empty text for the gaps."""
        return self._factored[1]

    @cached_property
    def labels(self) -> list[str]:
        """The `distinct` cells as texts, for a column that names things."""
        return list(map(cells.text_of, self.distinct))

    def text_at(self, row: int) -> str:
        return (
            self.labels[self.codes[row]] if self.cells.dtype.kind in "mM" else cells.text_of(self.cells[row])
        )

    def each(self, convert: Callable[[Any], Any]) -> np.ndarray:
        """Convert every row's cell, with one call for each that is distinct."""
        return np.array(list(map(convert, self.distinct)))[self.codes]


def count_distinct(columns: Sequence[Column], *others: Any) -> int:
    """Count the distinct rows of these columns, with any ``others`` beside them."""
    return pd.MultiIndex.from_arrays([*(each.codes for each in columns), *others]).nunique()


@dataclass(frozen=True)
class Body:
    rows: Sequence[int]  # of the sheet
    lines: Sequence[int]
    columns: list[Column]
    convention: Convention

    def find(self, name: str, flag: str) -> Column:
        for column in self.columns:
            if column.name.casefold() == name.strip().casefold():
                return column
        names = listed([column.name for column in self.columns], 100)
        raise ValueError(f"{flag} {name}: there is no such column. The columns are: {names}.")

    def besides(self, *groups: Iterable[Column]) -> list[Column]:
        taken = {column for group in groups for column in group}
        return [column for column in self.columns if column not in taken]

    def line_of(self, column: Column, cell: Cell) -> int:
        """The first on which the column has this cell."""
        return self.lines[int(np.argmax(column.codes == column.distinct.index(cell)))]
