"""Compiled passes that keep the whole factor, for solves, variances and draws without derivatives.

The covariance's strict lower triangle is ``reads[i] @ transition @ writes[j]``, for ``[n, size]`` arrays. So
is that of its unit Cholesky factor, with gains in place of the writes. A ``clock`` is the layout, the rates
and the jumps of `passes`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...runtime.compiling import loop
from .passes import add_outer, add_outers, copy_into, move_columns, move_covariance, tabulate, times_vector


@loop
def factor(clock: Any, reads: Any, crosses: Any, variances: Any, noise: Any, explained: Any) -> None:
    """Turn the writes in ``crosses``, and the prior ``variances``, into those given the earlier rows.

    ``explained`` is the part of the state's covariance that earlier rows explain. It is kept up to date.
    """
    size = len(explained)
    spare, moves, pulled = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    for t in range(len(variances)):
        times_vector(explained, reads[t], pulled)
        for j in range(size):
            variances[t] -= pulled[j] * reads[t, j]
            crosses[t, j] -= pulled[j]
        if noise[t] < np.inf:
            add_outer(explained, 1 / (variances[t] + noise[t]), crosses[t], crosses[t])
        if clock[2][t] != 0:
            move_covariance(clock, t, moves, explained, spare, False)
            copy_into(spare, explained)


@loop
def sweep(clock: Any, reads: Any, writes: Any, values: Any, state: Any, backward: bool, invert: bool) -> None:
    """Replace ``[n, k]`` values by the strict triangle times them, or by their solve with the unit triangle.

    Going ``backward`` takes the transpose, for which the caller swaps the reads and the writes.
    """
    (layout, rates, jumps), (n, size) = clock, reads.shape
    spare, moves, carried = np.zeros(state.shape), np.zeros((size, size)), np.zeros(len(state))
    for step in range(n):
        t = n - 1 - step if backward else step
        jump = jumps[t] if backward else jumps[t - 1]  # the last jump is zero
        if jump != 0:
            tabulate(layout, rates, jump, moves)
            move_columns(layout, moves, state, spare, backward)
            copy_into(spare, state)
        times_vector(state, reads[t], carried)
        for k in range(len(state)):
            if invert:
                values[t, k] = carried[k] = values[t, k] - carried[k]
            else:
                values[t, k], carried[k] = carried[k], values[t, k]
        add_outer(state, 1.0, carried, writes[t])


@loop
def smooth_variances(clock: Any, reads: Any, crosses: Any, precisions: Any, variances: Any) -> None:
    """Turn the variances given the earlier rows into those given all."""
    size = reads.shape[1]
    information, spare, moves = np.zeros((size, size)), np.zeros((size, size)), np.zeros((size, size))
    pulled = np.zeros(size)
    for t in range(len(variances) - 1, -1, -1):
        if clock[2][t] != 0:
            move_covariance(clock, t, moves, information, spare, True)
            copy_into(spare, information)
        times_vector(information, crosses[t], pulled)
        later, precision = 0.0, precisions[t]
        for j in range(size):
            later += pulled[j] * crosses[t, j]
        kept = 1 - variances[t] * precision
        variances[t] = kept * (variances[t] - kept * later)
        if precision != 0:
            for j in range(size):
                pulled[j] = precision * ((1 + precision * later) / 2 * reads[t, j] - pulled[j])
            add_outers(information, pulled, reads[t], reads[t], pulled)
