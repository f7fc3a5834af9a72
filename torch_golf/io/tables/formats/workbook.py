"""Excel workbooks. openpyxl reads them, but it would drop charts and cached values on saving.

So the output is a copy of the archive, in which only some cells of one sheet's XML change.
"""

from __future__ import annotations

import datetime
import math
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from ....errors import ignoring
from ...checking import confirm
from ...limits import check_size
from ...options import ReadOptions
from ...source import listed, needing
from .. import cells
from ..cells import Cell
from ..columns import UNCOMPUTED
from ..sheet import Edit, Rows, by_row, digits_of
from .spreadsheet_xml import Worksheet, ask_for_recalculation, has_formulas

SUFFIXES = (".xlsx", ".xlsm")
_MOST_ROWS = 2**20  # that the format allows
_SEARCHED_ROWS = 500  # of each sheet, for numbers
_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, EOFError, TypeError, IndexError)


def _cell(value: Any) -> Cell:
    if isinstance(value, datetime.time):
        return datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if type(value) is datetime.date:
        return datetime.datetime.combine(value, datetime.time())
    return "" if value is None else str(value) if isinstance(value, bool) else value


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    openpyxl = needing("excel", "openpyxl")
    with ignoring(UserWarning), path.open("rb") as stream:  # it warns of what it would drop on saving
        with zipfile.ZipFile(stream) as archive:
            check_size(path, bytes=sum(each.file_size for each in archive.infolist()))
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        except ValueError as error:
            raise zipfile.BadZipFile from error
        with closing(book):
            yield book


def _rows(sheet: Any) -> Iterator[list[Cell]]:
    """Each as far as its last value."""
    sheet.reset_dimensions()  # some writers get them wrong
    try:
        for number, values in enumerate(sheet.iter_rows(values_only=True)):
            if number >= _MOST_ROWS:
                raise zipfile.BadZipFile
            row = list(map(_cell, values))
            while row and row[-1] == "":
                row.pop()
            yield row
    except ValueError as error:
        raise zipfile.BadZipFile from error


def _table(path: Path, sheet: Any) -> list[list[Cell]]:
    """All rows are made as wide as the widest, so the size is checked as it grows."""
    rows, length, width = [], 0, 0
    for row in _rows(sheet):
        rows.append(row)
        if row:
            length, width = len(rows), max(width, len(row))
            where = f"Its values reach row {length:,} and column {width:,}: delete any stray cell out there. "
            check_size(path, where, rows=length, columns=width, cells=length * width)
    if not width:
        raise ValueError(f"The sheet {sheet.title!r} is empty.")
    return [row + [""] * (width - len(row)) for row in rows[:length]]


@dataclass(frozen=True, kw_only=True)
class Workbook(Rows):
    source: Path
    title: str
    part: str  # the sheet's place in the archive
    epoch: datetime.datetime

    def _add_rows(self, sheet: Worksheet) -> None:
        like = {origin: self.rows[k] for k, origin in enumerate(self.origins) if k not in self.added}
        sheet.rearrange(self.origins, self.added)
        to_serial = needing("excel", "openpyxl.utils.datetime").to_excel
        for k in self.added:
            pairs = enumerate(zip(self.rows[k], like[self.origins[k]], strict=True))
            own = {place: new for place, (new, old) in pairs if new != old}
            for place, cell in own.items():
                if isinstance(cell, datetime.datetime | datetime.timedelta):
                    own[place] = to_serial(cell, self.epoch)
            sheet.put(k, own)

    def _holds(self, path: Path, numbers: dict[int, dict[int, Cell]]) -> bool:
        with _opened(path) as book:
            rows = list(_rows(book[self.title]))
        found = (
            (rows[k][place : place + 1], cell) for k, own in numbers.items() for place, cell in own.items()
        )
        # A cell that is formatted as a date comes back as one.
        return all(a == [b] or b == "" or not isinstance(a[0], int | float | str) for a, b in found)

    def write(self, path: Path, edits: Sequence[Edit], keep_type: bool) -> None:
        with zipfile.ZipFile(self.source) as old:
            entries = old.infolist()
            parts = {each.filename: old.read(each) for each in entries}
        sheet, is_computed = Worksheet(parts[self.part]), has_formulas(parts)
        if self.added and (is_computed or sheet.is_anchored):
            raise ValueError(
                "--add-rows would move cells that formulas, tables or drawings refer to. Export the sheet "
                "as CSV."
            )
        if self.added:
            self._add_rows(sheet)
        numbers: dict[int, dict[int, Cell]] = {
            k: {place: "" if math.isnan(value) else float(digits_of(value)) for place, value in own.items()}
            for k, own in by_row(edits).items()
        }
        for k, own in numbers.items():
            sheet.put(k, own)
        parts[self.part] = sheet.finished()
        if is_computed:
            ask_for_recalculation(parts)
        with zipfile.ZipFile(path, "w") as archive:
            for each in (each for each in entries if each.filename in parts):
                archive.writestr(each, parts[each.filename])
        confirm(path, lambda: self._holds(path, numbers))


def _chosen(book: Any, asked: str | None) -> Any:
    sheets = {each.title: each for each in book.worksheets}
    if asked is not None:
        found = [name for name in sheets if name.casefold() == asked.casefold()]
        if not found:
            raise ValueError(f"--sheet must name one of the workbook's sheets: {listed(list(sheets), 40)}.")
        return sheets[found[0]]
    full = [
        name
        for name, sheet in sheets.items()
        if sum(any(map(cells.is_number, row)) for row in islice(_rows(sheet), _SEARCHED_ROWS)) > 3
    ]
    if len(full) > 1:
        raise ValueError(f"Several sheets hold numbers: {listed(full, 40)}. Choose one with --sheet.")
    return sheets[(full or list(sheets))[0]]


def read_sheet(path: Path, options: ReadOptions) -> Workbook:
    try:
        with _opened(path) as book:
            chosen = _chosen(book, options.sheet)
            rows = _table(path, chosen)
        with zipfile.ZipFile(path) as archive:
            formulas = list(Worksheet(archive.read(chosen._worksheet_path)).formulas())
    except _DAMAGE as error:
        raise ValueError(
            f"{path} is not a readable workbook: it is truncated, encrypted, or in another format."
        ) from error
    for k, place, gives_text in formulas:
        if not gives_text and k < len(rows) and rows[k][place : place + 1] == [""]:
            rows[k][place] = UNCOMPUTED
    counts = Counter(place for _, place, _ in formulas)
    return Workbook(
        rows=rows,
        lines=range(1, len(rows) + 1),
        origins=range(len(rows)),
        derived={place for place, count in counts.items() if count > len(rows) / 2},
        source=path,
        title=chosen.title,
        part=chosen._worksheet_path,
        epoch=book.epoch,
    )
