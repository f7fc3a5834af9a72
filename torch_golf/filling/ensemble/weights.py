"""How much each candidate counts at each cell, and how that is learned from their errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array
from scipy.special import softmax
from torch import Tensor

from ...saving.records import Record

_DEPTHS = (1.0, 4.0, 16.0, 64.0, 256.0)  # in steps from the nearest observed cell
# The standard deviations of the priors on the log weights, which are all centred on even weights.
_OVERALL, _BY_DEPTH, _BY_SERIES, _BY_CONFIDENCE = 1.5, 0.7, 0.7, 1.0
_MOST_LOG_RATIO = 6.0  # between one candidate's standard deviation and the usual one
_DEGREES = 4  # of the Student-t loss
_PRIOR_CASES = 5  # a series' usual error leans on its error bars, as if they were so many more cases
_LEAST_GAIN = 0.008  # in the mean loss, which is about the share of the error that a candidate must save
_ROUNDS, _STEPS = 3, 25


class Cells(NamedTuple):
    """What the weights may depend on, at ``k`` cells.

    Attributes:
        sds: ``[k, candidates]`` standard deviations, in the data's units.
        depths: how many steps each cell is from the nearest observed one.
        series: its column in a table, and else 0.
    """

    sds: Tensor
    depths: Tensor
    series: Tensor


def _hats(depths: Tensor) -> Tensor:
    """Share each cell between the two `_DEPTHS` on either side of its own: ``[k, knots]``."""
    knots = depths.new_tensor(_DEPTHS).log()
    places = depths.clamp(_DEPTHS[0], _DEPTHS[-1]).log()[:, None]
    return (1 - (places - knots).abs() / (knots[1] - knots[0])).clamp_min(0)


def _usual_size(errors: Tensor) -> Tensor:
    """Give each column's spread by a quantile, which neither a few misses nor many exact zeros move."""
    return (errors.abs().quantile(0.8, 0) / 1.2816).clamp_min(1e-3)


def _confidence(log_sds: Tensor) -> Tensor:
    return (log_sds.mean(1, keepdim=True) - log_sds).clamp(-_MOST_LOG_RATIO, _MOST_LOG_RATIO)


@dataclass(frozen=True)
class Weights(Record, tag="ensemble_weights"):
    """The log of a candidate's weight is a sum of terms for the depth, the series and its own confidence.

    Attributes:
        by_depth, by_series: ``[knots or series, candidates]``.
        by_confidence: the power of its precision's square root that a weight follows.
        scales: ``[candidates]`` factors that make each one's standard deviations fit its errors.
        shares: each one's mean weight on the hidden cells.
    """

    by_depth: Tensor
    by_series: Tensor
    by_confidence: float
    scales: Tensor
    shares: tuple[float, ...] = ()

    def at(self, cells: Cells) -> tuple[Tensor, Tensor]:
        """Give the ``[k, candidates]`` weights, and the weighted geometric mean of the error bars."""
        log_sds = (cells.sds * self.scales).log()
        logits = _hats(cells.depths) @ self.by_depth + self.by_series[cells.series]
        weights = (logits + self.by_confidence * _confidence(log_sds)).softmax(1)
        return weights, (weights * log_sds).sum(1).exp()

    def among(self, kept: list[int]) -> Weights:
        """Keep the candidates at these positions."""
        return Weights(self.by_depth[:, kept], self.by_series[:, kept], self.by_confidence, self.scales[kept])

    @classmethod
    def fitted(
        cls, errors: Tensor, cells: Cells, series: int, independent: float
    ) -> tuple[Weights, list[int]]:
        """Learn them from ``[k, candidates]`` errors that are worth so many ``independent`` ones.

        Half of the loss is the squared error, relative to its series' usual one. The other half is the error
        relative to the cell's own error bar, so that quiet stretches and short gaps have a say too. Neither
        depends on units.

        Returns:
            The weights of the first candidate and of those others that lower the loss, and their positions.
        """
        scales = _usual_size(errors / cells.sds)
        count = errors.shape[1]
        weights = cls(errors.new_zeros(len(_DEPTHS), count), errors.new_zeros(series, count), 0.0, scales)
        problem = _Problem(errors, cells, weights, independent)
        point = np.zeros((1 + len(_DEPTHS) + series) * count + 1)
        for _ in range(_ROUNDS):
            problem.measure_errors(weights)
            point = minimize(problem.loss, point, jac=True, method="L-BFGS-B", options={"maxiter": _STEPS}).x
            by_depth, by_series, by_confidence = problem.terms(point)
            weights = cls(errors.new_tensor(by_depth), errors.new_tensor(by_series), by_confidence, scales)
        kept = list(range(count))
        while len(kept) > 1:
            fewer = [[each for each in kept if each != spared] for spared in kept[1:]]
            changes = np.stack([problem.losses_among(point, each) for each in fewer])
            changes -= problem.losses_among(point, kept)
            # A candidate that seems to help at all has the benefit of the doubt.
            gains = changes.mean(1) + (changes.mean(1) > 0) * changes.std(1) / independent**0.5
            if gains.min() > _LEAST_GAIN:
                break
            kept = fewer[gains.argmin()]
        weights = weights.among(kept)
        shares = weights.at(cells._replace(sds=cells.sds[:, kept]))[0].mean(0)
        return replace(weights, shares=tuple(shares.tolist())), kept


class _Problem:
    """The negative log posterior of the weights, on the host.

    Its points are in the priors' standard deviations.
    """

    def __init__(self, errors: Tensor, cells: Cells, start: Weights, independent: float) -> None:
        self.errors, self.cells, self.worth = errors, cells, independent / len(errors)
        self.host_errors, self.hats = errors.cpu().numpy(), _hats(cells.depths).cpu().numpy()
        self.confidence = _confidence((cells.sds * start.scales).log()).cpu().numpy()
        rows, shape = np.arange(len(errors)), (len(errors), len(start.by_series))
        self.of_series = csr_array((np.ones(len(rows)), (rows, cells.series.cpu().numpy())), shape)

    def measure_errors(self, weights: Weights) -> None:
        """Find the variances against which each error is judged, under the weights so far."""
        shares, sds = weights.at(self.cells)
        error = (shares * self.errors).sum(1)
        squares = error.square().cpu().numpy()
        self.own = (sds * _usual_size(error / sds)).square().cpu().numpy() + 1e-300
        counts = np.maximum(self.of_series.sum(0), 1)
        usual = (squares @ self.of_series + _PRIOR_CASES * (self.own @ self.of_series) / counts) / (
            counts + _PRIOR_CASES
        )
        self.usual = self.of_series @ usual

    def terms(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        overall, by_depth, by_series = np.split(
            point[1:].reshape(-1, self.errors.shape[1]), [1, 1 + len(_DEPTHS)]
        )
        return (
            _OVERALL * overall + _BY_DEPTH * by_depth,
            _BY_SERIES * by_series,
            _BY_CONFIDENCE * float(point[0]),
        )

    def _logits(self, point: np.ndarray) -> np.ndarray:
        by_depth, by_series, by_confidence = self.terms(point)
        return self.hats @ by_depth + self.of_series @ by_series + by_confidence * self.confidence

    def _losses(self, error: np.ndarray) -> np.ndarray:
        return (error**2 / self.usual + (_DEGREES + 1) * np.log1p(error**2 / (_DEGREES * self.own))) / 4

    def losses_among(self, point: np.ndarray, kept: list[int]) -> np.ndarray:
        """Give each cell's loss when these candidates share out the weights of the rest."""
        shares = softmax(self._logits(point)[:, kept], 1)
        return self._losses((shares * self.host_errors[:, kept]).sum(1))

    def loss(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """Give its value and its gradient."""
        shares = softmax(self._logits(point), 1)
        error = np.einsum("ik,ik->i", shares, self.host_errors)
        value, heavy = self._losses(error).sum(), _DEGREES * self.own + error**2
        slope = error * (1 / self.usual + (_DEGREES + 1) / heavy) / 2
        by_logit = self.worth * slope[:, None] * shares * (self.host_errors - error[:, None])
        gradients = [
            [_BY_CONFIDENCE * np.vdot(by_logit, self.confidence)],
            _OVERALL * by_logit.sum(0),
            _BY_DEPTH * (self.hats.T @ by_logit).ravel(),
            _BY_SERIES * (self.of_series.T @ by_logit).ravel(),
        ]
        return self.worth * value + point @ point / 2, np.concatenate(gradients) + point
