"""What the approximations need of a prior, and of that prior once it has seen pseudo-observations.

Vectors over the ``N`` cells are the rows of ``[k, ..., N]`` arrays, where the dots are the prior's batch.
"""

from __future__ import annotations

import warnings
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import ConvergenceWarning
from ..runtime.random import normal

TIGHT, LOOSE = 1e-9, 1e-3  # relative tolerances of conjugate gradients
_MOST_ITERATIONS = 3000


class Move(NamedTuple):
    """A change in the field, and ``K^-1`` times it. Both are kept, so that ``K`` is never inverted."""

    field: Tensor
    weights: Tensor

    def plus(self, size: Tensor | float, other: Move) -> Move:
        return Move(self.field + size * other.field, self.weights + size * other.weights)


class Prior(ABC):
    """A zero-mean Gaussian field.

    Attributes:
        variance: ``[..., N]``, without gradients.
        route: by which its covariance is conditioned, where it is an operator.
    """

    variance: Tensor
    route = "auto"

    @abstractmethod
    def product(self, rows: Tensor) -> Tensor:
        """Multiply by ``K``, with gradients."""

    @abstractmethod
    def draws(self, count: int, generator: torch.Generator | None) -> Tensor: ...

    @abstractmethod
    def given(self, precision: Tensor) -> System:
        """Condition on pseudo-observations with these ``[..., N]`` precisions, which are zero in the gaps."""


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


class System(ABC):
    """The posterior precision ``K^-1 + W``.

    Attributes:
        name: of the algorithm.
        is_exact: `precondition` is the exact solve, and neither variances nor the determinant are estimates.
    """

    name: str
    is_exact = True

    def __init__(self, prior: Prior, precision: Tensor) -> None:
        self.prior, self.precision = prior, precision

    @abstractmethod
    def precondition(self, rows: Tensor) -> Move:
        """Solve with this precision, or with one that is close to it."""

    @abstractmethod
    def logdet(self) -> Tensor:
        """Compute ``log|I + K W|``, with gradients in both."""

    @abstractmethod
    def variance(self) -> Tensor:
        """Compute the ``[..., N]`` posterior variances."""

    def solve(self, rows: Tensor, tolerance: float = TIGHT, curvature: Tensor | None = None) -> Move:
        """Solve with ``K^-1 + W``, or with another ``curvature`` in place of ``W``, which may be negative."""
        if curvature is None and self.is_exact:
            return self.precondition(rows)
        curvature = self.precision if curvature is None else curvature
        return self.conjugate_gradients(rows, curvature, tolerance)[0]

    @torch.no_grad()
    def conjugate_gradients(
        self, rows: Tensor, curvature: Tensor, tolerance: float
    ) -> tuple[Move, list[tuple[Tensor, Tensor]]]:
        """Solve, and also give each iteration's step length and direction weight.

        A row stops early at a direction in which the matrix is not positive, and is still an ascent
        direction.
        """
        direction = self.precondition(rows)
        solution = Move(torch.zeros_like(direction.field), torch.zeros_like(direction.field))
        residual, energy = rows, _dot(rows, direction.field)
        steps: list[tuple[Tensor, Tensor]] = []
        goal, active = tolerance**2 * energy, energy > 0
        while active.any():
            if len(steps) == _MOST_ITERATIONS:
                warnings.warn(
                    f"Conjugate gradients did not converge in {len(steps)} iterations, so the result is "
                    "inexact. The observations are far more precise than the prior.",
                    ConvergenceWarning,
                    stacklevel=2,
                )
                break
            product = torch.addcmul(direction.weights, curvature, direction.field)
            bend = _dot(direction.field, product)
            length = torch.where(active, torch.where(bend > 0, energy / bend, 0.0 if steps else 1.0), 0.0)
            solution, residual = solution.plus(length, direction), residual - length * product
            smoothed = self.precondition(residual)
            previous, energy = energy, _dot(residual, smoothed.field)
            weight = torch.where(active, energy / previous, 0.0)
            direction, active = smoothed.plus(weight, direction), active & (bend > 0) & (energy > goal)
            steps.append((length, weight))
        return solution, steps

    def simulate(
        self, count: int, generator: torch.Generator | None, tolerance: float
    ) -> tuple[Tensor, Move]:
        """Draw fields from the prior, and estimate each from pseudo-observations of it.

        The errors of those estimates are draws from the posterior, less its mean (Matheron's rule).
        """
        fields = self.prior.draws(count, generator)
        errors = self.precision.sqrt() * normal(fields.shape, fields, generator)
        return fields, self.solve(self.precision * fields + errors, tolerance)

    def deviations(
        self, count: int, generator: torch.Generator | None, tolerance: float = LOOSE**2
    ) -> Tensor:
        """Draw from the posterior, less its mean."""
        fields, estimates = self.simulate(count, generator, tolerance)
        return fields - estimates.field
