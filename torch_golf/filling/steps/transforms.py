"""Transforms that make positive data closer to Gaussian."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from ...errors import check_choice


class Transform:
    """The identity."""

    name: str | None = None

    def forward(self, values: Any) -> Any:
        return values

    def inverse(self, values: Any) -> Any:
        return values

    def moments(self, mean: Any, sd: Any) -> tuple[Any, Any]:
        """The mean and standard deviation of the `inverse` of a Gaussian."""
        return mean, sd

    def _refuse(self, bad: Any, what: str) -> None:
        count = int(bad.sum())
        if count:
            raise ValueError(f"transform={self.name!r} cannot be used: {count} value(s) are {what}")


class Log(Transform):
    name = "log"

    def forward(self, values: Any) -> Any:
        self._refuse(values <= 0, "zero or negative. For data with zeros, use 'sqrt'.")
        return np.log(values)

    def inverse(self, values: Any) -> Any:
        return math.e**values  # of an array or a tensor

    def moments(self, mean: Any, sd: Any) -> tuple[Any, Any]:
        first = np.exp(mean + sd**2 / 2)
        return first, first * np.sqrt(np.expm1(sd**2))


class SquareRoot(Transform):
    name = "sqrt"

    def forward(self, values: Any) -> Any:
        self._refuse(values < 0, "negative.")
        return np.sqrt(values)

    def inverse(self, values: Any) -> Any:
        return values.clip(0, None) ** 2

    def moments(self, mean: Any, sd: Any) -> tuple[Any, Any]:
        z = np.clip(mean / np.maximum(sd, 1e-150), -40, 40)
        mass, edge = ndtr(z), sd * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        first = (mean**2 + sd**2) * mass + mean * edge
        second = (mean**4 + 6 * mean**2 * sd**2 + 3 * sd**4) * mass + (mean**3 + 5 * mean * sd**2) * edge
        # Far from zero the difference cancels, and the clipping does not matter.
        variance = np.where(z > 8, 4 * mean**2 * sd**2 + 2 * sd**4, second - first**2)
        return first, np.sqrt(np.maximum(variance, 0))


def named_transform(name: str | None) -> Transform:
    kinds = {kind.name: kind for kind in (Transform, Log, SquareRoot)}
    kinds["none"] = Transform  # which also stops the automatic fill from choosing a scale
    check_choice("transform", name, tuple(kinds))
    return kinds[name]()
