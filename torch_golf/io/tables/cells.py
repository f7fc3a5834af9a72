"""Numbers and dates as people write them. What could be read two ways is refused, not guessed."""

from __future__ import annotations

import calendar
import re
import unicodedata
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from functools import lru_cache

import numpy as np
import pandas as pd

MISSING = {
    "",
    "na",
    "n/a",
    "n.a.",
    "n.a",
    "nan",
    "-nan",
    "null",
    "none",
    "nil",
    "nd",
    "n.d.",
    "missing",
    "-",
    "--",
    "---",
    "?",
    ".",
    "..",
}
MISSING |= {"#n/a", "#na", "<na>", "#value!", "#div/0!", "#num!", "#null!", "#ref!", "\\n", "\x1a"}

_CURRENCY = "$\N{EURO SIGN}\N{POUND SIGN}\N{YEN SIGN}"
_AFFIXED = re.compile(
    rf"([-+(]?) ?[{_CURRENCY}]? ?([-+]?[\d.,' ]*\d[.]?(?:[eE][-+]?\d+)?) ?[%{_CURRENCY}]?([-)]?)"
)
_STYLES = {
    mark: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:[{group}' ]\d{{2,3}})*[{group}' ]\d{{3}}|\d*)"  # grouped, or not
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.]|:(?=\d\d:\d{4})) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)(.*)")
_DATE = re.compile(
    r"\d{4}([-/.])\d{1,2}\1\d{1,2}.*|\d{4}[-/M]\d\d|\d{4}-?(?:Q[1-4]|W\d\d)"  # the year first
    r"|\d{4}-\d{3}(?:[T ].*)?"
    r"|(?:1[6-9]|2[01])\d{6}(?:[-T _:/]\d[\d:.]*Z?|\d\d:\d\d)"  # or compact, with a time
    r"|(?=.*\d\d)(?:[a-z]+,? )?(?:\d{1,4}(?:st|nd|rd|th|\.)?[- /]?)?"  # or a named month
    rf"{_MONTH}\.?[- /,]*\d[-\d\s:,./+a-z]*",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(\d{1,3})(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?|\.(\d\d)\.(\d\d)|(?= ?[ap]m)) ?([ap]m)?"
    r"(?: ?(?:-|to) ?\d\d?[:h]\d\d(?::\d\d)?)?",  # an interval is placed at its start
    re.IGNORECASE,
)
_WEEK = re.compile(r"(\d{4})-?W(\d\d)", re.IGNORECASE)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[-T _:/]?(\d\d):?(\d\d)?:?(\d\d(?:\.\d+)?)?Z?")
_ORDINAL = re.compile(r"(\d{4})-(\d{3})(?:[T ](.*))?")
_MIDNIGHT = re.compile(r"(?<=[T ])24(?=(?:[:.]?00){0,2}(?:\.0+)?(?:Z| ?[-+]\d\d:?\d\d| [A-Z]+)?$)")
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?")
_LOOKALIKES = {
    0x2212: "-",
    0x2013: "-",
    0x2014: "-",
    0x2019: "'",
    0x200B: None,
    0x200E: None,
    0x200F: None,
    0xFEFF: None,
}


def clean(cell: str) -> str:
    cell = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES)).strip()
    return (
        cell[2:-1]
        if cell.startswith('="') and cell.endswith('"')
        else cell.strip("'")
        if cell.startswith("'")
        else cell
    )


def _bare(cell: str) -> str | None:
    """The signed digits of a number, without its currency or percent sign."""
    found = _AFFIXED.fullmatch(cell)
    if found is None or (found[1] == "(") != (found[3] == ")"):
        return None
    return ("-" if found[1] in ("-", "(") or found[3] == "-" else "") + found[2].strip()


@lru_cache(maxsize=2**16)
def marks(cell: str) -> str:
    """The decimal marks under which a cell is a number."""
    bare = _bare(cell)
    return "" if bare is None else "".join(mark for mark, style in _STYLES.items() if style.fullmatch(bare))


def kind_of(cell: str) -> str:
    """``"number"``, ``"date"``, ``"clock"`` or ``"text"``."""
    if (
        _PLAIN.fullmatch(cell)
        or (marks(cell) and not _COMPACT.fullmatch(cell))
        or cell.lower().lstrip("+-") in ("inf", "infinity")
    ):
        return "number"
    if _CLOCK.fullmatch(cell) and not (cell.count(".") == 2 and int(cell.split(".")[0]) > 24):
        return "clock"
    return "date" if _YEAR_LAST.fullmatch(cell) or _DATE.fullmatch(cell) else "text"


def to_number(cell: str, mark: str) -> float:
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    bare = _bare(cell)
    if bare is None:
        return float(cell)
    return float(re.sub("[.' ]" if mark == "," else "[,' ]", "", bare).replace(",", "."))


def to_days(cell: str) -> float:
    """A time of day, as a fraction of the day."""
    found = _CLOCK.fullmatch(cell)
    assert found is not None
    hours = int(found[1]) if not found[6] else int(found[1]) % 12 + 12 * (found[6].lower() == "pm")
    return (
        3600 * hours
        + 60 * int(found[2] or found[4] or 0)
        + float((found[3] or found[5] or "0").replace(",", "."))
    ) / 86400


def _day_comes_first(found: list[re.Match[str]], name: str, lines: Sequence[int]) -> bool:
    first, second = (any(int(each[group]) > 12 for each in found) for group in (1, 3))
    if first != second or all(each[2] in ".:" or each[1] == each[3] for each in found):
        return not second
    if first:
        raise ValueError(f"Column {name!r} mixes day-first and month-first dates. Write them one way.")
    example = next(each[0] for each in found if each[1] != each[3])
    raise ValueError(
        f"Column {name!r}, from line {lines[0]}: {example!r} could be day-first or month-first. "
        "Pass --day-first or --month-first."
    )


def _in_iso(cell: str) -> str:
    """What pandas cannot read, or would misread: an interval, compact digits, a week or a day of the year."""
    cell = re.sub(
        r"(?<=:\d\d) (?:-|to) \S+ \d\d?:\d\d.*|(?<=\d)M(?=\d\d$)", lambda found: "-" * (found[0] == "M"), cell
    )
    if found := _COMPACT.fullmatch(cell):
        return "{}-{}-{} {}:{}:{}".format(*(each or "00" for each in found.groups()))
    if found := _WEEK.fullmatch(cell):
        with suppress(ValueError):
            return str(date.fromisocalendar(int(found[1]), int(found[2]), 1))
    if (found := _ORDINAL.fullmatch(cell)) and 0 < int(found[2]) <= 365 + calendar.isleap(int(found[1])):
        return f"{np.datetime64(found[1], 'D') + int(found[2]) - 1} {found[3] or ''}".strip()
    return cell


def to_dates(
    cells: Sequence[str], name: str, lines: Sequence[int], day_first: bool | None
) -> pd.DatetimeIndex:
    """In UTC, if the cells name time zones."""
    plain = [_in_iso(cell) for cell in cells]
    matches = [_YEAR_LAST.fullmatch(cell) for cell in plain]
    if day_first is None and any(matches):
        day_first = _day_comes_first([each for each in matches if each], name, lines)
    texts = []
    for cell, found in zip(plain, matches, strict=True):
        if found:
            day, month = (found[1], found[3]) if day_first else (found[3], found[1])
            year = int(found[4]) + (0 if len(found[4]) == 4 else 2000 if int(found[4]) < 69 else 1900)
            cell = (
                f"{year}-{int(month):02}-{int(day):02}{found[5].lstrip(',')}"
                if int(month) <= 12
                else "invalid"
            )
        cell = re.sub(
            rf"^({_MONTH})[- ](\d\d)$", r"1 \1 \2", cell, flags=re.IGNORECASE
        )  # a spreadsheet's "Jan-24"
        texts.append(re.sub(r"(?<= )(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", cell))
    late = [
        (":" in text and bool(_MIDNIGHT.search(text))) or bool(re.search(r"-\d\d[T ]24$", text))
        for text in texts
    ]
    texts = [
        _MIDNIGHT.sub("00", text) if is_late else text for text, is_late in zip(texts, late, strict=True)
    ]
    dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if dates.hasnans:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce", dayfirst=False)
    bad = np.flatnonzero(dates.isna() | (dates.year < 1000))
    if len(bad):
        raise ValueError(
            f"Line {lines[bad[0]]}: {cells[bad[0]]!r} in column {name!r} is not a date with a year. "
            "Correct it, or choose another column with --time."
        )
    return dates.tz_localize(None) + pd.to_timedelta(np.array(late, int), "D")  # 24:00 is the next midnight
