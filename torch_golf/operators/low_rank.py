"""A structured covariance plus a low-rank one."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..fields.routes import Route
from ..fields.routes.wrapping import WoodburyRoute
from ..runtime.random import normal
from .core import NoisyOperator, condition


class PlusLowRankLinearOperator(NoisyOperator):
    """``base + root root'``, with a ``[..., N, r]`` root. Solves use the Woodbury identity."""

    def __init__(self, base: NoisyOperator, root: Tensor) -> None:
        super().__init__((base, 2), (root, 2))
        self.base, self.low_rank = self._args

    def _size(self) -> torch.Size:
        return self.base.shape

    def route_through(self, observed: Tensor | None, route: str) -> Route | None:
        return WoodburyRoute(condition(self.base, observed, route), self.low_rank.double(), self.dtype)

    def route_with_blocks(self, blocks: Tensor, observed: Tensor | None) -> Route | None:
        inner = self.base.route_with_blocks(blocks, observed)
        return inner and WoodburyRoute(inner, self.low_rank.double(), self.dtype)

    def variance_in_gaps(self, route: Route) -> Tensor | None:
        if not isinstance(route, WoodburyRoute) or (rest := self.base.variance_in_gaps(route.inner)) is None:
            return None
        solved, factor = route.solved_root
        left = route.root - self.base.matmul(solved)
        return rest + torch.linalg.solve_triangular(factor, left.mT, upper=False).square().sum(-2).to(rest)

    def _product(self, columns: Tensor) -> Tensor:
        added = self.low_rank @ (self.low_rank.mT @ columns.to(self.low_rank.dtype))
        return self.base.matmul(columns) + added.to(columns.dtype)

    def _diagonal(self) -> Tensor:
        return self.base.diagonal() + self.low_rank.square().sum(-1).to(self.dtype)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        added = (self.low_rank[(*batch_indices, row_index)] * self.low_rank[(*batch_indices, col_index)]).sum(
            -1
        )
        return self.base._get_indices(row_index, col_index, *batch_indices) + added.to(self.dtype)

    def _with_noise(self, noise: Tensor) -> Any:
        return type(self)(self.base._with_noise(noise), self.low_rank)

    def _scaled(self, constant: Tensor) -> Any:
        return type(self)(self.base._scaled(constant), self.low_rank * constant.sqrt()[..., None, None])

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        weights = normal((*self._batch, self.low_rank.shape[-1], count), self.low_rank, generator)
        return self.base.sample(count, generator) + (self.low_rank @ weights).movedim(-1, 0).to(self.dtype)
