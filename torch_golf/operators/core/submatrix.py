"""Rows and columns of a structured operator."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ...fields.routes.base import spread
from .base import RoutedOperator
from .stock import product


@dataclass(frozen=True)
class Constant:
    """Hides a tensor from `LinearOperator`, which would batch it and cast it to floating point."""

    tensor: Tensor

    @staticmethod
    def of(value: Tensor | Constant) -> Constant:
        return value if isinstance(value, Constant) else Constant(value)


class StructuredOperator(RoutedOperator):
    """The base of our operators: its slices keep its product."""

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> Any:
        whole = slice(None)
        operator = self
        if not all(isinstance(index, slice) and index == whole for index in batch_indices):
            operator = type(self)(*(part[batch_indices] for part in self._args), **self._kwargs)
        if all(isinstance(index, slice) and index == whole for index in (row_index, col_index)):
            return operator
        rows, columns = (torch.arange(size, device=self.device) for size in self.matrix_shape)
        return SubmatrixLinearOperator(operator, rows[row_index], columns[col_index])


class SubmatrixLinearOperator(StructuredOperator):
    """``base[rows][:, columns]``, with the product of ``base``. Cross-covariances are these."""

    def __init__(self, base: LinearOperator, rows: Tensor | Constant, columns: Tensor | Constant) -> None:
        super().__init__((base, 2), rows=Constant.of(rows), columns=Constant.of(columns))
        self.base = base
        self.rows, self.columns = (Constant.of(index).tensor.to(base.device) for index in (rows, columns))

    def _size(self) -> torch.Size:
        return torch.Size((*self._batch, len(self.rows), len(self.columns)))

    def _product(self, columns: Tensor) -> Tensor:
        return product(self.base, spread(columns, self.columns, self.base.shape[-1])).index_select(
            -2, self.rows
        )

    def _transpose_nonbatch(self) -> Any:
        return SubmatrixLinearOperator(self.base.mT, self.columns, self.rows)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.base._get_indices(self.rows[row_index], self.columns[col_index], *batch_indices)

    def _diagonal(self) -> Tensor:
        if self.rows is self.columns or torch.equal(self.rows, self.columns):
            return self.base.diagonal().index_select(-1, self.rows)
        return super()._diagonal()
