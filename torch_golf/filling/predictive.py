"""The predictive distribution of every cell, as plain arrays in the user's shape and units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..linalg.random import Seed
from .estimate import Estimate
from .request import Request
from .steps.transforms import Transform


@dataclass(frozen=True)
class Predictive:
    """Observed cells keep their values, and gaps that were not filled stay NaN."""

    request: Request
    estimate: Estimate
    transform: Transform
    calibration: float = 1.0

    @cached_property
    def was_filled(self) -> Any:
        return self.request.wanted & ~np.isnan(self.estimate.mean)

    def _in_gaps(self, new: Any) -> Any:
        return np.where(self.was_filled, new, self.request.values)

    @cached_property
    def moments(self) -> tuple[Any, Any]:
        """Means and standard deviations."""
        mean, sd = self.transform.moments(self.estimate.mean, self.calibration * self.estimate.sd)
        return self._in_gaps(mean), np.where(self.was_filled, sd, np.abs(0 * self.request.values))

    def quantile(self, probability: float) -> Any:
        point = self.estimate.mean + ndtri(probability) * self.calibration * self.estimate.sd
        return self._in_gaps(self.transform.inverse(point))

    def smoothed(self) -> Any:
        mean = self.transform.moments(self.estimate.field, self.estimate.field_sd)[0]
        return np.where(np.isnan(self.moments[0]), np.nan, mean)

    def sample(self, count: int, seed: Seed) -> Iterator[Any]:
        if self.estimate.sample is None:
            raise ValueError("A tiled fill has no joint draws. Load a region into memory and fill that.")
        centre = self.estimate.mean
        for draw in self.estimate.sample(count, seed):
            yield self._in_gaps(self.transform.inverse(centre + self.calibration * (draw - centre)))

    def standard_errors(self, truth: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Absolute errors at the ``cells`` over their standard deviations, on the model's scale."""
        mean, sd = self.estimate.mean[cells], self.estimate.sd[cells]
        return np.abs(self.transform.forward(truth[cells]) - mean)[sd > 0] / sd[sd > 0]
