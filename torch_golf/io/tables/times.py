"""Which columns tell a row's time, and what time that is."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..options import ReadOptions
from . import cells
from .columns import Body, Column
from .numbers import Numbers

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
SERIAL_START = pd.Timestamp("1899-12-30")  # day 0 of a spreadsheet
_NAMES = {  # with the range of each part
    "year": ("year|yr|yyyy|yy|jahr|ano|año|ann[ée]e", 0, 2200),
    "month": ("month|mon|mo|mm|monat|mes|mois", 1, 12),
    "day": ("day|dd|dy|da|dom|day of month|tag|d[ií]a|jour", 1, 31),
    "doy": ("doy|ddd|[jy]day|jd|julian ?(day|date)?|day ?of ?year|year ?day|day|dd", 0, 367),
    "hour": ("hours?|hr|hh|hh:?mm(:?ss)?|hr?mn|hour minute|time|stunde|hora|heure|uhrzeit", 0, 240000),
    "minute": ("minutes?|min|mn|mi|mm", 0, 60),
    "second": ("seconds?|sec|ss", 0, 61),
}
_ZONE = "utc|gmt|lst|local|obs|start|begin"
_TIME_NAME = re.compile(
    r"(time|timestamp|datetime|date|t|year|day|step|hour|seconds?|index|epoch|unix)( .*)?"
)
_TIMELY = re.compile(r"date|datum|fecha|time|zeit|stamp|yyyy|epoch|\b(year|month|day|doy|hour|week|period)\b")
_END = re.compile(r"\b(end|ende|stop|to|until)\b|end(time|date)|(time|date)end")
_COMPACT = re.compile(
    r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])((0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?)?"
)
_ORDINAL = re.compile(r"(1[89]|2[01])\d\d[0-3]\d\d")
_GROUPED = re.compile(r"\d{1,3}(\D\d{3}){2,}")
_OFFSETS = {"UTC": 0, "GMT": 0, "AST": -4, "EST": -5, "CST": -6, "MST": -7, "PST": -8, "AKST": -9, "HST": -10}
_OFFSETS |= {name.replace("ST", "DT"): hours + 1 for name, hours in _OFFSETS.items() if "ST" in name}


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


def _digits(column: Column) -> list[str]:
    """Its texts without the decimals and thousands separators that a program may add to whole numbers."""
    if column.kind != "number":
        return column.texts
    bare = (re.sub(r"[.,]00?$", "", text) for text in column.texts)
    return [re.sub(r"\D", "", text) if _GROUPED.fullmatch(text) else text for text in bare]


def _is_compact(column: Column) -> bool:
    """Dates as bare digits. Short ones could be anything, and need a name or the first place too."""
    first = _digits(replace(column, texts=column.texts[:1]))[0]
    if first and not (first.isdigit() and len(first) >= 6):
        return False
    texts = set(filter(None, _digits(column)))
    lengths = set(map(len, texts))
    if len(lengths) != 1 or (min(lengths) < 8 and not (is_timely(column) or column.place == 0)):
        return False
    if lengths == {6} and "yymmdd" in words_of(column):
        return True
    return all(map((_ORDINAL if lengths == {7} else _COMPACT).fullmatch, texts)) and (
        len(texts) > 1 or is_timely(column)
    )


def _counted_dates(column: Column, values: np.ndarray) -> pd.DatetimeIndex | None:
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
    """From hours, HHMM or HHMMSS."""
    digits = max(map(len, _digits(column)))
    if (values % 1).any() or digits < 3 or (values % 100 > 59).any():
        return values
    values = values if digits > 4 else 100 * values
    return values // 10_000 + values // 100 % 100 / 60 + values % 100 / 3600


def _part(role: str, column: Column, numbers: Numbers) -> bool:
    names, low, high = _NAMES[role]
    if not re.fullmatch(rf"(({_ZONE}) )?({names})( ({_ZONE}))?", words_of(column)):
        return False
    if role == "month" and column.kind == "text":
        return all(map(month_of, set(column.texts)))
    values = numbers.plain(column)
    return values is not None and low <= np.fmin.reduce(values) and np.fmax.reduce(values) <= high


@dataclass(frozen=True)
class Clock:
    """The columns that give the time, by role.

    The roles are the keys of ``_NAMES``, or ``"date"``, ``"clock"``, ``"zone"``, or a plain ``"number"``.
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
            for text, line in zip(column.texts, self.body.lines, strict=True):
                unreadable = column.kind == "text" and role not in ("month", "zone") and not text.isdigit()
                if not text or unreadable or (role == "clock" and cells.kind_of(text) != "clock"):
                    raise ValueError(
                        f"Line {line} has no usable value in the time column {column.name!r} ({text!r}). "
                        "Correct it, or choose another column with --time."
                    )

    def _dates(self) -> pd.DatetimeIndex:
        column = self.roles["date"]
        texts = _digits(column)
        if column.kind != "date":
            if (
                not _is_compact(column)
                and (found := _counted_dates(column, self.numbers[column])) is not None
            ):
                return found
            if "yymmdd" in words_of(column) and len(texts[0]) == 6 and "yyyy" not in words_of(column):
                texts = [("20" if text < "69" else "19") + text for text in texts]
            texts = [f"{text[:4]}-{text[4:]}" if len(text) < 8 else text for text in texts]
        return cells.to_dates(texts, column.name, self.body.lines, self.day_first)

    def _values(self, role: str) -> Any:
        column = self.roles[role]
        if role == "clock":
            return 24 * np.array([cells.to_days(text) for text in column.texts])
        if role == "zone":
            return np.array([_OFFSETS[text] for text in column.texts])
        if column.kind == "text" and role == "month":
            return np.array([month_of(text) for text in column.texts], float)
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
        parts = {role: self._values(role) for role in self.roles if role != "date"} | given
        if set(parts) == {"year"} and "date" not in self.roles:
            return pd.Index(parts["year"])
        sizes = {"clock": 3600, "hour": 3600, "minute": 60, "second": 1, "zone": -3600}
        seconds = sum(
            (size * parts[role] for role, size in sizes.items() if role in parts),
            np.zeros(len(self.body.rows)),
        )
        if "doy" in parts:
            seconds += 86400 * (
                (np.floor(parts["doy"]) if {"hour", "clock"} & set(parts) else parts["doy"]) - 1
            )
        later = pd.to_timedelta(np.rint(seconds * 1000), "ms")
        if "date" in self.roles:
            dates = self._dates()
            dates = dates.normalize() if {"hour", "clock"} & set(parts) else dates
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


def _in_months(years: Any, months: Any, days: Any) -> pd.DatetimeIndex:
    parts = pd.DataFrame({"year": years, "month": months, "day": days})
    return pd.DatetimeIndex(pd.to_datetime(parts, errors="coerce"))


def _is_date(column: Column, numbers: Numbers) -> bool:
    if column.kind == "date" or (column.kind != "clock" and _is_compact(column)):
        return True
    values = numbers.plain(column) if is_timely(column) else None
    return (
        values is not None
        and not np.isnan(values).all()
        and _counted_dates(column, values[~np.isnan(values)]) is not None
    )


def _named_roles(columns: list[Column], numbers: Numbers, chosen: bool) -> dict[str, Column]:
    """From the largest part down. A smaller one counts only if the one above it is there."""
    spare = sorted(columns, key=lambda column: bool(_END.search(words_of(column))))
    roles: dict[str, Column] = {}

    def take(role: str, beside: str | None = None) -> bool:
        for column in spare:
            if role in ("date", "clock"):
                fits = _is_date(column, numbers) if role == "date" else column.kind == "clock"
            else:  # "min" and "mm" are also the names of measurements
                fits = _part(role, column, numbers) and (
                    beside is None or column.place == roles[beside].place + 1 or len(column.name) > 3
                )
            if fits:
                spare.remove(roles.setdefault(role, column))
                return True
        return False

    if take("date"):
        if (
            roles["date"].kind == "date"
            and not chosen
            and any(
                ":" in text and not re.search(r"[ T]00:00(:00)?(\.0*)?$", text)
                for text in roles["date"].texts
            )
        ):
            return roles
    elif take("year"):
        if not ((take("month") and take("day")) or ("month" not in roles and take("doy"))):
            return roles
    elif not take("doy") and not any(column.kind == "clock" for column in spare):
        return {}
    if not take("clock") and take("hour") and take("minute", "hour"):
        take("second", "minute")
    return roles


def _chosen_roles(columns: list[Column], numbers: Numbers) -> dict[str, Column]:
    """Columns whose names say nothing take the parts in their order."""
    roles = _named_roles(columns, numbers, True)
    if len(columns) == 1:
        return roles if {"date", "clock"} & set(roles) else {"number": columns[0]}
    order = ["year", "month", "day", "hour", "minute", "second"]
    if "date" in roles or "doy" in roles:
        order = order[3:]
    free = [role for role in order if role not in roles and not ("clock" in roles and role in order[-3:])]
    rest = [column for column in columns if column not in roles.values()]
    if len(rest) > len(free) or any(column.kind != "number" for column in rest):
        raise ValueError(
            f"--time: {', '.join(repr(each.name) for each in columns)} do not make one time. Name a date "
            "and a time of day, or the parts from the year down."
        )
    return roles | dict(zip(free, rest, strict=False))


def _is_incidental(clock: Column, date: Column) -> bool:
    """A time of day, such as that of the day's peak, further along a row whose date needs none."""
    named = re.fullmatch(_NAMES["hour"][0], words_of(clock))
    return len(set(date.texts)) == len(date.texts) and abs(clock.place - date.place) > 1 and not named


def find_clock(body: Body, numbers: Numbers, options: ReadOptions, guess: bool) -> Clock:
    """With ``guess``, also a column of plain numbers that has a time's name, or comes first and rises."""
    if options.time:
        chosen = [body.find(name, "--time") for name in options.time if name != "none"]
        roles = _chosen_roles(chosen, numbers) if chosen else {}
    else:
        taken = {
            each.casefold() for each in (*options.var, *options.inputs, *options.series, *options.covariates)
        }
        spare = [column for column in body.columns if column.name.casefold() not in taken]
        roles = _named_roles(spare, numbers, False)
        if {"date", "clock"} <= set(roles) and _is_incidental(roles["clock"], roles["date"]):
            del roles["clock"]
        if set(roles) == {"doy"}:
            roles = {"number": roles["doy"]}
        roles = roles or _plain_number(spare, body, numbers, guess)
    zones = (
        each
        for each in body.columns
        if words_of(each) in ("tz cd", "tz", "timezone") and set(each.texts) <= set(_OFFSETS)
    )
    for zone in itertools.islice(zones, "date" in roles):
        roles |= {"zone": zone} if len(set(zone.texts)) > 1 else {}  # summer time would repeat an hour
    return Clock(roles, body, numbers, options.day_first)


def _plain_number(columns: list[Column], body: Body, numbers: Numbers, guess: bool) -> dict[str, Column]:
    for column in columns:
        if (_TIME_NAME.fullmatch(words_of(column)) if guess else words_of(column) == "time") and any(
            column.texts
        ):
            if column.kind == "number":
                return {"number": column}
            if guess:
                raise ValueError(
                    f"Line {body.lines[0]}: {column.texts[0]!r} in column {column.name!r} is not a date that "
                    "can be read. Write dates as 2024-01-31, or pass --time none to use the row order."
                )
    first = numbers.plain(columns[0]) if guess and columns and columns[0] is body.columns[0] else None
    steps = np.diff([np.nan] * 2 if first is None else first)
    rises = len(steps) > 3 and ((steps > 0).all() or (steps < 0).all())
    return {"number": columns[0]} if rises and sum(each.kind == "number" for each in body.columns) > 1 else {}


def tells_time(column: Column, numbers: Numbers) -> bool:
    """A column beside the clock's, such as the end of an interval, or the month again."""
    return (_is_date(column, numbers) and is_timely(column)) or any(
        len(column.name) > 2 and words_of(column) not in ("min", "mon") and _part(role, column, numbers)
        for role in _NAMES
    )
