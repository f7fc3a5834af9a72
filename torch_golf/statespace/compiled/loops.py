"""The covariance recursions of `steps` as loops over a large state, for one series.

``model`` is ``(moves, added, scales, taps, index)``. A row of ``moves`` is an entry of the transition: its
two indices, the two columns of the table whose product it is (-1 for none), and its sign. A row of ``added``
is an entry of the process noise: its indices, and its column, which ``scales`` multiplies.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...runtime.compiling import inner_loop, loop

SEGMENT = 32  # steps between checkpoints


@inner_loop
def _move(moves: Any, row: Any, source: Any, out: Any, transpose: bool) -> None:
    """The transition, or its transpose, times the ``source``."""
    for i in range(len(out)):
        for k in range(len(out)):
            out[i, k] = 0.0
    for e in range(len(moves)):
        i, j = (moves[e, 1], moves[e, 0]) if transpose else (moves[e, 0], moves[e, 1])
        weight = moves[e, 4] * row[moves[e, 2]] * (1.0 if moves[e, 3] < 0 else row[moves[e, 3]])
        for k in range(len(out)):
            out[i, k] += weight * source[j, k]


@inner_loop
def _sandwich(moves: Any, row: Any, matrix: Any, half: Any, transpose: bool) -> None:
    """In place. ``half`` keeps the product on the right alone."""
    _move(moves, row, matrix, half, transpose)
    for i in range(len(half)):
        for j in range(i):
            half[i, j], half[j, i] = half[j, i], half[i, j]
    _move(moves, row, half, matrix, transpose)


@inner_loop
def _pull(matrix: Any, gain: Any, out: Any) -> float:
    """The matrix times the gain's covariances, and the quadratic form."""
    total = 0.0
    for i in range(len(out)):
        value = 0.0
        for j in range(len(out)):
            value += matrix[i, j] * gain[j]
        out[i] = value
        total += value * gain[i]
    return total


@inner_loop
def _add_tapped(matrix: Any, taps: Any, vector: Any, scale: float, own: float) -> None:
    """Adds ``scale (h v' + v h') + own h h'``, where ``h`` sums the ``taps``."""
    for tap in taps:
        for i in range(len(vector)):
            matrix[tap, i] += scale * vector[i]
            matrix[i, tap] += scale * vector[i]
        for other in taps:
            matrix[tap, other] += own


@loop
def advance(model: Any, table: Any, noise: Any, covariance: Any, halves: Any, gains: Any, first: int) -> None:
    """Over the segment from time ``first``, keeping each step's half product."""
    moves, added, scales, taps, index = model
    size = len(covariance)
    for t in range(first, min(first + SEGMENT, len(gains))):
        row = table[index[t]]
        _sandwich(moves, row, covariance, halves[(t - first) % len(halves)], False)
        for e in range(len(added)):
            covariance[added[e, 0], added[e, 1]] += scales[e] * row[added[e, 2]]
        for i in range(size):
            gains[t, i] = 0.0
        spread = noise[t]
        for tap in taps:
            for i in range(size):
                gains[t, i] += covariance[tap, i]
        for tap in taps:
            spread += gains[t, tap]
        gains[t, size], gains[t, size + 1] = 1 / spread, 1.0 if noise[t] == np.inf else noise[t] / spread
        for i in range(size):
            weight = gains[t, i] / spread
            for j in range(size):
                covariance[i, j] -= weight * gains[t, j]


@loop
def pull_back(model: Any, table: Any, halves: Any, gains: Any, adjoint: Any, grads: Any, first: int) -> None:
    """The reverse of `advance`. ``grads`` are of the gains, which are given, the table and the noise."""
    moves, added, scales, taps, index = model
    (given, table_grad, noise_grad), size = grads, len(adjoint)
    pulled = np.empty(size)
    for t in range(min(first + SEGMENT, len(gains)) - 1, first - 1, -1):
        row, row_grad, half = table[index[t]], table_grad[index[t]], halves[t - first]
        precision, share = gains[t, size], gains[t, size + 1]
        explained = _pull(adjoint, gains[t], pulled)
        spread_grad = precision * (precision * (explained - given[t, size]) - share * given[t, size + 1])
        noise_grad[t] = spread_grad + precision * given[t, size + 1]
        for i in range(size):
            pulled[i] = given[t, i] - 2 * precision * pulled[i]
        _add_tapped(adjoint, taps, pulled, 0.5, spread_grad)
        for e in range(len(added)):
            row_grad[added[e, 2]] += scales[e] * adjoint[added[e, 0], added[e, 1]]
        for e in range(len(moves)):
            i, j, total = moves[e, 0], moves[e, 1], 0.0
            for k in range(size):
                total += adjoint[i, k] * half[j, k]
            total *= 2 * moves[e, 4]
            if moves[e, 3] >= 0:
                row_grad[moves[e, 3]] += total * row[moves[e, 2]]
                total *= row[moves[e, 3]]
            row_grad[moves[e, 2]] += total
        _sandwich(moves, row, adjoint, half, True)


@loop
def smooth(model: Any, table: Any, gains: Any, variances: Any) -> None:
    """`steps.variance`."""
    moves, taps, index, size = model[0], model[3], model[4], gains.shape[1] - 2
    information, half, pulled = np.zeros((size, size)), np.empty((size, size)), np.empty(size)
    for t in range(len(gains) - 1, -1, -1):
        precision, share, prior = gains[t, size], gains[t, size + 1], 0.0
        explained = _pull(information, gains[t], pulled)
        for tap in taps:
            prior += gains[t, tap]
        variances[t] = share * (prior - share * explained)
        _add_tapped(information, taps, pulled, -precision, precision * (1 + precision * explained))
        _sandwich(moves, table[index[t]], information, half, True)
