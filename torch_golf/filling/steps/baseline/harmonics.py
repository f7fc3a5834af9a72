"""Steady sinusoids of unrelated periods, such as the constituents of a tide.

A folded profile takes every other cycle for noise, so several of like length blur one another. One regression
on all their sinusoids does not.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ....numerics.filters import bell, seen_mean
from .regressions import straight_line

_BLOCK_CELLS = 2**21
_RIDGE = 0.01  # cells; it only settles harmonics that a short record cannot tell apart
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


def regression_on_waves(times: Tensor, values: Tensor, periods: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give the waves, their amplitudes, and what they and the slow level leave."""
    waves = _waves(times, periods)
    rough = waves @ _amplitudes(waves, values - values.nanmean(0))
    values = values - slow_level(times, values - rough, float(periods.max()))
    amplitudes = _amplitudes(waves, values)
    return waves, amplitudes, values - waves @ amplitudes


def sum_of_harmonics(times: Tensor, values: Tensor, periods: Sequence[float]) -> Tensor:
    """Give the ``[n, p]`` harmonics of these periods in the values, also in their gaps."""
    waves, amplitudes, _ = regression_on_waves(times, values, times.new_tensor(periods))
    return waves @ amplitudes


def fundamentals(periods: Sequence[float], known: Sequence[float] = ()) -> list[float]:
    """The periods that are no overtone of a longer one, or of a ``known`` one."""
    found: list[float] = []
    for period in sorted(periods, reverse=True):
        ratios = (other / period for other in (*known, *found))
        if not any(ratio > 0.5 and abs(ratio - round(ratio)) < _SAME for ratio in ratios):
            found.append(period)
    return found
