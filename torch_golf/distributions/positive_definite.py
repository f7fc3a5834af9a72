"""Positive-definite matrices as unconstrained vectors, through their Cholesky factors."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to


class CholeskyTransform(Transform):
    """Fills a lower triangle ``L``, exponentiates its diagonal, and returns ``L L'``."""

    domain = constraints.real_vector
    codomain = constraints.positive_definite
    bijective = True

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CholeskyTransform)

    def __hash__(self) -> int:
        return hash(CholeskyTransform)

    def _lower(self, x: Tensor) -> Tensor:
        shape = self.forward_shape(x.shape)
        return x.new_zeros(shape).masked_scatter(x.new_ones(shape[-2:], dtype=torch.bool).tril(), x)

    def _call(self, x: Tensor) -> Tensor:
        lower = self._lower(x)
        root = lower.tril(-1) + lower.diagonal(dim1=-2, dim2=-1).exp().diag_embed()
        return root @ root.mT

    def _inverse(self, y: Tensor) -> Tensor:
        root = torch.linalg.cholesky(y)
        lower = root.tril(-1) + root.diagonal(dim1=-2, dim2=-1).log().diag_embed()
        return lower[..., y.new_ones(y.shape[-2:], dtype=torch.bool).tril()]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        size = y.shape[-1]
        powers = torch.arange(size + 1, 1, -1, dtype=x.dtype, device=x.device)
        return size * math.log(2) + (powers * self._lower(x).diagonal(dim1=-2, dim2=-1)).sum(-1)

    def forward_shape(self, shape: Any) -> Any:
        size = math.isqrt(2 * shape[-1])
        return torch.Size((*shape[:-1], size, size))

    def inverse_shape(self, shape: Any) -> Any:
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))


class _PositiveDefinite(constraints._PositiveDefinite):
    """Our own type, so that registering its bijection leaves torch's constraint as it was."""


positive_definite = _PositiveDefinite()
for _registry in (biject_to, transform_to):
    _registry.register(_PositiveDefinite, lambda _: CholeskyTransform())


def bijection(support: Any) -> Transform:
    """``biject_to``, extended to positive-definite matrices."""
    if isinstance(support, constraints.independent):
        return torch.distributions.IndependentTransform(
            bijection(support.base_constraint), support.reinterpreted_batch_ndims
        )
    return CholeskyTransform() if isinstance(support, constraints._PositiveDefinite) else biject_to(support)
