"""Predictions from each new point's neighbours."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..fields.routes.neighbours import NeighbourRoute
from ..operators import NeighbourLinearOperator


class LocallyConditioned:
    """Each prediction is a weighted sum of nearby targets. The covariance is exactly that of their errors."""

    def __init__(self, prior: NeighbourLinearOperator, route: NeighbourRoute) -> None:
        self.split = len(route.seen)
        self.prior = prior._with_noise(pad(route.field.noise, (0, prior.shape[-1] - self.split)))
        field, targets = self.prior.as_field(), torch.arange(self.split, prior.shape[-1], device=prior.device)
        sets = field.around(route.seen.nonzero()[:, 0], targets)
        self._sites, (self._weights, self.variance) = sets.sites.clamp_min(0), field.regressions(sets)

    def mean(self, residual: Tensor) -> Tensor:
        return (self._weights * residual[self._sites[:, :-1], 0]).sum(1)

    @cached_property
    def _errors(self) -> tuple[NeighbourLinearOperator, Tensor, Tensor]:
        """The prior at the sites in use, and each error's ``[m, size]`` sites among those, and weights."""
        used, sites = self._sites.unique(return_inverse=True)
        return self.prior.among(used), sites, pad(-self._weights, (0, 1), value=1.0)

    def product(self, columns: Tensor) -> Tensor:
        prior, sites, weights = self._errors
        spread = columns.new_zeros(*columns.shape[:-2], prior.shape[-1], columns.shape[-1])
        for slot, weight in zip(sites.T, weights.T, strict=True):
            spread = spread.index_add(-2, slot, weight[:, None] * columns)
        return self._of(prior.matmul(spread))

    def _of(self, columns: Tensor) -> Tensor:
        _, sites, weights = self._errors
        first, *rest = (
            weight[:, None] * columns[..., slot, :] for slot, weight in zip(sites.T, weights.T, strict=True)
        )
        return sum(rest, first)

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self._of(self._errors[0].sample(count, generator).T).T
