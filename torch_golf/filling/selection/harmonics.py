"""Finding the periods of steady sinusoids, such as the constituents of a tide."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..steps.baseline.harmonics import regression_on_waves
from .periods import strongest_peak

_MOST_HARMONICS = 16
_OVERTONES = 3  # of each period that the user gives
_TUNINGS = 2  # Gauss-Newton steps after each new harmonic
_RESOLVED = 1.5  # turns over the record, by which two harmonics must differ
_LEAST_SHARE = 1e-3  # of the variance, that a harmonic must explain


def _tuned(times: Tensor, values: Tensor, periods: Tensor) -> Tensor:
    """Take one Gauss-Newton step in the frequencies, of at most a quarter turn over the record."""
    waves, amplitudes, left = regression_on_waves(times, values, periods)
    (cos, sin), span = waves.chunk(2, 1), float(times[-1] - times[0])
    lever = 2 * math.pi * (times - times.mean())[:, None] / span
    gram, pull = 1e-9 * torch.eye(len(periods)).to(times), torch.zeros_like(periods)
    for column, own in zip(left.T, amplitudes.T, strict=True):
        of_cos, of_sin = own.chunk(2)
        slopes = lever * (of_sin * cos - of_cos * sin) * ~column.isnan()[:, None]
        gram, pull = gram + slopes.T @ slopes, pull + slopes.T @ column.nan_to_num(0.0)
    return 1 / (1 / periods + torch.linalg.solve(gram, pull).clamp(-0.25, 0.25) / span)


def find_harmonics(times: Tensor, values: Tensor, step: float) -> tuple[float, ...]:
    """Find the periods of the spectrum's clear peaks, each sought in what the earlier ones leave."""
    periods, left, span = times[:0], values - values.nanmean(0), float(times[-1] - times[0])
    least = _LEAST_SHARE * left.square().nanmean()
    while len(periods) < _MOST_HARMONICS and (new := strongest_peak(times, left, step)) is not None:
        if ((span / periods - span / new).abs() < _RESOLVED).any():
            break
        more = torch.cat([periods, periods.new_tensor([new])])
        for _ in range(_TUNINGS):
            more = _tuned(times, values, more)
        _, amplitudes, rest = regression_on_waves(times, values, more)
        if amplitudes[len(periods) :: len(more)].square().mean() < least:
            break
        periods, left = more, rest
    return tuple(periods.tolist())


def overtones(periods: Sequence[float], step: float) -> tuple[float, ...]:
    """List the periods and their first overtones, as far as rows this far apart can show them."""
    found = {round(period / k, 9) for period in periods for k in range(1, _OVERTONES + 1)}
    return tuple(sorted(each for each in found if each > 2 * step))
