"""Sending an operator's solves and determinants to its own route.

The stock ``solve`` and ``inv_quad_logdet`` go dense below 800 rows and stochastic above. These
overrides send every size to the operator's own algorithm.
"""

from __future__ import annotations

from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ...fields.routes import Route
from ...runtime.random import normal
from .conditioning import FieldOperator, condition, warn_dense


class RoutedOperator(FieldOperator):
    """A symmetric operator. Its positional arguments are broadcast to one batch shape.

    Subclasses give ``_product``. Solves and determinants go through `condition`.
    """

    def __init__(self, *parts: tuple[Any, int], **options: Any) -> None:
        """Each part is a tensor or operator, with the number of its dimensions that are not batch."""
        self._event_dims = [dims for _, dims in parts]
        self._batch = torch.broadcast_shapes(*(part.shape[: part.dim() - dims] for part, dims in parts))
        super().__init__(*self._expanded([part for part, _ in parts], self._batch), **options)

    def _expanded(self, parts: Any, batch: tuple[int, ...]) -> list[Any]:
        shapes = [
            (*batch, *part.shape[part.dim() - dims :])
            for part, dims in zip(parts, self._event_dims, strict=True)
        ]
        return [
            part if part.shape == shape else part.expand(*map(int, shape))
            for part, shape in zip(parts, shapes, strict=True)
        ]

    def _expand_batch(self, batch_shape: Any) -> Any:
        return type(self)(*self._expanded(self._args, tuple(batch_shape)), **self._kwargs)

    def _broadcast(self, columns: Tensor) -> tuple[Any, Tensor]:
        batch = torch.broadcast_shapes(self.batch_shape, columns.shape[:-2])
        operator = self if batch == self.batch_shape else self._expand_batch(batch)
        return operator, columns.expand(*batch, *columns.shape[-2:])

    def _transpose_nonbatch(self) -> Any:
        return self

    def evaluate_kernel(self) -> Any:
        return self

    def to(self, *args: Any, **kwargs: Any) -> Any:
        probe = torch.empty(0, dtype=self.dtype, device=self.device).to(*args, **kwargs)
        return type(self)(
            *(part.to(device=probe.device, dtype=probe.dtype) for part in self._args), **self._kwargs
        )

    def _columns(self, tensor: Tensor) -> Tensor:
        columns = tensor[:, None] if tensor.dim() == 1 else tensor
        if columns.shape[-2] != self.shape[-1]:
            raise RuntimeError(
                f"An operator of size {list(self.shape)} cannot act on a tensor of size {list(tensor.shape)}."
            )
        return columns

    def _product(self, columns: Tensor) -> Tensor:
        """The operator times ``[..., N, k]`` columns with its own batch shape. Differentiable."""
        raise NotImplementedError

    def _matmul(self, rhs: Tensor) -> Tensor:
        operator, columns = self._broadcast(self._columns(rhs))
        product = operator._product(columns)
        return product[..., 0] if rhs.dim() == 1 else product

    def matmul(self, other: Any) -> Any:
        return super().matmul(other) if isinstance(other, LinearOperator) else self._matmul(other)

    def _route(self) -> Route:
        return condition(self)

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Tensor:
        if num_tridiag:  # a wrapper wants Lanczos coefficients, which only the stock solver gives
            return super()._solve(rhs, preconditioner, num_tridiag)
        operator, rhs = self._broadcast(rhs)
        return operator._route().solve(rhs)

    def _quad_logdet(self, rhs: Tensor | None) -> tuple[Tensor | None, Tensor]:
        route = self._route()
        return (None, route.logdet()) if rhs is None else route.quad_logdet(rhs)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        solved = self._solve(self._columns(right_tensor))
        solved = solved[..., 0] if right_tensor.dim() == 1 else solved
        return solved if left_tensor is None else left_tensor @ solved

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        columns = self._columns(inv_quad_rhs)
        quad = (columns * self._solve(columns)).sum(-2)
        return quad.sum(-1) if reduce_inv_quad else quad

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor | None, Tensor | None]:
        if not logdet:
            return (None if inv_quad_rhs is None else self.inv_quad(inv_quad_rhs, reduce_inv_quad)), None
        if inv_quad_rhs is None:
            return self._quad_logdet(None)
        operator, columns = self._broadcast(self._columns(inv_quad_rhs))
        quad, determinant = operator._quad_logdet(columns)
        return quad.sum(-1) if reduce_inv_quad else quad, determinant

    def repeat(self, *sizes: Any) -> Any:
        # ``log_prob`` repeats the covariance to match a batch of values; the stock wrapper hides
        # our algorithms.
        sizes = tuple(sizes[0]) if len(sizes) == 1 else sizes
        batch = (1,) * (len(sizes) - self.dim()) + tuple(self.batch_shape)
        if sizes[-2:] == (1, 1) and all(1 in pair for pair in zip(sizes, batch, strict=False)):
            return self._expand_batch([times * size for times, size in zip(sizes, batch, strict=False)])
        return super().repeat(*sizes)

    def _choose_root_method(self) -> str:
        # The stock choice above 800 rows is a low-rank Lanczos approximation.
        warn_dense(self)
        return "cholesky"

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Make ``[count, ..., N]`` reparameterised zero-mean Gaussian draws with this covariance."""
        warn_dense(self)
        root = self.cholesky().to_dense()
        return (root @ normal((*root.shape[:-1], count), root, generator)).movedim(-1, 0)

    def zero_mean_mvn_samples(self, num_samples: int) -> Tensor:
        return self.sample(num_samples).contiguous()
