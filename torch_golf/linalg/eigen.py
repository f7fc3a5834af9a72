"""Eigenvectors and orthonormal bases whose gradients stay finite."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..runtime.tracking import is_transforming


def _is_mirrored(matrix: Tensor) -> bool:
    """As a stationary kernel on an even grid is. Small matrices are not worth the test."""
    if matrix.dim() != 2 or len(matrix) < 100 or not matrix.is_cpu:
        return False
    return bool((matrix - matrix.flip(0, 1)).abs().max() <= 1e-12 * matrix.abs().max())


def _eigh_by_halves(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A mirrored matrix has even and odd eigenvectors: two problems of half the size."""
    half, middle = divmod(len(matrix), 2)
    top, mirror = matrix[: half + middle, : half + middle], matrix[: half + middle, half:].flip(1)
    weight = matrix.new_ones(half + middle)
    weight[half:] = 0.5**0.5
    even_values, even = torch.linalg.eigh(weight[:, None] * (top + mirror) * weight)
    odd_values, odd = torch.linalg.eigh((top - mirror)[:half, :half])
    even = torch.cat([even / weight[:, None], even[:half].flip(0)])
    odd = torch.cat([odd, odd.new_zeros(middle, half), -odd.flip(0)])
    values, order = torch.cat([even_values, odd_values]).sort()
    return values, torch.cat([even, odd], 1)[:, order] * 0.5**0.5


class _Eigh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = _eigh_by_halves(matrix) if _is_mirrored(matrix) else torch.linalg.eigh(matrix)
        values, vectors = values.flip(-1), vectors.flip(-1)
        # A fixed sign makes the vectors continuous in the matrix, which reused random numbers need.
        vectors = vectors * torch.where(vectors[..., :1, :] < 0, -1.0, 1.0).to(vectors.dtype)
        ctx.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    def backward(ctx: Any, values_grad: Tensor, vectors_grad: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps = values[..., None, :] - values[..., :, None]
        limits = torch.finfo(values.dtype)
        blur = 100 * limits.eps * values.abs().amax(-1)[..., None, None]
        inner = (vectors.mT @ vectors_grad) * gaps / (gaps.square() + blur.square() + limits.tiny)
        return vectors @ ((inner + inner.mT) / 2 + torch.diag_embed(values_grad)) @ vectors.mT


def safe_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues, largest first, and eigenvectors.

    Rotations among eigenvalues that rounding cannot tell apart get no gradient, instead of NaN.
    """
    if is_transforming():
        values, vectors = torch.linalg.eigh(matrix)
        return values.flip(-1), vectors.flip(-1)
    return _Eigh.apply(matrix)


def orthonormalise(matrix: Tensor) -> Tensor:
    """Gram-Schmidt on the columns: QR with the signs that make it continuous."""
    q, r = torch.linalg.qr(matrix)
    return torch.where(r.diagonal(dim1=-2, dim2=-1)[..., None, :] < 0, -q, q)
