"""Finding the header, the data rows and the typed columns among rows that people laid out.

The search goes by how the cells look, as ``tidy`` texts, and in ``table`` with the gaps blank and every row
of one width. The columns then take the cells themselves.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import dropwhile, takewhile
from typing import Any

import numpy as np

from ..options import ReadOptions
from . import cells
from .columns import TYPED_ROWS, Body, Column, Convention, tidied, usual_kind
from .headers import convention_of

_METADATA_ROWS = 12
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|median|min|max)(imum)?:?", re.IGNORECASE)


def _fits(text: str, kind: str) -> bool:
    found = cells.kind_of(cells.without_limit(text)) if text and kind != "text" else kind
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


def _width(tidy: list[list[str]], used: list[int]) -> int:
    """The usual width, or the header's if rows drop their trailing gaps."""
    usual = Counter(len(tidy[k]) for k in used).most_common(1)[0][0]
    titles = takewhile(
        lambda k: not any(cells.kind_of(text) == "number" for text in tidy[k][1:]),
        used[:20],
    )
    return max([usual, *(len(tidy[k]) for k in titles)])


def _kinds(table: list[list[str]], used: list[int]) -> list[str]:
    sample = used[len(used) // 10 :: len(used) // TYPED_ROWS + 1]
    return [
        usual_kind([table[k][place] for k in (sample if any(table[k][place] for k in sample) else used)])
        for place in range(len(table[0]))
    ]


def _guess_rows(tidy: list[list[str]], table: list[list[str]], used: list[int]) -> Convention:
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
            and len(tidy[k]) == width
            and all(table[k][p] for p, kind in enumerate(kinds) if kind == "text")
        )
        return blank or (dated and _fits(table[k][0], kinds[0]) and 2 * sum(typed) >= len(typed) > 0)

    def is_total(k: int) -> bool:
        return bool(_TOTAL.fullmatch(table[k][0])) and sum(row[0] == table[k][0] for row in table) == 1

    def is_unitless(k: int) -> bool:
        """Dashes under the names, above a first column that places every row."""
        firsts = [table[each][0] for each in used if each > k][:TYPED_ROWS]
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


def _check_widths(
    tidy: list[list[str]], rows: list[int], lines: Sequence[int], width: int, separator: str, cut: int | None
) -> None:
    """``cut`` is the last row, if the file ends without ending its line."""
    for k in (k for k in rows if any(tidy[k][width:])):
        raise ValueError(
            f"Line {lines[k]} has {len(tidy[k])} fields where the others have {width}. "
            "Correct it, or pass --separator."
        )
    short = [k for k in rows if len(tidy[k]) < width and any(tidy[k])]
    if short and separator == " ":
        raise ValueError(
            f"Line {lines[short[0]]} has too few fields, and spaces cannot show which is missing. "
            "Write NA in the gaps."
        )
    if short == [cut]:
        raise ValueError(
            f"Line {lines[short[0]]} stops part-way, so the file looks truncated. "
            "Remove that line, or get the whole file."
        )


def _padded(row: list[Any], width: int) -> list[Any]:
    return row if len(row) == width else row[:width] + [""] * (width - len(row))


def find_body(
    rows: list[list[Any]], lines: Sequence[int], separator: str, ends_abruptly: bool, options: ReadOptions
) -> Body:
    tidy = [
        [cells.clean(cell) if isinstance(cell, str) else cells.text_of(cell) for cell in row] for row in rows
    ]
    used = [k for k, row in enumerate(tidy) if any(row) and not _is_comment(row, separator)]
    if not used:
        raise ValueError("The file has no rows of data.")
    found = given = convention_of(tidy, used)
    used = used if given.data is not None else _below_metadata(tidy, used)
    width, gaps = (
        _width(tidy, used) if given.header is None else len(tidy[given.header]),
        given.gap_words(options),
    )
    if given.data is None:
        table = [["" if text.lower() in gaps else text for text in _padded(row, width)] for row in tidy]
        found = _guess_rows(tidy, table, used)
    if not (data := list(found.data or ())):
        raise ValueError("The file has no rows of data.")
    _check_widths(tidy, data, lines, width, separator, used[-1] if ends_abruptly else None)
    above = [row for row in tidy[: used[0]] if any(row)]
    names = _padded(_commented_names(above, width) if found.header is None else tidy[found.header], width)
    units = _padded([] if found.units is None else tidy[found.units], width)
    columns = []
    for place, written in enumerate(np.array([_padded(rows[k], width) for k in data], object).T):
        own_gaps = given.gap_words(options, names[place])
        own = tidied(written, own_gaps)
        kind = found.kinds.get(place) if own_gaps == gaps or place in given.kinds else None
        kind = kind or usual_kind(list(map(cells.text_of, own[:: len(own) // TYPED_ROWS + 1])) * 2)
        name = " ".join(names[place].lstrip("#" * (place == 0)).split()) or f"column {place + 1}"
        column = Column(place, name, kind, written, own, units[place].lstrip("#"))
        columns += [column] if names[place] or not column.gaps.all() else []
    return Body(data, [lines[k] for k in data], columns, given)
