"""What every table format gives: rows of strings, and a way to write them back with some cells changed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

UNCOMPUTED = "(formula)"  # one whose value the file does not hold; it is left as it is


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


class Edit(NamedTuple):
    """New values for some rows of a column, where NaN empties a cell; and the column's decimal mark."""

    place: int
    rows: np.ndarray
    values: np.ndarray
    mark: str


class NewRow(NamedTuple):
    """It goes ``before`` a row, and is written in the manner of the row that it is ``like``."""

    before: int
    like: int
    cells: list[str]


@dataclass(frozen=True, kw_only=True)
class Sheet(ABC):
    """Cells as a text file would have them.

    Attributes:
        lines: where each row starts.
        added: for each row that the file lacks, the row that it is like.
        derived: the places of columns that the file computes from others.
    """

    rows: list[list[str]]
    lines: list[int]
    separator: str = ","
    added: Mapping[int, int] = field(default_factory=dict)
    derived: Collection[int] = ()

    @property
    def convention(self) -> Convention | None:
        return None

    @property
    def ends_abruptly(self) -> bool:
        return False

    @property
    def origins(self) -> list[int]:
        """Each row's number in the file, or that of the row that it is like."""
        own = np.cumsum([k not in self.added for k in range(len(self.rows))]) - 1
        return [int(own[self.added.get(k, k)]) for k in range(len(own))]

    def with_rows(self, new: Sequence[NewRow]) -> Self:
        places = [
            *((k, 1, k, row) for k, row in enumerate(self.rows)),
            *((a, 0, b, row) for a, b, row in new),
        ]
        places.sort(key=lambda each: each[:2])
        now = {like: k for k, (_, is_old, like, _) in enumerate(places) if is_old}
        return replace(
            self,
            rows=[row for *_, row in places],
            lines=[self.lines[like] for _, _, like, _ in places],
            added={k: now[like] for k, (_, is_old, like, _) in enumerate(places) if not is_old},
        )

    @abstractmethod
    def write(self, path: Path, edits: Sequence[Edit], keep_type: bool) -> None: ...


def by_row(edits: Sequence[Edit]) -> dict[int, dict[int, float]]:
    found: dict[int, dict[int, float]] = {}
    for edit in edits:
        for row, value in zip(edit.rows.tolist(), edit.values.tolist(), strict=True):
            found.setdefault(row, {})[edit.place] = value
    return found
