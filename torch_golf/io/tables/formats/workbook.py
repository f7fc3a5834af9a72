"""Excel workbooks. openpyxl reads them, but it would drop charts and cached values on saving.

So the output is a copy of the archive, in which only some cells of one sheet's XML change (ECMA-376).
"""

from __future__ import annotations

import datetime
import math
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import pandas as pd

from ...options import ReadOptions
from ...source import listed, needing
from .. import cells
from ..sheet import UNCOMPUTED, Edit, Sheet, by_row

SUFFIXES = (".xlsx", ".xlsm")
_ROW = re.compile(r"<((?:\w+:)?)row\b([^>]*?)(?:/>|>(.*?)</\1row>)", re.DOTALL)
_CELL = re.compile(r"<((?:\w+:)?)c\b([^>]*?)(?:/>|>(.*?)</\1c>)", re.DOTALL)
_FORMULA = re.compile(r"<(?:\w+:)?f\b")
_ANCHORED = re.compile(r"<(?:\w+:)?(f|tablePart|drawing|legacyDrawing|hyperlink|conditionalFormatting)\b")
Cells = dict[int, tuple[str, str]]  # by place: a cell's attributes without its address, and its content


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime | datetime.time):  # they are stored as fractions of a day
        moment = pd.Timestamp(value if isinstance(value, datetime.date) else f"2000-01-01 {value}").round(
            "ms"
        )
        return moment.isoformat(" ") if isinstance(value, datetime.date) else moment.time().isoformat()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)


def _attribute(attributes: str, name: str) -> str | None:
    found = re.search(rf"""\s{name}=["']([^"']*)""", attributes)
    return found and found[1]


def _without(attributes: str, *names: str) -> str:
    return re.sub(rf"""\s(?:{"|".join(names)})=["'][^"']*["']""", "", attributes)


def _cells(content: str) -> Cells:
    found, place = {}, -1
    for _, attributes, inner in _CELL.findall(content):
        address = _attribute(attributes, "r")
        place = (
            place + 1
            if address is None
            else needing("excel", "openpyxl.utils.cell").coordinate_to_tuple(address)[1] - 1
        )
        found[place] = (_without(attributes, "r"), inner)
    return found


def _rows(xml: str) -> dict[int, re.Match[str]]:
    """By number, counted from zero."""
    found, number = {}, 0
    for row in _ROW.finditer(xml):
        number = int(_attribute(row[2], "r") or number + 1)
        found[number - 1] = row
    return found


@dataclass(frozen=True, kw_only=True)
class Workbook(Sheet):
    source: Path
    part: str  # the sheet's place in the archive
    epoch: datetime.datetime

    def _like(self, template: tuple[str, str], text: str, prefix: str) -> tuple[str, str]:
        """A cell of an added row, of the same type as the one that it is like."""
        attributes, kind = _without(template[0], "t"), _attribute(template[0], "t")
        if not text:
            return attributes, ""
        if kind not in (None, "n", "d"):
            return (
                f'{attributes} t="inlineStr"',
                f"<{prefix}is><{prefix}t>{escape(text)}</{prefix}t></{prefix}is>",
            )
        if cells.kind_of(text) == "date":
            text = repr(
                needing("excel", "openpyxl.utils.datetime").to_excel(
                    pd.Timestamp(text).to_pydatetime(), self.epoch
                )
            )
        elif cells.kind_of(text) == "clock":
            text = repr(cells.to_days(text))
        return attributes, f"<{prefix}v>{text}</{prefix}v>"

    def _edited(self, xml: str, edits: Sequence[Edit]) -> str:
        rows, numbers, written, styles = _rows(xml), by_row(edits), [], dict[int, str]()
        prefix, letters = next(iter(rows.values()))[1], needing("excel", "openpyxl.utils").get_column_letter
        origins = self.origins
        for k, origin in enumerate([*origins, *range(origins[-1] + 1, max(rows) + 1)]):
            row = rows.get(origin)
            if k not in numbers and not self.added:
                written.append(row[0] if row else "")
                continue
            own = _cells(row[3] or "") if row else {}
            if k in self.added:
                own = {
                    place: self._like(cell, "".join(self.rows[k][place : place + 1]), prefix)
                    for place, cell in own.items()
                }
            for place, value in numbers.get(k, {}).items():
                if place not in own and place not in styles:  # an empty cell takes its column's format
                    nearby = (
                        _cells(rows[each][3] or "") for each in (origin + 1, origin - 1) if each in rows
                    )
                    styles[place] = next((each[place][0] for each in nearby if place in each), "")
                attributes = _without(own.get(place, (styles.get(place, ""), ""))[0], "t", "cm", "vm")
                own[place] = attributes, "" if math.isnan(value) else f"<{prefix}v>{value:.10g}</{prefix}v>"
            content = "".join(
                f'<{prefix}c r="{letters(place + 1)}{k + 1}"{a}>{b}</{prefix}c>'
                for place, (a, b) in sorted(own.items())
            )
            if row or own:
                kept = _without(row[2], "r", "spans") if row else ""
                written.append(f'<{prefix}row r="{k + 1}"{kept}>{content}</{prefix}row>')
        head = xml[: min(row.start() for row in rows.values())]
        tail = xml[max(row.end() for row in rows.values()) :]
        if self.added:
            head, tail = re.sub(r"<(\w+:)?dimension\b[^>]*/>", "", head), self._stretched(tail)
        return head + "".join(written) + tail

    def _stretched(self, tail: str) -> str:
        """Merged cells and filters follow the rows as they move down."""
        moved = {origin + 1: k + 1 for k, origin in enumerate(self.origins) if k not in self.added}

        def follow(address: re.Match[str]) -> str:
            return f"{address[1]}{moved.get(int(address[2]), int(address[2]) + len(self.added))}"

        return re.sub(r'ref="[^"]*"', lambda found: re.sub(r"([A-Z]+)(\d+)", follow, found[0]), tail)

    def write(self, path: Path, edits: Sequence[Edit], keep_type: bool) -> None:
        with zipfile.ZipFile(self.source) as old:
            parts = {each: old.read(each) for each in old.infolist()}
        named = {each.filename: each for each in parts}
        has_formulas = any(
            _FORMULA.search(data.decode())
            for each, data in parts.items()
            if re.search(r"worksheets/[^/]*xml$", each.filename)
        )
        xml = parts[named[self.part]].decode()
        if self.added and (has_formulas or _ANCHORED.search(xml)):
            raise ValueError(
                "--add-rows would move cells that formulas, tables or drawings refer to. Export the sheet "
                "as CSV."
            )
        new = self._edited(xml, edits)
        shared = re.findall(r'<(?:\w+:)?f\b[^>]*t="shared"[^>]*', new)
        if {_attribute(each, "si") for each in shared} - {
            _attribute(each, "si") for each in shared if " ref=" in each
        }:
            raise ValueError(
                "A cell to be written holds a formula that others share. Paste that column as values first."
            )
        parts[named[self.part]] = new.encode()
        if has_formulas:
            _recalculate(parts)
        with zipfile.ZipFile(path, "w") as archive:
            for each, data in parts.items():
                archive.writestr(each, data)


def _recalculate(parts: dict[zipfile.ZipInfo, bytes]) -> None:
    """Formulas may read the filled cells, and Excel refuses a chain that lists a formula that is gone."""
    for each in list(parts):
        if each.filename.endswith("calcChain.xml"):
            del parts[each]
        elif each.filename.endswith(("[Content_Types].xml", "workbook.xml.rels")):
            parts[each] = re.sub(rb"<[^<>]*calcChain[^<>]*/>", b"", parts[each])
        elif each.filename.endswith("workbook.xml") and b"fullCalcOnLoad" not in parts[each]:
            parts[each] = re.sub(rb"<((?:\w+:)?calcPr)\b", rb'<\1 fullCalcOnLoad="1"', parts[each])


def _chosen(tables: dict[str, list[list[str]]], asked: str | None) -> str:
    if asked is not None:
        found = [name for name in tables if name.casefold() == asked.casefold()]
        if not found:
            raise ValueError(f"--sheet must name one of the workbook's sheets: {listed(list(tables), 40)}.")
        return found[0]
    full = [
        name for name, rows in tables.items() if sum(any(map(cells.marks, row)) for row in rows[:500]) > 3
    ]
    if len(full) > 1:
        raise ValueError(f"Several sheets hold numbers: {listed(full, 40)}. Choose one with --sheet.")
    return (full or list(tables))[0]


def read_sheet(path: Path, options: ReadOptions) -> Workbook:
    openpyxl = needing("excel", "openpyxl")
    try:
        with warnings.catch_warnings(), path.open("rb") as stream:
            warnings.simplefilter("ignore", UserWarning)  # of what it would drop on saving
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            tables = {}
            for each in book.worksheets:
                each.reset_dimensions()  # some writers get them wrong
                tables[each.title] = [list(map(_text, row)) for row in each.iter_rows(values_only=True)]
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError, EOFError) as error:
        raise ValueError(
            f"{path} is not a readable workbook: it is truncated, encrypted, or in another format."
        ) from error
    name = _chosen(tables, options.sheet)
    rows, part = tables[name], book[name]._worksheet_path
    width = max((place + 1 for row in rows for place, text in enumerate(row) if text), default=0)
    if not width:
        raise ValueError(f"The sheet {name!r} is empty.")
    with zipfile.ZipFile(path) as archive:
        xml = archive.read(part).decode()
    rows, formulas = [(row + [""] * width)[:width] for row in rows], Counter[int]()
    for k, row in _rows(xml).items() if _FORMULA.search(xml) else ():
        for place, (attributes, inner) in _cells(row[3] or "").items():
            if _FORMULA.search(inner) and place < width and k < len(rows):
                formulas[place] += 1
                if not rows[k][place] and _attribute(attributes, "t") != "str":
                    rows[k][place] = UNCOMPUTED
    return Workbook(
        rows=rows,
        lines=list(range(1, len(rows) + 1)),
        derived={place for place, count in formulas.items() if count > len(rows) / 2},
        source=path,
        part=part,
        epoch=book.epoch,
    )
