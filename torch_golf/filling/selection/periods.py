"""Finding cycles: those of the calendar, and any other that stands out in the spectrum."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import map_coordinates
from torch import Tensor

from ...data.axes import DAY, is_year
from ...numerics.filters import spread_of
from ...numerics.interpolation import bridge, persistence
from ..steps.baseline.folding import WEEK, Folding, OtherCycles
from ..steps.baseline.profile import Profile

_LEAST_CYCLES = 1.9
_MOST_SLOTS = 1500
_SMOOTH_SLOTS = 96  # for a period that is no whole number of steps
_MOST_SEARCHED = 3
_SAMPLED_CELLS = 2**16
_MOST_EMPTY = 20  # slots for each row; sparser data cannot show a cycle

# Evidence is in standard errors. A searched period has had many chances, so it needs more.
_NAMED_EVIDENCE = 5.0
_SEARCHED_EVIDENCE = 6.0
_FEW_CYCLES = 10.0  # over their count, the more that it takes: a few wiggles are soon alike by chance
_SEARCHED_SHARE = 0.03
_LEAST_SHARE = 0.002  # of the variance about the slow level
_DILUTION = 8  # the share in one series is divided by the count of all, up to this
_PEAK_MARGIN = 4.0  # a peak must stand this far above the largest that noise gives, in mean powers
_PADDING = 8
_LOWEST = round(2.8 * _PADDING)  # a peak needs nearly three turns over the record
_MOST_OVERTONE = 6


class Evidence(NamedTuple):
    strength: float
    share: float


def _evidence(folding: Folding, target: Tensor, guess: Tensor, parts: int = 4) -> Evidence:
    """That ``guess`` predicts ``target``, with a standard error from so many ``parts`` of each cycle."""
    guess, target = guess * ~target.isnan(), target.nan_to_num(0.0)
    cross, power = float((guess * target).sum()), float(guess.square().sum())
    if cross <= 0 or power <= 1e-12 * guess.numel():
        return Evidence(0.0, 0.0)
    scores = (guess * (target - cross / power * guess)).sum(1)
    blocks = folding.index * min(parts, folding.slots) // folding.slots
    error = float(scores.new_zeros(int(blocks.max()) + 1).index_add_(0, blocks, scores).norm())
    return Evidence(cross / max(error, 1e-300), cross**2 / power / float(target.square().sum()))


def _cycle_evidence(profile: Profile, times: Tensor, values: Tensor, drift: bool = True) -> Evidence:
    """For the series together, or the one that shows it best: the rest lose nothing by it."""
    folding = profile.folding(times)
    target = profile.without_level(folding, values)
    others = OtherCycles(folding, target)
    steady, drifting = others.all.flatten(0, 1), (others.nearby(4.0) if drift else others.all).flatten(0, 1)
    width = folding.widths[-1] / 2
    guesses = [
        folding.unfold(each)
        for each in (steady, others.smoothed(steady, width), others.smoothed(drifting, width))
    ]
    found = [_evidence(folding, target, guess) for guess in guesses]
    best = int((guesses[1] * target).nansum(0).argmax())
    alone = _evidence(folding, target[:, best, None], guesses[1][:, best, None])
    found.append(
        Evidence(alone.strength - math.log(values.shape[1]), alone.share / min(values.shape[1], _DILUTION))
    )
    share = max(each.share for each in found)
    doubt = _FEW_CYCLES / folding.cycle.unique().numel() * min(1.0, 2 * (1 - share))
    return Evidence(max(each.strength for each in found) - doubt, share)


def _with_weeks(profile: Profile, times: Tensor, values: Tensor) -> Profile:
    """Tells working days from days of rest, whichever those are, if the data does."""
    weekly = replace(profile, kinds=tuple(range(WEEK)))
    folding = weekly.folding(times)
    if folding.cycle.unique().numel() < WEEK + 3:
        return profile
    others = OtherCycles(folding, target := weekly.without_level(folding, values))
    left, trials = target - folding.unfold(others.all.flatten(0, 1)), []
    for first in range(WEEK):
        for length in (1, 2):
            kinds = tuple(int((day - first) % WEEK < length) for day in range(WEEK))
            change = others.smoothed((others.alike(kinds) - others.all).flatten(0, 1), folding.widths[-1] / 2)
            trials.append((_evidence(folding, left, folding.unfold(change), 1), kinds))
    best, kinds = max(trials, key=lambda trial: trial[0].share)
    return replace(profile, kinds=kinds) if best.strength > _SEARCHED_EVIDENCE else profile


def profile_of(period: float, step: float, times: Tensor, start: float | None = None) -> Profile | None:
    """Slots fall on the rows where they can. Weeks begin at ``start``. None if the data cannot show it."""
    steps, first = period / step, float(times[0])
    if steps < 1.9 or float(times[-1]) - first + step < _LEAST_CYCLES * period:
        return None
    whole = abs(steps - round(steps)) < 0.02 * min(steps, 1) + 0.25 * (steps < 13 and is_year(period))
    slots = round(steps) if whole and steps <= _MOST_SLOTS else min(round(2 * steps), _SMOOTH_SLOTS)
    width = period / slots
    origin = first if start is None else first - math.floor((first - start) / width + 1e-6) * width
    profile = Profile(float(period), origin, slots)
    return profile if (profile.folding(times).cycles - 2 * WEEK) * slots <= _MOST_EMPTY * len(times) else None


class _Spectrum(NamedTuple):
    """Of ``n`` whitened rows, at every `_PADDING`-th of a turn over them.

    Attributes:
        height: of the ``power`` over the spectrum around it.
        clear: true where that is more than noise gives.
        memory: the share of each row that whitening took from the next.
    """

    n: int
    power: np.ndarray
    height: np.ndarray
    clear: np.ndarray
    memory: float


def _spectrum(times: Tensor, values: Tensor, step: float) -> _Spectrum | None:
    """None if no peak stands clear."""
    rows = ((times - times[0]) / step).round().long()
    if not 12 <= int(rows[-1]) <= _MOST_EMPTY * len(rows):
        return None
    even = values.new_full((int(rows[-1]) + 1, values.shape[1]), torch.nan).index_copy_(
        0, rows, values - values.nanmean(0)
    )
    white, memory = bridge(even), persistence(even).clamp(0, 0.99)
    white = white[1:] - memory * white[:-1]
    white, n = (white - white.mean(0)) / spread_of(white), len(white)
    power = torch.fft.rfft(white, _PADDING * n, 0).abs().square().mean(1).cpu().numpy()
    coarse = power[::_PADDING]
    knots = np.unique(np.geomspace(1, len(coarse) - 1, 40).round().astype(int))
    floor = [np.median(coarse[max(1, min(k * 2 // 3, k - 8)) : max(k * 3 // 2, k + 12)]) for k in knots]
    height = power / (
        np.interp(np.arange(len(power)) / _PADDING, knots, floor) / math.log(2) + 1e-9 * power.max() + 1e-300
    )
    clear = (height > math.log(n / 2) + _PEAK_MARGIN) & (np.arange(len(power)) >= _LOWEST)
    return _Spectrum(n, power, height, clear, float(memory.mean())) if clear.any() else None


def strongest_peak(times: Tensor, values: Tensor, step: float) -> float | None:
    """The period of the clear peak that holds the most variance."""
    if (found := _spectrum(times, values, step)) is None:
        return None
    turns = np.arange(len(found.power)) / (_PADDING * found.n)  # in a row
    whitening = np.abs(1 - found.memory * np.exp(2j * np.pi * turns)) ** 2
    return step / turns[(found.clear * found.power / whitening).argmax()]


def _peak_periods(times: Tensor, values: Tensor, step: float) -> Iterator[float]:
    """Periods that would explain the strongest peak that stands clear of the spectrum around it."""
    if (found := _spectrum(times, values, step)) is None:
        return
    n, power, height, clear, _ = found
    # Undo the whitening, which favours overtones.
    peak = int((clear * power / np.maximum(np.arange(len(power)), 1) ** 2).argmax())
    peak += int(power[peak : peak + _PADDING].argmax())
    for multiple in range(1, _MOST_OVERTONE + 1):
        # The peak may itself be an overtone, if there are clear peaks between its own.
        between = [round(peak * k / multiple) for k in range(1, 3 * multiple) if math.gcd(k, multiple) == 1]
        if multiple > 1 and (
            peak / multiple < _LOWEST or not any(clear[max(at - 3, 0) : at + 4].any() for at in between)
        ):
            continue
        # Each fundamental is tuned to where its overtones are strongest together.
        fundamentals = (peak + np.linspace(-3, 3, 121)) / multiple
        overtones = fundamentals[:, None] * np.arange(1, 13)
        stands_out = np.interp(overtones, np.arange(len(power)), height, right=0.0) > 3
        strength = (map_coordinates(power, overtones[None], mode="nearest") * stands_out).sum(1)
        steps = _PADDING * n / fundamentals[strength.argmax()]
        slip = abs(steps - round(steps)) * n / steps  # in steps, over the whole record
        yield step * (round(steps) if slip < max(0.5, 0.04 * steps) else steps)


def _searched(times: Tensor, values: Tensor, step: float, known: list[Profile]) -> Profile | None:
    best, best_share = None, _SEARCHED_SHARE
    for period in _peak_periods(times, values, step):
        profile = profile_of(period, step, times)
        if profile is None or any(abs(period / other.period - 1) < 0.02 for other in known):
            continue
        # What a drifting cycle leaves behind can look like another, so a further one must be steady.
        strength, share = _cycle_evidence(profile, times, values, drift=not known)
        # With few cycles, the period itself has been tuned to their wiggles.
        doubt = 4 * _FEW_CYCLES * period / float(times[-1] - times[0]) * (1 - share)
        if strength > _SEARCHED_EVIDENCE + doubt and share > best_share:
            best = replace(profile, share=share)
            best_share = share + max(0.1 * (1 - share), 0.01)  # a longer period must do clearly better
    return best


def calendar_periods(year: float) -> tuple[float, ...]:
    return DAY, WEEK * DAY, year


def usual_interval(times: Tensor) -> float:
    steps = times.diff()
    return float(steps[steps > 0].median())


def some_series(values: Tensor) -> Tensor:
    """Enough of the columns to find cycles in."""
    return values[:, :: max(1, min(values.numel() // _SAMPLED_CELLS, values.shape[1] // 12))]


def find_profiles(
    times: Tensor, values: Tensor, monday: float | None, year: float, periods: tuple[float, ...] | None
) -> list[Profile]:
    """Unweighted profiles of ``[n, p]`` standardised values at rising times.

    Args:
        monday: the time of some Monday's midnight, if the times are days of the calendar.
        year: its length in days.
        periods: take these, in place of a search.
    """
    if not (times.diff() > 0).any():
        return []
    step, values = usual_interval(times), some_series(values)
    profiles: list[Profile] = []
    power = float((values - values.nanmean(0)).square().nanmean())

    def accept(profile: Profile, weeks: bool) -> None:
        nonlocal values
        profile = _with_weeks(profile, times, values) if weeks else profile
        profiles.append(profile)
        values = values - profile.fitted(times, values, True).values_at(times, values)

    for period in sorted(
        periods if periods is not None else () if monday is None else calendar_periods(year)
    ):
        profile = profile_of(period, step, times, monday)
        if profile is None and periods is not None:
            raise ValueError(
                f"A cycle of {period:g} needs two whole periods of data, and two rows in each. Leave it out."
            )
        if profile is None or any(each.kinds and each.period * WEEK == period for each in profiles):
            continue
        strength, share = (math.inf, 1.0) if periods is not None else _cycle_evidence(profile, times, values)
        if strength > _NAMED_EVIDENCE and share > _LEAST_SHARE:
            accept(
                replace(profile, share=share),
                period * WEEK in periods if periods is not None else period == DAY,
            )
    for _ in range(_MOST_SEARCHED if periods is None else 0):
        explained = profiles and float((values - values.nanmean(0)).square().nanmean()) < _LEAST_SHARE * power
        profile = None if explained else _searched(times, values, step, profiles)
        if profile is None:
            break
        accept(profile, monday is None)
    return profiles
