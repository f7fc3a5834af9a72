"""Finding the header, the data rows and the typed columns in a sheet."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from itertools import dropwhile, takewhile

import numpy as np

from ..options import ReadOptions
from . import cells
from .headers import convention_of
from .sheet import UNCOMPUTED, Convention, Sheet

_TYPED_ROWS = 2000
_METADATA_ROWS = 12
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|median|min|max)(imum)?:?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Column:
    place: int
    name: str
    kind: str  # number, date, clock or text; a column with no value is a number
    texts: list[str]  # cleaned, and empty in the gaps
    units: str = ""


@dataclass(frozen=True)
class Body:
    rows: list[int]  # of the sheet
    lines: list[int]
    columns: list[Column]
    convention: Convention

    def find(self, name: str, flag: str) -> Column:
        found = [column for column in self.columns if column.name.casefold() == name.strip().casefold()]
        if not found:
            raise ValueError(
                f"{flag} {name}: there is no such column. The columns are: "
                f"{', '.join(c.name for c in self.columns)}."
            )
        return found[0]


def _column_kind(texts: list[str]) -> str:
    counts = Counter(cells.kind_of(text) for text in texts if text)
    if counts["date"]:  # 10.03.04 reads as a time too
        counts["date"] += counts.pop("clock", 0)
    return (
        max(("number", "date", "clock", "text"), key=lambda kind: counts[kind])
        if counts.total() > 1
        else "number"
    )


def _fits(text: str, kind: str) -> bool:
    found = cells.kind_of(text) if text and kind != "text" else kind
    return found == kind or (kind, found) == ("date", "clock")


def _is_numbered_header(row: list[str], following: list[list[str]]) -> bool:
    """Numbers as names: 0, 1, 2, ... as pandas writes, or years or depths after a column of labels."""
    if len(row) > 1 and row == [str(k) for k in range(len(row))]:
        return True
    names = list(dropwhile(lambda text: not text.isdigit(), row))
    if not 0 < len(names) < len(row) or not all(text.isdigit() for text in names):
        return False
    steps = set(np.diff([int(text) for text in names]))
    return (not row[0] and all(other[0] for other in following)) or (
        len(names) > 3 and len(steps) == 1 and 0 not in steps
    )


def _width(sheet: Sheet, used: list[int]) -> int:
    """The usual width, or the header's if rows drop their trailing gaps."""
    usual = Counter(len(sheet.rows[k]) for k in used).most_common(1)[0][0]
    titles = takewhile(
        lambda k: not any(cells.kind_of(cells.clean(text)) == "number" for text in sheet.rows[k][1:]),
        used[:20],
    )
    return max([usual, *(len(sheet.rows[k]) for k in titles)])


def _kinds(table: list[list[str]], used: list[int]) -> list[str]:
    sample = used[len(used) // 10 :: len(used) // _TYPED_ROWS + 1]
    return [
        _column_kind([table[k][place] for k in (sample if any(table[k][place] for k in sample) else used)])
        for place in range(len(table[0]))
    ]


def _guess_rows(sheet: Sheet, tidy: list[list[str]], table: list[list[str]], used: list[int]) -> Convention:
    """Which rows are the header, the units and the data."""
    kinds, width = _kinds(table, used), len(table[0])

    def is_data(k: int, strict: bool) -> bool:
        """Data has typed values, and no more misfits than values."""
        typed = [
            _fits(text, kind) for text, kind in zip(table[k], kinds, strict=True) if text and kind != "text"
        ]
        dated = all(_fits(text, kind) for text, kind in zip(table[k], kinds, strict=True) if kind == "date")
        blank = (
            not typed
            and not strict
            and len(sheet.rows[k]) == width
            and all(table[k][p] for p, kind in enumerate(kinds) if kind == "text")
        )
        return blank or (dated and _fits(table[k][0], kinds[0]) and 2 * sum(typed) >= len(typed) > 0)

    def is_total(k: int) -> bool:
        return bool(_TOTAL.fullmatch(table[k][0])) and sum(row[0] == table[k][0] for row in table) == 1

    def is_unitless(k: int) -> bool:
        """Dashes under the names, above a first column that places every row."""
        firsts = [table[each][0] for each in used if each > k][:_TYPED_ROWS]
        in_order = kinds[0] != "number" or firsts == sorted(firsts, key=lambda text: (len(text), text))
        return width > 1 and not any(text.strip("-") for text in tidy[k]) and all(firsts) and in_order

    lead = list(takewhile(lambda k: not is_data(k, strict=True), used))
    while (
        lead
        and lead[-1] > used[0]
        and is_data(lead[-1], strict=False)
        and len(lead) > 1
        and not is_unitless(lead[-1])
        and any(all(table[k]) for k in lead[:-1])
    ):
        lead.pop()  # leading rows that are all gaps
    rest = used[len(lead) :]
    if rest and not lead and _is_numbered_header(table[rest[0]], [table[k] for k in rest[1:50]]):
        lead, rest = rest[:1], rest[1:]
    while rest and (not is_data(rest[-1], strict=False) or is_total(rest[-1])):  # totals and footnotes
        rest.pop()
    if not rest:
        raise ValueError("The file has no rows of numbers. If its separator was misread, pass --separator.")
    header = max(lead, key=lambda k: sum(map(bool, tidy[k])), default=None)
    repeated = [tidy[k] for k in lead if k >= (header or 0)]
    units = next((k for k in lead if k > (header or 0) and len(tidy[k]) == width), None)
    rest = [k for k in rest if tidy[k] not in repeated]
    if (
        not {"date", "clock"} & set(kinds)
        and all(not table[k][0] or kinds[0] == "number" for k in rest)
        and not all(table[k][0] for k in rest)
    ) or width == 1:
        # With no column to place them, rows of bare separators are gaps too.
        rest = sorted(
            {
                *rest,
                *(k for k in range(rest[0], rest[-1]) if not any(tidy[k]) and max(len(tidy[k]), 1) == width),
            }
        )
    return Convention(header=header, units=units, data=rest, kinds=dict(enumerate(kinds)))


def _commented_names(comments: list[list[str]], width: int) -> list[str]:
    """Some agencies write the header as a comment."""
    for row in reversed(comments):
        names = [row[0].lstrip("# "), *row[1:]]
        names = names[len(names) > width :]
        if len(names) == width > 1 and all(name and cells.kind_of(name) == "text" for name in names):
            return names
    return []


def _is_comment(row: list[str], separator: str) -> bool:
    """A lone ``#`` may head a column of row numbers."""
    heads = row[0] == "#" and separator != " " and len(row) > 1 and all(row[1:])
    return row[0][:1] == "#" and row[0].lower() not in cells.MISSING and not heads


def _below_metadata(tidy: list[list[str]], used: list[int]) -> list[int]:
    """Without any small table about the site, unlike the data, that stands above the data's header."""
    rows = [tidy[k] for k in used[: 2 * _METADATA_ROWS]]
    kinds = [[cells.kind_of(text) for text in row if text] for row in rows]
    extents = [max(place for place, text in enumerate(row) if text) for row in rows]
    for k in range(2, min(_METADATA_ROWS, len(rows) - 2)):
        is_header = set(kinds[k]) == {"text"} and len(set(filter(None, rows[k]))) == extents[k] + 1
        if not is_header or kinds[k - 1].count("number") < 2 or rows[k] in rows[:k]:
            continue
        starts_unlike = kinds[k - 1][0] not in ("text", kinds[-1][0])
        if extents[k] >= max(extents[k + 1 :]) and (extents[k - 1] > extents[k] or starts_unlike):
            return used[k:]
    return used


def read_body(sheet: Sheet, options: ReadOptions) -> Body:
    tidy = [[cells.clean(cell) for cell in row] for row in sheet.rows]
    used = [k for k, row in enumerate(tidy) if any(row) and not _is_comment(row, sheet.separator)]
    if not used:
        raise ValueError("The file has no rows of data.")
    given = convention_of(sheet, used)
    used = used if given.data is not None else _below_metadata(tidy, used)
    width = _width(sheet, used) if given.header is None else len(tidy[given.header])

    def blanked(text: str, words: set[str]) -> str:
        return "" if text.lower() in words else text

    def words_for(*names: str) -> set[str]:
        """Numbers that are codes stay for now, since a time or an id may equal one."""
        return {each.lower() for each in options.markers(*names) if cells.kind_of(each) != "number"}

    gaps = {*cells.MISSING, *given.words, *given.reasons, UNCOMPUTED, *words_for()}
    table = [[blanked(text, gaps) for text in row[:width]] + [""] * (width - len(row)) for row in tidy]
    found = given if given.data is not None else _guess_rows(sheet, tidy, table, used)
    rows = list(found.data or ())
    if not rows:
        raise ValueError("The file has no rows of data.")
    _check_widths(sheet, [k for k in rows if any(tidy[k])], used[-1], width)
    header = (
        _commented_names([row for row in tidy[: used[0]] if any(row)], width)
        if found.header is None
        else tidy[found.header]
    )
    columns = []
    for place, name, units in zip(
        range(width),
        [*header, *[""] * width],
        [*([] if found.units is None else tidy[found.units]), *[""] * width],
        strict=False,
    ):
        own = words_for(name) - gaps
        texts = [blanked(table[k][place], own) for k in rows] if own else [table[k][place] for k in rows]
        kind = found.kinds.get(place) if not own or place in given.kinds else None
        if kind in (None, "string"):
            guess = _column_kind(texts[:: len(texts) // _TYPED_ROWS + 1] * 2)
            kind = "text" if kind and guess == "number" else guess
        if name or any(texts):
            name = " ".join(name.lstrip("#" * (place == 0)).split()) or f"column {place + 1}"
            columns.append(Column(place, name, kind, texts, units.lstrip("#")))
    options.check_names([column.name for column in columns])
    return Body(rows, [sheet.lines[k] for k in rows], columns, given)


def _check_widths(sheet: Sheet, rows: list[int], last: int, width: int) -> None:
    for k in rows:
        if any(text.strip() for text in sheet.rows[k][width:]):
            raise ValueError(
                f"Line {sheet.lines[k]} has {len(sheet.rows[k])} fields where the others have {width}. "
                "Correct it, or pass --separator."
            )
    short = [k for k in rows if len(sheet.rows[k]) < width]
    if short and sheet.separator == " ":
        raise ValueError(
            f"Line {sheet.lines[short[0]]} has too few fields, and spaces cannot show which is missing. "
            "Write NA in the gaps."
        )
    if short == [last] and sheet.ends_abruptly:
        raise ValueError(
            f"Line {sheet.lines[last]} stops part-way, so the file looks truncated. "
            "Remove that line, or get the whole file."
        )
