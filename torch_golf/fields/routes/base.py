"""What every route offers, and the one Gaussian likelihood."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ...errors import ApproximationWarning
from ...runtime.random import as_generator
from ...runtime.tracking import is_readable
from ..latents import Latents

PROBES = 16  # behind an estimated log determinant


def through_rows(function: Callable[[Tensor], Tensor], columns: Tensor) -> Tensor:
    """Apply a map of ``[R, N]`` rows to ``[..., N, k]`` columns."""
    rows = columns.mT
    return function(rows.reshape(-1, rows.shape[-1])).reshape(*rows.shape[:-1], -1).mT


def spread(columns: Tensor, index: Tensor, size: int) -> Tensor:
    """Place ``[..., len(index), k]`` at those rows of a zero ``[..., size, k]``."""
    return columns.new_zeros(*columns.shape[:-2], size, columns.shape[-1]).index_add(-2, index, columns)


def unless_nan(result: Tensor) -> Tensor:
    if is_readable(result) and bool(result.detach().sum().isnan()):
        raise NotPSDError(
            "The result is NaN: the covariance is singular (add noise), or the data holds NaN "
            "(use torch_golf.ExactMarginalLogLikelihood for targets with gaps)."
        )
    return result


def probe_generator(device: torch.device) -> torch.Generator:
    """Fixed probes make an estimate the same on every call."""
    return as_generator(0, device)


def gaussian_log_density(quad: Tensor, logdet: Tensor, count: Tensor | int) -> Tensor:
    """From ``y' K^-1 y``, ``log|K|`` and the length of ``y``."""
    count = count.to(quad.dtype) if isinstance(count, Tensor) else count
    return -0.5 * (quad + logdet + count * math.log(2 * math.pi))


class Route:
    """One algorithm for a covariance ``K``, noise included, restricted to its observed entries.

    Columns are ``[..., N, k]``. They keep their full length: values in the gaps are ignored, and come
    back as zero.

    Attributes:
        observed: ``[..., N]`` booleans, or None if there are no gaps.
        standard_error: of the last log determinant; zero if it was exact.
    """

    name: str
    standard_error = 0.0
    _probes: torch.Generator | None = None

    def __init__(self, observed: Tensor | None) -> None:
        self.observed = observed

    def _masked(self, columns: Tensor) -> Tensor:
        return columns if self.observed is None else torch.where(self.observed[..., None], columns, 0.0)

    def solve(self, columns: Tensor) -> Tensor:
        raise NotImplementedError

    def logdet(self) -> Tensor:
        raise NotImplementedError

    def quad_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """``[..., k]`` quadratic forms, and the ``[...]`` log determinant."""
        columns = self._masked(columns)
        return (columns * self.solve(columns)).sum(-2), self.logdet()

    def gram_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """``[..., k, k]``: ``columns' K^-1 columns``; and the log determinant."""
        columns = self._masked(columns)
        return columns.mT @ self.solve(columns), self.logdet()

    def log_likelihood(self, columns: Tensor) -> Tensor:
        """``[..., k]`` log densities of the observed entries."""
        quad, logdet = self.quad_logdet(columns)
        count = columns.shape[-2] if self.observed is None else self.observed.sum(-1, keepdim=True)
        return gaussian_log_density(quad, logdet[..., None], count)

    def variance_beyond(self, latents: Latents) -> Tensor | None:
        """Noise-free posterior variances at new inputs, if there is a fast way.

        ``latents`` are this covariance's, at its own inputs and then the new ones.
        """
        return None

    def variance_in_gaps(self) -> Tensor | None:
        """Give the ``[..., N]`` variances of the gaps given the rest, if there is a fast way.

        They include the gaps' own noise. Where the noise is diagonal, an observed entry gets the variance of
        a second observation of it.
        """
        return None

    def use_probes(self, generator: torch.Generator) -> None:
        """Estimate from these random numbers. The caller reports `standard_error`, so nothing warns."""
        self._probes = generator

    def _note_estimate(self, error: float) -> None:
        self.standard_error = error
        if self._probes is None:
            warnings.warn(
                "The log determinant and its gradient are stochastic estimates (standard error about "
                f"{error:.1g}): no exact route fits this problem. Solves are exact to rounding.",
                ApproximationWarning,
                stacklevel=3,
            )


class SymmetricMap(torch.autograd.Function):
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
    """For solvers outside autograd, on one matrix: gradients come from the covariance's product.

    Only first derivatives in reverse mode are right. `TwiceDifferentiableRoute` adds the others.
    """

    def _solve_rows(self, rows: Tensor) -> Tensor:
        raise NotImplementedError

    def _product(self, columns: Tensor) -> Tensor:
        """``K`` times the columns, with gradients."""
        raise NotImplementedError

    def _fixed(self, columns: Tensor) -> Tensor:
        with torch.no_grad():
            return through_rows(self._solve_rows, self._masked(columns))

    def solve(self, columns: Tensor) -> Tensor:
        solved = self._fixed(columns)
        if not torch.is_grad_enabled():
            return solved
        return solved + SymmetricMap.apply(self._fixed, self._masked(columns) - self._product(solved))

    def quad_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        columns, solved = self._masked(columns), self._fixed(columns)
        quad = (columns.detach() * solved).sum(-2)
        if torch.is_grad_enabled():
            quad = quad + only_gradient((solved * (2 * columns - self._product(solved))).sum(-2))
        return quad, self.logdet()
