"""Proposing a baseline: the levels, cycles and trend that the data shows."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd
from torch import Tensor

from ...data.axes import DAY
from ..arranged import Arranged
from ..steps import Baseline
from ..steps.baseline.harmonics import fundamentals, slow_level, sum_of_harmonics
from ..steps.baseline.levels import fixed_share
from .harmonics import find_harmonics, overtones
from .periods import calendar_periods, find_profiles, some_series, usual_interval

Periods = tuple[float, ...] | None  # None asks for a search
_NAMED_PERIODS = {
    "day": DAY,
    "daily": DAY,
    "week": 7 * DAY,
    "weekly": 7 * DAY,
}
# Harmonics must leave at most this share of what profiles leave, since a few can mimic a drifting cycle.
_HARMONICS_LEAVE = 0.6
_FAINT_CYCLE = 0.02  # in a table, a fainter one's profile adds more noise between the series than it removes


def _period(given: Any, has_dates: bool, year: float) -> float:
    with suppress(TypeError, ValueError):
        if 0 < float(given) < math.inf:
            return float(given)
    with suppress(TypeError, ValueError):
        days = (_NAMED_PERIODS | {"year": year, "yearly": year}).get(given) or pd.Timedelta(
            given
        ) / pd.Timedelta(days=1)
        if days > 0 and has_dates:
            return days
    raise ValueError(
        f"A cycle must be a positive period or, with dates, a duration such as '12h' or 'year'; "
        f"got {given!r}."
    )


def periods_asked_for(cycles: Any, data: Arranged) -> Periods:
    """Read the option ``cycles`` as periods in the units of the time axis."""
    if isinstance(cycles, str) and cycles == "auto":
        return None
    given = cycles if isinstance(cycles, list | tuple) else [cycles]
    has_dates = data.clock is not None and data.clock.in_days
    periods = tuple(
        _period(each, has_dates, data.year) for each in given if each not in (False, None, "none")
    )
    if periods and data.time is None:
        raise ValueError("cycles= needs a time axis. Give the data dates, or name a dimension 'time'.")
    return periods


def _unexplained(baseline: Baseline, data: Arranged, period: float) -> Tensor:
    """Measure the variance that the baseline leaves, apart from what is slower than this period."""
    times, left = baseline.beyond_covariates(data)
    left = (left - baseline.along_time(times, left)[0]).flatten(1)
    return (left - slow_level(times, left, period)).square().nanmean()


def _or_with_harmonics(
    baseline: Baseline, data: Arranged, times: Tensor, series: Tensor, periods: Periods
) -> Baseline:
    """Take harmonics, and the profiles of what they leave, if that explains far more than profiles alone."""
    step, monday = usual_interval(times), data.monday
    harmonics = find_harmonics(times, series, step) if periods is None else overtones(periods, step)
    if len(fundamentals(harmonics)) < 2:
        return baseline
    profiles = find_profiles(
        times, series - sum_of_harmonics(times, series, harmonics), monday, data.year, periods
    )
    others = [
        replace(baseline, harmonics=harmonics, profiles=each).fit(data) for each in {(), tuple(profiles)}
    ]
    longest = max(baseline.periods)
    left = [float(_unexplained(each, data, longest)) for each in others]
    allowed = (_HARMONICS_LEAVE if periods is None else 1.0) * _unexplained(baseline, data, longest)
    return others[left.index(min(left))] if min(left) < allowed else baseline


def propose_baseline(data: Arranged, periods: Periods) -> Baseline:
    """Fit a baseline with the cycles of these ``periods``, or else with those that the data shows."""
    anchored = data.clock is None or data.clock.is_absolute
    time = None if data.subject_distance else data.time  # the subjects of a panel have no calendar in common
    baseline = Baseline(time, data.is_table, anchored).with_units_of(data)
    if time is None:
        return baseline
    (times, left), monday = baseline.beyond_covariates(data), data.monday
    series = left.flatten(1)
    series = series[:, (~series.isnan()).sum(0) > 2]
    rows = ~series.isnan().all(1)  # the step between readings is no cycle
    times, series = times[rows], series[rows] - series.nanmean(0)
    if not len(times):
        return baseline
    baseline = replace(
        baseline,
        has_levels=not data.is_table and fixed_share(left) > 0,
        follows_year=monday is not None and float(times[-1] - times[0]) > data.year / 2,
        year=data.year,
        profiles=tuple(find_profiles(times, series, monday, data.year, periods)),
    ).fit(data)
    if set(baseline.periods) - set(() if monday is None else calendar_periods(data.year)):
        baseline = _or_with_harmonics(baseline, data, times, some_series(series), periods)
    clear = tuple(each for each in baseline.profiles if each.share > _FAINT_CYCLE)
    if data.is_table and data.values.shape[1] > 1 and periods is None and len(clear) < len(baseline.profiles):
        return replace(baseline, profiles=clear).fit(data)
    return baseline
