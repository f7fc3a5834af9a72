"""Symmetric sparse matrices stored as ``torch.sparse`` CSR, with gradients in their entries."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from ..errors import ignoring
from ..runtime.tracking import as_array, is_recording, is_transforming

_CHUNK = 2**22  # numbers gathered at a time for the gradient


def csr(starts: Tensor, columns: Tensor, values: Tensor, size: int) -> Tensor:
    """With ``size`` columns."""
    with ignoring(UserWarning, starting="Sparse CSR tensor support is in beta"):
        return torch.sparse_csr_tensor(
            starts, columns, values, (len(starts) - 1, size), check_invariants=False
        )


def from_scipy(matrix: Any, device: torch.device) -> Tensor:
    matrix = matrix.sorted_indices()
    starts, columns, values = (
        torch.from_numpy(each).to(device) for each in (matrix.indptr, matrix.indices, matrix.data)
    )
    return csr(starts, columns, values, matrix.shape[1])


class Pattern:
    """The positions ``rows < columns`` of the off-diagonal entries of a symmetric matrix."""

    def __init__(self, rows: Tensor, columns: Tensor, size: int) -> None:
        self.rows, self.columns, self.size = rows, columns, size
        own = torch.arange(size, device=rows.device)
        keys, order = torch.cat([own * (size + 1), rows * size + columns, columns * size + rows]).sort()
        self._keys = keys
        self._source = torch.where(order >= size + len(rows), order - len(rows), order).int()
        self._layout = (
            torch.searchsorted(keys, torch.arange(size + 1, device=rows.device) * size).int(),
            (keys % size).int(),
        )

    @classmethod
    def within(cls, points: Tensor, radius: float) -> Pattern:
        """The pairs closer than ``radius`` in any batch element of ``[..., n, dims]`` points."""
        n = points.shape[-2]
        sets = as_array(points.double().reshape(-1, *points.shape[-2:]))
        if not np.isfinite(sets).all():
            raise ValueError("Inputs contain NaN or infinity.")
        found = [KDTree(each).query_pairs(radius, output_type="ndarray") @ np.array([n, 1]) for each in sets]
        keys = torch.from_numpy(found[0] if len(found) == 1 else np.unique(np.concatenate(found))).to(
            points.device
        )
        return cls(keys // n, keys % n, n)

    def matrix(self, entries: Tensor) -> Tensor:
        """``entries`` is the diagonal, then the pairs."""
        starts, columns = (part.to(entries.device) for part in self._layout)
        return csr(starts, columns, entries.index_select(0, self._source.to(entries.device)), self.size)

    def locate(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Each position's place among the entries, and whether it has one."""
        keys = (rows * self.size + columns).to(self._keys.device)
        place = torch.searchsorted(self._keys, keys.contiguous()).clamp_max(len(self._keys) - 1)
        return self._source[place].long().to(rows.device), (self._keys[place] == keys).to(rows.device)


class _SparseProduct(torch.autograd.Function):
    """torch's own gradient for a sparse product forms a dense matrix."""

    @staticmethod
    def forward(ctx: Any, pattern: Pattern, matrix: Tensor, entries: Tensor, columns: Tensor) -> Tensor:
        ctx.pattern, ctx.matrix = pattern, matrix
        ctx.save_for_backward(entries, columns)
        return matrix @ columns.contiguous()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        (entries, columns), entries_grad = ctx.saved_tensors, None
        if ctx.needs_input_grad[2]:
            size = max(1, _CHUNK // columns.shape[1])
            pairs = zip(
                *(index.to(grad.device).split(size) for index in (ctx.pattern.rows, ctx.pattern.columns)),
                strict=True,
            )
            parts = [(grad[i] * columns[j] + grad[j] * columns[i]).sum(1) for i, j in pairs]
            entries_grad = torch.cat([(grad * columns).sum(1), *parts])
        product = (
            _SparseProduct.apply(ctx.pattern, ctx.matrix, entries, grad) if ctx.needs_input_grad[3] else None
        )
        return None, None, entries_grad, product


def sparse_product(
    pattern: Pattern, matrix: Callable[[], Tensor], entries: Tensor, columns: Tensor
) -> Tensor:
    """``matrix()`` is ``pattern.matrix(entries)``, without gradients."""
    if not (is_transforming() or is_recording()):
        return _SparseProduct.apply(pattern, matrix(), entries, columns)
    product, pairs = entries[: pattern.size, None] * columns, entries[pattern.size :, None]
    product = product.index_add(0, pattern.rows, pairs * columns[pattern.columns])
    return product.index_add(0, pattern.columns, pairs * columns[pattern.rows])
