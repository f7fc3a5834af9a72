"""Changes to the XML inside a workbook (ECMA-376, part 1). Rows and places are counted from zero."""

from __future__ import annotations

import copy
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from ...source import needing

_ANCHORED = ("tablePart", "drawing", "legacyDrawing", "hyperlink", "conditionalFormatting")
_BEFORE_CALCULATION = ("sheets", "functionGroups", "externalReferences", "definedNames")  # in a workbook


def _parsed(content: bytes) -> Any:
    etree = needing("excel", "lxml.etree")
    return etree.fromstring(content, etree.XMLParser(resolve_entities=False))


def _written(root: Any) -> bytes:
    return needing("excel", "lxml.etree").tostring(root, encoding="UTF-8", standalone=True)


def _added(parent: Any, name: str) -> Any:
    """Append an element of the parent's own namespace."""
    return needing("excel", "lxml.etree").SubElement(parent, parent.tag[: parent.tag.find("}") + 1] + name)


def _addresses() -> Any:
    return needing("excel", "openpyxl.utils.cell")


def _cells(row: Any) -> dict[int, Any]:
    """By place. A cell with no address follows the one before."""
    found, place, read = {}, -1, _addresses().coordinate_to_tuple
    for cell in row.iterchildren("{*}c"):
        place = read(cell.get("r"))[1] - 1 if cell.get("r") else place + 1
        found[place] = cell
    return found


def _arrange(row: Any, number: int, cells: Mapping[int, Any]) -> None:
    """Give a row this number, and these cells in their order."""
    letters = _addresses().get_column_letter
    row.set("r", str(number + 1))
    row.attrib.pop("spans", None)
    for place, cell in cells.items():
        cell.set("r", f"{letters(place + 1)}{number + 1}")
    row[:] = [*(cells[place] for place in sorted(cells)), *row.iterchildren("{*}extLst")]


class Worksheet:
    def __init__(self, content: bytes) -> None:
        self._root = _parsed(content)
        self._data = self._root.find("{*}sheetData")
        self._rows: dict[int, Any] = {}
        self._styles: dict[int, str | None] = {}
        number = -1
        for row in self._data.iterchildren("{*}row"):
            number = int(float(row.get("r", number + 2))) - 1
            self._rows[number] = row

    @property
    def is_anchored(self) -> bool:
        """Whether anything in it refers to cells that could not follow them if they moved."""
        return next(self._root.iter(*(f"{{*}}{name}" for name in _ANCHORED)), None) is not None

    def formulas(self) -> Iterator[tuple[int, int, bool]]:
        """The row and the place of each, and whether it gives text."""
        for number, row in self._rows.items():
            for place, cell in _cells(row).items() if row.find("*/{*}f") is not None else ():
                if cell.find("{*}f") is not None:
                    yield number, place, cell.get("t") == "str"

    def rearrange(self, origins: Sequence[int], copies: Collection[int]) -> None:
        """Make row ``k`` the old row ``origins[k]``, or a copy of it. Merged cells and filters follow."""
        moved = {origin: k for k, origin in enumerate(origins) if k not in copies}

        def new_number(old: int) -> int:
            return moved.get(old, old + len(copies))

        added = {k: copy.deepcopy(self._rows[origins[k]]) for k in copies}
        self._rows = {new_number(number): row for number, row in self._rows.items()} | added
        for number, row in self._rows.items():
            _arrange(row, number, _cells(row))
        for each in self._root.iterfind(".//*[@ref]"):
            each.set("ref", re.sub(r"\d+", lambda old: str(new_number(int(old[0]) - 1) + 1), each.get("ref")))
        for each in self._root.findall("{*}dimension"):
            self._root.remove(each)

    def _find_styles(self, number: int, places: Collection[int]) -> None:
        """An empty cell takes its column's format, from the rows beside the first that needs it."""
        nearby = (_cells(self._rows[k]) for k in (number - 1, number + 1) if k in self._rows)
        found = {place: cell.get("s") for cells in nearby for place, cell in cells.items()}
        self._styles |= {place: found.get(place) for place in places}

    def put(self, number: int, values: Mapping[int, Any]) -> None:
        """Write numbers and texts in a row, by place. An empty text empties its cell."""
        if number not in self._rows:
            self._rows[number] = _added(self._data, "row")
        row = self._rows[number]
        cells = _cells(row)
        if absent := set(values) - set(cells) - set(self._styles):
            self._find_styles(number, absent)
        for place, value in values.items():
            style = cells[place].get("s") if place in cells else self._styles[place]
            cells[place] = cell = _added(row, "c")
            cell.attrib.update({} if style is None else {"s": style})
            if not isinstance(value, str):
                _added(cell, "v").text = str(value)
            elif value:
                cell.set("t", "inlineStr")
                _added(_added(cell, "is"), "t").text = value
        _arrange(row, number, cells)

    def finished(self) -> bytes:
        shared = self._data.findall("*/*/{*}f[@t='shared']")
        if {each.get("si") for each in shared} - {each.get("si") for each in shared if each.get("ref")}:
            raise ValueError(
                "A cell to be written holds a formula that others share. Paste that column as values first."
            )
        if (rows := [self._rows[number] for number in sorted(self._rows)]) != list(self._data):
            self._data[:] = rows
        return _written(self._root)


def has_formulas(parts: Mapping[str, bytes]) -> bool:
    sheets = (_parsed(content) for name, content in parts.items() if re.search(r"worksheets/[^/]*xml$", name))
    return any(each.find(".//{*}f") is not None for each in sheets)


def ask_for_recalculation(parts: dict[str, bytes]) -> None:
    """Formulas may read the filled cells, and Excel refuses a chain that lists a formula that is gone."""
    for name in list(parts):
        if name.endswith("calcChain.xml"):
            del parts[name]
        elif name.endswith(("[Content_Types].xml", "workbook.xml.rels")):
            root = _parsed(parts[name])
            for each in root.xpath("*[@*[contains(., 'calcChain')]]"):
                root.remove(each)
                parts[name] = _written(root)
        elif name.endswith("workbook.xml"):
            root = _parsed(parts[name])
            if (settings := root.find("{*}calcPr")) is None:
                last = list(root.iterchildren(*(f"{{*}}{each}" for each in _BEFORE_CALCULATION)))[-1]
                last.addnext(settings := _added(root, "calcPr"))
            if settings.get("fullCalcOnLoad") not in ("1", "true"):
                settings.set("fullCalcOnLoad", "1")
                parts[name] = _written(root)
