"""A preconditioner for a sum of Kronecker products on the observed cells.

Each observed cell is regressed on its best-correlated earlier ones, which gives a sparse
approximation ``G' G`` to the inverse. Its quality does not depend on the noise or on the gaps.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .neighbours import regress_last
from .runtime import in_parallel, jit
from .sparse import csr

_RANKS = 24  # closest indices considered along each mode
_CANDIDATES = 200


@jit
def _rows(
    factors: Any,
    near: Any,
    shape: Any,
    ranks: Any,
    noise: Any,
    columns: Any,
    weights: Any,
    first: int,
    last: int,
) -> None:
    """``factors`` is ``[modes, size, size, terms]``, padded; infinite noise marks a gap."""
    width, modes = columns.shape[1], len(shape)
    places, root = np.empty((width + 1, modes), np.int64), np.empty((width, width))
    for cell in range(first, last):
        if noise[cell] == math.inf:
            continue
        rest, size = cell, 0
        for mode in range(modes - 1, -1, -1):
            rest, places[width, mode] = divmod(rest, shape[mode])
        for candidate in range(len(ranks)):
            other = 0
            for mode in range(modes):
                places[size, mode] = near[mode, places[width, mode], ranks[candidate, mode]]
                other = other * shape[mode] + places[size, mode]
            if other < cell and noise[other] < math.inf:
                columns[cell, size] = other
                size += 1
                if size == width - 1:
                    break
        columns[cell, size] = cell
        for mode in range(modes):
            places[size, mode] = places[width, mode]
        for i in range(size + 1):
            for j in range(i + 1):
                total = noise[columns[cell, i]] if i == j else 0.0
                for term in range(factors.shape[3]):
                    value = 1.0
                    for mode in range(modes):
                        value *= factors[mode, places[i, mode], places[j, mode], term]
                    total += value
                root[i, j] = total
        spread = regress_last(root, size)
        for i in range(size + 1):
            weights[cell, i] = (1.0 if i == size else -root[size, i]) / spread


class ApproximateInverse:
    """Built on the CPU, applied on the factors' device, to ``[R, cells]`` rows that are zero in the gaps.

    Args:
        terms: dense factors, by term and mode.
        noise: ``[cells]`` variances; infinite in the gaps.
    """

    def __init__(self, terms: Sequence[Sequence[Tensor]], noise: Tensor, neighbours: int = 10) -> None:
        shape, cells = np.array([len(factor) for factor in terms[0]]), len(noise)
        factors = np.zeros((len(shape), shape.max(), shape.max(), len(terms)))
        near, strength = np.zeros((len(shape), shape.max(), _RANKS), np.int64), np.ones(len(terms))
        for mode, size in enumerate(shape):
            stack = factors[mode, :size, :size] = np.stack(
                [term[mode].detach().cpu().double().numpy() for term in terms], -1
            )
            scales = np.sqrt(np.einsum("iit->it", stack)) + 1e-150
            order = np.argsort(-np.abs(stack / scales / scales[:, None]).sum(-1), 1, kind="stable")[
                :, :_RANKS
            ]
            near[mode, :size, : order.shape[1]] = order
            strength = strength[..., None, :] * np.abs(np.take_along_axis(stack, order[..., None], 1)).mean(0)
        best = np.argsort(-strength.sum(-1), None, kind="stable")[:_CANDIDATES]
        ranks = np.stack(np.unravel_index(best, strength.shape[:-1]), 1)
        columns, weights = (
            np.zeros((cells, neighbours + 1), np.int32),
            np.zeros((cells, neighbours + 1), np.float32),
        )
        given, parts = np.ascontiguousarray(noise.detach().cpu().double().numpy()), torch.get_num_threads()
        in_parallel(
            lambda k: _rows(
                factors,
                near,
                shape,
                ranks,
                given,
                columns,
                weights,
                cells * k // parts,
                cells * (k + 1) // parts,
            ),
            parts,
        )
        used = weights != 0
        root = scipy.sparse.csr_array(
            (weights[used], columns[used], np.r_[0, used.sum(1).cumsum()].astype(np.int32)), (cells, cells)
        )
        root.sort_indices()
        self._roots = []
        for each in (root, root.T.tocsr()):
            starts, places, values = (
                torch.from_numpy(part) for part in (each.indptr, each.indices, each.data)
            )
            self._roots.append(csr(starts, places, values, cells).to(noise.device))

    def __call__(self, rows: Tensor) -> Tensor:
        scale = (
            torch.linalg.vector_norm(rows, dim=1, keepdim=True) + torch.finfo(rows.dtype).tiny
        )  # keeps float32 in range
        columns = (rows / scale).float().T.contiguous()
        columns = columns[:, 0] if len(rows) == 1 else columns
        return (self._roots[1] @ (self._roots[0] @ columns)).view(-1, len(rows)).T * scale
