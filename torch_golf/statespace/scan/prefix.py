"""Work-efficient prefix scans. Tensors are ``[rows, columns, n, B]``, with time second to last."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from .small import identity_like, product, solve, transpose

Element = tuple[Tensor, ...]
_RUN = 8  # steps filtered in sequence under each leaf of the scan


def _entry_states(
    elements: Element,
    start: Tensor,
    compose: Callable[[Element, Element], Element],
    apply: Callable[[Element, Tensor], Tensor],
) -> Tensor:
    """The state before each of a sequence of maps, by halving: O(n) work and O(log n) depth."""
    n = elements[0].shape[-2]
    if n == 1:
        return start
    if n % 2:  # the last map is never applied, so any padding will do
        elements = tuple(pad(part, (0, 0, 0, 1)) for part in elements)
    halves = (
        part.unflatten(-2, ((n + 1) // 2, 2)).movedim(-2, 0).contiguous().unbind(0) for part in elements
    )
    first, second = zip(*halves, strict=True)
    even = _entry_states(compose(first, second), start, compose, apply) if n > 2 else start
    return torch.stack([even, apply(first, even)], -2).flatten(-3, -2)[..., :n, :]


def _apply_affine(element: Element, state: Tensor) -> Tensor:
    return product(element[0], state, element[1])


def _apply_congruence(element: Element, state: Tensor) -> Tensor:
    return product(product(element[0], state), transpose(element[0]), element[1])


def linear_states(maps: Tensor, offsets: Tensor, congruence: bool = False, reverse: bool = False) -> Tensor:
    """States before each step of ``x <- M x + u``, or of ``X <- M X M' + U``, starting from zero."""
    apply = _apply_congruence if congruence else _apply_affine

    def compose(first: Element, second: Element) -> Element:
        return product(second[0], first[0]), apply(second, first[1])

    elements = (maps.flip(-2), offsets.flip(-2)) if reverse else (maps, offsets)
    states = _entry_states(elements, torch.zeros_like(offsets[..., :1, :]), compose, apply)
    return states.flip(-2) if reverse else states


def _compose_filters(first: Element, second: Element) -> Element:
    """The filtering elements of Särkkä and García-Fernández (2021): their A, C, J, b and eta."""
    move, spread, information, offset, pull = first
    next_move, next_spread, next_information, next_offset, next_pull = second
    size, system = len(move), product(spread, next_information, identity_like(move))
    solved = solve(system, torch.cat([move, spread, product(spread, next_pull, offset)], 1))
    moved, damped = product(next_move, solved), transpose(solved[:, :size])
    return (
        moved[:, :size],
        product(moved[:, size : 2 * size], transpose(next_move), next_spread),
        product(damped, product(next_information, move), information),
        moved[:, 2 * size :] + next_offset,
        product(damped, next_pull - product(next_information, offset), pull),
    )


def _apply_filter(element: Element, state: Tensor) -> Tensor:
    """The state is the covariance, with the mean beside it."""
    (move, spread, information, offset, pull), size = element, len(state)
    covariance, mean = state[:, :size], state[:, size:]
    system = product(covariance, information, identity_like(covariance))
    moved = product(move, solve(system, torch.cat([covariance, product(covariance, pull, mean)], 1)))
    return torch.cat([product(moved[:, :size], transpose(move), spread), moved[:, size:] + offset], 1)


def observe(states: Tensor, readout: list[int]) -> Tensor:
    """``h' states``, keeping the row dimension."""
    total = states[readout[0]]
    for entry in readout[1:]:
        total = total + states[entry]
    return total[None]


def in_runs(values: Tensor, n: int, fill: float) -> list[Tensor]:
    """The first step of every run, then the second, and so on. ``values`` may be constant in time."""
    if values.shape[-2] < n:
        return [values] * _RUN
    runs = (pad(values, (0, 0, 0, -n % _RUN), value=fill) if n % _RUN else values).unflatten(
        -2, (-(-n // _RUN), _RUN)
    )
    return list(runs.movedim(-2, 0).contiguous().unbind(0))


def kalman_filter(steps: list[Element], start: Tensor, readout: list[int]) -> list[Element]:
    """For each position in the runs: ``P h`` before the update, the innovation's precision, and the
    innovation.

    A step is the transition, the process noise, the noise, and ``[1, 0 or 1, runs, B]`` data. The
    leaves of the scan are the runs, built by rank-one updates that need no inverse.
    """

    def update(covariance: Tensor, mean: Tensor, step: Element) -> Element:
        predicted, mean = _apply_congruence(step, covariance), product(step[0], mean)
        cross, error = transpose(observe(predicted, readout)), step[3] - observe(mean, readout)
        precision = (observe(cross, readout) + step[2]).reciprocal()
        gain = cross * precision
        covariance = predicted.addcmul(gain, transpose(cross), value=-1)
        return covariance, mean.addcmul(gain, error), gain, cross, precision, error

    size, data = len(start), steps[0][3]
    spread = information = start.new_zeros(size, size, *data.shape[2:])
    move, offset = spread + identity_like(spread), start.new_zeros(size, *data.shape[1:])
    pull = offset
    for step in steps:
        spread, offset, gain, _, precision, error = update(spread, offset, step)
        move = product(step[0], move)
        seen = observe(move, readout)
        weighted = transpose(seen * precision)
        information, pull = information.addcmul(weighted, seen), pull.addcmul(weighted, error)
        move = move.addcmul(gain, seen, value=-1)
    first = torch.cat([start, torch.zeros_like(offset[..., :1, :])], 1)
    state = _entry_states((move, spread, information, offset, pull), first, _compose_filters, _apply_filter)
    covariance, mean, found = state[:, :size], state[:, size:], []
    for step in steps:
        covariance, mean, _, *results = update(covariance, mean, step)
        found.append(tuple(results))
    return found
