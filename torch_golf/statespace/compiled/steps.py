"""One time step of each Kalman recursion, for one series: ``carry, output = step(carry, inputs)``.

``row`` is a row of the transition table and ``gain`` a row of `Engine.gains`. Symmetric matrices
are carried as their upper triangles.
"""

from __future__ import annotations

import math
from typing import Any

from ..form import Form, Scalar, Vector, advance, discretise, process_noise, readout, state_size
from ..form import stationary_covariance as stationary

Result = tuple[Vector, Vector]
_LARGEST = 1.7e308


def triangle(size: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(size) for j in range(i, size)]


def square(size: int, upper: Vector) -> list[Vector]:
    entries = dict(zip(triangle(size), upper, strict=True))
    return [[entries[min(i, j), max(i, j)] for j in range(size)] for i in range(size)]


def _dot(a: Vector, b: Vector) -> Scalar:
    return sum(x * y for x, y in zip(a, b, strict=True))


def _observe(form: Form, state: Vector) -> Scalar:
    return sum(state[i] for i in readout(form))


def _push(form: Form, state: Vector, amount: Scalar) -> Vector:
    return [entry + amount if i in readout(form) else entry for i, entry in enumerate(state)]


def _sandwich(form: Form, row: Vector, matrix: list[Vector], transpose: bool = False) -> list[Vector]:
    half = [advance(form, row, column, transpose) for column in matrix]
    return [advance(form, row, list(line), transpose) for line in zip(*half, strict=True)]


def _update(form: Form, upper: Vector, row: Vector, noise: Scalar) -> tuple[Vector, Vector, Scalar]:
    """The filtered covariance, the state's covariance with the process, the innovation variance."""
    size = state_size(form)
    moved, added = _sandwich(form, row, square(size, upper)), process_noise(form, row)
    predicted = square(size, [moved[i][j] + added[i][j] for i, j in triangle(size)])
    cross = [_observe(form, line) for line in predicted]
    spread = _observe(form, cross) + noise
    return [predicted[i][j] - cross[i] * cross[j] * (1.0 / spread) for i, j in triangle(size)], cross, spread


def tabulate(ops: Any, form: Form, carry: Vector, step: Vector, parameters: Vector) -> Result:
    return carry, discretise(ops, form, step[0], parameters)


def likelihood(ops: Any, form: Form, carry: Vector, row: Vector, noise: Vector, y: Vector) -> Result:
    size = state_size(form)
    *state, product, logdet, quad, count = carry
    used = ops.where_nan(y[0], math.inf, noise[0])
    upper, cross, spread = _update(form, state[:-size], row, used)
    mean = advance(form, row, state[-size:])
    error = ops.where_nan(y[0], 0.0, y[0]) - _observe(form, mean)
    weighted = error * (1.0 / spread)
    mean = [m + c * weighted for m, c in zip(mean, cross, strict=True)]
    # A logarithm would cost a third of the step, so keep a running product and move its exponent out.
    product, power = ops.frexp(product * ops.where_less(_LARGEST, used, 1.0, spread))
    logdet += ops.with_slope(power * math.log(2), spread, 1.0 / spread)
    count += ops.where_less(_LARGEST, used, 0.0, 1.0)
    return [*upper, *mean, product, logdet, quad + error * weighted, count], []


def likelihood_from_steps(
    ops: Any, form: Form, carry: Vector, step: Vector, parameters: Vector, noise: Vector, y: Vector
) -> Result:
    return likelihood(ops, form, carry, discretise(ops, form, step[0], parameters), noise, y)


def gains(ops: Any, form: Form, carry: Vector, row: Vector, noise: Vector) -> Result:
    upper, cross, spread = _update(form, carry, row, noise[0])
    missing = ops.where_less(_LARGEST, noise[0], 1.0, 0.0)
    share = ops.where_less(_LARGEST, noise[0], 0.0, noise[0]) * (1.0 / spread) + missing
    return upper, [*cross, 1.0 / spread, share]


def lengthen(ops: Any, form: Form, carry: Vector, row: Vector, noise: Vector) -> Result:
    """A `Stretch` of `gains`, one step longer. It is the move's columns, the spread and the information."""
    size, count = state_size(form), len(triangle(state_size(form)))
    upper, cross, spread = _update(form, carry[-2 * count : -count], row, noise[0])
    moved = [advance(form, row, carry[k * size : (k + 1) * size]) for k in range(size)]
    seen = [_observe(form, column) for column in moved]
    weighted = [each * (1.0 / spread) for each in seen]
    move = [moved[k][i] - cross[i] * weighted[k] for k in range(size) for i in range(size)]
    pairs = zip(carry[-count:], triangle(size), strict=True)
    return [*move, *upper, *(entry + seen[i] * weighted[j] for entry, (i, j) in pairs)], []


def innovations(ops: Any, form: Form, carry: Vector, row: Vector, gain: Vector, y: Vector) -> Result:
    mean = advance(form, row, carry)
    error = y[0] - _observe(form, mean)
    return [m + c * gain[-2] * error for m, c in zip(mean, gain, strict=False)], [error]


def colour(ops: Any, form: Form, carry: Vector, row: Vector, gain: Vector, error: Vector) -> Result:
    mean = advance(form, row, carry)
    moved = [m + c * gain[-2] * error[0] for m, c in zip(mean, gain, strict=False)]
    return moved, [_observe(form, mean) + error[0]]


def look_back(ops: Any, form: Form, carry: Vector, row: Vector, gain: Vector, error: Vector) -> Result:
    explained = _dot(gain[:-2], carry)
    return advance(form, row, _push(form, carry, gain[-2] * (error[0] - explained)), True), [explained]


def solve(ops: Any, form: Form, carry: Vector, row: Vector, gain: Vector, error: Vector) -> Result:
    carry, (explained,) = look_back(ops, form, carry, row, gain, error)
    return carry, [gain[-2] * (error[0] - explained)]


def variance(ops: Any, form: Form, carry: Vector, row: Vector, gain: Vector) -> Result:
    """The modified Bryson-Frazier smoother, which inverts no covariance."""
    size = state_size(form)
    *cross, precision, share = gain
    information = square(size, carry)
    pulled = [_dot(line, cross) for line in information]
    explained = _dot(cross, pulled)
    h = _push(form, [0.0] * size, 1.0)
    own = 1.0 + precision * explained
    change = [h[i] * h[j] * own - h[i] * pulled[j] - h[j] * pulled[i] for i, j in triangle(size)]
    updated = [entry + precision * delta for entry, delta in zip(carry, change, strict=True)]
    moved = _sandwich(form, row, square(size, updated), True)
    return [moved[i][j] for i, j in triangle(size)], [share * (_observe(form, cross) - share * explained)]


def _stationary_cross(form: Form, parameters: Vector) -> Vector:
    return [_observe(form, line) for line in stationary(form, parameters[1::3])]


def lower_product(ops: Any, form: Form, carry: Vector, row: Vector, parameters: Vector, v: Vector) -> Result:
    cross = _stationary_cross(form, parameters)
    state = [s + c * v[0] for s, c in zip(advance(form, row, carry), cross, strict=True)]
    return state, [_observe(form, state)]


def upper_product(
    ops: Any, form: Form, carry: Vector, row: Vector, parameters: Vector, v: Vector, lower: Vector
) -> Result:
    total = lower[0] + _dot(_stationary_cross(form, parameters), carry)
    return advance(form, row, _push(form, carry, v[0]), True), [total]


def propagate(ops: Any, form: Form, carry: Vector, row: Vector, shock: Vector) -> Result:
    state = [s + u for s, u in zip(advance(form, row, carry), shock, strict=True)]
    return state, [_observe(form, state)]
