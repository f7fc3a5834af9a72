"""Steady sinusoids of unrelated periods, such as the constituents of a tide.

A folded profile takes every other cycle for noise, so several of like length blur one another. One regression
on all their sinusoids does not.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .filters import bell, seen_mean
from .periods import strongest_peak
from .regressions import straight_line

_MOST_TONES = 16
_BLOCK_CELLS = 2**21
_OVERTONES = 3  # of each period that the user gives
_RIDGE = 0.01  # cells; it only settles tones that a short record cannot tell apart
_TUNINGS = 2  # Gauss-Newton steps after each new tone
_RESOLVED = 1.5  # turns over the record, by which two tones must differ
_LEAST_SHARE = 1e-3  # of the variance, that a tone must explain
_SAME = 0.01  # a ratio of periods this near a whole number is one


def _waves(times: Tensor, periods: Tensor) -> Tensor:
    """``[n, 2 k]``: the cosines, then the sines, of phases from the middle of the record."""
    phases = 2 * math.pi * (times - times.mean())[:, None] / periods
    return torch.cat([phases.cos(), phases.sin()], 1)


def _amplitudes(waves: Tensor, values: Tensor) -> Tensor:
    """``[2 k, p]``, by least squares on each column's observed rows."""
    ridge, found = _RIDGE * torch.eye(waves.shape[1]).to(waves), []
    for block in values.split(max(1, _BLOCK_CELLS // waves.numel()), 1):
        grams = waves.T @ (waves * ~block.T.isnan()[..., None])
        found.append(torch.linalg.solve(grams + ridge, block.nan_to_num(0.0).T @ waves))
    return torch.cat(found).T


def slow_level(times: Tensor, values: Tensor, period: float) -> Tensor:
    """What changes too slowly to be a cycle of this period."""
    line = straight_line(times, values) + values.nanmean(0).nan_to_num(0.0)
    rows = min(period / float(times[-1] - times[0]), 1.0) * len(times)
    return line + seen_mean(values - line, bell(rows, values))


def _fitted(times: Tensor, values: Tensor, periods: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The waves, their amplitudes, and what they and the slow level leave."""
    waves = _waves(times, periods)
    rough = waves @ _amplitudes(waves, values - values.nanmean(0))
    values = values - slow_level(times, values - rough, float(periods.max()))
    amplitudes = _amplitudes(waves, values)
    return waves, amplitudes, values - waves @ amplitudes


def sound(times: Tensor, values: Tensor, periods: Sequence[float]) -> Tensor:
    """``[n, p]``: the tones in these values, also in the gaps."""
    waves, amplitudes, _ = _fitted(times, values, times.new_tensor(periods))
    return waves @ amplitudes


def _tuned(times: Tensor, values: Tensor, periods: Tensor) -> Tensor:
    """One Gauss-Newton step in the frequencies, of at most a quarter turn over the record."""
    waves, amplitudes, left = _fitted(times, values, periods)
    (cos, sin), span = waves.chunk(2, 1), float(times[-1] - times[0])
    lever = 2 * math.pi * (times - times.mean())[:, None] / span
    gram, pull = 1e-9 * torch.eye(len(periods)).to(times), torch.zeros_like(periods)
    for column, own in zip(left.T, amplitudes.T, strict=True):
        of_cos, of_sin = own.chunk(2)
        slopes = lever * (of_sin * cos - of_cos * sin) * ~column.isnan()[:, None]
        gram, pull = gram + slopes.T @ slopes, pull + slopes.T @ column.nan_to_num(0.0)
    return 1 / (1 / periods + torch.linalg.solve(gram, pull).clamp(-0.25, 0.25) / span)


def find_tones(times: Tensor, values: Tensor, step: float) -> tuple[float, ...]:
    """The periods of the spectrum's clear peaks, each sought in what the earlier ones leave."""
    periods, left, span = times[:0], values - values.nanmean(0), float(times[-1] - times[0])
    least = _LEAST_SHARE * left.square().nanmean()
    while len(periods) < _MOST_TONES and (new := strongest_peak(times, left, step)) is not None:
        if ((span / periods - span / new).abs() < _RESOLVED).any():
            break
        more = torch.cat([periods, periods.new_tensor([new])])
        for _ in range(_TUNINGS):
            more = _tuned(times, values, more)
        _, amplitudes, rest = _fitted(times, values, more)
        if amplitudes[len(periods) :: len(more)].square().mean() < least:
            break
        periods, left = more, rest
    return tuple(periods.tolist())


def overtones(periods: Sequence[float], step: float) -> tuple[float, ...]:
    """Those that rows this far apart can show."""
    found = {round(period / k, 9) for period in periods for k in range(1, _OVERTONES + 1)}
    return tuple(sorted(each for each in found if each > 2 * step))


def fundamentals(periods: Sequence[float], known: Sequence[float] = ()) -> list[float]:
    """The periods that are no overtone of a longer one, or of a ``known`` one."""
    found: list[float] = []
    for period in sorted(periods, reverse=True):
        ratios = (other / period for other in (*known, *found))
        if not any(ratio > 0.5 and abs(ratio - round(ratio)) < _SAME for ratio in ratios):
            found.append(period)
    return found
