"""A field with targets that are not Gaussian, and a Gaussian that stands in for its posterior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..fields.routes.base import only_gradient
from .prior import LOOSE, Move, Prior, System
from .targets import Targets

# The routes need a positive noise, so each precision is at least this share of the prior's. A cell at which
# the log likelihood bends upwards, as a heavy tail's does at an outlier, thus moves the mean but not the
# variance.
LEAST_PRECISION = 1e-7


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
        smoothing: the posterior variances, if the method has needed them; None for Laplace's method.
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

    def _cell_terms(self) -> Tensor:
        """Sum the terms of the log evidence that each belong to one cell."""
        total = self.problem.targets.log_density(self.mean, self.smoothing)
        return (
            total if self.smoothing is None else total + (self.system.precision * self.smoothing).sum(-1) / 2
        )

    def log_evidence(self) -> Tensor:
        """Approximate the ``[...]`` log density of the targets, with its first derivatives."""
        problem, weights, precision = self.problem, self.state.weights, self.system.precision
        total = self._cell_terms() - (self.state.field * weights).sum(-1) / 2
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
