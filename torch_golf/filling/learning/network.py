"""Small networks that correct the model's mean and its standard deviation, learned from hidden cells.

Each member of a committee leaves out its own blocks of the data, which gives honest corrections there.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import huber_loss, silu

from ...linalg.random import normal
from ...records import Record
from .features import Cases

MEMBERS = 4
_WIDTH = 32
_BATCH = 384
_STEPS = (60, 400)  # at least and at most
_PASSES = 6  # through the cases, within those limits
_RATE = 6e-3
_DECAY = 0.03
_HUBER = 4.0  # standard deviations
_DEGREES = 4  # of the Student-t loss for the spread, so that rare misses do not set it
_MOST_LOG_SPREAD = 4.0
_CHUNK = 2**15


def _forward(
    weights: tuple[Tensor, ...], features: Tensor, series: Tensor, opinions: Tensor
) -> tuple[Tensor, Tensor]:
    """``[members, cases]`` shifts and log spreads. A shift is a blend of the opinions."""
    first, own, first_bias, second, second_bias, last, last_bias = weights
    own = own.gather(1, series[..., None].expand(-1, -1, _WIDTH))
    hidden = silu(torch.baddbmm(first_bias, features, first) + own)
    out = torch.baddbmm(last_bias, silu(torch.baddbmm(second_bias, hidden, second)), last)
    shift = 0.5 * (out[..., :-1] * opinions).sum(-1)
    return shift, out[..., -1].clamp(-_MOST_LOG_SPREAD, _MOST_LOG_SPREAD)


@dataclass(frozen=True)
class Committee(Record):
    """Features are standardised, and held within the range that was learned from."""

    centre: Tensor
    spread: Tensor
    low: Tensor
    high: Tensor
    weights: tuple[Tensor, ...]

    def _standard(self, features: Tensor) -> Tensor:
        return (features.clamp(self.low, self.high) - self.centre) / self.spread

    def each(self, cases: Cases) -> tuple[Tensor, Tensor]:
        """Every member's shifts and log spreads."""
        parts = []
        for features, opinions, series in zip(*(each.split(_CHUNK) for each in cases), strict=True):
            given = (self._standard(features).expand(MEMBERS, -1, -1), series.expand(MEMBERS, -1), opinions)
            parts.append(_forward(self.weights, *given))
        shifts, spreads = zip(*parts, strict=True)
        return torch.cat(shifts, 1).double(), torch.cat(spreads, 1).double()

    @classmethod
    def trained(
        cls,
        cases: Cases,
        errors: Tensor,
        importance: Tensor,
        blocks: Tensor,
        series: int,
        generator: torch.Generator,
    ) -> Committee:
        """Member ``k`` never sees the cases whose entry of ``blocks`` is ``k``.

        Args:
            errors: in the model's standard deviations.
            importance: of each case's error in the mean; about 1.
        """
        features, errors, importance = cases.features, errors.float(), importance.float()
        low, high = features[:: len(features) // 2**16 + 1].quantile(features.new_tensor([0.002, 0.998]), 0)
        inside = features.clamp(low, high)
        inputs, outputs = features.shape[1], cases.opinions.shape[1] + 1
        shapes = [
            (inputs, _WIDTH),
            (series, _WIDTH),
            (1, _WIDTH),
            (_WIDTH, _WIDTH),
            (1, _WIDTH),
            (_WIDTH, outputs),
            (1, outputs),
        ]
        weights = [features.new_zeros(MEMBERS, *shape) for shape in shapes]
        for layer in (weights[0], weights[3]):
            layer += normal(layer.shape, layer, generator) / layer.shape[1] ** 0.5
        committee = cls(inside.mean(0), inside.std(0) + 1e-4, low, high, tuple(weights))
        features = committee._standard(features)
        steps = min(max(_PASSES * len(errors) // _BATCH, _STEPS[0]), _STEPS[1])
        pools = [(blocks != member).nonzero()[:, 0] for member in range(MEMBERS)]
        draws = [
            torch.randint(len(pool), (steps, _BATCH), generator=generator, device=pool.device)
            for pool in pools
        ]
        batches = torch.stack([pool[draw] for pool, draw in zip(pools, draws, strict=True)], 1)
        optimiser = torch.optim.AdamW(
            [each.requires_grad_() for each in weights], _RATE, weight_decay=_DECAY, fused=True
        )
        for step, batch in enumerate(batches):
            optimiser.param_groups[0]["lr"] = _RATE * min((step + 1) / 20, 1) * (1 - step / steps)
            with torch.enable_grad():
                shift, spread = _forward(
                    committee.weights, features[batch], cases.series[batch], cases.opinions[batch]
                )
                misses = (errors[batch] - shift.detach()) * torch.exp(-spread)
                loss = importance[batch] * huber_loss(shift, errors[batch], reduction="none", delta=_HUBER)
                loss = loss + 0.5 * (spread + (_DEGREES + 1) / 2 * torch.log1p(misses.square() / _DEGREES))
                optimiser.zero_grad()
                loss.mean().backward()
            torch.nn.utils.clip_grad_norm_(weights, 1.0)
            optimiser.step()
        return cls(committee.centre, committee.spread, low, high, tuple(each.detach() for each in weights))
