"""Hidden cells, their fills, and the errors of those in the data's units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.quadrature import normal_moments
from ...models.base import Model
from ...models.preparation.filters import Neighbours, spread_of
from .features import Surroundings
from .nearby import inverse_distance, places_of
from .shape import Shape

LEAST_CASES = 20  # for any check
_ON_BOUND = 0.02  # standard deviations of the data
_SAME_UNITS = 30.0  # columns whose spreads are within this factor are scored in their own units


class Trial(NamedTuple):
    """Hidden cells. ``mean`` and ``sd`` are on the warped scale; the rest in the data's units."""

    rows: Tensor
    columns: Tensor
    mean: Tensor
    sd: Tensor
    truth: Tensor
    interpolated: Tensor
    runs: Tensor  # how many stretches they form


def _interpolated(model: Model, hidden: Tensor) -> list[Tensor]:
    """Straight lines along time and across a grid, whichever apply; between sites, inverse distances."""
    values, preparation = model._data.values, model._preparation
    assert preparation is not None
    if model._data.inputs.shape[1] > 1:
        return [inverse_distance(places_of(model), values.flatten(1), hidden)]

    def along(axes: list[int]) -> Tensor:
        total, weight = torch.zeros_like(values), torch.zeros_like(values)
        for axis in axes:
            near = Neighbours.of(values.movedim(axis, 0))
            width = (near.rows_before + near.rows_after).clamp_min(1).movedim(0, axis)
            reached = (near.rows_before.minimum(near.rows_after) < len(near.before)).movedim(0, axis)
            total, weight = total + near.linear().movedim(0, axis) * reached / width, weight + reached / width
        return torch.where(weight > 0, total / weight, values.nanmean())

    space = [axis for axis in range(values.dim()) if axis != preparation.axis or not preparation.is_timed]
    return [along([preparation.axis])] * preparation.is_timed + [along(space)] * (not preparation.separate)


def trial_of(around: Surroundings, hidden: Tensor, truth: Tensor) -> Trial:
    model = around.model
    mean = model._unstandardised(around.mean, model._baseline).flatten(1)
    sd = model._unstandardised(around.sd.square(), model._baseline, 2).flatten(1).sqrt()
    guesses = torch.stack([each.flatten(1)[hidden] for each in _interpolated(model, hidden)], 1)
    starts = hidden.view(model._data.values.shape).clone()
    for axis in range(1 if model._preparation and model._preparation.separate else starts.dim()):
        along = starts.movedim(axis, 0)
        along[1:] &= ~hidden.view(starts.shape).movedim(axis, 0)[:-1]
    rows, columns = hidden.nonzero().T
    return Trial(
        rows,
        columns,
        mean[hidden],
        sd[hidden].clamp_min(1e-150),
        truth[hidden],
        guesses,
        starts.sum()[None],
    )


@dataclass(frozen=True)
class Scoring:
    """Errors in the data's units. ``limits`` are the lower and upper bounds of each column."""

    model: Model
    limits: Tensor
    undo: Callable[[Tensor], Tensor]  # any transform that the user asked for

    @property
    def _spreads(self) -> Tensor:
        values = self.undo(self.model._data.values)
        return spread_of(values if self._is_table else values.reshape(-1, 1))

    @property
    def _is_table(self) -> bool:
        return bool(self.model._preparation and self.model._preparation.separate)

    @property
    def relative(self) -> bool:
        return bool(self._spreads.max() > _SAME_UNITS * self._spreads.min())

    def units(self, trial: Trial, fair: bool = False) -> Tensor | float:
        """With ``fair``, small series count for more, in case their units differ after all."""
        if not self._is_table:
            return 1.0
        return self._spreads[trial.columns] ** (1.0 if self.relative else 0.5 * fair)

    def warp_of(self, trial: Trial) -> tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
        """The warp of the trial's cells, and the way back to the data's units and bounds."""
        warp = self.model._preparation and self.model._preparation.warp
        warp = warp.of_columns(trial.columns) if warp and self._is_table else warp
        lower, upper = self.limits[:, trial.columns * self._is_table]
        return (
            warp.forward if warp else lambda values: values,
            lambda warped: self.undo(warp.inverse(warped) if warp else warped).clamp(lower, upper),
        )

    def telling(self, trial: Trial) -> Tensor:
        """All but the cells expected on a bound where values pile up, as at night or in dry spells."""
        limits, truth = self.limits[:, trial.columns * self._is_table], self.undo(trial.truth)
        middle, spread = self.warp_of(trial)[1](trial.mean), self._spreads[trial.columns * self._is_table]
        near = ((middle - limits).abs() < _ON_BOUND * spread).any(0)
        piled = (truth == limits).any(0)[near].double().mean() > 0.5
        return ~near if piled and (~near).sum() >= LEAST_CASES else torch.ones_like(near)

    def errors(self, trial: Trial, shape: Shape | None = None) -> Tensor:
        back, shape = self.warp_of(trial)[1], shape or Shape()
        filled = normal_moments(lambda score: back(trial.mean + float(shape(score)) * trial.sd))[0]
        return filled - self.undo(trial.truth)


def independent_cases(trial: Trial, errors: Tensor) -> float:
    """Roughly how many independent errors these are worth: errors in one stretch go together."""
    order = trial.columns.argsort(stable=True)
    ordered, adjacent = errors[order].clamp(-4, 4), trial.rows[order].diff() == 1
    change = ordered.diff()[adjacent].square().mean() / ordered.square().mean()
    runs, cells = float(trial.runs.sum()), len(errors)
    # For a first-order autoregression, the squares are worth this share of as many independent ones.
    share = float(change.nan_to_num(2.0)) / 2
    return min(max(share * cells, runs), (runs * cells) ** 0.5)
