"""The posterior covariance at new inputs, never formed unless it is asked for."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from torch import Tensor
from torch.nn.functional import pad

from ..fields.gaps import batches
from ..fields.routes import Route
from ..fields.routes.choice import FACTORED_ROWS
from ..fields.routes.wrapping import SchurRoute
from ..operators.core import QUIETLY_DENSE, NoisyOperator, condition, noise_diagonal, warn_dense
from ..operators.exact import as_exact, exact_sum, has_quick_draws, noise_blocks, root_of_variance
from ..runtime.random import normal
from ..runtime.tracking import as_array, interchangeable, is_readable
from .conditioned import Conditioned
from .local import LocallyConditioned

_DENSE_WORK = 2e6  # training entries times test entries, below which a dense factor is as quick as a filter


class PosteriorLinearOperator(NoisyOperator):
    """``scale * (K_** - K_*o K_oo^-1 K_o*)`` plus the ``added`` diagonal.

    Variances, products, draws and densities keep the prior's structure. Each member of its batch holds the
    number of the ``conditioned`` batch's member that it stands for, so slicing or expanding the batch only
    rearranges those numbers.
    """

    def __init__(
        self, added: Tensor, scale: Tensor, members: Tensor, *, conditioned: Conditioned | LocallyConditioned
    ) -> None:
        super().__init__((added, 1), (scale, 0), (members, 0), conditioned=conditioned)
        (self.added, self.scale, self.members), self.conditioned = self._args, conditioned

    @classmethod
    def of(cls, conditioned: Conditioned | LocallyConditioned, added: Tensor) -> PosteriorLinearOperator:
        batch, like = conditioned.prior.batch_shape, {"dtype": added.dtype, "device": added.device}
        members = torch.arange(batch.numel(), **like).view(batch)  # type: ignore[call-overload]
        return cls(added, torch.ones_like(members), members, conditioned=conditioned)

    def _size(self) -> torch.Size:
        return torch.Size((*self._batch, *[self.conditioned.prior.shape[-1] - self.conditioned.split] * 2))

    @property
    def _own_batch(self) -> torch.Size:
        return self.conditioned.prior.batch_shape

    @cached_property
    def _places(self) -> tuple[int, Tensor, Tensor] | None:
        """None if the batch is the conditioned one.

        Otherwise: the most copies that it has of any member; and for each of its own, which copy of which
        member.
        """
        if not self._batch and not self._own_batch:
            return None
        members = as_array(self.members).ravel().astype(np.int64)
        if self._batch == self._own_batch and np.array_equal(members, np.arange(len(members))):
            return None
        order, copies = np.argsort(members, kind="stable"), np.empty_like(members)
        copies[order] = np.arange(len(members)) - np.searchsorted(members[order], members[order])
        copy_numbers, member_numbers = (torch.from_numpy(each).to(self.device) for each in (copies, members))
        return int(copies.max()) + 1, copy_numbers, member_numbers

    def _of_members(self, values: Tensor, dims: int) -> Tensor:
        """Rearrange values that have the conditioned batch, and then so many further dimensions."""
        if self._places is None:
            return values
        event = values.shape[values.dim() - dims :]
        every = values.expand(self._own_batch + event).reshape(-1, *event)
        return every[self._places[2]].reshape(self._batch + event)

    def _product(self, columns: Tensor) -> Tensor:
        if self._places is None:
            product = self.conditioned.product(columns)
        else:
            (count, copies, members), event = self._places, columns.shape[-2:]
            every = columns.new_zeros(self._own_batch.numel(), count, *event)
            every = every.index_put((members, copies), columns.reshape(-1, *event))
            found = self.conditioned.product(every.movedim(1, 2).reshape(*self._own_batch, event[0], -1))
            product = found.reshape(-1, event[0], count, event[1])[members, :, copies].reshape(columns.shape)
        return self.scale[..., None, None] * product + self.added[..., None] * columns

    def _diagonal(self) -> Tensor:
        return self.scale[..., None] * self._of_members(self.conditioned.variance, 1) + self.added

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        """It takes a product for each distinct column."""
        rows, columns, *batch = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        (wanted, places), entries = columns.unique(return_inverse=True), self.added.new_zeros(rows.shape)
        every = torch.arange(self.shape[-1], device=self.device)[:, None]
        for span in batches(len(wanted), self.conditioned.prior.shape[-1]):
            block = self._matmul((every == wanted[span.start : span.stop]).to(self.dtype))
            own = block[(*batch, rows, (places - span.start).clamp(0, len(span) - 1))]
            entries = torch.where((places >= span.start) & (places < span.stop), own, entries)
        return entries

    def _with_noise(self, noise: Tensor) -> Any:
        return type(self)(self.added + noise, self.scale, self.members, **self._kwargs)

    def _scaled(self, constant: Tensor) -> Any:
        return type(self)(
            self.added * constant[..., None], self.scale * constant, self.members, **self._kwargs
        )

    def __add__(self, other: Any) -> Any:
        is_general = isinstance(other, LinearOperator) and noise_diagonal(other) is None
        return exact_sum(self, other) if is_general else super().__add__(other)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        if not has_quick_draws(self.conditioned.prior):
            return super().sample(count, generator)
        if self._places is None:
            draws = self.conditioned.draws(count, generator)
        else:  # copies of a member are independent
            (most, copies, members), size = self._places, self.shape[-1]
            every = self.conditioned.draws(count * most, generator).reshape(count, most, -1, size)
            draws = every[:, copies, members].reshape(count, *self._batch, size)
        white = normal(draws.shape, draws, generator)
        return root_of_variance(self.scale)[..., None] * draws + root_of_variance(self.added) * white

    def _flat(self, values: Tensor, dims: int) -> Tensor:
        """Give values with so many further dimensions the whole batch, as one dimension."""
        event = values.shape[values.dim() - dims :]
        return values.expand(*self._batch, *event).reshape(-1, *event) if self._batch else values

    def _joined(self, parts: list[Tensor | None], sizes: list[int], dims: int) -> Tensor:
        """Put the training entries' noise before the test entries', in float64. None stands for zero."""
        like = self._flat(next(each for each in parts if each is not None), dims)
        shapes = [(*like.shape[:-dims], size, *like.shape[like.dim() - dims + 1 :]) for size in sizes]
        found = [like.new_zeros(()) if each is None else self._flat(each, dims) for each in parts]
        return torch.cat(
            [each.expand(shape) for each, shape in zip(found, shapes, strict=True)], -dims
        ).double()

    def _joint_route(self, given: Conditioned, blocks: Tensor | None, observed: Tensor) -> Route | None:
        """Give a route through the prior plus the noise of both the training and the test entries."""
        prior, sizes = given.prior, [given.split, self.shape[-1]]
        if self._own_batch:
            members = self._flat(self.members, 0).long()
            prior = prior[torch.unravel_index(members, self._own_batch)]
        prior = as_exact(prior if prior.dtype == torch.float64 else prior.to(torch.float64))
        noise, added = noise_diagonal(given.noise), self.added / self.scale[..., None]
        own_blocks = noise_blocks(given.noise)
        if noise is None and own_blocks is None:
            return None
        noise = None if noise is None else self._of_members(noise, 1)
        is_one_level = noise is not None and noise.numel() == 1 and interchangeable(noise, added)
        joint = prior.add_diagonal(added.double() if is_one_level else self._joined([noise, added], sizes, 1))
        if blocks is None and own_blocks is None:
            return condition(joint, observed)
        parts = [
            None if own_blocks is None else self._of_members(own_blocks, 3),
            None if blocks is None else blocks / self.scale[..., None, None, None],
        ]
        tasks = next(each for each in parts if each is not None).shape[-1]
        return joint.route_with_blocks(self._joined(parts, [size // tasks for size in sizes], 3), observed)

    def route_with_blocks(self, blocks: Tensor | None, observed: Tensor | None) -> Route | None:
        """A density given the training targets is the joint density over theirs; both take linear time."""
        given, size = self.conditioned, self.shape[-1]
        if not (isinstance(given, Conditioned) and has_quick_draws(given.prior) and is_readable(self.added)):
            return None
        seen = self.added.new_ones(size, dtype=torch.bool) if observed is None else observed
        count, is_noisy = (
            int(seen.sum(-1).max()),
            blocks is not None or bool(((self.added > 0) | ~seen).all()),
        )
        is_small = count <= QUIETLY_DENSE and (count * given.split < _DENSE_WORK or not is_noisy)
        if is_small or not (is_noisy or given.route.name == "kalman") or not bool(self.scale.all()):
            return None
        known = self._flat(self._of_members(given.observed, 1), 1)
        route = self._joint_route(given, blocks, torch.cat([known, self._flat(seen, 1)], -1))
        if route is None or route.name == "dense" or ("pcg" in route.name and count <= FACTORED_ROWS):
            return None
        if self.dtype == torch.float64:
            logdet = self._of_members(given.route.logdet(), 0)
        else:  # the difference of two large determinants needs every digit
            alone = self._joint_route(given, blocks, pad(known, (0, size)))
            assert alone is not None
            logdet = alone.logdet().reshape(self._batch)
        return SchurRoute(route, seen, given.split, self.scale, logdet)

    def route_through(self, observed: Tensor | None, route: str) -> Route | None:
        return self.route_with_blocks(None, observed)

    # The rest would have to reach inside the conditioning, so they act on the matrix itself.

    def _dense(self) -> Any:
        warn_dense(self)
        return to_linear_operator(self.to_dense())

    def representation(self) -> Any:
        return self._dense().representation()

    def representation_tree(self) -> Any:
        return self._dense().representation_tree()

    def detach(self) -> Any:
        return as_exact(self._dense().detach())

    def to(self, *args: Any, **kwargs: Any) -> Any:
        return as_exact(self._dense().to(*args, **kwargs))


def by_test_set(posterior: PosteriorLinearOperator, sets: int) -> Tensor:
    """``[..., sets, q, q]``: the blocks on the diagonal."""
    given, size = posterior.conditioned, posterior.shape[-1] // sets
    if size == 1:
        return posterior.diagonal()[..., None, None]
    assert isinstance(given, Conditioned)
    added = posterior.added.expand(posterior.shape[:-1]).unflatten(-1, (sets, size))
    whole = given.blocks(sets)
    return (whole + whole.mT) / 2 + torch.diag_embed(added)
