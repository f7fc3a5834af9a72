"""A covariance restricted to the entries that were observed."""

from __future__ import annotations

from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from .core import StructuredOperator
from .core.submatrix import Constant, SelectedLinearOperator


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
