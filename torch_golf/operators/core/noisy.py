"""Keeping an operator's structure when noise is added or it is scaled."""

from __future__ import annotations

from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ...runtime.tracking import is_readable
from .submatrix import StructuredOperator, noise_diagonal


class NoisyOperator(StructuredOperator):
    """An operator that absorbs diagonal noise and positive constants, and so keeps its algorithms."""

    def _with_noise(self, noise: Tensor) -> Any:
        """Add ``[..., N or 1]`` to the diagonal."""
        raise NotImplementedError

    def _scaled(self, constant: Tensor) -> Any:
        """Multiply by a non-negative ``[...]`` constant."""
        raise NotImplementedError

    def __add__(self, other: Any) -> Any:
        diagonal = noise_diagonal(other)
        return super().__add__(other) if diagonal is None else self._with_noise(diagonal)

    def add_diagonal(self, diag: Tensor) -> Any:
        if diag.dim() and diag.shape[-1] not in (1, self.shape[-1]):
            raise RuntimeError(
                f"Cannot add a diagonal of size {list(diag.shape)} to an operator of size {list(self.shape)}."
            )
        return self._with_noise(diag if diag.dim() else diag[None])

    def mul(self, other: Any) -> Any:
        if isinstance(other, Tensor) and other.shape[-2:] == (1, 1):
            return self._mul_constant(other[..., 0, 0])
        return super().mul(other)

    def _mul_constant(self, other: Tensor) -> Any:
        if is_readable(other) and bool((other < 0).any()):
            return LinearOperator._mul_constant(
                self._expand_batch(torch.broadcast_shapes(self.batch_shape, other.shape)), other
            )
        return self._scaled(other)
