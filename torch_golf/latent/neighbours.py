"""Vecchia's approximation to the field itself: each cell is regressed on its nearest earlier ones.

Then ``K^-1 = B' D^-1 B``, for a sparse triangular ``B`` with a unit diagonal. Regressing the noisy
pseudo-observations instead would lose far more, since a few labels or small counts say little of the field.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..fields.local import Covariance, Sets, in_sequence, regressions
from ..fields.routes.base import SymmetricMap
from ..runtime.random import normal
from .iterative import PROBES, IterativeSystem
from .prior import Move, Prior, System
from .sparse_factor import SparseFactor

NUGGET = 1e-6  # of the variance, so that two cells may lie at one place


def observed_first(points: Tensor, observed: Tensor, neighbours: int) -> list[Sets]:
    """Put the ``[sites, outputs]`` cells in order, so that the gaps do not change the law of the others."""
    stages = ((torch.zeros_like(observed), observed), (observed, ~observed))
    return [in_sequence(points, given, wanted, neighbours) for given, wanted in stages if wanted.any()]


def _cell_by_cell(stage: Sets) -> list[Sets]:
    """Split sets with several own cells into one for each output. Later outputs' slots become empty."""
    first, found = len(stage.outputs) - stage.own, []
    for own in range(first, len(stage.outputs)):
        slots = [*range(own), *range(own + 1, len(stage.outputs)), own]
        sites = stage.sites[:, slots]
        sites[:, own:-1] = -1
        found.append(Sets(sites, stage.outputs[slots], 1))
    return found


class NeighbourPrior(Prior):
    """The cells of ``[sites, outputs]`` values, flattened.

    Args:
        covariance: noise-free, but for a `NUGGET`.
        stages: from `observed_first`.
        variance: ``[N]``, of the exact prior.
    """

    def __init__(self, covariance: Covariance, stages: Sequence[Sets], variance: Tensor) -> None:
        parts = []
        for stage in stages:
            split = _cell_by_cell(stage)
            slots = [
                torch.where(each.sites >= 0, each.sites * stage.own + each.outputs, -1) for each in split
            ]
            fits = zip(*(regressions(covariance, each) for each in split), strict=True)
            parts.append([torch.stack(list(each), 1).flatten(0, 1) for each in (slots, *fits)])
        cells, weights, variances = (torch.cat(each) for each in zip(*parts, strict=True))
        if not (is_cell := cells[:, -1] >= 0).all():
            cells, weights, variances = cells[is_cell], weights[is_cell], variances[is_cell]
        self._cells, self._others, self._weights = cells[:, -1], cells[:, :-1].clamp_min(0), weights
        self.factor = SparseFactor(self._cells, self._others, weights)
        self.innovation_variance = torch.zeros_like(variances).index_copy(0, self._cells, variances)
        self.variance = variance.detach()

    def _fixed_product(self, rows: Tensor) -> Tensor:
        return self.factor.solve(self.innovation_variance.detach() * self.factor.solve_transposed(rows))

    def _precision_product(self, rows: Tensor) -> Tensor:
        """Multiply by ``K^-1``, with gradients."""
        columns = rows.T.contiguous()
        regressed = torch.einsum("nj,njk->nk", self._weights, columns[self._others])
        scaled = columns.index_add(0, self._cells, -regressed) / self.innovation_variance[:, None]
        shares = self._weights[..., None] * scaled[self._cells, None]
        return scaled.index_add(0, self._others.flatten(), shares.flatten(0, 1), alpha=-1).T

    def product(self, rows: Tensor) -> Tensor:
        product = self._fixed_product(rows)
        if not torch.is_grad_enabled():
            return product
        return product + SymmetricMap.apply(self._fixed_product, rows - self._precision_product(product))

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        spread = self.innovation_variance.detach().sqrt()
        return self.factor.solve(spread * normal((len(spread), count), spread, generator).T)

    def given(self, precision: Tensor) -> System:
        return _NeighbourSystem(self, precision)


class _NeighbourSystem(IterativeSystem):
    """``P = B' (D^-1 + W) B`` (Kündig and Sigrist, 2025, "VADU")."""

    name = "neighbours"
    prior: NeighbourPrior

    def __init__(self, prior: NeighbourPrior, precision: Tensor) -> None:
        super().__init__(prior, precision)
        self._own = prior.innovation_variance.detach()
        self._left = 1 / (1 / self._own + precision.detach())

    def precondition(self, rows: Tensor) -> Move:
        factor = self.prior.factor
        innovations = self._left * factor.solve_transposed(rows)
        return Move(factor.solve(innovations), factor.multiply_transposed(innovations / self._own))

    def _probes(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        innovations = self._left.sqrt() * normal((len(self._left), PROBES), self._left, generator).T
        probes = self.prior.factor.solve(innovations)
        assumed = self.prior.factor.multiply_transposed(self.precision * innovations)
        return probes, self.precision * probes - assumed

    def _preconditioner_logdet(self) -> Tensor:
        return (self._own / self._left).log().sum()
