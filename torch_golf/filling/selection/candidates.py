"""Choosing the steps before the automatic model: the likeliest ones, unless simpler ones fill as well."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arranged import Arranged
from ..steps import Baseline, Prepared, Step
from ..steps.warp import BoxCox, likeliest_warp
from .cycles import Periods, propose_baseline
from .folds import folds
from .scores import CLEARLY_LESS, simplest_that_serves
from .stand_in import stand_in_error

_TRIAL_CELLS = 2**17  # over all the folds on which candidates are compared
_MOST_FOLDS = 8
_LEAST_CASES = 100
_CLEAR_WARP = 0.1  # log likelihood for each cell: a smaller gain is put to the test
_CLEAR_CYCLE = 0.3  # share of the variance, likewise


@dataclass(frozen=True)
class Candidate:
    """A warp, and a baseline of the warped ``data``.

    It ``is_rough`` if its profiles were weighed on another scale.
    """

    data: Arranged
    warp: BoxCox | None
    baseline: Baseline
    is_rough: bool = False

    @property
    def steps(self) -> tuple[Step[Arranged, Arranged], ...]:
        return (self.baseline,) if self.warp is None else (self.warp, self.baseline)

    @property
    def _warped(self) -> Arranged:
        return self.data if self.warp is None else self.warp.forward(self.data)

    def refitted(self) -> Candidate:
        return replace(self, baseline=self.baseline.fit(self._warped), is_rough=False)

    def with_warp(self, warp: BoxCox | None) -> Candidate:
        other = replace(self, warp=warp)
        if self.baseline.trend is not None:
            return other.refitted()
        return replace(other, baseline=self.baseline.with_units_of(other._warped), is_rough=True)

    def without_weak_cycles(self) -> Candidate:
        strong = tuple(each for each in self.baseline.profiles if each.share >= _CLEAR_CYCLE)
        return replace(self, baseline=replace(self.baseline, profiles=strong)).refitted()


def _simplifications(
    first: Candidate, gain: float, periods: Periods
) -> list[tuple[Callable[[Candidate], Candidate], float]]:
    """List those that are worth a trial, each with the ratio of errors that it must beat."""
    warp, data = first.warp, first.data
    has_several_series = data.values[0].numel() > 1
    found: list[tuple[Callable[[Candidate], Candidate], float]] = []
    if warp is not None and bool((warp.power == 0).any()):
        found.append((lambda best: best.with_warp(warp.milder()), 1 / CLEARLY_LESS))
    if warp is not None and (
        gain < _CLEAR_WARP or (data.is_table and data.time is not None and has_several_series)
    ):
        found.append((lambda best: best.with_warp(None), 1.0))
    if (
        periods is None
        and has_several_series
        and any(each.share < _CLEAR_CYCLE for each in first.baseline.profiles)
    ):
        found.append((Candidate.without_weak_cycles, CLEARLY_LESS))
    return found


def choose_steps(
    prepared: Prepared, may_warp: bool, periods: Periods, stream: np.random.Generator | None
) -> tuple[Step[Arranged, Arranged], ...]:
    """Choose a warp and a baseline to follow the steps that are already settled.

    Args:
        prepared: the arranged data, after those steps.
        stream: of the folds on which doubtful choices are tried; None to take the likeliest untried.
    """
    whole, data = prepared.stages[0], prepared.data
    warp, gain = likeliest_warp(data) if may_warp else (None, 0.0)
    best = Candidate(data, warp, propose_baseline(data if warp is None else warp.forward(data), periods))
    simplifications = _simplifications(best, gain, periods)
    if stream is None or not simplifications:
        return best.steps
    masks = list(folds(whole, min(max(round(_TRIAL_CELLS / whole.values.numel()), 1), _MOST_FOLDS), stream))
    if sum(int(hidden.sum()) for hidden in masks) < _LEAST_CASES:
        return best.steps
    best = simplest_that_serves(
        best, simplifications, lambda each: stand_in_error((*prepared.steps, *each.steps), whole, masks)
    )
    return (best.refitted() if best.is_rough else best).steps
