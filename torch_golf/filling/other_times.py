"""Results at other times than the data's: between its rows, after them, and for rows that arrive later."""

from __future__ import annotations

import datetime
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data import Labelled, unlabel
from ..data.axes import describe_axis
from ..data.boxes import boxed
from ..data.long_tables import panel_axis
from ..data.screening import with_covariates
from ..errors import DataWarning, ignoring
from ..saving.records import map_leaves
from .fitted import Fitted
from .fitting import Outcome
from .options import Duration, Options, UserData
from .past import Joined, Past, time_axis_of
from .predictive import InMemory
from .running import run
from .steps import Baseline
from .summary import periods_of

_DATE = re.compile(r"\d{4}-\d")  # no step begins so
_OFF_STEP = 0.15  # of the usual step; months differ by less


def _along(data: Labelled) -> int:
    if (along := time_axis_of(data)) is None:
        raise ValueError(
            "Other times need data in memory that runs along time, such as a table or a cube with dates. "
            "For other data, add the new rows or cells to it as gaps."
        )
    return along


def _labels(data: Labelled) -> pd.Index:
    along = _along(data)
    labels = data.axes[along].labels
    return pd.RangeIndex(data.values.shape[along]) if labels is None else labels


def are_times(places: Any, data: Labelled) -> bool:
    """Tell whether `FillResult.at` was given times, and not places."""
    is_timely = isinstance(places, str | datetime.timedelta | pd.DateOffset | pd.DatetimeIndex)
    return is_timely or data.sites is None


def times_meant(given: Any, data: Labelled) -> pd.Index:
    """Read some times, or a step at which to go from the data's first time to its last."""
    own = _labels(data)
    if data.is_panel:
        given = pd.MultiIndex.from_frame(given[list(own.names)]) if isinstance(given, pd.DataFrame) else given
        if not isinstance(given, pd.MultiIndex) or given.nlevels != 2:
            raise ValueError(
                f"In a panel, give a MultiIndex or a table of {own.names[0]!r} and {own.names[1]!r}."
            )
        return given.set_names(own.names)
    if isinstance(given, str) and _DATE.match(given):
        given = [given]
    if isinstance(given, str | datetime.timedelta | pd.DateOffset):
        if not isinstance(own, pd.DatetimeIndex):
            raise ValueError(
                f"The data has no dates, so it has no step of {given!r}. Give the times themselves."
            )
        step = pd.tseries.frequencies.to_offset(given)
        first = own.min().ceil(step) if isinstance(step, pd.offsets.Tick) else own.min()
        return pd.date_range(first, own.max(), freq=step, name=own.name)
    times = pd.Index(
        np.atleast_1d(given) if not isinstance(given, pd.Index | pd.Series) else given, name=own.name
    )
    if isinstance(own, pd.PeriodIndex):
        return pd.PeriodIndex(times, freq=own.freq)
    if not isinstance(own, pd.DatetimeIndex):
        return times
    times = pd.DatetimeIndex(times)
    return times.tz_localize(own.tz) if times.tz is None else times.tz_convert(own.tz)


def _usual_step(rising: pd.Index) -> Any:
    return pd.Series(rising[1:] - rising[:-1]).quantile(0.5, "lower")


def times_ahead(steps: int | Duration, data: Labelled) -> pd.Index:
    """Go on from the last row at the data's usual step, for so many steps or for a duration."""
    if data.is_panel:
        raise ValueError("The subjects of a panel have no common step. Use at, with their own later times.")
    own = _labels(data).unique().sort_values()
    if len(own) < 2 or not (isinstance(own, pd.DatetimeIndex | pd.PeriodIndex) or own.dtype.kind in "fiu"):
        raise ValueError("A forecast needs two or more rows with dates or numbers. Use at, with the times.")
    count = int(steps) if isinstance(steps, int | np.integer) else None
    if isinstance(own, pd.DatetimeIndex):
        step = pd.DatetimeIndex(list(own[-12:]), freq="infer").freq or _usual_step(own)
        end = {"end": own[-1] + pd.Timedelta(steps)} if count is None else {"periods": count + 1}
        times = pd.date_range(own[-1], freq=step, name=own.name, **end)[1:]
    elif count is None:
        raise ValueError(f"The data has no dates, so give a number of steps; got {steps!r}.")
    else:
        step = 1 if isinstance(own, pd.PeriodIndex) else _usual_step(own)
        times = pd.Index(own[-1] + step * np.arange(1, count + 1), name=own.name)
    if not len(times):
        raise ValueError(f"A forecast must go at least one step ahead; got {steps!r}.")
    return times


def blank_rows(data: Labelled, times: pd.Index, covariates: Any) -> Labelled:
    """Make data like this, with nothing but gaps at these times."""
    along, shape, axes = _along(data), list(data.values.shape), list(data.axes)
    shape[along] = len(times)
    values = np.full(shape, np.nan)
    plain = boxed(replace(data, convert=lambda found: found), (along,), times, values)
    if data.is_panel:
        axes[0] = panel_axis(
            times.get_level_values(0), describe_axis(times.names[1], times.get_level_values(1), {})
        )
    else:
        own = unlabel(plain).axes[along]
        axes[along] = replace(
            own if own.labels is not None else describe_axis(own.name, times, {}), is_time=axes[along].is_time
        )
    # What was never observed and was left missing, such as land, stays so.
    is_used = (data.wanted | ~np.isnan(data.values)).any(along, keepdims=True)
    blank = replace(
        data,
        values=values,
        axes=tuple(axes),
        wrap=lambda found, _: boxed(data, (along,), times, found),
        original=plain,
        spread=None,
        wanted=np.broadcast_to(is_used, shape),
        covariates=None,
        errors=None,
        sides=None,
    )
    return with_covariates(blank, covariates)


def _keeps_the_step(past: Past, whole: Labelled) -> bool:
    """Tell whether the new rows leave the data as even as it was, as the other candidates may need."""
    points = whole.axes[_along(whole)].points
    assert points is not None
    old, steps = np.diff(np.sort(points[: len(past.times)])), np.diff(np.sort(points))
    if whole.is_panel or not len(old):
        return True
    usual = np.median(old)
    return bool(
        (np.abs(steps - usual) > _OFF_STEP * usual).sum() <= (np.abs(old - usual) > _OFF_STEP * usual).sum()
    )


def first_candidate(fitted: Fitted) -> Fitted:
    """Keep only the Gaussian process, which takes any times, with its calibrated error bars."""
    assert fitted.pipeline is not None
    weights = fitted.ensemble and fitted.ensemble.weights
    widening = fitted.pipeline.widening * (float(weights.scales[0]) if weights else 1.0)
    return replace(
        fitted, pipeline=replace(fitted.pipeline, widening=widening), ensemble=None, correction=None
    )


def given_the_past(
    past: Past, new: Labelled, fitted: Fitted, options: Options
) -> tuple[Outcome, InMemory, Joined]:
    """Fill new rows together with the past ones, and give the predictive distribution of the new alone."""
    if fitted.pipeline is None:
        raise ValueError("The data was constant, so there is no model to predict with. Fit one to more data.")
    joined = Joined(past, new)
    # The past is all here. To lend it again from the training data would take time for each of its rows.
    fitted = map_leaves(fitted, Baseline, lambda baseline: replace(baseline, history=None))
    if fitted.ensemble is not None and (
        "shapes" in " ".join(fitted.ensemble.names) or not _keeps_the_step(past, joined.whole)
    ):
        fitted = first_candidate(fitted)
    with ignoring(DataWarning):  # of the past, which the user has heard before
        outcome = run(joined.whole, options, fitted)
    whole, cut = outcome.predictive, joined.cut
    estimate = replace(
        whole.estimate.mapped(cut, cut),
        marginals=map_leaves(whole.estimate.marginals, Tensor, cut),
        regions=map_leaves(whole.estimate.regions, Tensor, cut),
    )
    values, wanted = (cut(torch.from_numpy(np.array(each))).numpy() for each in (whole.values, whole.wanted))
    return outcome, InMemory(values, wanted, estimate, whole.scale), joined


def with_past(data: Labelled, outcome: Outcome) -> Outcome:
    """Keep the data's last rows with what was fitted."""
    longest = max(periods_of(outcome.fitted.baseline), default=0.0)
    past = Past.of(data, outcome.predictive.values, longest)
    return replace(outcome, fitted=replace(outcome.fitted, past=past))


@torch.inference_mode(False)
def following(fitted: Fitted, options: Options, rows: UserData) -> tuple[Labelled, Outcome, InMemory, Joined]:
    """Read rows that follow a fit's past, and fill them `given_the_past`. They join the outcome's past."""
    if fitted.past is None:
        raise ValueError(
            "There are no earlier rows to go on from: the data did not run along time, or was tiled, or the "
            "model was saved by an earlier release. Fill the history with it first, and update that result."
        )
    if isinstance(rows, pd.Series) and set(map(str, rows.index)) <= set(fitted.past.columns):
        rows = rows.to_frame().T.infer_objects()  # one row of a table, which is named by its time
    options = options if options.mask is not None else replace(options, mask=True)
    new = options.read(rows, bool(fitted.layout.sites), False, fitted.layout, may_be_empty=True)
    outcome, predictive, joined = given_the_past(fitted.past, new, fitted, options)
    past = with_past(joined.whole, outcome).fitted.past
    assert past is not None
    outcome = replace(outcome, fitted=replace(fitted, past=past.after(fitted.past)))
    return replace(new, values=predictive.values), outcome, predictive, joined
