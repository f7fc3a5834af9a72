"""Rows that a regular series simply lacks."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from ...errors import ignoring
from .cells import Cell
from .columns import Column
from .numbers import Numbers
from .sheet import NewRows, Sheet
from .times import SERIAL_START, Clock, is_timely

_REGULAR = 0.5  # of the steps are the usual one,
_ON_GRID = 0.95  # and so many are multiples of it
_MOST_ROWS = 20  # absent ones for each that is there; beyond that it is not one series
_ROUNDED = 1e-3  # of a number that gives a time
_FIELDS = ("%Y", "%y", "%m", "%d", "%j", "%H", "%M", "%S", "%b", "%B")
_PARTS = (*_FIELDS, "%Y%j", "%y%m%d", "%Y%m")
_CLOCKS = ("%H%M", "%H%M%S", "%H:%M", "%H:%M:%S", "%I:%M %p", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")
_DAYS = ("%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%Y-%m-%d", "%Y%m%d", "%Y-%j", "%Y-%m-%d 00:00:00")
Writer = Callable[[pd.Index], Sequence[Cell]]


@dataclass(frozen=True)
class Absent:
    """Their ``times``, and the row of the same series that comes before each in time."""

    times: pd.Index
    after: np.ndarray
    step: Any = None


def _ticks(times: pd.Index) -> tuple[np.ndarray, Callable[[np.ndarray], pd.Index]]:
    """Numbers that are even if the times are, and the way back. Months differ in length."""
    if times.dtype.kind not in "mM":
        return np.asarray(times, float), lambda ticks: pd.Index(ticks.round(9))
    first = times.min()
    if times.dtype.kind == "M" and ((times - times.normalize()) == first - first.normalize()).all():
        at_ends = times.is_month_end.all()
        if at_ends or (times.day == first.day).all():
            end = pd.offsets.MonthEnd(0) if at_ends else pd.Timedelta(0)
            months = np.asarray(12 * (times.year - first.year) + times.month - first.month, float)
            return months, lambda ticks: pd.DatetimeIndex(
                [first + pd.DateOffset(months=round(each)) + end for each in ticks]
            )
    seconds = np.asarray((times - first) / pd.Timedelta(seconds=1))
    return seconds, lambda ticks: first + pd.to_timedelta(ticks.round(6), "s")


def absent_rows(times: pd.Index, groups: np.ndarray) -> Absent:
    """Between the first and the last row of each series."""
    ticks, back = _ticks(times)
    order = np.lexsort((ticks, groups))
    steps = np.where(np.diff(groups[order]) == 0, np.diff(ticks[order]), 0.0)
    sizes, counts = np.unique(steps[steps > 0].round(9), return_counts=True)
    none = Absent(times[:0], order[:0])
    if counts.sum() < 3:
        return none
    step = sizes[counts.argmax()]
    multiples = np.rint(steps / step)
    on_grid = np.abs(steps / step - multiples) < 0.01
    lacking = np.where(on_grid & (multiples > 1), multiples - 1, 0).astype(int)
    if (
        counts.max() < _REGULAR * counts.sum()
        or on_grid[steps > 0].mean() < _ON_GRID
        or lacking.sum() > _MOST_ROWS * len(times)
    ):
        return none
    after = np.repeat(order[:-1], lacking)
    onward = np.arange(len(after)) - np.repeat(lacking.cumsum() - lacking, lacking) + 1
    usual = int(np.flatnonzero(multiples == 1)[0])
    return Absent(
        back(ticks[after] + step * onward) if len(after) else times[:0],
        after,
        times[order[usual + 1]] - times[order[usual]],
    )


def _formatted(form: str, offset: pd.Timedelta, unpadded: str, midnight: bool, times: pd.Index) -> list[str]:
    """``unpadded`` lists the fields without leading zeros. With ``midnight``, a day ends at 24:00."""
    texts = []
    for time in times + offset:
        late = midnight and time == time.normalize()
        own, time = (form.replace("%H", "24"), time - pd.Timedelta(days=1)) if late else (form, time)
        for field in (f"%{letter}" for letter in unpadded if unpadded != "all"):
            own = own.replace(field, str(int(time.strftime(field))))
        text = time.strftime(own)
        texts.append(str(int(text)) if unpadded == "all" and text.isdigit() else text)
    return texts


def _counts(times: pd.Index) -> Iterator[np.ndarray]:
    """The ways to give a time as one number."""
    if times.dtype.kind != "M":
        yield np.asarray(times, float)
        return
    day, hours = pd.Timedelta(days=1), (times - times.normalize()) / pd.Timedelta(hours=1)
    seconds = (times - pd.Timestamp(0)) / pd.Timedelta(seconds=1)
    for each in (
        hours,
        np.where(hours == 0, 24, hours),
        times.day_of_year + hours / 24,
        (times - SERIAL_START) / day,
        seconds,
        1000 * seconds,
    ):
        yield np.asarray(each, float)


def _counted(way: int, mark: str, times: pd.Index) -> list[str]:
    return [f"{value:.13g}".replace(".", mark) for value in list(_counts(times))[way]]


def _formats(example: str) -> Iterator[Writer]:
    """The ways in which dates may have been written, if one reads like that."""
    suffix = re.search(r"(?<=:\d\d)(\.0+)?(Z| ?UTC|([-+]\d\d):?(\d\d))?$|$", example)
    assert suffix is not None
    offset = pd.Timedelta(hours=int(suffix[3] or 0), minutes=int((suffix[3] or "+")[0] + (suffix[4] or "0")))
    with ignoring(UserWarning):
        guesses = [
            guess_datetime_format(example[: suffix.start()].replace("24:00", "23:00"), first)
            for first in (False, True)
        ]
    joined = [f"{day}{mark}{clock}" for day in _DAYS for mark in " T:" for clock in _CLOCKS[:4]]
    for form in (*filter(None, guesses), *_PARTS, *_CLOCKS, *_DAYS, *joined):
        for unpadded in ("", "dmj", "dmjHI", "HI", "all"):
            for midnight in (False, True):
                yield partial(_formatted, form + suffix[0], offset, unpadded, midnight)


def _in_type_of(example: Cell, writer: Writer, times: pd.Index) -> Sequence[Cell]:
    """Where a format has types, the new cells get their column's."""
    texts = pd.Series(writer(times))
    if isinstance(example, str):
        return texts.tolist()
    if isinstance(example, datetime.datetime):
        return pd.to_datetime(texts).tolist()
    return (
        pd.to_timedelta(texts) if isinstance(example, datetime.timedelta) else pd.to_numeric(texts)
    ).tolist()


def _writer(column: Column, numbers: Numbers, times: pd.Index) -> Writer | None:
    """The first that gives back what the column has."""
    picks = np.unique(np.r_[np.arange(min(50, len(times))), np.linspace(0, len(times) - 1, 200).astype(int)])
    texts, example = list(map(column.text_at, picks)), column.distinct[0]
    for writer in _formats(texts[len(texts) // 2]) if times.dtype.kind == "M" else ():
        if writer(times[picks[-1:]]) == texts[-1:] and writer(times[picks]) == texts:
            return partial(_in_type_of, example, writer)
    values = numbers.plain(column)
    for k, each in enumerate(_counts(times)):
        if values is not None and np.allclose(each, values, rtol=0, atol=_ROUNDED):
            mark = numbers.marks[column.place] if isinstance(example, str) else "."
            return partial(_in_type_of, example, partial(_counted, k, mark))
    return None


def _time_cells(column: Column, clock: Clock, times: pd.Index, absent: Absent) -> Sequence[Cell] | None:
    """As the column would have them. It may hold the end of each step."""
    start = pd.Timestamp(0) if times.dtype.kind == "m" else None
    for later in (0 * absent.step, absent.step):
        shift = later if start is None else start + later
        if writer := _writer(column, clock.numbers, times + shift):
            return writer(absent.times + shift)
    if column in clock.columns:
        raise ValueError(
            f"--add-rows cannot write times as column {column.name!r} has them, such as "
            f"{column.text_at(0)!r}. Write them as 2024-01-31 06:00, or add the empty rows yourself."
        )
    return None


def with_absent_rows(
    sheet: Sheet, clock: Clock, groups: np.ndarray, absent: Absent, values: list[Column]
) -> Sheet:
    """Each has its time, and whatever is the same throughout its series, such as a name and a place."""
    body, times, own, copied = clock.body, clock.times(), {}, set()
    backwards = bool(pd.Series(times.argsort().argsort()).groupby(groups).diff().median() < 0)
    order = absent.times.argsort()[:: -1 if backwards else 1]
    absent = Absent(absent.times[order], absent.after[order], absent.step)
    for column in body.besides(values):
        name, is_time = column.name.lower(), column in clock.columns or is_timely(column)
        is_flag = re.search(r"flag|qc|_cd$", name) and not name.startswith(("agency", "tz"))
        if is_time and (found := _time_cells(column, clock, times, absent)) is not None:
            own[column.place] = list(found)
        elif (
            not (is_flag or column.gaps.all())
            and pd.Series(column.codes).groupby(groups).nunique().max() == 1
        ):
            copied.add(column.place)
    if times.is_monotonic_increasing:
        before = times.searchsorted(absent.times, "right")
    else:
        before = absent.after + (not backwards)
    rows = np.array([*body.rows, body.rows[-1] + 1])
    return sheet.with_rows(NewRows(rows[before], rows[absent.after], own, copied))
