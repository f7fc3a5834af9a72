"""Transforms that make positive data closer to Gaussian."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtr

from ..models.base import check_choice


def forward(name: str | None, values: Any) -> Any:
    check_choice("transform", name, (None, "log", "sqrt"))
    if name is None:
        return values
    bad = int((values <= 0 if name == "log" else values < 0).sum())
    if bad:
        advice = "zero or negative. For data with zeros, use 'sqrt'." if name == "log" else "negative."
        raise ValueError(f"transform={name!r} cannot be used: {bad} value(s) are {advice}")
    return np.log(values) if name == "log" else np.sqrt(values)


def backward(name: str | None, values: Any) -> Any:
    return values if name is None else np.exp(values) if name == "log" else np.maximum(values, 0) ** 2


def moments(name: str | None, mean: Any, sd: Any) -> tuple[Any, Any]:
    """The mean and standard deviation of `backward` of a Gaussian."""
    if name is None:
        return mean, sd
    if name == "log":
        first = np.exp(mean + sd**2 / 2)
        return first, first * np.sqrt(np.expm1(sd**2))
    z = np.clip(mean / np.maximum(sd, 1e-150), -40, 40)
    mass, edge = ndtr(z), sd * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    first = (mean**2 + sd**2) * mass + mean * edge
    second = (mean**4 + 6 * mean**2 * sd**2 + 3 * sd**4) * mass + (mean**3 + 5 * mean * sd**2) * edge
    variance = np.where(
        z > 8, 4 * mean**2 * sd**2 + 2 * sd**4, second - first**2
    )  # the difference cancels there
    return first, np.sqrt(np.maximum(variance, 0))
