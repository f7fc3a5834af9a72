"""Moments of a function of a standard normal variable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor
from torch.special import ndtr

# The trapezoid rule: as accurate as Gauss-Hermite on smooth functions, and better on clipped ones.
SCORES = np.linspace(-5.0, 5.0, 41)
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
_MIDPOINTS = 64


def normal_moments(function: Callable[[float], Any]) -> tuple[Any, Any]:
    """The mean and variance of ``function(score)``, which returns an array or a tensor."""
    middle = function(0.0)
    first = second = 0 * middle
    for score, weight in zip(SCORES.tolist(), WEIGHTS.tolist(), strict=True):
        change = function(score) - middle
        first, second = first + weight * change, second + weight * change * change
    return middle + first, (second - first * first).clip(min=0)


def normal_integrals(
    function: Callable[[Tensor], Tensor], low: Tensor, high: Tensor
) -> tuple[Tensor, Tensor]:
    """Integrate ``function(scores)``, and its square, against the density between two limits."""
    mass, reach = (ndtr(high) - ndtr(low)).clamp_min(0), float(SCORES[-1])
    start, end = low.maximum(high.clamp_max(0) - reach), high.minimum(low.clamp_min(0) + reach)
    nearest = start.clamp_min(0).minimum(end)  # the score at which the density is highest
    total = first = second = 0 * mass
    for k in range(_MIDPOINTS):
        scores = start.lerp(end, (k + 0.5) / _MIDPOINTS)
        weight, value = ((nearest.square() - scores.square()) / 2).exp() + 1e-300, function(scores)
        total, first, second = total + weight, first + weight * value, second + weight * value.square()
    return mass * first / total, mass * second / total
