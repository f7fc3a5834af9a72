"""From a Gaussian on the model's scale to each cell's distribution in the data's units."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..linalg.quadrature import normal_moments
from ..models.preparation import Warp
from ..records import map_leaves
from .learning.shape import Shape
from .steps.transforms import Transform


def _tensor(values: Any) -> torch.Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float64, device="cpu")


@dataclass(frozen=True)
class Marginals:
    """A cell is ``mean + shape(score) * sd``, with the warp and transform undone, held within its range.

    ``lower``, ``upper``, ``period``, the `Range`'s ``margins`` and the warp's fields broadcast to the data.
    So does ``borrowed``, which is true at the stations that are kriged from others, and whose errors have
    ``borrowed_shape``.
    """

    transform: Transform
    warp: Warp | None = None
    shape: Shape = field(default_factory=Shape)
    lower: Any = -math.inf
    upper: Any = math.inf
    period: Any = 0.0
    borrowed: Any = False
    borrowed_shape: Shape = field(default_factory=Shape)
    margins: tuple[Any, ...] = (0.0, 0.0)

    @property
    def _is_plain(self) -> bool:
        unbounded = np.isinf(self.lower).all() and np.isinf(self.upper).all()
        return (
            bool(unbounded and not np.any(self.borrowed))
            and self.warp is None
            and self.shape.gaussian_scale is not None
        )

    @property
    def is_gaussian(self) -> bool:
        return self._is_plain and self.transform.name is None

    def at(self, cells: np.ndarray) -> Marginals:
        """For ``array[cells]``."""

        def gathered(values: Any) -> Any:
            return values if np.ndim(values) == 0 else np.broadcast_to(values, cells.shape)[cells]

        warp = map_leaves(self.warp, torch.Tensor, lambda each: _tensor(gathered(each.numpy())))
        return replace(
            self,
            warp=warp,
            lower=gathered(self.lower),
            upper=gathered(self.upper),
            period=gathered(self.period),
            borrowed=gathered(self.borrowed),
            margins=tuple(map(gathered, self.margins)),
        )

    def _error(self, score: Any) -> np.ndarray:
        if not np.any(self.borrowed):
            return self.shape(score)
        return np.where(self.borrowed, self.borrowed_shape(score), self.shape(score))

    def _unwrapped(self, mean: np.ndarray, error: np.ndarray) -> np.ndarray:
        angle = np.asarray(self.period) > 0
        warped = mean + np.where(angle, np.clip(error, -self.period / 2, self.period / 2), error)
        values = self.transform.inverse(
            warped if self.warp is None else self.warp.inverse(_tensor(warped)).numpy()
        )
        return np.where(angle, values, np.clip(values, self.lower, self.upper))

    def _wrapped(self, values: np.ndarray) -> np.ndarray:
        angle = np.asarray(self.period) > 0
        if not angle.any():
            return values
        start = np.where(angle, self.lower, 0.0)
        return np.where(angle, start + (values - start) % np.where(angle, self.period, 1.0), values)

    def _onto_lower(self, values: np.ndarray) -> np.ndarray:
        return np.where(values < self.lower + self.margins[0], self.lower, values)

    def _onto_upper(self, values: np.ndarray) -> np.ndarray:
        return np.where(values > self.upper - self.margins[1], self.upper, values)

    def draw(self, mean: np.ndarray, sd: np.ndarray, scores: np.ndarray) -> np.ndarray:
        values = self._wrapped(self._unwrapped(mean, self._error(scores) * np.nan_to_num(sd)))
        return self._onto_lower(self._onto_upper(values))

    def interval_end(self, mean: np.ndarray, sd: np.ndarray, score: float) -> np.ndarray:
        """An end moves onto a bound only outwards, so that the interval keeps the mean if it had it."""
        values = self._wrapped(self._unwrapped(mean, self._error(score) * sd))
        return self._onto_lower(values) if score < 0 else self._onto_upper(values)

    def moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._is_plain:
            return self.transform.moments(mean, sd * (self.shape.gaussian_scale or 1.0))
        known = np.nan_to_num(sd)  # a column with one value has none
        first, variance = normal_moments(lambda score: self._unwrapped(mean, self._error(score) * known))
        first = np.where(np.asarray(self.period) > 0, mean, np.clip(first, self.lower, self.upper))
        return self._wrapped(first), np.sqrt(variance) + 0 * sd

    def scores(self, mean: np.ndarray, sd: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The normal scores of these values, bounds aside."""
        warped = self.transform.forward(values)
        error = (warped if self.warp is None else self.warp.forward(_tensor(warped)).numpy()) - mean
        turn = np.where(np.asarray(self.period) > 0, self.period, 1.0)
        error = np.where(np.asarray(self.period) > 0, (error + turn / 2) % turn - turn / 2, error)
        return np.where(
            self.borrowed, self.borrowed_shape.inverse(error / sd), self.shape.inverse(error / sd)
        )
