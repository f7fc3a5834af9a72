"""One column of a global factor, given all the others (Eqs. 16 to 21).

The data sees only the sum of that column's term, the local fields and the noise. Each of the last two has a
projection on the other axes' columns, which is independent of the rest of it. So the column and those
projections are drawn together, given their sum: a regression with as many points as the axis has.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ....runtime.random import normal
from .axes import JITTER, PointAxis

_UNSEEN = 1e-100  # a precision below this is a gap


class DenseColumn:
    """A column on a short axis, by one Cholesky factor.

    Args:
        precision: ``[size]``, of the projected noise; zero where nothing is observed.
        weighted: ``precision`` times the sum.
        shares: the covariance of each local field's projection.
    """

    def __init__(self, precision: Tensor, weighted: Tensor, shares: Sequence[Tensor]) -> None:
        self.weight, self.shares = precision.sqrt(), shares
        self.white = torch.where(precision > _UNSEEN, weighted / self.weight, 0.0)[:, None]
        self._outer, self._rest = self.weight[:, None] * self.weight, torch.eye(len(precision)).to(precision)
        for share in shares:
            self._rest.addcmul_(self._outer, share)

    def density(self, prior: Tensor) -> Tensor:
        """Give the log density of the sum if the column has this covariance (Eqs. 19 to 21).

        `draw` uses the last covariance that was given.
        """
        self.prior, (self._root, failed) = (
            prior,
            torch.linalg.cholesky_ex(torch.addcmul(self._rest, self._outer, prior)),
        )
        white = torch.linalg.solve_triangular(self._root, self.white, upper=False)
        value = -0.5 * white.square().sum() - self._root.diagonal().log().sum()
        return torch.where(failed > 0, -torch.inf, value)

    def draw(self, shared: Sequence[Tensor], generator: torch.Generator | None) -> list[Tensor]:
        """Draw the column, then the projections, by Matheron's rule from their ``shared`` prior draws."""
        white, errors = normal((2, len(self.white), 1), self.white, generator)
        priors = [torch.linalg.cholesky(self.prior) @ white, *shared]
        surprise = self.white - self.weight[:, None] * sum(priors) - errors
        solved = self.weight[:, None] * torch.cholesky_solve(surprise, self._root)
        return [
            (draw + each @ solved)[:, 0]
            for draw, each in zip(priors, [self.prior, *self.shares], strict=True)
        ]


class MarkovColumn:
    """A column on a long axis, by the Kalman filter. It is drawn together with the noise alone."""

    def __init__(self, axis: PointAxis, precision: Tensor, weighted: Tensor) -> None:
        self.axis, seen = axis, precision > _UNSEEN
        self.values = torch.where(seen, weighted / precision, 0.0)[:, None]
        self.noise = torch.where(seen, 1 / precision, math.inf)[:, None]

    def density(self, log_lengthscale: Tensor, variance: Tensor) -> Tensor:
        self.process, self.jitter = self.axis.process(log_lengthscale, variance), JITTER * variance
        return -0.5 * torch.add(*self.process.quad_logdet(self.values, self.noise + self.jitter))[0]

    def draw(self, shared: Sequence[Tensor], generator: torch.Generator | None) -> list[Tensor]:
        prior = self.process.factor(self.jitter).sample(1, generator)[0]
        errors = self.noise.nan_to_num(posinf=0.0).sqrt() * normal(prior.shape, prior, generator)
        solved = self.process.factor(self.noise + self.jitter).solve(self.values - prior - errors)
        return [(prior + self.process.matmul(solved) + self.jitter * solved)[:, 0]]
