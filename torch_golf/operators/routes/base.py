"""A route is one algorithm for solving with a covariance restricted to its observed entries."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ...errors import ApproximationWarning
from ...linalg.pcg import lanczos_logdet, pcg
from ...linalg.random import as_generator, normal
from ..base import through_rows

PROBES = 16


class Route:
    """Vectors keep their full length ``N``; values in the gaps are ignored and come back as zero.

    Args:
        covariance: ``[..., N, N]``, noise included.
        observed: ``[..., N]`` booleans, or None if there are no gaps.
    """

    name: str

    def __init__(self, covariance: LinearOperator, observed: Tensor | None) -> None:
        self.covariance, self.observed = covariance, observed

    def _masked(self, columns: Tensor) -> Tensor:
        return columns if self.observed is None else torch.where(self.observed[..., None], columns, 0.0)

    def solve(self, columns: Tensor) -> Tensor:
        raise NotImplementedError

    def logdet(self) -> Tensor:
        raise NotImplementedError

    def quad_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        columns = self._masked(columns)
        return (columns * self.solve(columns)).sum(-2), self.logdet()

    def variance_beyond(self, prior: LinearOperator) -> Tensor | None:
        """Posterior variances of the extra rows of a larger noise-free covariance, if there is a fast way."""
        return None


class EachOf(Route):
    """A batch of routes that handle one matrix each."""

    def __init__(self, covariance: LinearOperator, observed: Tensor | None, routes: list[Route]) -> None:
        super().__init__(covariance, observed)
        self.routes, self.name = routes, ", ".join(sorted({route.name for route in routes}))

    def _stack(self, parts: Any) -> Tensor:
        return torch.stack(list(parts)).unflatten(0, self.covariance.batch_shape)

    def _pairs(self, columns: Tensor) -> Any:
        each = columns.expand(*self.covariance.batch_shape, *columns.shape[-2:]).flatten(0, -3)
        return zip(self.routes, each, strict=True)

    def solve(self, columns: Tensor) -> Tensor:
        return self._stack(route.solve(part) for route, part in self._pairs(columns))

    def logdet(self) -> Tensor:
        return self._stack(route.logdet() for route in self.routes)

    def variance_beyond(self, prior: LinearOperator) -> Tensor | None:
        parts = [route.variance_beyond(one) for route, one in zip(self.routes, prior._each(), strict=True)]
        return None if any(part is None for part in parts) else self._stack(parts)


class _SymmetricMap(torch.autograd.Function):
    """Zero in value, with the derivative of a symmetric linear map."""

    @staticmethod
    def forward(ctx: Any, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        ctx.function = function
        return torch.zeros_like(values)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, ctx.function(grad)


def only_gradient(value: Tensor) -> Tensor:
    return value - value.detach()


class ImplicitRoute(Route):
    """For solvers outside autograd, on one matrix: gradients come from the covariance's product."""

    def _solve_rows(self, rows: Tensor) -> Tensor:
        raise NotImplementedError

    def _fixed(self, columns: Tensor) -> Tensor:
        with torch.no_grad():
            return through_rows(self._solve_rows, self._masked(columns))

    def _tracked(self, columns: Tensor) -> bool:
        return torch.is_grad_enabled() and (columns.requires_grad or self.covariance.requires_grad)

    def solve(self, columns: Tensor) -> Tensor:
        solved = self._fixed(columns)
        if not self._tracked(columns):
            return solved
        return solved + _SymmetricMap.apply(
            self._fixed, self._masked(columns) - self.covariance.matmul(solved)
        )

    def quad_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        columns, solved = self._masked(columns), self._fixed(columns)
        quad = (columns.detach() * solved).sum(-2)
        if self._tracked(columns):
            quad = quad + only_gradient((solved * (2 * columns - self.covariance.matmul(solved))).sum(-2))
        return quad, self.logdet()


def probe_generator(device: torch.device) -> torch.Generator:
    """Fixed probes make an estimate the same on every call."""
    return as_generator(0, device)


def warn_estimated(error: float) -> None:
    warnings.warn(
        f"The log determinant and its gradient are stochastic estimates (standard error about {error:.1g}): "
        "no exact route fits this problem. Solves are exact to rounding.",
        ApproximationWarning,
        stacklevel=3,
    )


class IterativeRoute(ImplicitRoute):
    """Conjugate gradients with the operator's ``preconditioner(observed)``, or else its diagonal.

    The log determinant is a Lanczos estimate, unless another route is given for it.
    """

    name = "pcg"

    def __init__(
        self, covariance: LinearOperator, observed: Tensor | None, exact_logdet: Route | None = None
    ) -> None:
        super().__init__(covariance, observed)
        self._exact_logdet = exact_logdet
        self._operator = covariance.detach()
        self._diagonal = self._operator.diagonal()
        self.iterations = 0

    @cached_property
    def _precondition(self) -> Callable[[Tensor], Tensor]:
        own = getattr(self._operator, "preconditioner", lambda observed: None)(self.observed)
        return own or (lambda rows: rows / self._diagonal)

    def _apply(self, rows: Tensor) -> Tensor:
        return self._masked(self._operator.matmul(rows.T)).T

    def _solve_rows(self, rows: Tensor) -> Tensor:
        solution = pcg(self._apply, rows, self._precondition, rtol=1e-11)
        self.iterations += solution.iterations
        return solution.x

    def logdet(self) -> Tensor:
        if self._exact_logdet is not None:
            return self._exact_logdet.logdet()
        scale = self._diagonal.rsqrt()
        probes = self._masked(normal((len(scale), PROBES), scale, probe_generator(scale.device)).sign())
        value, error = lanczos_logdet(lambda rows: scale * self._apply(scale * rows), probes.T)
        warn_estimated(float(error))
        value = value + self._masked(self._diagonal.log()[:, None]).sum()
        if not self._tracked(probes):
            return value
        return value + only_gradient((self._fixed(probes) * self.covariance.matmul(probes)).sum() / PROBES)
