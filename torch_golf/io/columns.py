"""Finding the header, the data rows and the typed columns in a sheet."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from itertools import dropwhile, takewhile

import numpy as np

from . import cells
from .delimited import Sheet
from .options import ReadOptions

_TYPED_ROWS = 2000


@dataclass(frozen=True)
class Column:
    place: int
    name: str
    kind: str  # number, date, clock or text; a column with no value is a number
    texts: list[str]  # cleaned, and empty in the gaps


@dataclass(frozen=True)
class Body:
    rows: list[int]  # of the sheet
    lines: list[int]
    columns: list[Column]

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


def read_body(sheet: Sheet, options: ReadOptions) -> Body:
    gaps = cells.MISSING | {str(item).strip().lower() for item in options.missing}
    tidy = [[cells.clean(cell) for cell in row] for row in sheet.rows]
    used = [
        k
        for k, row in enumerate(tidy)
        if any(row) and not (row[0].startswith("#") and row[0].lower() not in gaps)
    ]
    if not used:
        raise ValueError("The file has no rows of data.")
    width = _width(sheet, used)
    table = [
        ["" if text.lower() in gaps else text for text in row[:width]] + [""] * (width - len(row))
        for row in tidy
    ]
    sample = used[len(used) // 10 :: len(used) // _TYPED_ROWS + 1]
    kinds = [_column_kind([table[k][place] for k in sample]) for place in range(width)]
    kinds = [
        kind if any(table[k][place] for k in sample) else _column_kind([table[k][place] for k in used])
        for place, kind in enumerate(kinds)
    ]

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

    lead = list(takewhile(lambda k: not is_data(k, strict=True), used))
    while (
        lead
        and lead[-1] > used[0]
        and is_data(lead[-1], strict=False)
        and len(lead) > 1
        and any(all(table[k]) for k in lead[:-1])
    ):
        lead.pop()  # leading rows that are all gaps
    rest = used[len(lead) :]
    if rest and not lead and _is_numbered_header(table[rest[0]], [table[k] for k in rest[1:50]]):
        lead, rest = rest[:1], rest[1:]
    while rest and not is_data(rest[-1], strict=False):  # totals and footnotes
        rest.pop()
    if not rest:
        raise ValueError("The file has no rows of numbers. If its separator was misread, pass --separator.")
    header = tidy[max(lead, key=lambda k: sum(map(bool, tidy[k])))] if lead else []
    rest = [k for k in rest if tidy[k] != header]
    _check_widths(sheet, rest, used[-1], width)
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
    names = [(header[place] if place < len(header) else "") for place in range(width)]
    columns = [
        Column(place, " ".join(name.split()) or f"column {place + 1}", kind, [table[k][place] for k in rest])
        for place, (name, kind) in enumerate(zip(names, kinds, strict=True))
        if name or any(table[k][place] for k in rest)
    ]
    return Body(rest, [sheet.lines[k] for k in rest], columns)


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
    if short == [last] and not sheet.raw[last].endswith(("\n", "\r")):
        raise ValueError(
            f"Line {sheet.lines[last]} stops part-way, so the file looks truncated. "
            "Remove that line, or get the whole file."
        )


def decimal_marks(body: Body, columns: list[Column], separator: str, asked: str | None) -> dict[int, str]:
    """For each column, from its own cells that can be read only one way, or else from the other columns'."""
    if asked not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ','; got {asked!r}.")
    evidence = {
        column.place: {found for found in map(cells.marks, set(column.texts)) if len(found) == 1}
        for column in columns
    }
    overall = set().union(*evidence.values())
    chosen = {}
    for column in columns:
        options = {asked} if asked else evidence[column.place] or overall
        if len(options) != 1:
            doubt = next(
                (
                    k
                    for k, text in enumerate(column.texts)
                    if "," in text or ("." in text and (separator == ";" or options))
                ),
                None,
            )
            if doubt is not None and (options or separator != ","):
                raise ValueError(
                    f"Line {body.lines[doubt]}: "
                    f"{column.texts[doubt]!r} in column {column.name!r} could have a decimal mark or a "
                    "thousands separator. Pass --decimal . or --decimal ,"
                )
            options = {"."}
        chosen[column.place] = options.copy().pop()
    return chosen


def to_numbers(body: Body, column: Column, mark: str) -> np.ndarray:
    known = {"": np.nan}
    for text, line in zip(column.texts, body.lines, strict=True):
        if text not in known:
            if cells.kind_of(text) != "number" or mark not in (cells.marks(text) or mark):
                raise ValueError(
                    f"Line {line}: {text!r} in column {column.name!r} is not a number. "
                    f"Correct it, or pass --missing {text!r} to treat it as a gap."
                )
            known[text] = cells.to_number(text, mark)
    return np.array([known[text] for text in column.texts])
