"""Any covariance, kept off GPyTorch's estimates.

Above 800 rows a stock operator draws from a low-rank root, and estimates its determinant. This one uses what
structure it finds in a sum, and otherwise a Cholesky factor, with a warning.
"""

from __future__ import annotations

from typing import Any

import torch
from linear_operator import operators, to_linear_operator
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..fields.routes import Field, Route
from ..runtime.random import normal
from ..runtime.tracking import is_readable
from .core import NoisyOperator, StructuredOperator, noise_diagonal
from .core.conditioning import field_of
from .core.stock import product

_BLOCKS = (operators.BlockDiagLinearOperator, operators.BlockInterleavedLinearOperator)


def summands(operator: LinearOperator) -> list[Any]:
    if isinstance(operator, ExactLinearOperator):
        return summands(operator.base)
    if isinstance(operator, operators.SumLinearOperator):
        return [each for part in operator.linear_ops for each in summands(part)]
    return [operator]


def noise_blocks(operator: LinearOperator) -> Tensor | None:
    """Give the ``[..., groups or 1, p, p]`` blocks of correlated task noise; None for any other operator."""
    if isinstance(operator, operators.ConstantMulLinearOperator):
        blocks = noise_blocks(operator.base_linear_op)
        return None if blocks is None else blocks * operator.expanded_constant[..., None]
    if type(operator) is not operators.KroneckerProductLinearOperator or len(operator.linear_ops) != 2:
        return None
    sizes, tasks = noise_diagonal(operator.linear_ops[0]), operator.linear_ops[1]
    return None if sizes is None else sizes[..., None, None] * tasks.to_dense()[..., None, :, :]


def _is_negative(constant: Tensor) -> bool:
    return is_readable(constant) and bool((constant < 0).any())


def has_quick_draws(operator: Any) -> bool:
    """Tell whether `draws_of` needs no factor of the whole matrix."""
    if isinstance(operator, ExactLinearOperator | operators.SumLinearOperator):
        return all(map(has_quick_draws, summands(operator)))
    if isinstance(operator, operators.ConstantMulLinearOperator):
        return not _is_negative(operator.expanded_constant) and has_quick_draws(operator.base_linear_op)
    if isinstance(operator, operators.DiagLinearOperator):
        return not _is_negative(operator.diagonal())
    if isinstance(operator, _BLOCKS):
        return True
    return isinstance(operator, StructuredOperator | operators.RootLinearOperator) or (
        noise_blocks(operator) is not None
    )


def root_of_variance(variance: Tensor) -> Tensor:
    """Its derivative at zero is zero, and not infinite."""
    return torch.where(variance > 0, variance, 1.0).sqrt() * (variance > 0)


def draws_of(operator: Any, count: int, generator: torch.Generator | None) -> Tensor:
    """Make ``[count, ..., N]`` exact, reparameterised zero-mean draws."""
    shape = (count, *operator.shape[:-1])
    if isinstance(operator, StructuredOperator) or not has_quick_draws(operator):
        return as_exact(operator).sample(count, generator)
    if isinstance(operator, operators.SumLinearOperator):
        first, *rest = (draws_of(each, count, generator) for each in summands(operator))
        return sum(rest, first)
    if isinstance(operator, operators.ConstantMulLinearOperator):
        scale = root_of_variance(operator.expanded_constant[..., 0])
        return scale * draws_of(operator.base_linear_op, count, generator)
    if isinstance(operator, operators.DiagLinearOperator):
        return root_of_variance(operator.diagonal()) * normal(shape, operator.diagonal(), generator)
    if isinstance(operator, _BLOCKS):
        blocks = draws_of(operator.base_linear_op, count, generator)
        return (blocks if isinstance(operator, _BLOCKS[0]) else blocks.mT).flatten(-2)
    if isinstance(operator, operators.RootLinearOperator):
        root = operator.root.to_dense()
        return (root @ normal((*shape[1:-1], root.shape[-1], count), root, generator)).movedim(-1, 0)
    rows, tasks = operator.linear_ops
    drawn = draws_of(tasks, count * rows.shape[-1], generator).unflatten(0, (count, -1)).movedim(1, -2)
    return (root_of_variance(rows.diagonal())[..., None] * drawn).flatten(-2)


class ExactLinearOperator(NoisyOperator):
    """The same matrix as ``base``, which is a stock operator."""

    def __init__(self, base: LinearOperator) -> None:
        super().__init__((base, 2))
        self.base = base

    def _size(self) -> torch.Size:
        return self.base.shape

    def as_field(self) -> Field | None:
        return field_of(self.base)

    def route_through(self, observed: Tensor | None, route: str) -> Route | None:
        """One of our operators plus correlated task noise has a route of its own."""
        ours = [each for each in summands(self) if isinstance(each, StructuredOperator)]
        if len(ours) != 1 or route not in ("auto", "kalman"):
            return None
        total, blocks = ours[0], []
        for each in (each for each in summands(self) if each is not ours[0]):
            if noise_diagonal(each) is not None:
                total = total + each
            elif (found := noise_blocks(each)) is not None:
                blocks.append(found)
            else:
                return None
        if len({each.shape[-1] for each in blocks}) != 1 or not isinstance(total, StructuredOperator):
            return None
        return total.route_with_blocks(sum(blocks[1:], blocks[0]), observed)

    def _product(self, columns: Tensor) -> Tensor:
        first, *rest = (product(each, columns) for each in summands(self))
        return sum(rest, first)

    def to_dense(self) -> Tensor:
        return self.base.to_dense()

    def _diagonal(self) -> Tensor:
        return self.base.diagonal()

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.base._get_indices(row_index, col_index, *batch_indices)

    def _with_noise(self, noise: Tensor) -> Any:
        noise = noise.expand(*torch.broadcast_shapes(noise.shape[:-1], self.batch_shape), self.shape[-1])
        if isinstance(self.base, operators.RootLinearOperator | operators.AddedDiagLinearOperator):
            return as_exact(self.base + operators.DiagLinearOperator(noise))  # which the Woodbury route knows
        return exact_sum(self, operators.DiagLinearOperator(noise))

    def _scaled(self, constant: Tensor) -> Any:
        base = self._expand_batch(torch.broadcast_shapes(constant.shape, self.batch_shape)).base
        return as_exact(base._mul_constant(constant))

    def __add__(self, other: Any) -> Any:
        is_general = isinstance(other, LinearOperator) and noise_diagonal(other) is None
        return exact_sum(self, other) if is_general else super().__add__(other)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return (
            draws_of(self.base, count, generator)
            if has_quick_draws(self)
            else super().sample(count, generator)
        )


def as_exact(covariance: LinearOperator | Tensor) -> StructuredOperator:
    if isinstance(covariance, StructuredOperator):
        return covariance
    return ExactLinearOperator(to_linear_operator(covariance))


def exact_sum(first: LinearOperator, second: LinearOperator) -> StructuredOperator:
    if isinstance(second, operators.ZeroLinearOperator):
        return as_exact(first)
    return ExactLinearOperator(operators.SumLinearOperator(*summands(first), *summands(second)))
