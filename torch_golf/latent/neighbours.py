"""Vecchia's approximation to the field itself: each cell is regressed on its nearest earlier ones.

Then ``K^-1 = B' D^-1 B``, for a sparse triangular ``B`` with a unit diagonal. Regressing the noisy
pseudo-observations instead would lose far more, since a few labels or small counts say little of the field.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..fields.local import Covariance, Sets, in_sequence, regressions
from ..fields.routes.base import SymmetricMap
from ..runtime.compiling import loop
from ..runtime.random import normal
from ..runtime.tracking import as_array
from .iterative import PROBES, IterativeSystem
from .prior import Move, Prior, System

NUGGET = 1e-6  # of the variance, so that two cells may lie at one place


@loop
def _forwards(cells: Any, others: Any, weights: Any, source: Any, target: Any, sign: float) -> None:
    """In order, add ``sign`` times each cell's regression on ``source`` to ``target``."""
    total = np.empty(source.shape[1])
    for i in range(len(cells)):
        total[:] = 0.0
        for j in range(others.shape[1]):
            weight, other = weights[i, j], source[others[i, j]]
            for k in range(len(total)):
                total[k] += weight * other[k]
        for k in range(len(total)):
            target[cells[i], k] += sign * total[k]


@loop
def _backwards(cells: Any, others: Any, weights: Any, source: Any, target: Any, sign: float) -> None:
    """The transpose of `_forwards`."""
    own = np.empty(source.shape[1])
    for i in range(len(cells) - 1, -1, -1):
        for k in range(len(own)):
            own[k] = sign * source[cells[i], k]
        for j in range(others.shape[1]):
            weight, other = weights[i, j], target[others[i, j]]
            for k in range(len(own)):
                other[k] += weight * own[k]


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
        self._on_host = [
            np.ascontiguousarray(as_array(each)) for each in (self._cells, self._others, weights)
        ]
        self.innovation_variance = torch.zeros_like(variances).index_copy(0, self._cells, variances)
        self.variance = variance.detach()

    def triangular(self, rows: Tensor, *, inverse: bool = False, transpose: bool = False) -> Tensor:
        """Multiply by ``B``, its inverse or their transposes. It runs on the CPU, and carries no gradient."""
        source = np.ascontiguousarray(as_array(rows).T)
        target, sweep = source.copy(), _backwards if transpose else _forwards
        sweep(*self._on_host, target if inverse else source, target, 1.0 if inverse else -1.0)
        return torch.from_numpy(target).to(rows.device).T

    def _fixed_product(self, rows: Tensor) -> Tensor:
        scaled = self.innovation_variance.detach() * self.triangular(rows, inverse=True, transpose=True)
        return self.triangular(scaled, inverse=True)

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
        return self.triangular(spread * normal((len(spread), count), spread, generator).T, inverse=True)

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
        innovations = self._left * self.prior.triangular(rows, inverse=True, transpose=True)
        return Move(
            self.prior.triangular(innovations, inverse=True),
            self.prior.triangular(innovations / self._own, transpose=True),
        )

    def _probes(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        innovations = self._left.sqrt() * normal((len(self._left), PROBES), self._left, generator).T
        probes = self.prior.triangular(innovations, inverse=True)
        assumed = self.prior.triangular(self.precision * innovations, transpose=True)
        return probes, self.precision * probes - assumed

    def _preconditioner_logdet(self) -> Tensor:
        return (self._own / self._left).log().sum()
