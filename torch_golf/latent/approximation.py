"""A Gaussian approximation to the field's posterior, and to the evidence.

Laplace's method puts it at the mode, with the curvature there (Rasmussen and Williams, 2006, Algorithm 3.1).
The variational method finds the Gaussian that maximises the evidence lower bound (Opper and Archambeau,
2009), by natural-gradient steps (Khan and Lin, 2017). Those are Newton's steps on a likelihood that is
smoothed by the posterior's own variance, so both methods share one search.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..errors import ConvergenceWarning, check_choice
from ..fields.routes.base import only_gradient
from ..runtime.tracking import is_recording, is_transforming
from .prior import LOOSE, Move, Prior, System
from .targets import Targets

METHODS = ("auto", "laplace", "variational")

# The routes need a positive noise, so each precision is at least this share of the prior's. A cell at which
# the log likelihood bends upwards, as a heavy tail's does at an outlier, thus moves the mean but not the
# variance.
LEAST_PRECISION = 1e-7

_MOST_STEPS = 200
_MOST_HALVINGS = 40
_MODE_TOLERANCE = 1e-11  # of the mean squared step, in posterior standard deviations
_VARIANCE_TOLERANCE = 1e-7  # of the root mean square change in the log variances
_ESTIMATED_VARIANCE_TOLERANCE = 1e-3
_ROUNDING = 1e-11  # relative, of a sum of log densities


class Start(NamedTuple):
    """An earlier approximation's ``[..., N]`` arrays, from which a search with other parameters can start."""

    mean: Tensor
    weights: Tensor
    precision: Tensor
    variance: Tensor | None


class _MovingMode(torch.autograd.Function):
    """Zero in value, with the derivative of the mode, by the implicit function theorem.

    The mode solves ``field = shift`` with ``shift = prior mean + K slope``.
    """

    @staticmethod
    def forward(ctx: Any, solve: Callable[[Tensor], Move], shift: Tensor, slope: Tensor) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(shift)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor, Tensor]:
        response = ctx.solve(gradient[None])
        return None, response.weights[0], response.field[0]


@dataclass(frozen=True)
class Problem:
    """``targets`` of a field with a ``[..., N]`` prior ``mean`` and a zero-mean ``prior``, in float64."""

    prior: Prior
    mean: Tensor
    targets: Targets

    def usable(self, curvature: Tensor) -> Tensor:
        """Turn curvatures into precisions that the routes can take."""
        least = LEAST_PRECISION / self.prior.variance.clamp_min(1e-200)
        return torch.where(self.targets.observed, curvature.maximum(least), 0.0)

    def log_joint(self, state: Move, variance: Tensor | None) -> Tensor:
        """Add the prior's log density to the targets', less a constant. ``state`` is less the prior mean."""
        penalty = (state.field * state.weights).sum(-1) / 2
        return self.targets.log_density(self.mean + state.field, variance) - penalty


@dataclass(frozen=True)
class Gaussian:
    """The approximate posterior: the prior, given pseudo-observations.

    Attributes:
        state: its mean less the prior's, and the weights.
        system: holds the pseudo-observations' precisions.
        curvature: of the log likelihood, which may be negative.
        smoothing: the variances that smooth the likelihood; None for Laplace's method.
    """

    problem: Problem
    state: Move
    system: System
    curvature: Tensor
    smoothing: Tensor | None
    converged: bool

    @property
    def mean(self) -> Tensor:
        return self.problem.mean.detach() + self.state.field

    @property
    def method(self) -> str:
        return "laplace" if self.smoothing is None else "variational"

    def variance(self) -> Tensor:
        return self.system.variance() if self.smoothing is None else self.smoothing

    def as_start(self) -> Start:
        return Start(self.mean, self.state.weights, self.system.precision, self.smoothing)

    def pseudo_observations(self) -> tuple[Tensor, Tensor]:
        """Give their values, and their noise variances. In the gaps, both mean nothing."""
        noise = 1 / torch.where(self.system.precision > 0, self.system.precision, 1.0)
        return self.mean + noise * self.state.weights, noise

    def _moving_precision(self, shift: Tensor) -> Tensor:
        """Give Laplace's precisions, with their derivatives through the mode."""
        problem, is_concave = self.problem, bool((self.curvature >= 0).all())

        def solve(rows: Tensor) -> Move:
            tolerance = LOOSE**3 if self.system.is_exact else LOOSE
            return self.system.solve(rows, tolerance, None if is_concave else self.curvature)

        slope = problem.targets.slope_and_curvature(self.mean)[0]
        mode = self.mean + _MovingMode.apply(solve, shift, slope)
        return problem.usable(problem.targets.slope_and_curvature(mode)[1])

    def log_evidence(self) -> Tensor:
        """Approximate the ``[...]`` log density of the targets, with its first derivatives."""
        problem, weights, precision = self.problem, self.state.weights, self.system.precision
        total = (
            problem.targets.log_density(self.mean, self.smoothing) - (self.state.field * weights).sum(-1) / 2
        )
        if self.smoothing is not None:
            total = total + (precision * self.smoothing).sum(-1) / 2
        if not torch.is_grad_enabled():
            return total - self.system.logdet() / 2
        pull = problem.prior.product(weights[None])[0]
        total = total + only_gradient((weights * (problem.mean + pull / 2)).sum(-1))
        if self.smoothing is None:
            precision = self._moving_precision(problem.mean + pull)
        return _FirstOrderOnly.apply(total - problem.prior.given(precision).logdet() / 2)


class _FirstOrderOnly(torch.autograd.Function):
    """Passes a value on, and refuses its second derivatives, which would leave out how the fit moves."""

    @staticmethod
    def forward(ctx: Any, value: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "An approximate evidence has first derivatives only. Do not pass create_graph."
            )
        return gradient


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


def _variational(search: _Search, variance: Tensor | None) -> Gaussian:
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
        tolerance = _VARIANCE_TOLERANCE if found.system.is_exact else _ESTIMATED_VARIANCE_TOLERANCE
        if is_still and (change.square().sum(-1) < tolerance**2 * search.count).all():
            return replace(found, smoothing=torch.where(observed, variance, target))
        # A cell whose variance swings to and fro takes shorter steps.
        rate = torch.where(change * last < -last.square() / 2, rate / 2, (1.2 * rate).clamp_max(1))
        variance, last = variance * (rate * change).exp(), change
    return replace(found, smoothing=target, converged=False)


def approximate(problem: Problem, method: str = "auto", start: Start | None = None) -> Gaussian:
    """Fit the Gaussian. Nothing in it carries gradients until `Gaussian.log_evidence` is called.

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
        has_kink = problem.targets.has_kink
        if has_kink and method == "laplace":
            raise ValueError(
                "Laplace's method needs curvature, and a Laplace likelihood has none. "
                "Use method='variational'."
            )
        search = _Search(problem, start)
        if not problem.log_joint(search.state, None).isfinite().all():
            raise ValueError(
                "The targets have no finite log density at the prior mean. "
                "Check that they suit the likelihood."
            )
        if has_kink or method == "variational":
            found = _variational(search, start and start.variance)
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
