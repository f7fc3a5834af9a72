"""What a kernel learns during warm-up. It is held in tensors, so that a checkpoint can store it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

State = dict[str, Tensor]

_REFIT = 8  # draws between estimates of the posterior's shape


@dataclass(frozen=True)
class Turn:
    """One update's share of a sweep.

    Attributes:
        warming: the number of the sweep during warm-up, and zero after it.
        tuning: this update's own; it replaces the entries as it learns.
    """

    generator: torch.Generator | None
    warming: int
    tuning: State


def tuned(step: Tensor, log_ratio: Tensor, warming: int, target: float = 0.35) -> Tensor:
    """Robbins-Monro tuning of a step towards a rate of acceptance."""
    if not warming:
        return step
    return step * ((log_ratio.nan_to_num(-math.inf).clamp_max(0).exp() - target) * 2 / warming**0.5).exp()


def recent(turn: Turn, draw: Tensor) -> Tensor | None:
    """Notes a warm-up draw. Now and then, returns the later half of them: the earlier is the approach."""
    if not turn.warming:
        turn.tuning.pop("draws", None)
        return None
    earlier = turn.tuning.get("draws", draw[None][:0])
    count = turn.tuning["count"] = turn.tuning.get("count", draw.new_zeros(())) + 1
    draws = turn.tuning["draws"] = torch.cat([earlier, draw[None]])[-(int(count) // 2 + 1) :]
    return draws if int(count) % _REFIT == 0 and int(count) > _REFIT else None


def correlation_of(draws: Tensor) -> Tensor:
    """Of ``[count, k]`` draws, with a ridge that fades as they grow many."""
    scores = (draws - draws.mean(0)) / draws.std(0).clamp_min(1e-150)
    ridge = min(1.0, (draws.shape[1] / len(draws)) ** 2)
    return scores.T @ scores / len(draws) + ridge * torch.eye(draws.shape[1]).to(draws)
