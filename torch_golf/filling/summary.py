"""Saying what a fill chose, what it expects, and which parts of it are exact."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from ..data import Labelled
from ..data.axes import DAY, YEAR, is_year
from ..data.value_range import Range
from ..models import Kriging
from .calibration import Calibration
from .fitted import Fitted
from .steps import Baseline, Warp
from .steps.warp import BoxCox

_CALENDAR = {DAY: "daily", 7 * DAY: "weekly", YEAR: "yearly"}
_SCALES = {0.0: "log", 0.5: "square-root"}
_LISTED = 4


def periods_of(baseline: Baseline | None) -> list[float]:
    """List the periods in use. A daily profile with several kinds of day also stands for a week."""
    if baseline is None:
        return []
    return sorted(baseline.periods + [7 * profile.period for profile in baseline.profiles if profile.kinds])


def _joined(words: list[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def _cycles(periods: list[float], in_days: bool) -> list[str]:
    periods = [YEAR if in_days and is_year(period) else period for period in periods]
    named = [_CALENDAR[period] for period in periods if in_days and period in _CALENDAR]
    others = [f"{period:.4g}" for period in periods if not (in_days and period in _CALENDAR)]
    found = [f"{_joined(named)} cycle"] if named else []
    if others:
        found.append(f"cycle of {_joined(others)}{' days' if in_days else ''}")
    return found


def _baseline(baseline: Baseline | None, in_days: bool) -> list[str]:
    if baseline is None:
        return []
    parts = {
        "trend": baseline.trend,
        "each pixel's own level": baseline.has_levels,
        "covariates": baseline.regression,
    }
    return _cycles(periods_of(baseline), in_days) + [name for name, part in parts.items() if part]


def _scales(warp: Warp | None) -> list[str]:
    if not isinstance(warp, BoxCox):
        return [] if warp is None else [f"{warp.name} scale"]
    powers, found = warp.power.flatten().tolist(), []
    for power, count in Counter(power for power in powers if power in _SCALES).most_common():
        found.append(
            f"{_SCALES[power]} scale"
            + (f" for {count} of {len(powers)} series" if count < len(powers) else "")
        )
    return found


def _ranges(ranges: dict[str, Range], series: int) -> list[str]:
    groups: dict[Range, list[str]] = {}
    for name, each in ranges.items():
        groups.setdefault(each, []).append(name)
    found = []
    for each, names in groups.items():
        which = f"{len(names)} series" if len(names) > _LISTED else _joined([repr(name) for name in names])
        found.append(
            f"{each} for {which} ({each.source})" if len(names) < series else f"{each} ({each.source})"
        )
    return found


def _expectation(calibration: Calibration | None, was_checked: bool) -> str:
    if calibration is None:
        return "too little data to check the fill" if was_checked else ""
    if not math.isfinite(calibration.rmse):
        return ""
    unit = " (in standard deviations)" if calibration.relative else ""
    return f"expected RMSE {calibration.rmse:.3g}, interpolation {calibration.interpolation:.3g}{unit}"


def findings(fitted: Fitted, data: Labelled, calibration: Calibration | None, spikes: int) -> str:
    """Say what the steps found, and what error the check expects."""
    found = _baseline(fitted.baseline, any(axis.in_days for axis in data.axes)) + _scales(fitted.warp)
    if fitted.correction is not None and fitted.correction.shift_weight:
        found.append("a learned non-linear correction")
    found += _ranges(fitted.bounds.ranges, len(data.meanings))
    if fitted.final_censoring is not None:
        found.append(f"values on a bound as censored in {len(fitted.final_censoring.columns)} series")
    if fitted.meters:
        found.append(f"the rates of {_joined(list(map(repr, fitted.meters)))}, since they are cumulative")
    if np.any(data.sides):
        found.append(f"{np.count_nonzero(data.sides):,} censored value(s), by an approximation")
    if spikes:
        found.append(f"{spikes:,} outlier(s) ignored")
    text = "; ".join(filter(None, [", ".join(found), _expectation(calibration, fitted.was_checked)]))
    return text and f"{'Using' if found else 'Check:'} {text}."


def weighing(fitted: Fitted) -> str:
    """Say which candidates were tried on hidden cells, and what weights they earned."""
    if fitted.ensemble is None:
        return ""
    shares = fitted.ensemble.shares
    kept = [f"{name} {share:.0%}" for name, share in shares.items() if name in fitted.ensemble.names]
    dropped = f"; {_joined(list(fitted.ensemble.dropped))} did not help" if fitted.ensemble.dropped else ""
    return f"Candidates weighed on hidden cells: {', '.join(kept)}{dropped}."


def exactness(fitted: Fitted, draws: int, narrowed: int | None, scale: float) -> str:
    """Say where the fills and the error bars come from.

    Args:
        narrowed: how many error bars the phase variance has narrowed; None in a tiled fill, where any may be.
    """
    model, correction, calibration = (
        fitted.pipeline and fitted.pipeline.model,
        fitted.correction,
        fitted.final_calibration,
    )
    changes = []
    if narrowed or (narrowed is None and fitted.baseline is not None and fitted.baseline.profiles):
        cells = f" at {narrowed:,} cells" if narrowed else ""
        changes.append(f"narrowed{cells} where a phase of the cycle hardly varies")
    if correction is not None and correction.spread_weight:
        changes.append("rescaled by small networks")
    if calibration is not None:
        changes.append(f"calibrated on {calibration.cells:,} hidden cells")
    if scale != 1:
        changes.append(f"scaled by {scale:.2f}")
    if fitted.pipeline and (fitted.pipeline.widening > 1 or fitted.pipeline.parameter_variance):
        changes.insert(0, "widened for the errors in the parameters")
    if fitted.ensemble is not None and fitted.ensemble.members:
        source = "not those of one posterior, nor are the fills: both are weighted means of the candidates'"
    elif isinstance(model, Kriging) and not model.is_exact:
        source = "approximate, as are the fills: each place is conditioned on its neighbours alone"
    elif draws and fitted.pooled:
        count = f"up to {draws}" if narrowed is None else draws
        source = f"estimated from {count} posterior draws, pooled over cells that are alike"
    elif draws:
        source = f"estimated from {draws} posterior draws"
    else:
        source = "the Gaussian process's own" if changes else "exact for the fitted parameters"
    sentences = [f"Error bars are {source}" + (f", then {_joined(changes)}." if changes else ".")]
    if _baseline(fitted.baseline, False):
        sentences.append("They treat what was taken out before the fit as known.")
    if correction is not None and correction.shift_weight:
        sentences.append(
            "Small networks have moved the fills from the posterior means; correction=False stops that."
        )
    if fitted.final_censoring is not None:
        sentences.append("The censored series rest on an approximation, by expectation propagation.")
    return " ".join(sentences)


def short_records(fitted: Fitted, count: int) -> str:
    if not count or fitted.stations is None:
        return ""
    return (
        f"{count} short or empty record(s) are kriged from the completed ones, an approximation; "
        f"with no record, {_expectation(fitted.stations.calibration, False)}."
    )
