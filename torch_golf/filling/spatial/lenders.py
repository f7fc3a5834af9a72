"""The stations with long records, which speak for all other places. They are tested on one another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.quadrature import normal_moments
from ...models.preparation import Warp
from ...models.preparation.warp import likeliest_warp
from ...models.spatial.network import Lending, NetworkPosterior, Records
from ..learning.check import MARGIN, Correction
from ..learning.nearby import from_the_others
from ..learning.shape import Shape

_SAMPLED_CELLS = 100_000
_CASES_PER_STATION = 3  # independent ones: the error in a station's level is the same at all times


class Channel(NamedTuple):
    """One variable at the lending stations.

    Attributes:
        quantiles: ``[3, times, stations]``: the medians, and a standard deviation to each side.
        restore: leads to the data's units and bounds.
    """

    times: Tensor
    points: Tensor
    quantiles: Tensor
    restore: Callable[[Tensor], Tensor]

    def records(self, warp: Warp | None) -> Records:
        low, middle, high = self.quantiles if warp is None else warp.forward(self.quantiles)
        return Records(self.times, self.points, middle, ((high - low) / 2).square())


class _Trial(NamedTuple):
    """Each station predicted by the others, at a sample of its observed cells."""

    lending: Lending
    scores: Tensor
    errors: Tensor


def _sampled(channel: Channel) -> Tensor:
    seen = (channel.quantiles[0] == channel.quantiles[2]).flatten().nonzero()[:, 0]
    return seen[:: len(seen) // _SAMPLED_CELLS + 1]


def _trial(channel: Channel, warp: Warp | None, sphere: bool) -> _Trial:
    posterior, cells = NetworkPosterior.fitted(channel.records(warp), sphere), _sampled(channel)
    mean, variance = (each.flatten()[cells] for each in posterior.prior(posterior.left_out))

    def value(score: float) -> Tensor:
        warped = mean + score * variance.sqrt()
        return channel.restore(warped if warp is None else warp.inverse(warped))

    scores = (posterior.records.values.flatten()[cells] - mean) / variance.sqrt()
    errors = normal_moments(value)[0] - channel.restore(channel.quantiles[1].flatten()[cells])
    return _Trial(Lending(posterior.network, warp), scores, errors)


def _interpolation_errors(channel: Channel, lending: Lending) -> Tensor:
    places, values = lending.network.anomalies.placed(channel.points), channel.restore(channel.quantiles[1])
    return (from_the_others(places, values) - values).flatten()[_sampled(channel)]


def _best_trial(channel: Channel, sphere: bool, may_warp: bool) -> _Trial:
    values = channel.quantiles[1]
    warp = likeliest_warp(values, False, values.new_tensor(may_warp, dtype=torch.bool))[0]
    best = _trial(channel, warp, sphere)
    for milder in [] if warp is None else [warp.milder()] * bool(warp.power == 0) + [None]:
        found = _trial(channel, milder, sphere)
        best = found if found.errors.norm() < MARGIN * best.errors.norm() else best
    return best


def learn_lending(
    channels: Sequence[Channel], sphere: bool, may_warp: Sequence[bool]
) -> tuple[list[Lending], Correction]:
    trials = [_best_trial(channel, sphere, may) for channel, may in zip(channels, may_warp, strict=True)]
    relative = len(channels) > 1
    units = [each.restore(each.quantiles[1]).std() if relative else 1.0 for each in channels]
    plain = [_interpolation_errors(each, trial.lending) for each, trial in zip(channels, trials, strict=True)]

    def rmse(errors: list[Tensor]) -> float:
        return float(
            torch.cat([each / unit for each, unit in zip(errors, units, strict=True)]).square().mean() ** 0.5
        )

    scores = torch.cat([trial.scores for trial in trials])
    shape = Shape.of(scores.cpu().numpy(), _CASES_PER_STATION * sum(len(each.points) for each in channels))
    check = Correction(shape, rmse([trial.errors for trial in trials]), rmse(plain), relative, len(scores))
    return [trial.lending for trial in trials], check
