"""Gaussian algebra on small sets of neighbouring cells (Vecchia, 1988). It is an approximation.

A cell is one output at one site. Each set ends with its own cells, which are conditioned on the rest of it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import spsolve_triangular
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..numerics.nearest import nearest_earlier, spread_order
from ..runtime.tracking import as_array, batched_solve, is_recording, is_transforming

_BATCH_ENTRIES = 2**18  # of the covariances that are worked on together, so that they stay in cache


class Sets(NamedTuple):
    """``[sets, size]`` sites, -1 where a slot is empty, and the ``[size]`` output of each slot."""

    sites: Tensor
    outputs: Tensor
    own: int = 0

    def batches(self) -> Iterator[Sets]:
        for sites in self.sites.split(_BATCH_ENTRIES // len(self.outputs) ** 2 + 1):
            yield self._replace(sites=sites)

    def gather(self, values: Tensor) -> Tensor:
        """``[sets, size, ...]`` from ``[sites, outputs, ...]``, with zeros in the empty slots."""
        found = values[self.sites, self.outputs]
        return torch.where((self.sites >= 0)[(..., *[None] * (values.dim() - 2))], found, 0.0)

    def matrices(self, covariance: Covariance) -> Tensor:
        """An empty slot is an independent unit variable."""
        matrices, empty = covariance(self, self), self.sites < 0
        if not empty.any():
            return matrices
        return torch.where(empty[:, :, None] | empty[:, None], torch.diag_embed(empty).to(matrices), matrices)


Covariance = Callable[[Sets, Sets], Tensor]  # [sets, size, size] between the slots of two, noise included


def _lower_solve(root: Tensor, columns: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, columns, upper=False)


def _own_rows(root: Tensor, own: int) -> Tensor:
    units = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)[:, -own:]
    return torch.linalg.solve_triangular(root.mT, units, upper=True).mT


def whitening(covariance: Covariance, sets: Sets) -> Tensor:
    """``[sets, own, size]``: weights that turn a set's values into its own cells' standard innovations."""
    parts = [_own_rows(torch.linalg.cholesky(each.matrices(covariance)), sets.own) for each in sets.batches()]
    return torch.cat(parts)


def conditional_loss(covariance: Covariance, sets: Sets, values: Tensor) -> Tensor:
    """Minus the log density of the own cells, less its constant.

    ``values`` are ``[sites, outputs]``, or ``[sites, outputs, k]`` for a root of their second moments.
    Only its first derivative is right: that is written out, which is far faster than reversing the factors.
    """
    total = values.new_zeros(())
    for batch in sets.batches():
        matrices = batch.matrices(covariance)
        with torch.no_grad():
            root = torch.linalg.cholesky(matrices)
            white = _lower_solve(root, torch.atleast_3d(batch.gather(values)))
            innovations = white[:, -sets.own :]
            value = innovations.square().sum() / 2 + root.diagonal(0, 1, 2)[:, -sets.own :].log().sum()
        total = total + value
        if matrices.requires_grad:
            rows = _own_rows(root, sets.own)
            whole = torch.linalg.solve_triangular(root.mT, white, upper=True).mT
            others = whole - innovations.mT @ rows
            slope = torch.cat([rows, others, -whole], 1).mT @ torch.cat([rows, others, whole], 1)
            moved = slope.flatten() @ matrices.flatten() / 2
            total = total + (moved - moved.detach())
    return total


def _regression(covariance: Covariance, sets: Sets) -> tuple[Tensor, Tensor]:
    matrices = sets.matrices(covariance)
    cross = matrices[:, :-1, -1]
    weights = batched_solve(matrices[:, :-1, :-1], cross[..., None])[..., 0]
    return weights, matrices[:, -1, -1] - (weights * cross).sum(1)


def regressions(covariance: Covariance, sets: Sets) -> tuple[Tensor, Tensor]:
    """Give each set's weights on its other cells, and the variance that they leave in its last.

    With many sets, the matrices are built again for the gradient, so that memory stays small.
    """
    batches = list(sets.batches())
    again = len(batches) > 1 and torch.is_grad_enabled() and not (is_transforming() or is_recording())
    parts = [
        checkpoint(_regression, covariance, each, use_reentrant=False, preserve_rng_state=False)
        if again
        else _regression(covariance, each)
        for each in batches
    ]
    weights, variances = (torch.cat(each) for each in zip(*parts, strict=True))
    return weights, variances


def kriging_weights(covariance: Covariance, sets: Sets) -> tuple[Tensor, Tensor]:
    """For sets with one own cell: ``[sets, size - 1]`` weights on the others, and the variances left."""
    rows = whitening(covariance, sets)[:, 0]
    return -rows[:, :-1] / rows[:, -1:], rows[:, -1] ** -2


def krige(covariance: Covariance, sets: Sets, values: Tensor) -> tuple[Tensor, Tensor]:
    """``[sets, own]`` means and variances of the own cells, each given the set's other cells alone."""
    means, variances, known = [], [], len(sets.outputs) - sets.own
    for batch in sets.batches():
        matrices = batch.matrices(covariance)
        given = Sets(batch.sites[:, :known], batch.outputs[:known]).gather(values)
        sides = torch.cat([given[..., None], matrices[:, :known, known:]], 2)
        white = _lower_solve(torch.linalg.cholesky(matrices[:, :known, :known]), sides)
        means.append((white[..., :1] * white[..., 1:]).sum(1))
        variances.append(matrices.diagonal(0, 1, 2)[:, known:] - white[..., 1:].square().sum(1))
    return torch.cat(means), torch.cat(variances).clamp_min(0)


def in_sequence(
    points: Tensor, given: Tensor, wanted: Tensor, count: int, picks: Callable[[int], np.ndarray] = np.arange
) -> Sets:
    """A set for each site with ``wanted`` cells, from coarse to fine. Their conditionals multiply.

    It holds each output's ``count`` nearest cells that are ``given``, or wanted at an earlier site.

    Args:
        given, wanted: ``[sites, outputs]`` booleans.
        picks: chooses some of so many sets.
    """
    places, known, asked = map(as_array, (points, given, wanted))
    order = np.flatnonzero(asked.any(1))
    order = order[spread_order(places[order])]
    ranks, columns = picks(len(order)), []
    for first, later in zip(known.T, asked[order].T, strict=True):
        candidates = np.r_[np.flatnonzero(first), order[later]]
        limits = first.sum() + (later.cumsum() - later)[ranks]
        near = nearest_earlier(places[candidates], places[order[ranks]], limits, count)
        columns.append(np.r_[candidates, -1][near])
    columns.append(np.where(asked[order[ranks]], order[ranks, None], -1))
    outputs = torch.arange(given.shape[1], device=points.device)
    sites = torch.from_numpy(np.concatenate(columns, 1)).to(points.device)
    return Sets(sites, torch.cat([outputs.repeat_interleave(count), outputs]), len(outputs))


def coloured(covariance: Covariance, sets: Sets, white: Tensor) -> Tensor:
    """Errors of the own cells of `in_sequence`, from ``[sites, outputs, k]`` standard innovations there.

    The errors of all other cells are zero. The substitution runs on the CPU, and carries no gradient.
    """
    with torch.no_grad():
        weights = whitening(covariance, sets).double().cpu().numpy()
    cells = torch.where(sets.sites >= 0, sets.sites * white.shape[1] + sets.outputs, -1).cpu().numpy()
    own = cells[:, -sets.own :]
    order, rank = own[own >= 0], np.full(white.shape[0] * white.shape[1] + 1, -1)
    rank[order] = np.arange(len(order))
    rows, columns = np.broadcast_arrays(rank[own][..., None], rank[cells][:, None])
    used = (columns >= 0) & (columns <= rows)
    factor = scipy.sparse.csr_array((weights[used], (rows[used], columns[used])), (len(order),) * 2)
    solved = spsolve_triangular(factor, white.detach().flatten(0, 1)[order].double().cpu().numpy())
    errors = torch.zeros_like(white).flatten(0, 1)
    errors[order] = torch.from_numpy(solved).to(white)
    return errors.view_as(white)
