"""Dates as people write them. pandas reads them; what could be read two ways is refused, not guessed."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...errors import ignoring
from .cells import MONTH, YEAR_LAST, Cell, text_of

_RESPELLINGS = {
    r"(?<=:\d\d) (?:-|to) \S+ \d\d?:\d\d.*": "",  # an interval is placed at its start
    r"^(\d{4})M(\d\d)$": r"\1-\2",
    r"^(\d{8})[-T _:/]?(\d\d):?(\d\d)?:?(\d\d(?:\.\d+)?)?Z?$": r"\1T\2\3\4",
    r"(?i)^(\d{4})-?W(\d\d)$": r"\1W\2-1",  # a week, at its Monday
    rf"(?i)^({MONTH})[- ](\d\d)$": r"1 \1 \2",  # a spreadsheet's "Jan-24"
    r"(?<= )(\d\d?)\.(\d\d)\.(\d\d)$": r"\1:\2:\3",
}
# Days that pandas reads only when it is told their format. Any time of day follows them.
_FORMATS = {r"\d{4}W\d\d-1": "%GW%V-%u", r"\d{4}-\d{3}": "%Y-%j"}
_YEARS_LAST = {r"\d\d?/\d\d?/\d{4}": "%Y", r"\d\d?/\d\d?/\d\d": "%y"}
_MIDNIGHT = re.compile(
    r"(?:(?<=\dT)|(?<=-\d\d )|(?<=[T ])(?=24:))24"
    r"(?=(?:[:.]?00){0,2}(?:\.0+)?(?:Z| ?[-+]\d\d:?\d\d| [A-Z]+)?$)"
)


def _day_comes_first(texts: pd.Series, name: str, line: int) -> bool:
    found = list(filter(None, map(YEAR_LAST.fullmatch, texts)))
    first, second = (any(int(each[group]) > 12 for each in found) for group in (1, 3))
    if first != second or all(each[2] in ".:" or each[1] == each[3] for each in found):
        return not second
    if first:
        raise ValueError(f"Column {name!r} mixes day-first and month-first dates. Write them one way.")
    example = next(each[0] for each in found if each[1] != each[3])
    raise ValueError(
        f"Column {name!r}, from line {line}: {example!r} could be day-first or month-first. "
        "Pass --day-first or --month-first."
    )


def _parsed(texts: pd.Series, day_first: bool) -> pd.Series:
    """In UTC, if the texts name time zones. NaT stands for any that is no date."""
    texts = texts.str.replace(f"^{YEAR_LAST.pattern}", r"\1/\3/\4\5", regex=True)
    for pattern, spelling in _RESPELLINGS.items():
        texts = texts.str.replace(pattern, spelling, regex=True)
    order = "%d/%m/" if day_first else "%m/%d/"
    for pattern, form in (_FORMATS | {key: order + year for key, year in _YEARS_LAST.items()}).items():
        parts = texts.str.extract(rf"^({pattern})(?!\d),*(.*)").dropna()
        days = pd.to_datetime(parts[0], format=form, errors="coerce")
        if "%j" in form:  # pandas carries a 366th day over into the next year
            days = days.where(days.dt.strftime(form) == parts[0])
        texts.loc[parts.index] = days.dt.strftime("%Y-%m-%d").fillna("no date").astype(object) + parts[1]
    is_late, texts = texts.str.contains(_MIDNIGHT), texts.str.replace(_MIDNIGHT, "00", regex=True)
    dates = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    if dates.hasnans:
        with ignoring(Warning):
            dates = pd.to_datetime(texts, format="mixed", utc=True, errors="coerce", dayfirst=False)
    return dates.dt.tz_localize(None) + pd.to_timedelta(
        is_late.astype(int), "D"
    )  # 24:00 is the next midnight


def to_dates(
    cells: Sequence[Cell], name: str, lines: Sequence[int], day_first: bool | None
) -> pd.DatetimeIndex:
    """Those that the file holds as dates are taken as they are."""
    given = pd.Series(cells, dtype=object)
    is_typed = np.array([isinstance(cell, datetime.datetime) for cell in cells])
    texts = given[~is_typed].map(text_of).astype(object)
    parts = [pd.to_datetime(given[is_typed])] if is_typed.any() else []
    if len(texts):
        parts.append(
            _parsed(texts, _day_comes_first(texts, name, lines[0]) if day_first is None else day_first)
        )
    dates = pd.DatetimeIndex(pd.concat(parts).sort_index())
    for bad in np.flatnonzero(dates.isna() | (dates.year < 1000))[:1]:
        raise ValueError(
            f"Line {lines[bad]}: {text_of(cells[bad])!r} in column {name!r} is not a date with a year. "
            "Correct it, or choose another column with --time."
        )
    return dates
