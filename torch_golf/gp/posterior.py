"""The posterior covariance at new inputs, never formed unless it is asked for."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..errors import ApproximationWarning
from ..fields.gaps import batches
from ..fields.routes.base import Route, probe_generator
from ..operators.core import NoisyOperator, StructuredOperator, condition, noise_diagonal
from ..operators.core.conditioning import variance_beyond
from ..operators.core.stock import evaluate, product
from ..runtime.random import normal
from .local import LocallyConditioned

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
        prior = self.prior.sample(count, generator).movedim(0, -1)
        root = self.noise.sqrt() if hasattr(self.noise, "_diag") else self.noise.cholesky()
        errors = root @ normal(prior[..., : self.split, :].shape, prior, generator)
        weights = self.route.solve(prior[..., : self.split, :] + errors)
        return (prior[..., self.split :, :] - self.cross.mT @ weights).movedim(-1, 0)

    @cached_property
    def variance(self) -> Tensor:
        size, structured = self.cross.shape[-1], isinstance(self.prior, StructuredOperator)
        noise = noise_diagonal(self.noise)
        fast = structured and noise is not None and self.route.name != "dense"
        variance = variance_beyond(self.route, self.prior, self.noise.diagonal()) if fast else None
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


class PosteriorLinearOperator(NoisyOperator):
    """``K_** - K_*o K_oo^-1 K_o*`` plus a diagonal. Variances, products and draws keep the structure."""

    def __init__(self, added: Tensor, *, conditioned: Conditioned | LocallyConditioned) -> None:
        super().__init__((added, 1), conditioned=conditioned)
        self.added, self.conditioned = added, conditioned

    def _size(self) -> torch.Size:
        return torch.Size((*self._batch, *[self.conditioned.prior.shape[-1] - self.conditioned.split] * 2))

    def _product(self, columns: Tensor) -> Tensor:
        return self.conditioned.product(columns) + self.added[..., None] * columns

    def _diagonal(self) -> Tensor:
        return self.conditioned.variance + self.added

    def _with_noise(self, noise: Tensor) -> Any:
        if torch.broadcast_shapes(noise.shape[:-1], self._batch) != self._batch:
            return self._dense().add_diagonal(noise)
        return PosteriorLinearOperator(self.added + noise, conditioned=self.conditioned)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        if not isinstance(self.conditioned.prior, StructuredOperator):
            return super().sample(count, generator)
        draws = self.conditioned.draws(count, generator)
        scale = torch.where(self.added > 0, self.added, 1.0).sqrt() * (self.added > 0)
        return draws + scale * normal(draws.shape, draws, generator)

    # The rest would have to reach inside the conditioning, so they act on the matrix itself.

    def _dense(self) -> Any:
        return to_linear_operator(self.to_dense())

    def representation(self) -> Any:
        return self._dense().representation()

    def representation_tree(self) -> Any:
        return self._dense().representation_tree()

    def detach(self) -> Any:
        return self._dense().detach()

    def to(self, *args: Any, **kwargs: Any) -> Any:
        return self._dense().to(*args, **kwargs)

    def _scaled(self, constant: Tensor) -> Any:
        return self._dense() * constant[..., None, None]

    def _getitem(self, *indices: Any) -> Any:
        return self._dense()._getitem(*indices)

    def _get_indices(self, *indices: Any) -> Tensor:
        return self._dense()._get_indices(*indices)

    def _expand_batch(self, batch_shape: Any) -> Any:
        return self if tuple(batch_shape) == tuple(self._batch) else self._dense()._expand_batch(batch_shape)

    def _permute_batch(self, *dims: int) -> Any:
        return self._dense()._permute_batch(*dims)

    def _unsqueeze_batch(self, dim: int) -> Any:
        return self._dense()._unsqueeze_batch(dim)

    def _broadcast(self, columns: Tensor) -> tuple[Any, Tensor]:
        batch = torch.broadcast_shapes(self._batch, columns.shape[:-2])
        return self, columns.expand(*batch, *columns.shape[-2:])

    def _route(self) -> Any:
        return condition(self._dense())


def by_test_set(posterior: PosteriorLinearOperator, sets: int) -> Tensor:
    """``[..., sets, q, q]``: the blocks on the diagonal."""
    given, size = posterior.conditioned, posterior.shape[-1] // sets
    if size == 1:
        return posterior.diagonal()[..., None, None]
    assert isinstance(given, Conditioned)
    added = posterior.added.expand(posterior.shape[:-1]).unflatten(-1, (sets, size))
    whole = given.blocks(sets)
    return (whole + whole.mT) / 2 + torch.diag_embed(added)
