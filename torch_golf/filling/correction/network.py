"""Small networks that correct the model's mean and its standard deviation, learned from hidden cells.

Each member of a committee leaves out its own blocks of the data, which gives honest corrections there.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import silu

from ...runtime.random import normal
from ...saving.records import Record
from .features import Cases

MEMBERS = 4
_WIDTH = 32
_BATCH = 384
_STEPS = (60, 400)  # at least and at most
_PASSES = 6  # through the cases, within those limits
_RATE = 6e-3
_DECAY = 0.03
_WARM_UP = 20  # steps
_MEMORIES = (0.9, 0.999)
_HUBER = 4.0  # standard deviations
_DEGREES = 4  # of the Student-t loss for the spread, so that rare misses do not set it
_MOST_LOG_SPREAD = 4.0
_MOST_SERIES = 5000  # with weights of their own; each of more would hardly be drawn, so they share one set
_CHUNK = 2**12

Weights = tuple[Tensor, ...]


def _layers(weights: Weights, features: Tensor, series: Tensor) -> tuple[Tensor, ...]:
    """Each hidden layer before and after its activation, and then the output."""
    first, own, first_bias, second, second_bias, last, last_bias = weights
    lower = torch.baddbmm(first_bias, features, first)
    lower += own.flatten(0, 1).index_select(0, _slots(series, own)).view_as(lower)
    upper = torch.baddbmm(second_bias, lower_active := silu(lower), second)
    out = torch.baddbmm(last_bias, upper_active := silu(upper), last)
    return lower, lower_active, upper, upper_active, out


def _slots(series: Tensor, own: Tensor) -> Tensor:
    """Where each member keeps its weights for each case's series."""
    return (
        series % own.shape[1] + own.shape[1] * torch.arange(MEMBERS, device=series.device)[:, None]
    ).flatten()


def _answers(out: Tensor, opinions: Tensor) -> tuple[Tensor, Tensor]:
    """``[members, cases]`` shifts and log spreads. A shift is a blend of the opinions."""
    return 0.5 * (out[..., :-1] * opinions).sum(-1), out[..., -1].clamp(-_MOST_LOG_SPREAD, _MOST_LOG_SPREAD)


def _gradient(weights: Weights, batch: Cases, errors: Tensor, importance: Tensor) -> Tensor:
    """Flat, of Huber's loss on the shifts plus half a Student-t loss on the spreads.

    It is written out because autograd's own work would be most of a step.
    """
    lower, lower_active, upper, upper_active, out = _layers(weights, batch.features, batch.series)
    shift, spread = _answers(out, batch.opinions)
    misses = errors - shift
    squares = (misses * torch.exp(-spread)).square()
    by_shift = -0.5 * importance * misses.clamp(-_HUBER, _HUBER)
    by_spread = 0.5 * (1 - (_DEGREES + 1) * squares / (_DEGREES + squares)) * (spread == out[..., -1])
    by_out = torch.cat([by_shift[..., None] * batch.opinions, by_spread[..., None]], -1) / errors.numel()
    by_upper = torch.ops.aten.silu_backward(by_out @ weights[5].mT, upper)
    by_lower = torch.ops.aten.silu_backward(by_upper @ weights[3].mT, lower)
    own = torch.zeros_like(weights[1]).flatten(0, 1)
    own.index_add_(0, _slots(batch.series, weights[1]), by_lower.flatten(0, 1))
    parts = [batch.features.mT @ by_lower, own, by_lower.sum(1), lower_active.mT @ by_upper, by_upper.sum(1)]
    return torch.cat([each.flatten() for each in (*parts, upper_active.mT @ by_out, by_out.sum(1))])


def _adam(flat: Tensor, gradients: Iterator[Tensor], steps: int) -> None:
    """AdamW with clipped gradients, in place. ``torch.optim`` would first import torch's compiler."""
    mean, square = torch.zeros_like(flat), torch.zeros_like(flat)
    for step, gradient in enumerate(gradients):
        rate = _RATE * min((step + 1) / _WARM_UP, 1) * (1 - step / steps)
        gradient /= gradient.norm().clamp_min(1.0)
        mean.lerp_(gradient, 1 - _MEMORIES[0])
        square.lerp_(gradient.square(), 1 - _MEMORIES[1])
        size = (square / (1 - _MEMORIES[1] ** (step + 1))).sqrt_().add_(1e-8)
        flat.mul_(1 - rate * _DECAY).addcdiv_(mean, size, value=-rate / (1 - _MEMORIES[0] ** (step + 1)))


@dataclass(frozen=True)
class Committee(Record, tag="committee"):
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
            out = _layers(self.weights, self._standard(features).expand(MEMBERS, -1, -1), series)[-1]
            parts.append(_answers(out, opinions))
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
        low, high = features[:: len(features) // 2**14 + 1].quantile(features.new_tensor([0.002, 0.998]), 0)
        inside = features.clamp(low, high)
        inputs, outputs = features.shape[1], cases.opinions.shape[1] + 1
        shapes = [
            (inputs, _WIDTH),
            (series if series <= _MOST_SERIES else 1, _WIDTH),
            (1, _WIDTH),
            (_WIDTH, _WIDTH),
            (1, _WIDTH),
            (_WIDTH, outputs),
            (1, outputs),
        ]
        sizes = [MEMBERS * math.prod(shape) for shape in shapes]
        flat = features.new_zeros(sum(sizes))
        weights = tuple(
            each.view(MEMBERS, *shape) for each, shape in zip(flat.split(sizes), shapes, strict=True)
        )
        for layer in (weights[0], weights[3]):
            layer += normal(layer.shape, layer, generator) / layer.shape[1] ** 0.5
        committee = cls(inside.mean(0), inside.std(0) + 1e-4, low, high, weights)
        cases = cases._replace(features=committee._standard(features))
        steps = min(max(_PASSES * len(errors) // _BATCH, _STEPS[0]), _STEPS[1])
        pools = [(blocks != member).nonzero()[:, 0] for member in range(MEMBERS)]
        draws = [
            torch.randint(len(pool), (steps, _BATCH), generator=generator, device=pool.device)
            for pool in pools
        ]
        batches = torch.stack([pool[draw] for pool, draw in zip(pools, draws, strict=True)], 1)

        def gradient(batch: Tensor) -> Tensor:
            *picked, missed, weight = (
                each.index_select(0, batch.flatten()).unflatten(0, batch.shape)
                for each in (*cases, errors, importance)
            )
            return _gradient(weights, Cases(*picked), missed, weight)

        _adam(flat, map(gradient, batches), steps)
        return replace(committee, weights=tuple(each.clone() for each in weights))
