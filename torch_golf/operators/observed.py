"""A covariance restricted to the entries that were observed."""

from __future__ import annotations

from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..fields.routes import Route
from ..fields.routes.base import spread
from ..fields.routes.wrapping import SelectedRoute
from .core import StructuredOperator, condition, noise_diagonal
from .core.submatrix import Constant, SubmatrixLinearOperator


class SelectedLinearOperator(SubmatrixLinearOperator):
    """Distinct ``rows`` of a covariance, in any order, and the same columns."""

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

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        if isinstance(self.base, StructuredOperator):
            return self.base.sample(count, generator).index_select(-1, self.rows)
        return super().sample(count, generator)


class ObservedLinearOperator(SelectedLinearOperator):
    """``base[observed][:, observed]``, whose solves and determinant use the structure of ``base``.

    Args:
        base: a covariance, noise included.
        observed: booleans, one for each row of ``base``; ``[n, p]`` is flattened.
        route: see `route`; ``"auto"`` chooses by cost.
    """

    def __init__(self, base: LinearOperator, observed: Tensor | Constant, route: str = "auto") -> None:
        mask = Constant.of(observed).tensor
        if mask.dtype != torch.bool or mask.numel() != base.shape[-1]:
            raise ValueError(
                f"observed must be {base.shape[-1]} booleans; got {mask.numel()} of {mask.dtype}."
            )
        StructuredOperator.__init__(self, (base, 2), observed=Constant(mask), route=route)
        self.base, self.observed = base, mask.flatten().to(base.device)
        self.rows = self.columns = mask.flatten().nonzero()[:, 0].to(base.device)

    def _route(self) -> Any:
        return self.route_through(None, self._kwargs["route"])

    @property
    def route(self) -> str:
        """The algorithm behind solves and determinants."""
        return self._route().name
