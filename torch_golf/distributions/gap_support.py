"""The support of a conditional distribution, so that NUTS and autoguides move only the gaps."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to


class GapSupport(constraints.Constraint):
    """Arrays that equal ``given`` where that is not NaN."""

    def __init__(self, given: Tensor, event_dim: int) -> None:
        self.given, self.event_dim = given, event_dim

    def check(self, value: Tensor) -> Tensor:
        right = torch.where(self.given.isnan(), ~value.isnan(), value == self.given)
        return right.flatten(-self.event_dim).all(-1)


class _Filling(Transform):
    """From a vector of the gaps' values to the whole array."""

    bijective = True
    domain = constraints.real_vector

    def __init__(self, support: GapSupport) -> None:
        super().__init__()
        self.codomain, self._given = support, support.given.flatten(-support.event_dim)
        self._event, counts = support.given.shape[-support.event_dim :], self._given.isnan().sum(-1)
        self._count = int(counts.max())
        if not bool((counts == self._count).all()):
            raise ValueError(
                "To be a latent site, a batch of conditionals needs as many gaps in each member. "
                "Give each its own site, or draw the gaps afterwards with Predictive."
            )

    def _call(self, x: Tensor) -> Tensor:
        given = self._given.expand(*torch.broadcast_shapes(x.shape[:-1], self._given.shape[:-1]), -1)
        return given.masked_scatter(given.isnan(), x.expand(*given.shape[:-1], -1)).unflatten(-1, self._event)

    def _inverse(self, y: Tensor) -> Tensor:
        y, gaps = torch.broadcast_tensors(y.flatten(-len(self._event)), self._given.isnan())
        return y[gaps].view(*y.shape[:-1], self._count)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])

    def forward_shape(self, shape: Any) -> Any:
        return torch.Size((*shape[:-1], *self._event))

    def inverse_shape(self, shape: Any) -> Any:
        return torch.Size((*shape[: -len(self._event)], self._count))


for _registry in (biject_to, transform_to):
    _registry.register(GapSupport, _Filling)
