"""Angles as their cosines and sines, and back."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..estimate import Estimate

_UNIFORM = math.pi / 3**0.5  # the standard deviation, in radians, of an angle about which nothing is known


@dataclass(frozen=True)
class Angles:
    """``periods`` has one entry for each column of a table, or one for a grid; 0 where it is no angle.

    In a table the sines are further columns. A grid gains a last axis of two.
    """

    periods: np.ndarray
    flat: bool

    @property
    def _which(self) -> np.ndarray:
        return np.flatnonzero(self.periods)

    @property
    def _radians(self) -> np.ndarray:
        return 2 * math.pi / self.periods[self._which]

    def forward(self, values: np.ndarray) -> np.ndarray:
        if not self.periods.any():
            return values
        if not self.flat:
            return np.stack([np.cos(values * self._radians), np.sin(values * self._radians)], -1)
        angles, table = values[:, self._which] * self._radians, values.copy()
        table[:, self._which] = np.cos(angles)
        return np.concatenate([table, np.sin(angles)], 1)

    def repeated(self, cells: np.ndarray) -> np.ndarray:
        """A mask, or any other array that is the same for the cosine and the sine."""
        if not self.periods.any():
            return cells
        return (
            np.concatenate([cells, cells[..., self._which]], -1) if self.flat else np.stack([cells] * 2, -1)
        )

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.flat:
            return values[..., self._which], values[..., len(self.periods) :]
        return values[..., 0], values[..., 1]

    def _merged(self, values: np.ndarray, angles: np.ndarray) -> np.ndarray:
        if not self.flat:
            return angles / self._radians
        table = values[..., : len(self.periods)].copy()
        table[..., self._which] = angles / self._radians
        return table

    def _moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (cos, sin), (cos_sd, sin_sd) = self._split(mean), self._split(sd)
        angle = np.arctan2(sin, cos)
        across = np.hypot(cos_sd * np.sin(angle), sin_sd * np.cos(angle))
        spread = np.minimum(across / np.maximum(np.hypot(cos, sin), 1e-12), _UNIFORM)
        return self._merged(mean, angle), self._merged(sd, spread)

    def inverse(self, found: Estimate) -> Estimate:
        if not self.periods.any():
            return found
        sample, (cos, sin) = found.sample, self._split(found.mean)

        def draws(count: int, seed: Any) -> np.ndarray:
            """Each angle within half a turn of the mean."""
            assert sample is not None
            drawn = sample(count, seed)
            x, y = self._split(drawn)
            return self._merged(
                drawn, np.arctan2(sin, cos) + np.arctan2(y * cos - x * sin, x * cos + y * sin)
            )

        return Estimate(
            *self._moments(found.mean, found.sd),
            lambda: self._moments(*found.field),
            found.draws,
            sample and draws,
        )
