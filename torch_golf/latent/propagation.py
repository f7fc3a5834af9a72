"""Expectation propagation (Rasmussen and Williams, 2006, section 3.6), with all the cells updated at once.

A cell's *cavity* is its posterior without its own pseudo-observation. That pseudo-observation is chosen so
that, with the cavity, it gives the same mean and variance as the true likelihood would.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..likelihoods.densities import slope_and_curvature
from .gaussian import Gaussian, Problem, Start
from .prior import Move

_DAMPING = 0.8  # neighbours that update at once would otherwise overshoot together
_LEAST_SHARE = 1e-12  # of a cell's precision that its cavity keeps, whatever the rounding


@dataclass(frozen=True)
class _Propagated(Gaussian):
    @property
    def method(self) -> str:
        return "ep"

    def cavity(self) -> tuple[Tensor, Tensor]:
        variance = self.variance()
        variance = variance / (1 - self.system.precision * variance).clamp_min(_LEAST_SHARE)
        return self.mean - variance * self.state.weights, variance

    def _cell_terms(self) -> Tensor:
        mean, variance = self.cavity()
        own = (self.system.precision * variance).log1p() + variance * self.state.weights.square()
        return self.problem.targets.log_predictive(mean, variance) + own.sum(-1) / 2


def _conditioned(problem: Problem, precision: Tensor, pull: Tensor) -> _Propagated:
    """Condition on pseudo-observations, whose values times their precisions are the ``pull``."""
    system = problem.prior.given(precision)
    state = Move(*(each[0] for each in system.solve((pull - precision * problem.mean)[None])))
    return _Propagated(problem, state, system, precision, system.variance(), converged=False)


def _matching(problem: Problem, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Give the precisions and the pulls that match the moments, for cavities of this mean and variance."""
    slope, curvature = slope_and_curvature(lambda at: problem.targets.log_predictive(at, variance), mean)
    precision = problem.usable(curvature / (1 - curvature * variance).clamp_min(_LEAST_SHARE))
    return precision, slope + precision * (mean + variance * slope)


def propagated(problem: Problem, start: Start | None, most_steps: int, tolerance: float) -> Gaussian:
    """Iterate until the cells' means and variances change by less than the relative ``tolerance``."""
    observed = problem.targets.observed
    if start is not None and start.mean.shape == problem.mean.shape:
        precision = problem.usable(start.precision)
        pull = (precision * start.mean + start.weights) * observed
    else:
        precision, pull = _matching(problem, problem.mean, problem.prior.variance)
    found = _conditioned(problem, precision, pull)
    rate, last = _DAMPING, torch.inf
    for _ in range(most_steps):
        new_precision, new_pull = _matching(problem, *found.cavity())
        variance = found.variance()
        narrowing = (new_precision - precision) * variance
        shift = (new_pull - pull - (new_precision - precision) * found.mean) * variance.sqrt()
        change = float(((narrowing.square() + shift.square()).sum(-1) / observed.sum(-1).clamp_min(1)).max())
        if change < tolerance**2:
            return replace(found, converged=True)
        rate = max(rate / 2, _DAMPING / 4) if change > last else min(1.2 * rate, _DAMPING)
        last = change
        precision, pull = precision.lerp(new_precision, rate), pull.lerp(new_pull, rate)
        found = _conditioned(problem, precision, pull)
    return found
