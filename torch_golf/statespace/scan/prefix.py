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
    first = tuple(part[..., 0::2, :].contiguous() for part in elements)
    second = tuple(part[..., 1::2, :].contiguous() for part in elements)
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
    """The covariance part of the filtering elements of Särkkä and García-Fernández (2021)."""
    (move, spread, information), (next_move, next_spread, next_information) = first, second
    system = product(spread, next_information, identity_like(move))
    damped, narrowed = solve(system, torch.cat([move, spread], 1)).chunk(2, 1)
    return (
        product(next_move, damped),
        _apply_congruence((next_move, next_spread), narrowed),
        product(transpose(damped), product(next_information, move), information),
    )


def _apply_filter(element: Element, covariance: Tensor) -> Tensor:
    system = product(covariance, element[2], identity_like(covariance))
    return _apply_congruence(element, solve(system, covariance))


def observe(states: Tensor, readout: list[int]) -> Tensor:
    """``h' states``, keeping the row dimension."""
    total = states[readout[0]]
    for entry in readout[1:]:
        total = total + states[entry]
    return total[None]


def predicted_cross(moves: Tensor, added: Tensor, noise: Tensor, start: Tensor, readout: list[int]) -> Tensor:
    """``P h`` before each update, ``[D, 1, n, B]``. Moves and added noise may be constant in time.

    Leaves of the scan are short runs, built by rank-one updates that need no inverse.
    """
    n = noise.shape[-2]

    def by_position(values: Tensor, fill: float) -> list[Tensor]:
        if values.shape[-2] < n:
            return [values] * _RUN
        runs = pad(values, (0, 0, 0, -n % _RUN), value=fill).unflatten(-2, (-1, _RUN))
        return list(runs.movedim(-2, 0).contiguous().unbind(0))

    def update(covariance: Tensor, step: Element) -> tuple[Tensor, Tensor, Tensor]:
        predicted = _apply_congruence(step, covariance)
        cross = transpose(observe(predicted, readout))
        precision = (observe(cross, readout) + step[2]).reciprocal()
        return torch.addcmul(predicted, cross * precision, transpose(cross), value=-1), cross, precision

    steps = list(zip(by_position(moves, 0.0), by_position(added, 0.0), by_position(noise, 1.0), strict=True))
    spread = information = start.new_zeros(*start.shape[:2], -(-n // _RUN), start.shape[-1])
    move = spread + identity_like(spread)
    for step in steps:
        spread, cross, precision = update(spread, step)
        move = product(step[0], move)
        seen = observe(move, readout)
        weighted = seen * precision
        information = torch.addcmul(information, transpose(seen), weighted)
        move = torch.addcmul(move, cross, weighted, value=-1)
    covariance = _entry_states((move, spread, information), start, _compose_filters, _apply_filter)
    crosses = []
    for step in steps:
        covariance, cross, _ = update(covariance, step)
        crosses.append(cross)
    return torch.stack(crosses, -2).flatten(-3, -2)[..., :n, :]
