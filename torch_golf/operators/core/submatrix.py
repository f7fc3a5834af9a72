"""Structured operators, and their rows and columns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from linear_operator.operators import ConstantDiagLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from ...fields.routes import Route
from ...fields.routes.base import spread
from ...fields.routes.wrapping import SelectedRoute
from ...runtime.tracking import is_readable
from .base import RoutedOperator
from .conditioning import condition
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
        return operator._submatrix(rows[row_index], columns[col_index])

    def _submatrix(self, rows: Tensor, columns: Tensor) -> Any:
        if _are_same(rows, columns) and len(rows.unique()) == len(rows):
            return SelectedLinearOperator(self, rows)
        return SubmatrixLinearOperator(self, rows, columns)


def _are_same(rows: Tensor, columns: Tensor) -> bool:
    return rows is columns or (
        rows.shape == columns.shape and is_readable(rows) and torch.equal(rows, columns)
    )


def noise_diagonal(operator: Any) -> Tensor | None:
    """``[..., N]``, or ``[..., 1]`` if constant by construction; None if the operator is not diagonal."""
    if isinstance(operator, ConstantDiagLinearOperator):
        return operator.diag_values
    return operator.diagonal() if isinstance(operator, DiagLinearOperator) else None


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

    def _submatrix(self, rows: Tensor, columns: Tensor) -> Any:
        if isinstance(self.base, StructuredOperator):
            return self.base._submatrix(self.rows[rows], self.columns[columns])
        return SubmatrixLinearOperator(self.base, self.rows[rows], self.columns[columns])

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        if isinstance(self.base, StructuredOperator) and _are_same(self.rows, self.columns):
            return self.base.sample(count, generator).index_select(-1, self.rows)
        return super().sample(count, generator)

    def _transpose_nonbatch(self) -> Any:
        return SubmatrixLinearOperator(self.base.mT, self.columns, self.rows)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.base._get_indices(self.rows[row_index], self.columns[col_index], *batch_indices)

    def _diagonal(self) -> Tensor:
        if _are_same(self.rows, self.columns):
            return self.base.diagonal().index_select(-1, self.rows)
        return super()._diagonal()


class SelectedLinearOperator(SubmatrixLinearOperator):
    """Distinct ``rows`` of a covariance, in any order, and the same columns.

    To its routes, the rest are gaps.
    """

    def __init__(self, base: LinearOperator, rows: Tensor | Constant) -> None:
        StructuredOperator.__init__(self, (base, 2), rows=Constant.of(rows))
        self.base = base
        self.rows = self.columns = Constant.of(rows).tensor.to(base.device)

    def route_through(self, observed: Tensor | None, route: str) -> Route | None:
        seen = torch.ones_like(self.rows, dtype=torch.bool) if observed is None else observed
        whole = seen.new_zeros(*seen.shape[:-1], self.base.shape[-1]).index_copy(-1, self.rows, seen)
        return SelectedRoute(condition(self.base, whole, route), self.rows, self.base.shape[-1], observed)

    def _transpose_nonbatch(self) -> Any:
        return self

    def add_diagonal(self, diag: Tensor) -> Any:
        if diag.dim() and diag.shape[-1] > 1:
            diag = spread(diag[..., None], self.rows, self.base.shape[-1])[..., 0]
        return type(self)(self.base.add_diagonal(diag), **self._kwargs)

    def __add__(self, other: Any) -> Any:
        diagonal = noise_diagonal(other)
        return super().__add__(other) if diagonal is None else self.add_diagonal(diagonal)

    def _mul_constant(self, other: Tensor) -> Any:
        return type(self)(self.base._mul_constant(other), **self._kwargs)
