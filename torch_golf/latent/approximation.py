"""A Gaussian approximation to the field's posterior, and to the evidence.

Laplace's method puts it at the mode, with the curvature there (Rasmussen and Williams, 2006, Algorithm 3.1).
The variational method finds the Gaussian that maximises the evidence lower bound (Opper and Archambeau,
2009), by natural-gradient steps (Khan and Lin, 2017). Those are Newton's steps on a likelihood that is
smoothed by the posterior's own variance, so both methods share one search. Censored values have a third
method, in `propagation`.
"""

from __future__ import annotations

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import ConvergenceWarning, check_choice
from ..runtime.tracking import is_recording, is_transforming
from .gaussian import Gaussian, Problem, Start
from .prior import LOOSE, Move
from .propagation import propagated

METHODS = ("auto", "laplace", "variational", "ep")

_MOST_STEPS = 200
_MOST_HALVINGS = 40
_MODE_TOLERANCE = 1e-11  # of the mean squared step, in posterior standard deviations
_VARIANCE_TOLERANCE = 1e-7  # of the root mean square change in the log variances
_ESTIMATED_VARIANCE_TOLERANCE = 1e-3
_ROUNDING = 1e-11  # relative, of a sum of log densities


class _Search:
    """Newton's method for the mode, with a line search for each member of the batch."""

    def __init__(self, problem: Problem, start: Start | None) -> None:
        self.problem, self.count = problem, problem.targets.observed.sum(-1).clamp_min(1)
        self.state = Move(torch.zeros_like(problem.mean), torch.zeros_like(problem.mean))
        # No cell is pulled further than this in one step. It keeps flat or convex cells from overshooting.
        self.reach = 2 * problem.prior.variance.sqrt()
        if start is not None and start.mean.shape == problem.mean.shape:
            self._resume(start)

    def _resume(self, start: Start) -> None:
        """Condition on the earlier pseudo-observations, where that is better than the prior mean."""
        problem = self.problem
        precision = problem.usable(start.precision)
        pull = (precision * (start.mean - problem.mean) + start.weights) * problem.targets.observed
        warm = Move(*(each[0] for each in problem.prior.given(precision).solve(pull[None], LOOSE)))
        is_better = problem.log_joint(warm, None) > problem.log_joint(self.state, None)
        self.state = Move(*(torch.where(is_better[..., None], each, 0.0) for each in warm))

    def _line_search(self, move: Move, variance: Tensor | None) -> Tensor:
        """Take the longest of the halved steps that does no harm, and give its ``[..., 1]`` size."""
        before = self.problem.log_joint(self.state, variance)
        least, size = before - _ROUNDING * (before.abs() + self.count), torch.ones_like(before)[..., None]
        for _ in range(_MOST_HALVINGS):
            is_worse = ~(self.problem.log_joint(self.state.plus(size, move), variance) >= least)[..., None]
            if not is_worse.any():
                break
            size = torch.where(is_worse, size / 2, size)
        self.state = self.state.plus(torch.where(is_worse, 0.0, size), move)
        return size

    def step(self, variance: Tensor | None) -> bool:
        """Take one step, and tell whether it was too small to need another."""
        problem = self.problem
        slope, curvature = problem.targets.slope_and_curvature(problem.mean + self.state.field, variance)
        gradient = slope - self.state.weights
        damping = gradient.abs() / self.reach
        system = problem.prior.given(problem.usable(curvature.maximum(damping)))
        bent = None if (curvature >= 0).all() else torch.where(curvature < 0, curvature, 0) + system.precision
        move = Move(*(each[0] for each in system.solve(gradient[None], LOOSE, bent)))
        size = self._line_search(move, variance)
        self.reach = self.reach * torch.where(size == 1, 2.0, size)
        return bool(((gradient * move.field).sum(-1).abs() < _MODE_TOLERANCE * self.count).all())

    def mode(self, variance: Tensor | None = None) -> bool:
        return any(self.step(variance) for _ in range(_MOST_STEPS))

    def gaussian(self, variance: Tensor | None, converged: bool) -> Gaussian:
        problem = self.problem
        curvature = problem.targets.slope_and_curvature(problem.mean + self.state.field, variance)[1]
        system = problem.prior.given(problem.usable(curvature))
        return Gaussian(problem, self.state, system, curvature, variance, converged)


def _variational(search: _Search, variance: Tensor | None, tolerance: float) -> Gaussian:
    """Alternate a step of the mean with a damped update of the variances."""
    problem, observed = search.problem, search.problem.targets.observed
    if variance is None or variance.shape != problem.mean.shape:
        variance = problem.prior.variance
        if not problem.targets.has_kink:
            variance = search.gaussian(None, search.mode()).variance()
    rate, last = torch.ones_like(variance), torch.zeros_like(variance)
    for _ in range(_MOST_STEPS):
        variance = variance.maximum(_ROUNDING * problem.prior.variance)
        is_still = search.step(variance)
        found = search.gaussian(variance, True)
        target = found.system.variance().maximum(_ROUNDING * problem.prior.variance)
        change = torch.where(observed, (target / variance).log(), 0.0)
        tolerance = tolerance if found.system.is_exact else max(tolerance, _ESTIMATED_VARIANCE_TOLERANCE)
        if is_still and (change.square().sum(-1) < tolerance**2 * search.count).all():
            return replace(found, smoothing=torch.where(observed, variance, target))
        # A cell whose variance swings to and fro takes shorter steps.
        rate = torch.where(change * last < -last.square() / 2, rate / 2, (1.2 * rate).clamp_max(1))
        variance, last = variance * (rate * change).exp(), change
    return replace(found, smoothing=target, converged=False)


def _suitable(problem: Problem, method: str) -> str:
    """Choose the method, or refuse one that cannot work.

    Where many values are censored, the mode clings to their limit while the mean lies far beyond it, so
    Laplace's method is no default for those.
    """
    targets = problem.targets
    if method == "laplace" and targets.has_kink:
        raise ValueError(
            "Laplace's method needs curvature, and a Laplace likelihood has none. Use method='variational'."
        )
    if method in ("laplace", "variational"):
        return method
    if targets.is_censored_normal and problem.prior.given(problem.usable(0 * problem.mean)).is_exact:
        return "ep"
    if method == "ep":
        raise ValueError(
            "Expectation propagation needs a Censored likelihood, and a covariance with an exact route. "
            "Use method='variational'."
        )
    return "variational" if targets.has_kink or targets.has_censoring else "laplace"


def approximate(
    problem: Problem, method: str = "auto", start: Start | None = None, tolerance: float = _VARIANCE_TOLERANCE
) -> Gaussian:
    """Fit the Gaussian. Nothing in it carries gradients until `Gaussian.log_evidence` is called.

    Args:
        tolerance: of the relative change in the variances, for the methods that iterate on those.

    Warns:
        ConvergenceWarning: if the search did not settle.
    """
    check_choice("method", method, METHODS)
    if is_recording() or is_transforming():
        raise RuntimeError(
            "A Laplace or variational fit iterates until it converges, so it cannot be traced, compiled or "
            "transformed by torch.func. Use plain gradients, and jit_compile=False in Pyro."
        )
    with torch.no_grad():
        method = _suitable(problem, method)
        search = _Search(problem, None if method == "ep" else start)
        if not problem.log_joint(search.state, None).isfinite().all():
            raise ValueError(
                "The targets have no finite log density at the prior mean. "
                "Check that they suit the likelihood."
            )
        if method == "ep":
            found = propagated(problem, start, _MOST_STEPS, tolerance)
        elif method == "variational":
            found = _variational(search, start and start.variance, tolerance)
        else:
            found = search.gaussian(None, search.mode())
    if not found.converged:
        warnings.warn(
            f"The {found.method} approximation did not converge in {_MOST_STEPS} steps, so the result is "
            "inexact. The likelihood may be far narrower than the prior, or have several modes.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return found
