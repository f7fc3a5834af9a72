"""A standardised prior, taken to the units in which the likelihood reads the field."""

from __future__ import annotations

import torch
from torch import Tensor

from .prior import Move, Prior, System


class ScaledPrior(Prior):
    """The ``base`` field times a fixed ``[N]`` scale."""

    def __init__(self, base: Prior, scale: Tensor) -> None:
        self.base, self.scale, self.variance = base, scale, base.variance * scale.square()

    def product(self, rows: Tensor) -> Tensor:
        return self.scale * self.base.product(self.scale * rows)

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.scale * self.base.draws(count, generator)

    def given(self, precision: Tensor) -> System:
        return _ScaledSystem(self, precision)


class _ScaledSystem(System):
    def __init__(self, prior: ScaledPrior, precision: Tensor) -> None:
        super().__init__(prior, precision)
        self._base, self._scale = prior.base.given(precision * prior.scale.square()), prior.scale
        self.name, self.is_exact = self._base.name, self._base.is_exact

    def precondition(self, rows: Tensor) -> Move:
        move = self._base.precondition(self._scale * rows)
        return Move(self._scale * move.field, move.weights / self._scale)

    def logdet(self) -> Tensor:
        return self._base.logdet()

    def variance(self) -> Tensor:
        return self._base.variance() * self._scale.square()
