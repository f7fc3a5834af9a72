"""A covariance that is known by its inverse."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..fields.routes import Route
from .core import StructuredOperator


class InverseRoute(Route):
    """Where the inverse is at hand, a solve is a product."""

    def __init__(self, name: str, product: Callable[[Tensor], Tensor], logdet: Callable[[], Tensor]) -> None:
        super().__init__(None)
        self.name, self._product, self._logdet = name, product, logdet

    def solve(self, columns: Tensor) -> Tensor:
        return self._product(columns)

    def logdet(self) -> Tensor:
        return self._logdet()


class InvertedLinearOperator(StructuredOperator):
    """The inverse of a dense ``[..., n, n]`` precision, given that inverse's ``[...]`` log determinant.

    A sampler keeps one for as long as the kernel stays, and so factors nothing twice.
    """

    def __init__(self, precision: Tensor, logdet: Tensor) -> None:
        super().__init__((precision, 2), (logdet, 0))
        self.precision, self._logdet = self._args

    def _size(self) -> torch.Size:
        return self.precision.shape

    def _product(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve(self.precision, columns)

    def _route(self) -> Route:
        return InverseRoute("dense", self.precision.matmul, self._logdet.clone)
