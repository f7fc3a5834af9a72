"""A prior over training and test entries, conditioned on the first."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor
from torch.nn.functional import pad

from ..errors import ApproximationWarning
from ..fields.gaps import batches
from ..fields.routes.base import Route, probe_generator
from ..operators.core import StructuredOperator, noise_diagonal
from ..operators.core.conditioning import variance_beyond
from ..operators.core.stock import evaluate, product
from ..operators.exact import draws_of, noise_blocks

_SOLVED_VARIANCES = 256  # on the iterative route, more variances than this are estimated from draws
_DRAWS = 256


@dataclass(frozen=True)
class Conditioned:
    """A prior over training then test entries, and the route through the training entries."""

    prior: LinearOperator
    route: Route
    noise: LinearOperator  # of the training entries

    def __deepcopy__(self, memo: Any) -> Conditioned:
        return self  # it never changes, and torch cannot copy the sparse factors that a route may hold

    @property
    def split(self) -> int:
        return self.noise.shape[-1]

    @property
    def observed(self) -> Tensor:
        """Booleans for the training entries."""
        every = torch.ones(self.split, dtype=torch.bool, device=self.prior.device)
        return every if self.route.observed is None else self.route.observed

    @cached_property
    def cross(self) -> LinearOperator:
        return evaluate(self.prior[..., : self.split, self.split :])

    @cached_property
    def test(self) -> LinearOperator:
        return self.prior[..., self.split :, self.split :]

    def among(self, span: range) -> Tensor:
        """``[..., training, test]`` prior covariances for some of the test entries."""
        return self.cross[..., span.start : span.stop].to_dense()

    def mean(self, residual: Tensor, weights: Tensor) -> Tensor:
        """``weights`` are the training ``residual``, solved."""
        return product(self.cross.mT, weights)[..., 0]

    def product(self, columns: Tensor) -> Tensor:
        explained = product(self.cross.mT, self.route.solve(product(self.cross, columns)))
        return product(evaluate(self.test), columns) - explained

    def blocks(self, sets: int) -> Tensor:
        """``[..., sets, q, q]``: the covariances within equal sets of the test entries."""
        blocks, size = [], self.cross.shape[-1] // sets
        for span in batches(sets, size * max(self.split // 8, 512)):
            own = slice(span.start * size, span.stop * size)
            cross = self.among(range(own.start, own.stop))
            left, right = (
                each.unflatten(-1, (-1, size)).movedim(-2, -3) for each in (cross, self.route.solve(cross))
            )
            prior = (
                evaluate(self.test[..., own, own])
                .to_dense()
                .unflatten(-1, (-1, size))
                .unflatten(-3, (-1, size))
            )
            blocks.append(prior.diagonal(0, -4, -2).movedim(-1, -3) - left.mT @ right)
        return torch.cat(blocks, -3)

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        """By Matheron's rule."""
        prior, noise = draws_of(self.prior, count, generator).movedim(0, -1), self.noise
        if noise.batch_shape != self.prior.batch_shape:
            noise = noise.expand(*self.prior.batch_shape, *noise.matrix_shape)
        errors = draws_of(noise, count, generator).movedim(0, -1)
        weights = self.route.solve(prior[..., : self.split, :] + errors)
        return (prior[..., self.split :, :] - product(self.cross.mT, weights)).movedim(-1, 0)

    def _quick_variance(self) -> Tensor | None:
        prior, size = self.prior, self.cross.shape[-1]
        if not isinstance(prior, StructuredOperator) or self.route.name == "dense":
            return None
        if noise_diagonal(self.noise) is not None:
            return variance_beyond(self.route, prior, self.noise.diagonal())
        if (blocks := noise_blocks(self.noise)) is None:
            return None
        tasks = blocks.shape[-1]
        blocks = pad(
            blocks.expand(*blocks.shape[:-3], self.split // tasks, -1, -1), (0, 0, 0, 0, 0, size // tasks)
        )
        route = prior.route_with_blocks(blocks, pad(self.observed, (0, size)))
        found = None if route is None else prior.variance_in_gaps(route)
        return None if found is None else found[..., self.split :]

    @cached_property
    def variance(self) -> Tensor:
        size, structured = self.cross.shape[-1], isinstance(self.prior, StructuredOperator)
        variance = self._quick_variance()
        if variance is not None:
            return variance
        if structured and "pcg" in self.route.name and size > _SOLVED_VARIANCES and size * self.split > 4e6:
            warnings.warn(
                f"Variances are estimated from {_DRAWS} posterior draws, to about {(2 / _DRAWS) ** 0.5:.0%}. "
                f"Predict at most {_SOLVED_VARIANCES} values at a time for exact ones.",
                ApproximationWarning,
                stacklevel=2,
            )
            generator = probe_generator(self.prior.device)
            spans = batches(_DRAWS, self.prior.shape[-1])
            return (
                torch.stack([self.draws(len(span), generator).square().sum(0) for span in spans]).sum(0)
                / _DRAWS
            )
        blocks = (self.among(span) for span in batches(size, self.split // 8))
        return self.test.diagonal() - torch.cat(
            [(block * self.route.solve(block)).sum(-2) for block in blocks], -1
        )
