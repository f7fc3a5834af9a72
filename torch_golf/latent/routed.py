"""Priors that one of the exact routes can condition on observations with a noise of their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..fields.gaps import batches
from ..fields.mixed import MixedField
from ..fields.routes import Route
from ..fields.routes.mixed import JointRoute
from ..operators.core import StructuredOperator, condition
from .prior import Move, Prior, System


def by_columns(function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    """Apply a map of ``[..., N, k]`` columns to ``[k, ..., N]`` rows."""
    return function(rows.movedim(0, -1)).movedim(-1, 0)


class RoutedSystem(System):
    """Its ``route`` goes through ``K + W^-1`` at the observed cells."""

    def __init__(
        self,
        prior: Prior,
        precision: Tensor,
        route_with: Callable[[Tensor], Route],
        quick_variance: Callable[[Route], Tensor | None],
    ) -> None:
        super().__init__(prior, precision)
        self.noise = 1 / torch.where(precision > 0, precision, 1.0)
        self.route, self._quick_variance = route_with(self.noise), quick_variance
        self.name = self.route.name

    def precondition(self, rows: Tensor) -> Move:
        """The rows must be zero in the gaps."""
        weights = by_columns(self.route.solve, self.noise * rows)
        return Move(self.prior.product(weights), weights)

    def logdet(self) -> Tensor:
        return self.route.logdet() - self.noise.log().sum(-1)

    def variance(self) -> Tensor:
        if (noisy := self._quick_variance(self.route)) is not None:
            return (noisy - self.noise).clamp_min(0)
        cells, explained = torch.arange(self.noise.shape[-1], device=self.noise.device), []
        for span in batches(len(cells), self.noise.numel()):
            units = (cells[span.start : span.stop, None] == cells).to(self.noise)
            cross = self.prior.product(units.expand(*self.noise.shape[:-1], -1, -1).movedim(-2, 0))
            explained.append((cross * by_columns(self.route.solve, cross)).sum(-1))
        return (self.prior.variance - torch.cat(explained).movedim(0, -1)).clamp_min(0)


class OperatorPrior(Prior):
    """A covariance operator, with ``[..., N]`` booleans for the cells that are ``observed``."""

    def __init__(self, covariance: StructuredOperator, observed: Tensor, route: str = "auto") -> None:
        self.covariance, self.observed, self.route = covariance, observed, route
        self.variance = covariance.diagonal().detach()

    def product(self, rows: Tensor) -> Tensor:
        return by_columns(self.covariance.matmul, rows)

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.covariance.sample(count, generator)

    def given(self, precision: Tensor) -> System:
        def route_with(noise: Tensor) -> Route:
            return condition(self.covariance.add_diagonal(noise), self.observed, self.route)

        return RoutedSystem(self, precision, route_with, self.covariance.variance_in_gaps)


class JointPrior(Prior):
    """A ``prior`` that the joint filter can condition, since it is also this mixed ``field``."""

    def __init__(self, prior: Prior, field: MixedField, observed: Tensor) -> None:
        self.prior, self.field, self.observed, self.variance = prior, field, observed, prior.variance

    def product(self, rows: Tensor) -> Tensor:
        return self.prior.product(rows)

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.prior.draws(count, generator)

    def given(self, precision: Tensor) -> System:
        def route_with(noise: Tensor) -> Route:
            return JointRoute(replace(self.field, noise=noise.view(self.field.rows, -1)), self.observed)

        return RoutedSystem(self, precision, route_with, lambda route: route.variance_in_gaps())


class EachSystem(System):
    """A batch of systems that take one field each."""

    def __init__(self, prior: EachPrior, precision: Tensor) -> None:
        super().__init__(prior, precision)
        self._stack, self._batch = prior.stack, prior.batch
        pairs = zip(prior.members, precision.flatten(0, -2), strict=True)
        self.members = [member.given(own) for member, own in pairs]
        self.name, self.is_exact = self.members[0].name, self.members[0].is_exact

    def precondition(self, rows: Tensor) -> Move:
        pairs = zip(self.members, rows.flatten(1, -2).unbind(1), strict=True)
        fields, weights = zip(*(member.precondition(own) for member, own in pairs), strict=True)
        return Move(self._stack(fields, 1), self._stack(weights, 1))

    def logdet(self) -> Tensor:
        return self._stack([member.logdet() for member in self.members], 0)

    def variance(self) -> Tensor:
        return self._stack([member.variance() for member in self.members], 0)


class EachPrior(Prior):
    """A ``batch`` of priors that take one field each, in row-major order."""

    def __init__(self, members: Sequence[Prior], batch: torch.Size) -> None:
        self.members, self.batch = members, batch
        self.variance = self.stack([member.variance for member in members], 0)

    def stack(self, parts: Sequence[Tensor], dim: int) -> Tensor:
        return torch.stack(list(parts), dim).unflatten(dim, self.batch)

    def product(self, rows: Tensor) -> Tensor:
        pairs = zip(self.members, rows.flatten(1, -2).unbind(1), strict=True)
        return self.stack([member.product(own) for member, own in pairs], 1)

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        return self.stack([member.draws(count, generator) for member in self.members], 1)

    def given(self, precision: Tensor) -> System:
        return EachSystem(self, precision)
