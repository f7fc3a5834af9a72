"""What is known about a gap beside the model's own answer: other opinions, and its surroundings."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...models import Kriging
from ...models.base import Model
from ...models.preparation import Preparation
from ...models.preparation.filters import Neighbours, bell, bridge, fading, local_mean, seen_mean
from ...models.preparation.folding import OtherCycles
from ...models.preparation.periods import YEAR
from .nearby import around_sites
from .relations import Relations

_COMPANIONS = 3  # columns most like each one
_LEAST_SIZE = 0.02  # of the usual size; keeps logarithms finite where nothing moves, as at night
_PRIOR_ROWS = 0.3
_NEAR, _FAR = 3.0, 30.0  # rows over which roughness is measured
_RECENT = 12.0  # rows over which a level is
_STRANGE = 8.0  # standard deviations: nothing has been learned about data so far from the model's
_REACH, _SPARSE = 4.0, 0.15  # a width in cells, and the share of them that must be observed for a full say


Described = tuple[list[Tensor], list[Tensor], Tensor]  # opinions, features, and how much say they have


class Cases(NamedTuple):
    """One row for each cell.

    Attributes:
        opinions: other estimates minus the model's mean, in its standard deviations; then a constant.
        series: the cell's column in a table, and else 0.
    """

    features: Tensor
    opinions: Tensor
    series: Tensor


def _log_size(sizes: Tensor, taps: Tensor, axes: tuple[int, ...] = (0,)) -> Tensor:
    """The local mean of ``sizes``, against their usual."""
    return (1 + seen_mean(sizes - 1, taps, axes, _PRIOR_ROWS)).clamp_min(_LEAST_SIZE).log()


@dataclass(frozen=True)
class Surroundings:
    """A conditioned model, and the Gaussian moments of its standardised ``[n, p]`` anomalies."""

    model: Model
    mean: Tensor
    sd: Tensor

    @property
    def _preparation(self) -> Preparation:
        assert self.model._preparation is not None
        return self.model._preparation

    @property
    def _ordered(self) -> bool:
        return self.model._data.inputs.shape[1] == 1

    @cached_property
    def _unit(self) -> Tensor:
        """One standardised anomaly, in standard deviations of the warped values."""
        model = self.model
        assert model._baseline is not None
        return model._baseline.scale * model._state["scale"] / self._preparation.spread

    @cached_property
    def _level(self) -> Tensor:
        """The baseline, likewise."""
        model, preparation = self.model, self._preparation
        return (
            model._unstandardised(torch.zeros_like(self.mean), model._baseline).flatten(1)
            - preparation.centre
        ) / preparation.spread

    @cached_property
    def _whole(self) -> Tensor:
        return self._level + self._unit * self.mean

    @cached_property
    def _clock(self) -> Tensor:
        """``[rows, 2 k]`` phases of the cycles, and of the year, whose seasons change how series relate."""
        preparation = self._preparation
        times = self.model._data.coordinates(preparation.axis)[:, :1]
        periods = [season.period for season in preparation.seasons]
        angles = 2 * math.pi * times / times.new_tensor(periods + [YEAR] * preparation.follows_year)
        return torch.cat([angles.sin(), angles.cos()], 1)

    def relations(self) -> Relations | None:
        if not self._preparation.separate or isinstance(self.model, Kriging):
            return None
        return Relations.fitted(
            self.mean, torch.cat([self._whole, self._clock], 1), ~self.model._values.isnan(), self._ordered
        )

    def _cyclic_size(self, sizes: Tensor) -> list[Tensor]:
        """How large anomalies are at this phase of nearby cycles; time is the first axis."""
        preparation, found = self._preparation, []
        for season in preparation.seasons[:1]:
            folding = season.folding(self.model._data.coordinates(preparation.axis)[:, 0])
            others = OtherCycles(folding, sizes.flatten(1) - 1)
            usual = others.smoothed(others.nearby(10.0).flatten(0, 1), min(folding.widths[-1], 0.8))
            found.append((1 + folding.unfold(usual)).clamp_min(_LEAST_SIZE).log().view(sizes.shape))
        return found

    def _along_time(self) -> tuple[list[Tensor], list[Tensor]]:
        values, mean = self.model._values, self.mean
        near, warped = Neighbours.of(values), self._level + self._unit * values
        straight = (Neighbours.of(warped).linear() - self._level) / self._unit
        opinions = [near.linear(), seen_mean(values, fading(_RECENT, mean), prior=_PRIOR_ROWS), straight]
        steps = values.diff(dim=0, prepend=values[:1] * torch.nan).abs() / self.model._records["step"]
        features = [
            near.rows_before.clamp(1, 1e4).log(),
            near.rows_after.clamp(1, 1e4).log(),
            near.before - mean,
            near.after - mean,
        ]
        features += [each.roll(1, 0) - each.roll(-1, 0) for each in (self._level, mean)]
        features += [_log_size(steps, fading(memory, mean)) for memory in (_NEAR, _FAR)]
        features.append((steps.nanmean(1, keepdim=True).nan_to_num(1.0) + _LEAST_SIZE).log())
        return opinions, features + self._cyclic_size(values.abs() / 0.8)

    def _across_columns(self, relations: Relations) -> tuple[list[Tensor], list[Tensor]]:
        values, mean, seen = self.model._values, self.mean, ~self.model._values.isnan()
        guesses, curved = (
            [relations.from_anomalies(mean)],
            relations.from_values(torch.cat([self._whole, self._clock], 1)),
        )
        if curved is not None:
            guesses.append((curved - self._level) / self._unit)
        opinions = guesses
        if self._ordered:  # what a regression misses beside a gap, it will miss in it too
            opinions = [guess + bridge(values - guess) for guess in guesses]
            opinions += [
                guess + seen_mean(values - guess, fading(2 * _RECENT, mean), prior=_PRIOR_ROWS)
                for guess in guesses
            ]
        features = [seen.to(mean).mean(1, keepdim=True)]
        weights = relations.linear[:: len(relations.linear) // mean.shape[1]].T
        for others in (
            weights.abs()
            .fill_diagonal_(-1)
            .argsort(1, descending=True)
            .T[: min(_COMPANIONS, len(weights) - 1)]
        ):
            weight = weights.gather(1, others[:, None])[:, 0]
            features += [
                mean[:, others] * weight,
                seen[:, others] * weight.abs(),
                self._whole[:, others] * weight,
            ]
        return opinions, features

    def _in_table(self, cells: Tensor, relations: Relations | None) -> Described:
        opinions, features, say = (
            (*self._along_time(), self.mean.new_ones(()))
            if self._ordered
            else around_sites(self.model, cells)
        )
        if relations is not None:
            more = self._across_columns(relations)
            opinions, features = opinions + more[0], features + more[1]
        return opinions, features + list(self._clock.T[..., None]), say

    @cached_property
    def _nearness(self) -> Tensor:
        """Near 1 with observed cells around, and falling smoothly to 0 away from them."""
        seen = (~self.model._data.values.isnan()).to(self.mean)
        share = local_mean(seen, torch.ones_like(seen), bell(_REACH, seen), tuple(range(seen.dim())))
        return (share / _SPARSE).tanh().flatten(1)

    def _in_grid(self) -> Described:
        shape, preparation = self.model._data.values.shape, self._preparation
        values, mean = self.model._values.view(shape), self.mean.view(shape)
        seen, time = (~values.isnan()).to(mean), preparation.axis if preparation.is_timed else None
        space = tuple(axis for axis in range(len(shape)) if axis != time)
        detail = values - seen_mean(values, bell(1.0, mean), space)
        sizes = detail.abs() / self.model._records["step"]
        features = [_log_size(sizes, bell(width, mean), space) for width in (1.5, 6.0)]
        features += [
            local_mean(seen, torch.ones_like(seen), bell(width, mean), space) for width in (1.5, 6.0)
        ]
        opinions = [local_mean(mean, torch.ones_like(mean), bell(1.5, mean), space)]
        if time is not None:
            anomalies, sizes = values.movedim(time, 0), sizes.movedim(time, 0)
            near = Neighbours.of(anomalies)
            pixel = (sizes.nanmean(0, keepdim=True).nan_to_num(1.0) + _LEAST_SIZE).log()
            timed = [
                near.rows_before.minimum(near.rows_after).clamp(1, 1e4).log(),
                pixel,
                *self._cyclic_size(sizes),
            ]
            features += [each.movedim(0, time) for each in timed]
            opinions += [
                near.linear().movedim(0, time),
                opinions[0] + bridge(detail.movedim(time, 0)).movedim(0, time),
            ]
        features = [each.expand(shape).flatten(1) for each in features]
        return [each.flatten(1) for each in opinions], features, self._nearness

    def cases(self, cells: Tensor, relations: Relations | None) -> Cases:
        """At ``[n, p]`` cells that the model has not seen."""
        opinions, features, say = (
            self._in_table(cells, relations) if self._preparation.separate else self._in_grid()
        )
        rows, columns = cells.nonzero().T

        def gathered(arrays: list[Tensor]) -> Tensor:
            return torch.stack([each.expand_as(cells)[rows, columns] for each in arrays], 1)

        mean, sd = gathered([self.mean, self.sd.clamp_min(1e-9)]).split(1, 1)
        offsets = (gathered([torch.zeros_like(self.mean), *opinions]) - mean) / sd
        # Deep in a cloud the features say nothing, and a shift would print their windows on the map.
        say = gathered([say]) / (1 + (mean / _STRANGE) ** 4)
        described = torch.cat(
            [sd.log(), mean, gathered([self._level, self._whole, *features]), offsets.asinh()], 1
        )
        return Cases(
            described.nan_to_num(0.0).float(),
            (say * torch.cat([offsets.nan_to_num(0.0), torch.ones_like(sd)], 1)).float(),
            columns * self._preparation.separate,
        )


def usual_step(model: Model) -> Tensor:
    """The usual size of the fine detail, against which roughness is measured."""
    preparation, values = model._preparation, model._values
    assert preparation is not None
    if preparation.separate:
        return values.diff(dim=0).abs().nanmean(0).nan_to_num(1.0).clamp_min(1e-9)
    grid = values.view(model._data.values.shape)
    space = tuple(axis for axis in range(grid.dim()) if axis != preparation.axis or not preparation.is_timed)
    return (grid - seen_mean(grid, bell(1.0, grid), space)).abs().nanmean().clamp_min(1e-9)
