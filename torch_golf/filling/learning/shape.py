"""The shape of the standardised errors: Gaussian, unless the hidden cells show otherwise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ...linalg.quadrature import SCORES, WEIGHTS
from ...records import Record

_KNOTS = np.array([-2.807, -1.96, -1.282, -0.674, 0.0, 0.674, 1.282, 1.96, 2.807])  # normal scores
_PRIOR_CASES = 15  # the model's own error bars count as so many independent hidden cells
_SHAPE_CASES = 60  # and a Gaussian shape as so many
_TAIL_RATIOS = (1.43, 2.34)
_FARTHEST = 1e6
_PLAIN = 0.1  # knots within this share of a Gaussian's are Gaussian, as are those within chance


@dataclass(frozen=True)
class Shape(Record):
    """Maps a normal score to an error, in standard deviations: straight between knots, and beyond them."""

    errors: tuple[float, ...] = tuple(_KNOTS.tolist())

    @property
    def gaussian_scale(self) -> float | None:
        """The standard deviation, if it is Gaussian."""
        scale = self.errors[-1] / _KNOTS[-1]
        return float(scale) if np.allclose(self.errors, scale * _KNOTS, rtol=1e-12, atol=0) else None

    def __call__(self, scores: np.ndarray | float) -> np.ndarray:
        errors = np.array(self.errors)
        slopes = np.diff(errors) / np.diff(_KNOTS)
        beyond = (
            np.minimum(scores - _KNOTS[0], 0) * slopes[0] + np.maximum(scores - _KNOTS[-1], 0) * slopes[-1]
        )
        return np.interp(scores, _KNOTS, errors) + beyond

    @classmethod
    def of(cls, errors: np.ndarray, independent: float) -> Shape:
        """From errors that are worth so many ``independent`` ones."""
        half, wide = np.quantile(np.abs(errors), [0.5, 0.95]) / [_KNOTS[5], _KNOTS[7]]
        if not wide > 0:
            return cls()
        scale = np.sqrt(wide * max(half, 0.05 * wide))
        found = np.quantile(errors, ndtr(_KNOTS))
        found = (found - found[4]) / scale
        trust = independent / (independent + _PRIOR_CASES)
        inner = [1, 3, 5, 7]
        if np.abs(found[inner] / _KNOTS[inner] - 1).max() < max(_PLAIN, 3 / independent**0.5):
            return cls(tuple((_KNOTS * (scale * wide) ** (trust / 2)).tolist()))
        share = independent / (independent + _SHAPE_CASES)
        # Few cases reach the far tails, so those are held between what the next knots imply for a Gaussian,
        # and for Student's t with three degrees of freedom.
        next_in = found[[1, -2]]
        found[[0, -1]] = next_in * np.clip(found[[0, -1]] / (next_in + 1e-300), *_TAIL_RATIOS)
        knots = (share * found * scale + (1 - share) * _KNOTS * wide) * wide ** (trust - 1)
        # The mean stays where the model put it.
        return cls(tuple((knots - WEIGHTS @ cls(tuple(knots))(SCORES)).tolist()))

    def inverse(self, errors: np.ndarray) -> np.ndarray:
        scores = np.r_[-_FARTHEST, _KNOTS, _FARTHEST]
        return np.interp(errors, self(scores), scores)
