"""Where the global part of a chain starts.

A tensor's low-rank decomposition has many local modes, and no sweep crosses from one to another. So each
chain makes its own search for the best, by alternating least squares from several random starts.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ....runtime.random import normal
from .global_part import compose, contract, row_grams

_STARTS, _ROUNDS = 5, 600  # at most
_WORK = 2e10  # cells times the squared rank, over all rounds: some seconds
_CHECKED_EVERY = 20  # rounds
_SETTLED = 1e-5  # of the loss, gained between checks
_RIDGE = 1.0  # in standardised units


def _balanced(factors: list[Tensor]) -> list[Tensor]:
    """Each term's vectors get one length, as the ridge would bring about slowly."""
    lengths = torch.stack([each.norm(dim=0) for each in factors]).clamp_min(1e-30)
    common = lengths.log().mean(0).exp()
    return [each * common / length for each, length in zip(factors, lengths, strict=True)]


def _descended(
    values: Tensor, seen: Tensor, factors: list[Tensor], rounds: int
) -> tuple[float, list[Tensor]]:
    ridge, loss = _RIDGE * torch.eye(factors[0].shape[1]).to(values), torch.inf
    for _ in range(rounds // _CHECKED_EVERY):
        for _ in range(_CHECKED_EVERY):
            for k in range(len(factors)):
                grams = row_grams(seen, factors, k) + ridge
                factors[k] = torch.linalg.solve_ex(grams, contract(values, factors, k)).result
            factors = _balanced(factors)
        penalty = _RIDGE * sum(each.square().sum() for each in factors)
        before, loss = loss, float((seen * (values - compose(factors))).square().sum() + penalty)
        if before - loss < _SETTLED * loss:
            break
    return loss, factors


def best_factors(
    values: Tensor, seen: Tensor, rank: int, carrier: int, generator: torch.Generator
) -> list[Tensor] | None:
    """With unit mean squares, but for the ``carrier``'s. None for a matrix, which has no such modes."""
    if sum(size > 1 for size in values.shape) < 3:
        return None
    affordable = int(_WORK / (values.numel() * rank**2))
    starts, rounds = (
        min(max(affordable // _ROUNDS, 1), _STARTS),
        min(max(affordable, _CHECKED_EVERY), _ROUNDS),
    )
    firsts = ([0.3 * normal((size, rank), values, generator) for size in values.shape] for _ in range(starts))
    factors = min(
        (_descended(values, seen.to(values), each, rounds) for each in firsts), key=lambda each: each[0]
    )[1]
    # The ridge empties a term that the data does not need, and the sampler could not start from zeros.
    factors = [each + 1e-3 * normal(each.shape, each, generator) for each in factors]
    sizes = torch.stack([each.square().mean(0).sqrt() for each in factors])
    return [each / sizes[k] * (sizes.prod(0) if k == carrier else 1.0) for k, each in enumerate(factors)]
