"""Predictions from each new point's neighbours."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..fields.gaps import batches
from ..fields.local import regressions
from ..fields.routes.base import probe_generator, spread
from ..latent.gaussian import Gaussian
from ..latent.iterative import VARIANCE_DRAWS
from ..latent.neighbours import NUGGET
from ..latent.prior import LOOSE
from ..operators import NeighbourLinearOperator


class LocallyConditioned:
    """Each prediction is a weighted sum of nearby targets. The covariance is exactly that of their errors."""

    def __init__(self, prior: NeighbourLinearOperator, noise: Tensor, observed: Tensor) -> None:
        """``noise`` and ``observed`` are of the training entries, which come first in the ``prior``."""
        self.split = len(observed)
        self.prior = prior._with_noise(pad(noise, (0, prior.shape[-1] - self.split)))
        field, targets = self.prior.as_field(), torch.arange(self.split, prior.shape[-1], device=prior.device)
        sets = field.around(observed.nonzero()[:, 0], targets)
        self._sites = sets.sites.clamp_min(0)
        self._weights, self.variance = regressions(field.covariance, sets)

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


class LatentLocallyConditioned(LocallyConditioned):
    """Each prediction is a weighted sum of the field at nearby targets, whose own uncertainty is added."""

    def __init__(self, prior: NeighbourLinearOperator, fit: Gaussian) -> None:
        self._fit, observed = fit, fit.problem.targets.observed
        super().__init__(prior, NUGGET * prior.diagonal()[: len(observed)], observed)
        generator = probe_generator(prior.device)
        for span in batches(VARIANCE_DRAWS, 4 * prior.shape[-1]):
            deviations = self._weighted(fit.system.deviations(len(span), generator, LOOSE).T)
            self.variance = self.variance + deviations.square().sum(1) / VARIANCE_DRAWS

    def _weighted(self, columns: Tensor) -> Tensor:
        """Carry ``[training, k]`` values of the field to the new points."""
        pairs = zip(self._sites[:, :-1].T, self._weights.T, strict=True)
        first, *rest = (weight[:, None] * columns[slot].to(weight) for slot, weight in pairs)
        return sum(rest, first)

    def mean(self, residual: Tensor) -> Tensor:
        return self._weighted(self._fit.state.field[:, None])[:, 0]

    def product(self, columns: Tensor) -> Tensor:
        flat = columns.movedim(-2, 0).flatten(1)
        shares = (self._weights[..., None] * flat[:, None]).flatten(0, 1)
        pulled = spread(shares, self._sites[:, :-1].flatten(), self.split)
        added = self._weighted(self._fit.system.solve(pulled.T.double()).field.T)
        return super().product(columns) + added.view_as(columns.movedim(-2, 0)).movedim(0, -2)

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        return (
            super().draws(count, generator)
            + self._weighted(self._fit.system.deviations(count, generator).T).T
        )
