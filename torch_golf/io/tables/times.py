"""The time that some columns give, each in its role."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from . import cells
from .cells import Cell
from .columns import Body, Column
from .dates import to_dates
from .numbers import Numbers

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
SERIAL_START = pd.Timestamp("1899-12-30")  # day 0 of a spreadsheet
SLOTS = (24, 48, 96, 144, 288)  # in a day
_TIMELY = re.compile(r"date|datum|fecha|time|zeit|stamp|yyyy|epoch|\b(year|month|day|doy|hour|week|period)\b")
_COMPACT = re.compile(
    r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?)?"
)
_ORDINAL = re.compile(r"(1[89]|2[01])\d\d[0-3]\d\d")
_GROUPED = re.compile(r"\d{1,3}(\D\d{3}){2,}")
OFFSETS = {"UTC": 0, "GMT": 0, "AST": -4, "EST": -5, "CST": -6, "MST": -7, "PST": -8, "AKST": -9, "HST": -10}
OFFSETS |= {name.replace("ST", "DT"): hours + 1 for name, hours in OFFSETS.items() if "ST" in name}


def words_of(column: Column) -> str:
    """Its name in lower case, without units in brackets."""
    return " ".join(re.sub(r"[(\[].*", "", column.name).lower().replace("_", " ").replace(".", " ").split())


def month_of(text: str) -> int | None:
    found = re.fullmatch(
        rf"({'|'.join(MONTHS)})(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\.?", text.lower()
    )
    return MONTHS.index(found[1]) + 1 if found else None


def is_timely(column: Column) -> bool:
    return column.kind in ("date", "clock") or bool(_TIMELY.search(words_of(column)))


def _without_marks(text: str) -> str:
    """Take off the decimals and thousands separators that a program may add to a whole number."""
    text = re.sub(r"[.,]00?$", "", text)
    return re.sub(r"\D", "", text) if _GROUPED.fullmatch(text) else text


def _digits(column: Column) -> list[str]:
    """Of each of its distinct cells."""
    return list(map(_without_marks, column.labels)) if column.kind == "number" else column.labels


def _has_short_years(column: Column) -> bool:
    """YYMMDD: by its name, or because only that order makes one day follow another."""
    words, texts = words_of(column), list(dict.fromkeys(filter(None, _digits(column))))
    if not texts or set(map(len, texts)) != {6} or "yyyy" in words:
        return False
    if "yymmdd" in words or not is_timely(column) or all(map(_COMPACT.fullmatch, texts)):
        return "yymmdd" in words
    dates = pd.to_datetime(texts, format="%y%m%d", errors="coerce")
    return not dates.hasnans and dates.diff().median() == pd.Timedelta(days=1)


def is_compact(column: Column) -> bool:
    """Dates as bare digits. Short ones could be anything, and need a name or the first place too."""
    first = _without_marks(column.text_at(0))
    if first and not (first.isdigit() and len(first) >= 6):
        return False
    texts = set(filter(None, _digits(column)))
    lengths = set(map(len, texts))
    if len(lengths) != 1 or (min(lengths) < 8 and not (is_timely(column) or column.place == 0)):
        return False
    if _has_short_years(column):
        return True
    return all(map((_ORDINAL if lengths == {7} else _COMPACT).fullmatch, texts)) and (
        len(texts) > 1 or is_timely(column)
    )


def counted_dates(column: Column, values: np.ndarray) -> pd.DatetimeIndex | None:
    """A spreadsheet's serial days, or seconds or milliseconds since 1970."""
    words, low, high = words_of(column), values.min(), values.max()
    if not re.search(r"date|datum|fecha|time|zeit|stamp|epoch|unix|^day$", words):
        return None
    steps = np.diff(np.unique(values))
    if (
        low > 20_000
        and high < 73_051
        and (not words.startswith("time") or not len(steps) or steps.min() <= 1)
    ):
        return SERIAL_START + pd.to_timedelta(np.rint(values * 86400), "s")
    unit = next(
        (unit for unit, size in (("s", 1), ("ms", 1000)) if low > 3e8 * size and high < 4e9 * size), None
    )
    return None if unit is None else pd.DatetimeIndex(pd.to_datetime(values, unit=unit))


def _hours(column: Column, values: np.ndarray) -> np.ndarray:
    """From hours, HHMM, HHMMSS, or a spreadsheet's fraction of a day."""
    if 0.5 < values.max() < 1 and "time" in words_of(column):
        return np.rint(86400 * values) / 3600
    digits = max(map(len, _digits(column)))
    if (values % 1).any() or digits < 3 or (values % 100 > 59).any():
        return values
    values = values if digits > 4 else 100 * values
    return values // 10_000 + values // 100 % 100 / 60 + values % 100 / 3600


@dataclass(frozen=True)
class Clock:
    """The columns that give the time, by role.

    The roles are the parts that `time_roles` lists; or ``"date"``, ``"clock"``,
    ``"zone"``, ``"half"`` for AM and PM, or a plain ``"number"``.
    """

    roles: Mapping[str, Column]
    body: Body
    numbers: Numbers
    day_first: bool | None

    @property
    def columns(self) -> list[Column]:
        return list(self.roles.values())

    def _check(self) -> None:
        for role, column in self.roles.items():
            is_unusable = column.gaps
            if role == "clock":
                is_unusable = np.isnan(column.each(cells.to_days))
            elif column.kind == "text" and role not in ("month", "zone", "half"):
                is_unusable = ~column.each(lambda cell: cells.text_of(cell).isdigit())
            for row in np.flatnonzero(is_unusable)[:1]:
                raise ValueError(
                    f"Line {self.body.lines[row]} has no usable value in the time column {column.name!r} "
                    f"({column.text_at(row)!r}). Correct it, or choose another column with --time."
                )

    def _dates(self) -> pd.DatetimeIndex:
        column = self.roles["date"]
        if column.cells.dtype.kind == "M":
            return pd.DatetimeIndex(column.cells)
        distinct: Sequence[Cell] = column.distinct
        if column.kind != "date":
            if not is_compact(column) and (found := counted_dates(column, self.numbers[column])) is not None:
                return found
            texts = _digits(column)
            if _has_short_years(column):
                texts = [("20" if text < "69" else "19") + text for text in texts]
            distinct = [f"{text[:4]}-{text[4:]}" if len(text) < 8 else text for text in texts]
        lines = [self.body.lines[row] for row in np.unique(column.codes, return_index=True)[1]]
        return to_dates(distinct, column.name, lines, self.day_first)[column.codes]

    def _values(self, role: str) -> Any:
        column = self.roles[role]
        if role == "clock":
            return 24 * column.each(cells.to_days)
        if role == "half":
            return column.each(lambda text: text.lower().startswith("p"))
        if role == "zone":
            return column.each(OFFSETS.get)
        if column.kind == "text" and role == "month":
            return column.each(month_of).astype(float)
        return _hours(column, self.numbers[column]) if role == "hour" else self.numbers[column]

    def times(self, **given: float) -> pd.Index:
        """``given`` are parts that a column's name supplies. Days that do not exist are then NaT."""
        if not self.roles:
            return pd.RangeIndex(len(self.body.rows), name="row")
        return (self._assembled(given) if given else self._own).rename(self.columns[0].name)

    @cached_property
    def _own(self) -> pd.Index:
        return self._assembled({})

    def _assembled(self, given: dict[str, float]) -> pd.Index:
        self._check()
        if "number" in self.roles:
            return pd.Index(self.numbers[self.roles["number"]])
        parts = _in_usual_parts({role: self._values(role) for role in self.roles if role != "date"}) | given
        if set(parts) == {"year"} and "date" not in self.roles:
            return pd.Index(parts["year"])
        is_timed = bool({"clock", "hour", "minute", "second"} & set(parts))
        sizes = {"clock": 3600, "hour": 3600, "minute": 60, "second": 1, "zone": -3600}
        seconds = sum(
            (size * parts[role] for role, size in sizes.items() if role in parts),
            np.zeros(len(self.body.rows)),
        )
        if "doy" in parts:
            seconds += 86400 * ((np.floor(parts["doy"]) if is_timed else parts["doy"]) - 1)
        later = pd.to_timedelta(np.rint(seconds * 1000), "ms")
        if "date" in self.roles:
            dates = self._dates()
            dates = dates.normalize() if is_timed else dates
            return (_in_months(dates.year, dates.month, parts["day"]) if "day" in given else dates) + later
        if "year" not in parts:
            return later + pd.to_timedelta(parts.get("day", 0), "D")
        years = np.where(parts["year"] < 69, 2000, np.where(parts["year"] < 100, 1900, 0)) + parts["year"]
        dates = _in_months(years, parts.get("month", 1), parts.get("day", 1))
        if dates.hasnans and not given:
            raise ValueError(
                f"Line {self.body.lines[dates.isna().argmax()]}: there is no such date as its "
                f"{', '.join(repr(each.name) for each in self.columns)}. Correct it, or choose other "
                "columns with --time."
            )
        return dates + later


def _in_usual_parts(parts: dict[str, Any]) -> dict[str, Any]:
    if "half" in parts:
        hours = "clock" if "clock" in parts else "hour"
        parts[hours] = parts[hours] % 12 + 12 * parts.pop("half")
    if "slot" in parts:
        slots = parts.pop("slot")
        parts["hour"] = (slots - 1) * 24 / min(each for each in SLOTS if each >= slots.max())
    if "quarter" in parts:
        parts["month"] = 3 * parts.pop("quarter") - 2
    if "week" in parts:
        parts["doy"] = 7 * parts.pop("week") - 6
    return parts


def _in_months(years: Any, months: Any, days: Any) -> pd.DatetimeIndex:
    parts = pd.DataFrame({"year": years, "month": months, "day": days})
    return pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))
