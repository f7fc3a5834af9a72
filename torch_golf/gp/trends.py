"""Posteriors whose prior has a low-rank part, such as a linear kernel's.

That part's prior variance may be many millions of times the posterior's, as it is for a trend in years. The
usual difference of covariances then loses every digit, so the part's weights are conditioned on apart
(Rasmussen and Williams, 2006, eq. 2.41).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from linear_operator.operators import LinearOperator, LowRankRootLinearOperator
from torch import Tensor

from ..fields.routes.base import Route
from ..fields.routes.wrapping import WoodburyRoute, inner_root
from ..operators.core.stock import product
from ..operators.low_rank import PlusLowRankLinearOperator
from ..runtime.random import normal
from .conditioned import Conditioned


@dataclass(frozen=True)
class WithTrend(Conditioned):
    """The prior is ``K + features features'``.

    Attributes:
        rest: ``K`` alone, conditioned; None if it is zero.
        features: ``[..., test, r]``, in float64.
        solved: the training rows' features, solved with ``K`` plus the noise.
        factor: the Cholesky factor of the weights' posterior precision.
    """

    rest: Conditioned | None
    features: Tensor
    solved: Tensor
    factor: Tensor

    @cached_property
    def _root(self) -> Tensor:
        """``[..., test, r]``, of what the weights' uncertainty adds."""
        left = self.features - (0.0 if self.rest is None else product(self.rest.cross.mT, self.solved))
        return torch.linalg.solve_triangular(self.factor, left.mT, upper=False).mT.to(self.prior.dtype)

    def mean(self, residual: Tensor, weights: Tensor) -> Tensor:
        trend = self.features @ torch.cholesky_solve(self.solved.mT @ residual.double(), self.factor)
        return trend[..., 0].to(residual.dtype) + (
            0.0 if self.rest is None else self.rest.mean(residual, weights)
        )

    def product(self, columns: Tensor) -> Tensor:
        return self._root @ (self._root.mT @ columns) + (
            0.0 if self.rest is None else self.rest.product(columns)
        )

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        white = normal((*self._root.shape[:-2], self._root.shape[-1], count), self._root, generator)
        return (self._root @ white).movedim(-1, 0) + (
            0.0 if self.rest is None else self.rest.draws(count, generator)
        )

    @cached_property
    def variance(self) -> Tensor:
        return self._root.square().sum(-1) + (0.0 if self.rest is None else self.rest.variance)

    def blocks(self, sets: int) -> Tensor:
        roots = self._root.unflatten(-2, (sets, -1))
        return roots @ roots.mT + (0.0 if self.rest is None else self.rest.blocks(sets))


def conditioned(prior: LinearOperator, route: Route, noise: LinearOperator, own_root: bool) -> Conditioned:
    """With ``own_root``, a prior that is only a root holds features, and not inducing points."""
    split = noise.shape[-1]
    if isinstance(prior, PlusLowRankLinearOperator) and isinstance(route, WoodburyRoute):
        rest = Conditioned(prior.base, route.inner, noise)
        return WithTrend(
            prior, route, noise, rest, prior.low_rank[..., split:, :].double(), *route.solved_root
        )
    if own_root and isinstance(prior, LowRankRootLinearOperator) and route.name == "woodbury":
        known, features = prior.root.to_dense().double().tensor_split([split], -2)
        precision = (1.0 if route.observed is None else route.observed) / noise.diagonal().double()
        solved = precision[..., None] * known
        return WithTrend(prior, route, noise, None, features, solved, inner_root(known.mT @ solved))
    return Conditioned(prior, route, noise)
