"""The law of the standardised errors: Gaussian, unless hidden cells show otherwise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..numerics.quadrature import SCORES, WEIGHTS
from ..saving.records import Record

_KNOTS = np.array([-2.807, -1.96, -1.282, -0.674, 0.0, 0.674, 1.282, 1.96, 2.807])  # normal scores
_PRIOR_CASES = 15  # the model's own error bars count as so many independent hidden cells
_SHAPE_CASES = 60  # and a Gaussian shape as so many
_TAIL_RATIOS = (1.43, 2.34)  # of the last knot to the one before: for a Gaussian, and for Student's t with 3
_FARTHEST = 1e6
_NEARLY_GAUSSIAN = 0.1  # knots within this share of a Gaussian's are Gaussian, as are those within chance


@dataclass(frozen=True)
class QuantileMap(Record, tag="quantile_map"):
    """Maps a normal score to an error, in standard deviations. It is straight between knots, and beyond them.

    By way of a warp or a bound, its tails would also move a cell's mean. Unless it ``moves_means``, that
    stays the Gaussian's.
    """

    errors: tuple[float, ...] = tuple(_KNOTS.tolist())
    moves_means: bool = True

    @property
    def gaussian_scale(self) -> float | None:
        """The errors' standard deviation, if they are Gaussian."""
        scale = self.errors[-1] / _KNOTS[-1]
        return float(scale) if np.allclose(self.errors, scale * _KNOTS, rtol=1e-12, atol=0) else None

    def __call__(self, scores: np.ndarray | float) -> np.ndarray:
        errors = np.array(self.errors)
        slopes = np.diff(errors) / np.diff(_KNOTS)
        below, above = np.minimum(scores - _KNOTS[0], 0), np.maximum(scores - _KNOTS[-1], 0)
        return np.interp(scores, _KNOTS, errors) + below * slopes[0] + above * slopes[-1]

    def inverse(self, errors: np.ndarray) -> np.ndarray:
        scores = np.r_[-_FARTHEST, _KNOTS, _FARTHEST]
        return np.interp(errors, self(scores), scores)

    @classmethod
    def fitted(cls, errors: np.ndarray, independent: float) -> QuantileMap:
        """Learn it from standardised errors that are worth so many ``independent`` ones."""
        # The standard deviations that the middle half of the errors implies, and 95% of them.
        by_half, by_most = np.quantile(np.abs(errors), [0.5, 0.95]) / [_KNOTS[5], _KNOTS[7]]
        if not by_most > 0:
            return cls()
        scale = np.sqrt(by_most * max(by_half, 0.05 * by_most))
        found = np.quantile(errors, ndtr(_KNOTS))
        found = (found - found[4]) / scale
        trust_in_scale = independent / (independent + _PRIOR_CASES)
        inner = [1, 3, 5, 7]
        if np.abs(found[inner] / _KNOTS[inner] - 1).max() < max(_NEARLY_GAUSSIAN, 3 / independent**0.5):
            return cls(tuple((_KNOTS * (scale * by_most) ** (trust_in_scale / 2)).tolist()))
        # Few cases reach the far tails, so those are held near what the next knots imply.
        next_in = found[[1, -2]]
        found[[0, -1]] = next_in * np.clip(found[[0, -1]] / (next_in + 1e-300), *_TAIL_RATIOS)
        trust_in_shape = independent / (independent + _SHAPE_CASES)
        knots = trust_in_shape * found * scale + (1 - trust_in_shape) * _KNOTS * by_most
        knots *= by_most ** (trust_in_scale - 1)
        mean = WEIGHTS @ cls(tuple(knots))(SCORES)  # which must stay where the model put it
        return cls(tuple((knots - mean).tolist()))
