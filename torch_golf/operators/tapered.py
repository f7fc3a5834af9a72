"""A compactly supported covariance, stored sparsely."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import scipy.sparse
import torch
from scipy.sparse.linalg import splu
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.sparse import Pattern, sparse_product
from ..runtime.random import normal
from .core import QUIETLY_DENSE, NoisyOperator, warn_dense


class TaperedLinearOperator(NoisyOperator):
    """A symmetric sparse covariance, as `TaperedKernel` builds it. Solves use conjugate gradients.

    Args:
        entries: ``[..., n + pairs]``: the diagonal, then the value of each pair.
        pattern: where the pairs are.
    """

    iterative = True

    def __init__(self, entries: Tensor, *, pattern: Pattern) -> None:
        super().__init__((entries, 1), pattern=pattern)
        self.entries, self.pattern = entries, pattern

    def _size(self) -> torch.Size:
        return torch.Size((*self._batch, self.pattern.size, self.pattern.size))

    @cached_property
    def _matrices(self) -> list[Tensor]:
        return [
            self.pattern.matrix(each) for each in self.entries.detach().reshape(-1, self.entries.shape[-1])
        ]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_matrices"}

    def to_sparse(self) -> Tensor:
        """The ``torch.sparse_csr`` matrix of an operator with no batch. It carries no gradient."""
        if self._batch:
            raise ValueError("to_sparse needs one matrix. Index the batch first.")
        return self._matrices[0]

    def _product(self, columns: Tensor) -> Tensor:
        entries, sides = (
            self.entries.reshape(-1, self.entries.shape[-1]),
            columns.reshape(-1, *columns.shape[-2:]),
        )
        products = [
            sparse_product(self.pattern, lambda k=k: self._matrices[k], *pair)  # type: ignore[misc]
            for k, pair in enumerate(zip(entries, sides, strict=True))
        ]
        return torch.stack(products).view(columns.shape)

    def to_dense(self) -> Tensor:
        index = torch.arange(self.pattern.size, device=self.device)
        place, stored = self.pattern.locate(index[:, None], index)
        return self.entries[..., place] * stored

    def _diagonal(self) -> Tensor:
        return self.entries[..., : self.pattern.size]

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        place, stored = self.pattern.locate(row_index, col_index)
        return self.entries[(*batch_indices, place)] * stored

    def _with_noise(self, noise: Tensor) -> Any:
        added = pad(noise.expand(*noise.shape[:-1], self.pattern.size), (0, len(self.pattern.rows)))
        return type(self)(self.entries + added, pattern=self.pattern)

    def _scaled(self, constant: Tensor) -> Any:
        return type(self)(self.entries * constant[..., None], pattern=self.pattern)

    def preconditioner(self, observed: Tensor | None) -> None:
        """The diagonal serves: a short taper keeps the condition number bounded."""

    def _sparse_root_product(self, white: Tensor) -> Tensor:
        matrix = self.to_sparse().cpu()
        parts = (
            matrix.values().double().numpy(),
            matrix.col_indices().numpy(),
            matrix.crow_indices().numpy(),
        )
        found = splu(scipy.sparse.csc_array(parts), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        scaled = found.U.diagonal().clip(0)[:, None] ** 0.5 * white.cpu().double().numpy()
        return torch.from_numpy((found.L @ scaled)[found.perm_r]).to(white)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Large draws use a sparse Cholesky factor, unless they must carry a gradient."""
        if self.pattern.size <= QUIETLY_DENSE or (torch.is_grad_enabled() and self.requires_grad):
            warn_dense(self)
            return super().sample(count, generator)
        draws = [
            each._sparse_root_product(normal((self.pattern.size, count), self.entries, generator))
            for each in self._each()
        ]
        return torch.stack(draws).movedim(-1, 0).reshape(count, *self.shape[:-1])
