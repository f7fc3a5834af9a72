"""The precision of the linear model of coregionalization."""

from __future__ import annotations

from typing import Any

import torch
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from torch import Tensor

from .base import StructuredOperator
from .lmc import LMCLinearOperator, sandwich
from .routes import condition
from .routes.base import Route


class _InverseRoute(Route):
    name = "mixing"

    def solve(self, columns: Tensor) -> Tensor:
        return self.covariance.inverse().matmul(columns)

    def logdet(self) -> Tensor:
        return -self.covariance.inverse().logdet()


class LMCPrecisionLinearOperator(StructuredOperator):
    """``sum_l K_l^-1 (x) b_l b_l'``, where ``b_l`` is a row of the inverse mixing matrix.

    It is the inverse of ``LMCLinearOperator(mixing, latents)``, at a cost linear in the outputs.

    Args:
        mixing: ``[..., p, p]``, invertible.
        latents: ``[..., p, n, n]`` covariances (not precisions).
    """

    def __init__(self, mixing: Tensor, latents: LinearOperator | Tensor) -> None:
        if mixing.shape[-1] != mixing.shape[-2]:
            raise ValueError(f"Only a square mixing matrix gives a precision; got {list(mixing.shape)}.")
        super().__init__((mixing, 2), (to_linear_operator(latents).evaluate_kernel(), 3))

    def inverse(self) -> LMCLinearOperator:
        return LMCLinearOperator(*self._args)

    def _size(self) -> torch.Size:
        return self.inverse().shape

    def _product(self, columns: Tensor) -> Tensor:
        mixing, latents = self._args
        return sandwich(torch.linalg.inv(mixing).mT, condition(latents).solve, columns)

    def _route(self) -> Any:
        return _InverseRoute(self, None)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self._product(self.inverse().sample(count, generator).movedim(0, -1)).movedim(-1, 0)
