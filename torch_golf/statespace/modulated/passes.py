"""Compiled passes of the Cholesky factorisation, row by row, for the CPU.

The state is held at an anchor time, which jumps only now and then, so that most rows cost no transition.
It stacks the covariance that earlier rows explain on the means. ``layout`` has each wave's first state
entry, order, width, first feature and first power. ``reads`` and ``writes`` weigh each row's powers.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ...runtime.compiling import inner_loop, loop

SEGMENT = 64  # rows between checkpoints


@inner_loop
def _wave(layout: Any, k: int) -> Any:
    return layout[k, 0], layout[k, 1], layout[k, 2], layout[k, 3], layout[k, 4]


@inner_loop
def tabulate(layout: Any, rates: Any, jump: float, moves: Any) -> None:
    """``moves[k, i]`` is ``exp(-rate d) d^k / k!``, which multiplies the entry ``k`` powers above entry
    ``i``.
    """
    for wave in range(len(layout)):
        first, order, width = layout[wave, 0], layout[wave, 1], layout[wave, 2]
        value = np.exp(-rates[wave] * jump)
        for k in range(order):
            for i in range(first, first + (order - k) * width):
                moves[k, i] = value
            value *= jump / (k + 1)


@inner_loop
def _move_rows(layout: Any, moves: Any, matrix: Any, transpose: bool) -> None:
    """In place: the transition, or its transpose, times the matrix."""
    for wave in range(len(layout)):
        first, order, width = layout[wave, 0], layout[wave, 1], layout[wave, 2]
        for place in range(order * width):
            i = first + (order * width - 1 - place if transpose else place)
            decay = moves[0, first]
            for j in range(matrix.shape[1]):
                matrix[i, j] *= decay
            for k in range(1, order - place // width):
                other, weight = np.uint64(i - k * width if transpose else i + k * width), moves[k, first]
                for j in range(matrix.shape[1]):
                    matrix[i, j] += weight * matrix[other, j]


@inner_loop
def move_columns(layout: Any, moves: Any, source: Any, out: Any, transpose: bool) -> None:
    """Each row of the source, as a state, moved."""
    for i in range(len(source)):
        for j in range(source.shape[1]):
            out[i, j] = moves[0, j] * source[i, j]
    for wave in range(len(layout)):
        first, order, width = layout[wave, 0], layout[wave, 1], layout[wave, 2]
        for k in range(1, order):
            weight, low, high = moves[k, first], np.uint64(first), np.uint64(first + k * width)
            to, start = (high, low) if transpose else (low, high)
            for i in range(len(source)):
                for j in range(np.uint64((order - k) * width)):
                    out[i, to + j] += weight * source[i, start + j]


@inner_loop
def move_covariance(model: Any, t: int, moves: Any, source: Any, out: Any, transpose: bool) -> None:
    tabulate(model[0], model[1], model[2][t], moves)
    move_columns(model[0], moves, source, out, transpose)
    _move_rows(model[0], moves, out, transpose)


@inner_loop
def copy_into(source: Any, out: Any) -> None:
    for i in range(len(source)):
        for j in range(source.shape[1]):
            out[i, j] = source[i, j]


@inner_loop
def times_vector(matrix: Any, vector: Any, out: Any) -> None:
    """Four rows at a time, which share the loads of the vector."""
    last = len(matrix) - 1
    for i in range(0, len(matrix), 4):
        k, m, q = np.uint64(min(i + 1, last)), np.uint64(min(i + 2, last)), np.uint64(min(i + 3, last))
        a = b = c = d = 0.0
        for j in range(len(vector)):
            a += matrix[i, j] * vector[j]
            b += matrix[k, j] * vector[j]
            c += matrix[m, j] * vector[j]
            d += matrix[q, j] * vector[j]
        out[i], out[k], out[m], out[q] = a, b, c, d


@inner_loop
def add_outer(matrix: Any, scale: float, weights: Any, vector: Any) -> None:
    """On its own, since LLVM vectorises it only while the loop's length is plainly the row's."""
    for i in range(len(matrix)):
        weight = scale * weights[i]
        for j in range(matrix.shape[1]):
            matrix[i, j] += weight * vector[j]


@inner_loop
def add_outers(matrix: Any, a: Any, b: Any, c: Any, d: Any) -> None:
    for i in range(len(matrix)):
        first, second = a[i], c[i]
        for j in range(matrix.shape[1]):
            matrix[i, j] += first * b[j] + second * d[j]


@inner_loop
def _row(model: Any, t: int, state: Any, read: Any, cross: Any) -> float:
    """Condition the state on row ``t``, and return that row's noise-free variance given the earlier ones.

    ``cross`` receives the state's covariance with the row, and then the errors of predicting it.
    """
    layout, _, _, reads, writes, left, right, diagonal, noise, data = model
    size, variance = len(read), diagonal[t]
    for wave in range(len(layout)):
        first, order, width, at, power = _wave(layout, wave)
        for k in range(order):
            for j in range(width):
                read[np.uint64(first + k * width + j)] = reads[t, power + k] * left[t, np.uint64(at + j)]
    times_vector(state, read, cross)
    for j in range(size):
        variance -= cross[j] * read[j]
    for wave in range(len(layout)):
        first, order, width, at, power = _wave(layout, wave)
        for k in range(order):
            for j in range(width):
                entry = np.uint64(first + k * width + j)
                cross[entry] = writes[t, power + k] * right[t, np.uint64(at + j)] - cross[entry]
    for i in range(size, len(state)):
        cross[i] = data[t, i - size] - cross[i]
    add_outer(state, 1 / (variance + noise[t]), cross, cross)
    return variance


@loop
def forward(model: Any, marks: Any, variances: Any, errors: Any) -> None:
    """Each row's variance and errors, given the earlier ones; and checkpoints of the state."""
    rows, size = marks.shape[1:]
    state, spare, moves = np.zeros((rows, size)), np.zeros((rows, size)), np.zeros((size, size))
    read, cross = np.zeros(size), np.zeros(rows)
    for t in range(len(variances)):
        if t % SEGMENT == 0:
            copy_into(state, marks[t // SEGMENT])
        variances[t] = _row(model, t, state, read, cross)
        for i in range(size, rows):
            errors[t, i - size] = cross[i]
        if model[2][t] != 0:
            move_covariance(model, t, moves, state, spare, False)
            state, spare = spare, state


@inner_loop
def _pull_rates(layout: Any, jump: float, after: Any, adjoint: Any, grad: Any) -> None:
    """A rate only scales the moved state."""
    size = after.shape[1]
    for wave in range(len(layout)):
        first, end, total = layout[wave, 0], layout[wave, 0] + layout[wave, 1] * layout[wave, 2], 0.0
        for i in range(first, end):
            for j in range(size):
                total += 2 * adjoint[i, j] * after[i, j]
        for i in range(size, len(after)):
            for j in range(first, end):
                total += adjoint[i, j] * after[i, j]
        grad[wave] -= jump * total


@inner_loop
def _pull_features(model: Any, t: int, read_grad: Any, write_grad: Any, grads: Any) -> None:
    layout, _, _, reads, writes, left, right = model[:7]
    for wave in range(len(layout)):
        first, order, width, at, power = _wave(layout, wave)
        for k in range(order):
            reading = writing = 0.0
            for j in range(width):
                i = np.uint64(first + k * width + j)
                grads[3][t, np.uint64(at + j)] += reads[t, power + k] * read_grad[i]
                grads[4][t, np.uint64(at + j)] += writes[t, power + k] * write_grad[i]
                reading += left[t, np.uint64(at + j)] * read_grad[i]
                writing += right[t, np.uint64(at + j)] * write_grad[i]
            grads[1][t, power + k], grads[2][t, power + k] = reading, writing


@loop
def backward(model: Any, marks: Any, variances_grad: Any, grads: Any) -> None:
    """``grads`` are of the model's arrays but the layout and jumps. The data's comes in as the errors'.

    Each segment is replayed. Between jumps, subtracting a row's update gives the state before it.
    """
    (rows, size), jumps, noise, data_grad = marks.shape[1:], model[2], model[8], grads[7]
    states, reads, crosses = (
        np.zeros((SEGMENT + 1, rows, size)),
        np.zeros((SEGMENT, size)),
        np.zeros((SEGMENT, rows)),
    )
    adjoint, spare, moves = np.zeros((rows, size)), np.zeros((rows, size)), np.zeros((size, size))
    precisions, totals, pulled = np.zeros(SEGMENT), np.zeros(rows), np.zeros(rows)
    read_grad, cross_grad, weights, reading = np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(rows)
    for segment in range(len(marks) - 1, -1, -1):
        t0, t1, slot = segment * SEGMENT, min((segment + 1) * SEGMENT, len(jumps)), 0
        copy_into(marks[segment], states[0])
        for t in range(t0, t1):
            precisions[t - t0] = 1 / (_row(model, t, states[slot], reads[t - t0], crosses[t - t0]) + noise[t])
            if jumps[t] != 0:
                move_covariance(model, t, moves, states[slot], states[slot + 1], False)
                slot += 1
        for t in range(t1 - 1, t0 - 1, -1):
            if jumps[t] != 0:
                _pull_rates(model[0], jumps[t], states[slot], adjoint, grads[0])
                move_covariance(model, t, moves, adjoint, spare, True)
                adjoint, spare, slot = spare, adjoint, slot - 1
            state, read, cross, precision = states[slot], reads[t - t0], crosses[t - t0], precisions[t - t0]
            times_vector(adjoint, cross[:size], totals)
            precision_grad = 0.0
            for i in range(rows):
                precision_grad += totals[i] * cross[i]
            for j in range(size):
                cross_grad[j] = 2 * precision * totals[j]
            for i in range(size, rows):
                data_grad[t, i - size] += precision * totals[i]
                for j in range(size):
                    cross_grad[j] += precision * cross[i] * adjoint[i, j]
            grads[6][t] = -precision_grad * precision * precision
            grads[5][t] = variance_grad = variances_grad[t] + grads[6][t]
            for j in range(size):
                pulled[j] = -0.5 * (cross_grad[j] + variance_grad * read[j])
                reading[j], weights[j] = read[j], 2 * pulled[j] - variance_grad * read[j]
            for i in range(size, rows):
                pulled[i] = -data_grad[t, i - size]
            add_outer(state, -precision, cross, cross)
            add_outers(adjoint, pulled, read, reading, pulled)
            times_vector(state[:size], weights, read_grad)
            for i in range(size, rows):
                for j in range(size):
                    read_grad[j] += pulled[i] * state[i, j]
            _pull_features(model, t, read_grad, cross_grad, grads)
