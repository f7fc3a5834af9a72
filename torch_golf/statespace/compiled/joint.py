"""Compiled passes of the joint Kalman filter, whose state stacks ``m`` latents of ``d`` entries.

``model`` is ``(moves, added, index, mixing, taps)``: ``[T, m, d, d]`` transitions and process
noises, each time's row in them, the ``[p, m]`` mixing matrix, and the entries of a block that sum
to its latent. ``entries`` is ``(starts, columns, noise)``: observed entries grouped by time.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...runtime.compiling import inner_loop, loop

_PENDING = 32  # rank-one updates held back, so the covariance is read once for all of them


@inner_loop
def _add_rows(out: Any, row: int, weights: Any, rows: Any, first: int, count: int) -> None:
    """``out[row] += weights[:count] @ rows[first:first + count]``."""
    k = 0
    while k + 4 <= count:
        a, b, c, d, at = weights[k], weights[k + 1], weights[k + 2], weights[k + 3], np.uint64(first + k)
        two, three, four = at + np.uint64(1), at + np.uint64(2), at + np.uint64(3)
        for i in range(out.shape[1]):
            out[row, i] += a * rows[at, i] + b * rows[two, i] + c * rows[three, i] + d * rows[four, i]
        k += 4
    for rest in range(k, count):
        a = weights[rest]
        for i in range(out.shape[1]):
            out[row, i] += a * rows[first + rest, i]


@inner_loop
def _subtract_outer(matrix: Any, rows: Any, spreads: Any, first: int, count: int) -> None:
    """``matrix -= sum_k rows[k] rows[k]' / spreads[k]``, on the lower triangle in tiles, then mirrored."""
    size, k, end = len(matrix), first, first + count
    while k < end:
        a, b, c, d = k, min(k + 1, end - 1), min(k + 2, end - 1), min(k + 3, end - 1)
        wa, wb, wc, wd = 1 / spreads[a], (b > a) / spreads[b], (c > b) / spreads[c], (d > c) / spreads[d]
        for i in range(0, size - 1, 2):
            a0, b0, c0, d0 = wa * rows[a, i], wb * rows[b, i], wc * rows[c, i], wd * rows[d, i]
            a1, b1, c1, d1 = (
                wa * rows[a, i + 1],
                wb * rows[b, i + 1],
                wc * rows[c, i + 1],
                wd * rows[d, i + 1],
            )
            for j in range(min(size, (i + 9) // 8 * 8)):
                ra, rb, rc, rd = rows[a, j], rows[b, j], rows[c, j], rows[d, j]
                matrix[i, j] -= a0 * ra + b0 * rb + c0 * rc + d0 * rd
                matrix[i + 1, j] -= a1 * ra + b1 * rb + c1 * rc + d1 * rd
        k += 4
    if size % 2:
        for k in range(first, end):
            weight = rows[k, size - 1] / spreads[k]
            for j in range(size):
                matrix[size - 1, j] -= weight * rows[k, j]
    _mirror(matrix)


@inner_loop
def _mirror(matrix: Any) -> None:
    for i in range(len(matrix)):
        for j in range(i):
            matrix[j, i] = matrix[i, j]


@inner_loop
def _move_rows(moves: Any, step: int, source: Any, out: Any, transpose: bool) -> None:
    d = moves.shape[2]
    for latent in range(moves.shape[1]):
        for a in range(d):
            row = latent * d + a
            weight = moves[step, latent, a, a]
            for i in range(out.shape[1]):
                out[row, i] = weight * source[row, i]
            for b in range(d):
                weight = moves[step, latent, b, a] if transpose else moves[step, latent, a, b]
                if b != a and weight != 0.0:
                    for i in range(out.shape[1]):
                        out[row, i] += weight * source[latent * d + b, i]


@inner_loop
def _sandwich(moves: Any, step: int, matrix: Any, work: Any, transpose: bool) -> None:
    _move_rows(moves, step, matrix, work, transpose)
    for i in range(len(work)):
        for j in range(i):
            work[i, j], work[j, i] = work[j, i], work[i, j]
    _move_rows(moves, step, work, matrix, transpose)


@inner_loop
def _tap_rows(matrix: Any, taps: Any, out: Any) -> None:
    d = len(matrix) // len(out)
    for latent in range(len(out)):
        for i in range(out.shape[1]):
            out[latent, i] = 0.0
        for tap in taps:
            for i in range(out.shape[1]):
                out[latent, i] += matrix[latent * d + tap, i]


@inner_loop
def _dot(a: Any, i: int, b: Any, j: int) -> float:
    total = 0.0
    for k in range(a.shape[1]):
        total += a[i, k] * b[j, k]
    return total


@loop
def filter_covariance(
    model: Any,
    loadings: Any,
    entries: Any,
    covariance: Any,
    crosses: Any,
    spreads: Any,
    saved: Any,
    t0: int,
    t1: int,
) -> None:
    """Advance ``covariance`` over times ``t0:t1``, recording each entry's gain.

    ``loadings`` is the mixing matrix spread over the state. ``saved``, if it has room, receives the
    filtered covariance before each time and after the last.
    """
    moves, added, index, mixing, taps = model
    starts, columns, noise = entries
    m, d = moves.shape[1], moves.shape[2]
    size = m * d
    work, tapped, weights = np.empty((size, size)), np.empty((m, size)), np.empty(max(m, _PENDING))
    for t in range(t0, t1 + 1):
        if len(saved):
            for i in range(size):
                for j in range(size):
                    saved[t - t0, i, j] = covariance[i, j]
        if t == t1:
            break
        _sandwich(moves, index[t], covariance, work, False)
        for latent in range(m):
            for a in range(d):
                for b in range(d):
                    covariance[latent * d + a, latent * d + b] += added[index[t], latent, a, b]
        for first in range(starts[t], starts[t + 1], _PENDING):
            count = min(_PENDING, starts[t + 1] - first)
            _tap_rows(covariance, taps, tapped)
            for k in range(first, first + count):
                for i in range(size):
                    crosses[k, i] = 0.0
                for latent in range(m):
                    weights[latent] = mixing[columns[k], latent]
                _add_rows(crosses, k, weights, tapped, 0, m)
                for earlier in range(first, k):
                    weights[earlier - first] = (
                        -_dot(crosses, earlier, loadings, columns[k]) / spreads[earlier]
                    )
                for i in range(size):
                    work[0, i] = crosses[k, i]
                _add_rows(work, 0, weights, crosses, first, k - first)
                for i in range(size):
                    crosses[k, i] = work[0, i]
                spreads[k] = _dot(crosses, k, loadings, columns[k]) + noise[k]
            _subtract_outer(covariance, crosses, spreads, first, count)


@inner_loop
def _move_vector(moves: Any, step: int, state: Any, transpose: bool) -> None:
    """Row 0 of ``state`` is the vector and row 1 is workspace."""
    d = moves.shape[2]
    for latent in range(moves.shape[1]):
        for a in range(d):
            total = 0.0
            for b in range(d):
                weight = moves[step, latent, b, a] if transpose else moves[step, latent, a, b]
                total += weight * state[0, latent * d + b]
            state[1, latent * d + a] = total
    for i in range(state.shape[1]):
        state[0, i] = state[1, i]


@loop
def solve_in_place(model: Any, loadings: Any, entries: Any, crosses: Any, spreads: Any, values: Any) -> None:
    moves, index = model[0], model[2]
    starts, columns, _ = entries
    state = np.zeros((2, crosses.shape[1]))
    for t in range(len(index)):
        _move_vector(moves, index[t], state, False)
        for k in range(starts[t], starts[t + 1]):
            values[k] = weight = (values[k] - _dot(state, 0, loadings, columns[k])) / spreads[k]
            for i in range(state.shape[1]):
                state[0, i] += weight * crosses[k, i]
    state = np.zeros((2, crosses.shape[1]))
    for t in range(len(index) - 1, -1, -1):
        for k in range(starts[t + 1] - 1, starts[t] - 1, -1):
            values[k] = weight = values[k] - _dot(state, 0, crosses, k) / spreads[k]
            column = columns[k]
            for i in range(state.shape[1]):
                state[0, i] += weight * loadings[column, i]
        _move_vector(moves, index[t], state, True)


@loop
def smooth_covariance(
    model: Any,
    loadings: Any,
    entries: Any,
    information: Any,
    crosses: Any,
    spreads: Any,
    saved: Any,
    t0: int,
    t1: int,
    read: Any,
    smoothed: Any,
    gradients: Any,
) -> None:
    """Pull ``information`` back over times ``t0:t1``.

    ``smoothed [t1 - t0, m, m]`` receives the posterior covariance of the latents read at ``read``.
    ``gradients``, if they have room, receive those of the log determinant in moves, added and noise.
    """
    moves, index = model[0], model[2]
    starts, columns, _ = entries
    moves_grad, added_grad, noise_grad = gradients
    m, d = moves.shape[1], moves.shape[2]
    size = m * d
    work, tapped = np.empty((size, size)), np.empty((m, size))
    pending, weights = np.empty((2 * _PENDING, size)), np.empty(max(size, 2 * _PENDING))
    for t in range(t1 - 1, t0 - 1, -1):
        _tap_rows(saved[t - t0 + 1], read, tapped)
        for latent in range(m):
            for i in range(size):
                weights[i], work[0, i] = tapped[latent, i], 0.0
            _add_rows(work, 0, weights, information, 0, size)
            for other in range(latent + 1):
                total = -_dot(work, 0, tapped, other)
                for tap in read:
                    total += tapped[latent, other * d + tap]
                smoothed[t - t0, latent, other] = smoothed[t - t0, other, latent] = total
        held = 0  # each entry adds h v' + v h'; the pairs (h, v) wait in `pending`
        for k in range(starts[t + 1] - 1, starts[t] - 1, -1):
            for i in range(size):
                weights[i], work[0, i] = crosses[k, i], 0.0
            _add_rows(work, 0, weights, information, 0, size)
            for row in range(held):
                weights[row] = _dot(pending, row ^ 1, crosses, k)
            _add_rows(work, 0, weights, pending, 0, held)
            precision, column = 1 / spreads[k], columns[k]
            own = precision + precision * precision * _dot(work, 0, crosses, k)
            if len(moves_grad):
                noise_grad[k] = own
            for i in range(size):
                pending[held, i] = loadings[column, i]
                pending[held + 1, i] = 0.5 * own * loadings[column, i] - precision * work[0, i]
            held += 2
            if held == len(pending) or k == starts[t]:
                for i in range(size):
                    for row in range(held):
                        weights[row] = pending[row ^ 1, i]
                    _add_rows(information, i, weights, pending, 0, held)
                held = 0
        if len(moves_grad):
            _move_rows(moves, index[t], saved[t - t0], work, False)
            for latent in range(m):
                for a in range(d):
                    for b in range(d):
                        total = 0.0
                        for i in range(size):
                            total += information[latent * d + a, i] * work[i, latent * d + b]
                        moves_grad[index[t], latent, a, b] += 2 * total
                        added_grad[index[t], latent, a, b] += information[latent * d + a, latent * d + b]
        _sandwich(moves, index[t], information, work, True)
        _mirror(information)
