"""Moments of a function of a standard normal variable."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

# The trapezoid rule: as accurate as Gauss-Hermite on smooth functions, and better on clipped ones.
SCORES = np.linspace(-5.0, 5.0, 41)
WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()


def normal_moments(function: Callable[[float], Any]) -> tuple[Any, Any]:
    """The mean and variance of ``function(score)``, which returns an array or a tensor."""
    middle = function(0.0)
    first = second = 0 * middle
    for score, weight in zip(SCORES.tolist(), WEIGHTS.tolist(), strict=True):
        change = function(score) - middle
        first, second = first + weight * change, second + weight * change * change
    return middle + first, (second - first * first).clip(min=0)
