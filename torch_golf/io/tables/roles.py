"""What the columns beside the time are: places, names of series, things to copy, or measurements."""

from __future__ import annotations

import itertools
import re

import numpy as np
import pandas as pd

from ...data.codes import levels_of
from ...data.long_tables import NUMBERED, PLACE_WORDS, SERIES_NAME, SUBJECT_WORDS
from ...data.sites import are_sites, pair_among, role_of
from ..options import ReadOptions
from .columns import Body, Column, count_distinct
from .numbers import Numbers
from .time_columns import tells_time
from .times import words_of

_PLACE_NAME = re.compile(rf"(.* )?({PLACE_WORDS}|{SUBJECT_WORDS}){NUMBERED}")
_ID_ENDING = re.compile(r"(id|no|nr|num|number|code|key|wban|usaf|wmo)$")
_LABEL_NAME = re.compile(
    r"(.* )?(record|recnum|serial|row|fid|objectid|code|cd|class|category|type|poc)|index|unnamed.*"
)
_FLAG_NAME = re.compile(
    r"(.* )?(q[acf]|qa ?qc|qn|q|flg|quality|status|qual|qualifier|ssitc test)( \d+)*"
    r"|q[acfn] .*|.*flags?( .*)?"
)
_HEIGHT_NAME = re.compile(r"(.* )?(elev|elevation|alt|altitude|height|hoehe)( m)?|[xyz]")
_MOST_PAIRED = 30  # columns, of which two together may name the series
_MOST_FLAGS = 16  # distinct values


def _is_steady(column: Column) -> bool:
    """Its values come in long runs, or about equally often, as the stations of a long table do."""
    codes, names = column.codes, column.distinct
    counts = np.bincount(codes)
    return bool(
        np.count_nonzero(np.diff(codes)) < len(names) <= len(codes) / 2
        or counts.min() > 0.5 * counts.max() > 1
    )


def is_label(column: Column, numbers: Numbers) -> bool:
    """Whether it tells series or sites apart, by its name."""
    words = words_of(column)
    if column.kind not in ("text", "number") or not SERIES_NAME.fullmatch(words):
        return False
    if numbers.plain(column) is None:
        return column.kind == "text" or column.is_complete
    # A wide table may have columns of readings called "upper station" or "sensor".
    return (
        column.is_complete
        and numbers.whole(column)
        and (bool(_ID_ENDING.search(words)) or _is_steady(column))
    )


def _counts_rows(values: np.ndarray, times: pd.Index) -> bool:
    """A row number or a second clock is not a measurement."""
    clock = np.asarray(
        (times - times[0]) / (pd.Timedelta(days=1) if times.dtype.kind in "mM" else 1), dtype=float
    )
    if not np.isfinite(values).all() or len(values) < 3 or np.ptp(values) == 0:
        return False
    return any(
        np.ptp(other) > 0 and abs(np.corrcoef(values, other)[0, 1]) > 1 - 1e-10
        for other in (clock, np.arange(len(values)))
    )


def holds_classes(column: Column, numbers: Numbers) -> bool:
    """On or off, or codes such as those for the weather, which come in runs and in no order."""
    found = None if numbers.plain(column) is None else levels_of(numbers.measured(column))
    return found is not None and found.are_patchy and (found.values.tolist() == [0, 1] or found.are_unordered)


def is_copied(column: Column, numbers: Numbers, times: pd.Index, places: np.ndarray) -> bool:
    """Coordinates, ids, flags, classes, counters and further times. ``places`` numbers the series."""
    words, values = words_of(column), numbers.plain(column)
    if role_of(column.name) or is_label(column, numbers) or tells_time(column, numbers):
        return True
    if _LABEL_NAME.fullmatch(words) and (values is None or numbers.whole(column)):
        return True
    if _FLAG_NAME.fullmatch(words) and words != "q":  # q alone is a discharge
        return "flag" in words or words.endswith("qc") or len(column.distinct) <= _MOST_FLAGS
    if values is None:
        return False
    if _HEIGHT_NAME.fullmatch(words) and not np.isnan(numbers.measured(column)).any():
        fixed = pd.Series(values).groupby(places).nunique().max() == 1
        if fixed and (len(words) > 1 or places.max() < len(places) / 2):
            return True
    return _counts_rows(values, times) or holds_classes(column, numbers)


def site_columns(body: Body, numbers: Numbers, times: pd.Index | None, options: ReadOptions) -> list[Column]:
    """The coordinates of scattered sites or of stations, if the model looks for any. A track has none."""
    given = [body.find(name, "--inputs") for name in options.inputs]
    if not options.recognise or given:
        return given if options.recognise and len(given) > 1 else []
    numeric = [column for column in body.columns if column.kind == "number"]
    pair = pair_among({column: role_of(column.name) for column in numeric})[0]
    if not pair and times is None and len(numeric) > 2:
        axes = [
            [
                column
                for column in numeric
                if re.fullmatch(rf"(utm |coord )?{axis}( ?(m|km|coord|utm))?", words_of(column))
            ]
            for axis in "xy"
        ]
        pair = [each[0] for each in axes] if all(len(each) == 1 for each in axes) else []
    if not pair or any(body.find(name, "--var") in pair for name in options.var):
        return []
    return pair if are_sites(np.stack([numbers.measured(each) for each in pair], 1), times) else []


def keys_of(columns: list[Column]) -> np.ndarray:
    labels = (np.array(column.labels, object)[column.codes] for column in columns)
    return np.array(list(map(" ".join, zip(*labels, strict=True))), object)


def _interleaves(column: Column, times: pd.Index, others: list[np.ndarray]) -> bool:
    """Its groups log in turn at uneven times, and each is far smoother alone."""
    order = times.argsort()
    groups, steps = column.codes[order], np.diff(np.asarray(times)[order])
    if np.mean(np.diff(groups) != 0) < 0.8 or len(np.unique(steps)) == 1:
        return False
    series = (pd.Series(each[order]) for each in others)
    return any(
        each.groupby(groups).diff().abs().median() < 0.5 * each.diff().abs().median() for each in series
    )


def series_columns(
    body: Body, numbers: Numbers, times: pd.Index, spare: list[Column], options: ReadOptions
) -> list[Column]:
    """Those that name the series of a long table, whether or not the series share their times."""
    if options.series:
        return [body.find(name, "--series") for name in options.series if name != "none"]

    def separates(columns: tuple[Column, ...]) -> bool:
        return 1 < count_distinct(columns) <= len(times) / 2 and count_distinct(columns, times) == len(times)

    named = [column for column in spare if is_label(column, numbers)]
    labels = named + [column for column in spare if column.kind == "text" and column not in named]
    if 4 * times.nunique() <= 3 * len(times):
        choices = itertools.chain(
            itertools.combinations(labels, 1), itertools.combinations(labels[:_MOST_PAIRED], 2)
        )
        if found := next(filter(separates, choices), None):
            return list(found)
        doubts = [
            column
            for column in spare
            if column.is_complete
            and (separates((column,)) or (column in labels and 1 < len(column.distinct) <= len(times) / 2))
        ]
    else:
        for column in (each for each in named if separates((each,)) and not isinstance(times, pd.RangeIndex)):
            # Instruments that follow one another make one record; stations do not.
            turns = np.count_nonzero(np.diff(column.codes[times.argsort()]))
            if _PLACE_NAME.fullmatch(words_of(column)) or turns > 2 * len(column.distinct):
                return [column]
        others = [values for values in map(numbers.plain, spare[:50]) if values is not None]
        few = (each for each in spare if each.is_complete and 1 < len(each.distinct) <= len(times) / 8)
        doubts = [
            each
            for each in few
            if (each in labels or numbers.whole(each))
            and _interleaves(each, times, [values for values in others if values is not numbers.plain(each)])
        ]
    if doubts:
        raise ValueError(
            f"Column {doubts[0].name!r} may name the series of a long table, since times repeat or "
            f"interleave. Pass --series {doubts[0].name!r} if so, and --series none if not. If it is "
            "part of the time, name each part with --time."
        )
    return []
