"""Matérn correlation matrices on any number of dimensions, and their eigenvectors."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg.eigen import safe_eigh
from ..statespace.form import correlation, matern_form
from ..statespace.matrices import TensorOps


def product_matern(a: Tensor, b: Tensor, nu: float, lengthscale: Tensor) -> Tensor:
    """``[..., len(a), len(b)]`` products of one-dimensional correlations; lengthscale ``[..., dims]``."""
    (term,) = matern_form(nu)
    rates = math.sqrt(2 * nu) / lengthscale[..., None, None]
    parts = [
        correlation(TensorOps, term, (x[:, None] - y).abs(), rates[..., k, :, :], 0.0)
        for k, (x, y) in enumerate(zip(a.T, b.T, strict=True))
    ]
    return math.prod(parts[1:], start=parts[0])


def kernel_basis(points: Tensor, nu: float, lengthscale: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The leading eigenvalues and eigenvectors of the outputs' correlation matrix (the loadings of GOLF)."""
    values, vectors = safe_eigh(product_matern(points, points, nu, lengthscale))
    return values[:rank].clamp_min(0) + 1e-13 * len(points), vectors[:, :rank].contiguous()


def ranks_for(rank: int | Sequence[int] | None, sizes: torch.Size, name: str) -> list[int]:
    ranks = list(sizes) if rank is None else [rank] * len(sizes) if isinstance(rank, int) else list(rank)
    if len(ranks) != len(sizes) or not all(1 <= r <= size for r, size in zip(ranks, sizes, strict=True)):
        raise ValueError(
            f"{name} must be between 1 and the size of each output axis, {list(sizes)}; got {rank}."
        )
    return ranks


def outer_sum(vectors: list[Tensor]) -> Tensor:
    """The sums of one entry from each vector, in Kronecker order."""
    total = vectors[0]
    for vector in vectors[1:]:
        total = (total[:, None] + vector).flatten()
    return total
