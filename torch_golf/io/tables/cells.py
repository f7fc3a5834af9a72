"""Single cells as people write them: which are numbers, dates or times of day, and which mark a gap."""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from functools import lru_cache

from ...data.marks import LIMIT

Cell = str | float | datetime.datetime | datetime.timedelta  # formats with types give more than texts

MISSING = {"", "na", "n/a", "n.a.", "n.a", "nan", "-nan", "null", "none", "nil", "nd", "n.d.", "missing"}
MISSING |= {"-", "--", "---", "?", ".", ".."}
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
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
YEAR_LAST = re.compile(r"(\d{1,2})([-/.]|:(?=\d\d:\d{4})) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)(.*)")
_DATE = re.compile(
    r"\d{4}([-/.])\d{1,2}\1\d{1,2}.*|\d{4}[-/M]\d\d|\d{4}-?(?:Q[1-4]|W\d\d)"  # the year first
    r"|\d{4}-\d{3}(?:[T ].*)?"
    r"|(?:1[6-9]|2[01])\d{6}(?:[-T _:/]\d[\d:.]*Z?|\d\d:\d\d)"  # or compact, with a time
    r"|(?=.*\d\d)(?:[a-z]+,? )?(?:\d{1,4}(?:st|nd|rd|th|\.)?[- /]?)?"  # or a named month
    rf"{MONTH}\.?[- /,]*\d[-\d\s:,./+a-z]*",
    re.IGNORECASE,
)
_CLOCK = re.compile(
    r"(\d{1,3})(?:[:h](\d\d)(?::(\d\d(?:[.,]\d+)?))?|\.(\d\d)\.(\d\d)|(?= ?[ap]m)) ?([ap]m)?"
    r"(?: ?(?:-|to) ?\d\d?[:h]\d\d(?::\d\d)?)?",  # an interval is placed at its start
    re.IGNORECASE,
)
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)[-T _:/]?(\d\d):?(\d\d)?:?(\d\d(?:\.\d+)?)?Z?")
_PLAIN = re.compile(r"-?\d+(?:\.\d+)?")
_LOOKALIKES = str.maketrans("\u2212\u2013\u2014\u2019", "---'", "\u200b\u200e\u200f\ufeff")


def text_of(cell: Cell | None) -> str:
    """As a text file would have it."""
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(cell, float):
        return "" if math.isnan(cell) else str(cell).removesuffix(".0")
    return "" if cell is None else str(cell)


def clean(cell: str) -> str:
    cell = (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_LOOKALIKES)).strip()
    if cell.startswith('="') and cell.endswith(
        '"'
    ):  # the two ways to keep a spreadsheet from changing a text
        return cell[2:-1]
    return cell.strip("'") if cell.startswith("'") else cell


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


def without_limit(cell: str) -> str:
    """The number alone, of a censored value such as ``<0.05``."""
    found = LIMIT.fullmatch(cell)
    return found[2] if found and marks(found[2]) else cell


def is_number(cell: Cell) -> bool:
    return bool(marks(cell)) if isinstance(cell, str) else isinstance(cell, int | float)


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
    return "date" if YEAR_LAST.fullmatch(cell) or _DATE.fullmatch(cell) else "text"


def to_number(cell: str, mark: str) -> float:
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    bare = _bare(cell)
    if bare is None:
        return float(cell)
    return float(re.sub("[.' ]" if mark == "," else "[,' ]", "", bare).replace(",", "."))


def to_days(cell: Cell) -> float:
    """A time of day, as a fraction of the day. NaN if it is none."""
    if isinstance(cell, datetime.timedelta):
        return cell / datetime.timedelta(days=1)
    if not isinstance(cell, str) or kind_of(cell) != "clock" or not (found := _CLOCK.fullmatch(cell)):
        return math.nan
    hours = int(found[1]) if not found[6] else int(found[1]) % 12 + 12 * (found[6].lower() == "pm")
    return (
        3600 * hours
        + 60 * int(found[2] or found[4] or 0)
        + float((found[3] or found[5] or "0").replace(",", "."))
    ) / 86400
