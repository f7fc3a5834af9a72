"""Which columns tell a row's time."""

from __future__ import annotations

import datetime
import itertools
import re

import numpy as np

from ..options import ReadOptions
from .cells import Cell
from .columns import Body, Column, count_distinct
from .numbers import Numbers
from .times import OFFSETS, SLOTS, Clock, counted_dates, is_compact, is_timely, month_of, words_of

_NAMES = {  # with the range of each part
    "year": ("year|yr|yyyy|yy|jahr|ano|año|ann[ée]e", 0, 2200),
    "month": ("month|mon|mo|mm|monat|mes|mois", 1, 12),
    "day": ("day|dd|dy|da|dom|day of month|tag|d[ií]a|jour", 1, 31),
    "doy": ("doy|ddd|[jy]day|jd|julian ?(day|date)?|day ?of ?year|year ?day|day|dd", 0, 367),
    "hour": ("hours?|hr|hh|hh:?mm(:?ss)?|hr?mn|hour minute|time|stunde|hora|heure|uhrzeit", 0, 240000),
    "minute": ("minutes?|min|mn|mi|mm", 0, 60),
    "second": ("seconds?|sec|ss", 0, 61),
}
# Measurements have such names too, so these count only where the larger parts repeat.
_WITHIN_DAY = {
    "hour": (r"\b(hours?|hr|he)\b|hourending", 0, 25),
    "minute": (r"\bmin(ute)?s?\b", 0, 1440),
    "second": (r"\bsec(ond)?s?\b", 0, 86400),
    "slot": (r"period|interval|slot|half ?hour", 1, 288),
}
_WITHIN_YEAR = {"quarter": (r"quart|\bqtr\b|^q$|trimest", 1, 4), "week": (r"week|\bwk\b|^kw$", 1, 53)}
_ZONE = "utc|gmt|lst|local|obs|start|begin"
_TIME_NAME = re.compile(
    r"(time|timestamp|datetime|date|t|year|day|step|hour|seconds?|index|epoch|unix)( .*)?"
)
_AT_MIDNIGHT = re.compile(r"[ T]00:00(:00)?(\.0*)?$|^\d\d:\d\d:\d{4}$")
_END = re.compile(r"\b(end|ende|stop|to|until)\b|end(time|date)|(time|date)end")


def _part(role: str, column: Column, numbers: Numbers) -> bool:
    names, low, high = _NAMES[role]
    if not re.fullmatch(rf"(({_ZONE}) )?({names})( ({_ZONE}))?", words_of(column)):
        return False
    if role == "month" and column.kind == "text":
        return all(map(month_of, column.labels))
    values = numbers.plain(column)
    return values is not None and low <= np.fmin.reduce(values) and np.fmax.reduce(values) <= high


def _is_date(column: Column, numbers: Numbers) -> bool:
    if column.kind == "date" or (column.kind != "clock" and is_compact(column)):
        return True
    values = numbers.plain(column) if is_timely(column) else None
    return (
        values is not None
        and not np.isnan(values).all()
        and counted_dates(column, values[~np.isnan(values)]) is not None
    )


def _has_time_of_day(date: Cell) -> bool:
    if isinstance(date, datetime.datetime):
        return date.time() != datetime.time()
    return isinstance(date, str) and ":" in date and not _AT_MIDNIGHT.search(date)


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
        if roles["date"].kind == "date" and not chosen and any(map(_has_time_of_day, roles["date"].distinct)):
            return roles
    elif take("year"):
        if not ((take("month") and take("day")) or ("month" not in roles and take("doy"))):
            return roles
    elif not take("doy") and not any(column.kind == "clock" for column in spare):
        return {}
    if not take("clock") and take("hour") and take("minute", "hour"):
        take("second", "minute")
    return roles


def _finer_role(roles: dict[str, Column], columns: list[Column], numbers: Numbers) -> dict[str, Column]:
    """One more column, which tells apart the rows that these roles put at one time."""
    spare = [column for column in columns if column not in roles.values() and column.is_complete]
    if {"hour", "clock"} & set(roles):
        halves = [
            each
            for each in spare
            if each.kind == "text" and {text.lower() for text in each.labels} == {"am", "pm"}
        ]
        return {"half": halves[0]} if halves else {}
    is_daily = {"date", "day", "doy"} & set(roles)
    known = _WITHIN_DAY if is_daily else _WITHIN_YEAR if set(roles) == {"year"} else {}
    for (role, (names, low, high)), column in itertools.product(known.items(), spare):
        values = numbers.plain(column) if re.search(names, words_of(column)) else None
        if values is None or not low <= values.min() <= values.max() <= high:
            continue
        # The same few values come round in each day or year, as a measurement's would not.
        coarse, fine = (count_distinct([*roles.values(), *more]) for more in ([], [column]))
        is_whole = role != "slot" or values.max() in SLOTS
        if is_whole and fine >= max(2, len(column.distinct) / 2) * coarse:
            return {role: column}
    return {}


def _chosen_roles(columns: list[Column], numbers: Numbers) -> dict[str, Column]:
    """Columns whose names say nothing take the parts in their order."""
    roles = _named_roles(columns, numbers, True)
    roles |= _finer_role(roles, columns, numbers)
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
    return len(date.distinct) == len(date.cells) and abs(clock.place - date.place) > 1 and not named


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
        roles |= _finer_role(roles, spare, numbers)
        if set(roles) == {"doy"}:
            roles = {"number": roles["doy"]}
        roles = roles or _plain_number(spare, body, numbers, guess)
    zones = (
        each
        for each in body.columns
        if words_of(each) in ("tz cd", "tz", "timezone") and set(each.labels) <= set(OFFSETS)
    )
    for zone in itertools.islice(zones, "date" in roles):
        roles |= {"zone": zone} if len(zone.distinct) > 1 else {}  # summer time would repeat an hour
    return Clock(roles, body, numbers, options.day_first)


def _plain_number(columns: list[Column], body: Body, numbers: Numbers, guess: bool) -> dict[str, Column]:
    for column in columns:
        if (
            _TIME_NAME.fullmatch(words_of(column)) if guess else words_of(column) == "time"
        ) and not column.gaps.all():
            if column.kind == "number":
                return {"number": column}
            if guess:
                raise ValueError(
                    f"Line {body.lines[0]}: {column.text_at(0)!r} in column {column.name!r} is not a "
                    "date that can be read. Write dates as 2024-01-31, or pass --time none to use the row "
                    "order."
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
