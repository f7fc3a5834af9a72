"""The fill's check of itself on hidden cells, and the correction that it learns from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg.quadrature import normal_moments
from ...models.base import Model
from ...models.preparation.filters import Neighbours, spread_of
from ...records import Record
from .features import Cases, Surroundings
from .network import MEMBERS, Committee
from .relations import Relations
from .shape import Shape

LEAST_CASES = 20  # for any check
_NETWORK_CASES = (1000, 300)  # cells, and independent ones among them
_BLOCKS = 24  # along the first axis, dealt out to the committee
_LEAST_GAIN = 0.005  # of the squared error: a correction that gains less is left out
_CLEAR = 2.5  # standard errors
_SAME_UNITS = 30.0  # columns whose spreads are within this factor are scored in their own units


@dataclass(frozen=True)
class Correction(Record):
    """Turns the model's Gaussian into the fill's predictive distribution.

    Attributes:
        shift_weight, spread_weight: how far the committee proved right on cells that it had not seen.
        rmse, interpolation: expected errors; in the columns' standard deviations if ``relative``.
        cells: how many hidden cells stand behind it.
    """

    shape: Shape
    rmse: float
    interpolation: float
    relative: bool
    cells: int
    committee: Committee | None = None
    relations: Relations | None = None
    shift_weight: float = 0.0
    spread_weight: float = 0.0

    def applied(self, around: Surroundings) -> tuple[Tensor, Tensor]:
        """``[n, p]`` shifts, in the model's standard deviations, and factors on those."""
        gaps = around.model._values.isnan()
        shift, factor = torch.zeros_like(around.mean), torch.ones_like(around.mean)
        if self.committee is not None and gaps.any():
            shifts, spreads = self.committee.each(around.cases(gaps, self.relations))
            shift[gaps], factor[gaps] = (
                self.shift_weight * shifts.mean(0),
                (self.spread_weight * spreads.mean(0)).exp(),
            )
        return shift, factor


class Trial(NamedTuple):
    """Hidden cells. ``mean`` and ``sd`` are on the warped scale; the rest in the data's units."""

    rows: Tensor
    columns: Tensor
    mean: Tensor
    sd: Tensor
    truth: Tensor
    interpolated: Tensor
    runs: Tensor  # how many stretches they form


def _interpolated(model: Model) -> list[Tensor]:
    """Straight lines along time, and across space; whichever apply."""
    values, preparation = model._data.values, model._preparation
    assert preparation is not None
    if model._data.inputs.shape[1] > 1:
        return [values.nanmean(0).expand_as(values)]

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
    guesses = torch.stack([each.flatten(1)[hidden] for each in _interpolated(model)], 1)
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

    def errors(self, trial: Trial, shape: Shape | None = None) -> Tensor:
        back, shape = self.warp_of(trial)[1], shape or Shape()
        filled = normal_moments(lambda score: back(trial.mean + float(shape(score)) * trial.sd))[0]
        return filled - self.undo(trial.truth)


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def _shift_weight(errors: Tensor, shifts: Tensor, stretches: Tensor) -> float:
    """The least-squares share of the shifts, if it gains more than chance would over these stretches."""
    power = shifts.square().sum().clamp_min(1e-150)
    weight = shifts @ errors / power
    scores = errors.new_zeros(_BLOCKS).index_add_(0, stretches, shifts * (errors - weight * shifts))
    clear = (
        weight > _CLEAR * scores.norm() / power and weight**2 * power > _LEAST_GAIN * errors.square().sum()
    )
    return float(weight.clamp_max(1)) if clear else 0.0


def _spread_weight(errors: Tensor, spreads: Tensor) -> float:
    """The share of the log spreads under which the errors are likeliest, for a Laplace law."""
    weights = [0.0, 0.5, 0.75, 1.0]
    losses = [
        float((errors.abs() * torch.exp(-each * spreads)).mean().log() + each * spreads.mean())
        for each in weights
    ]
    return weights[losses.index(min(losses))] if min(losses) < losses[0] - 0.01 else 0.0


def _independent(trial: Trial, errors: Tensor) -> float:
    """Roughly how many independent errors these are worth: errors in one stretch go together."""
    order = trial.columns.argsort(stable=True)
    ordered, adjacent = errors[order].clamp(-4, 4), trial.rows[order].diff() == 1
    change = ordered.diff()[adjacent].square().mean() / ordered.square().mean()
    runs, cells = float(trial.runs.sum()), len(errors)
    # For a first-order autoregression, the squares are worth this share of as many independent ones.
    share = float(change.nan_to_num(2.0)) / 2
    return min(max(share * cells, runs), (runs * cells) ** 0.5)


def learn_correction(
    scoring: Scoring,
    folds: Iterator[tuple[Trial, Cases]],
    relations: Callable[[], Relations | None],
    generator: torch.Generator,
) -> Correction | None:
    """None if too few cells could be hidden."""
    found = list(folds)
    if sum(len(trial.rows) for trial, _ in found) < LEAST_CASES:
        return None
    trial, cases = (
        type(group[0])(*map(torch.cat, zip(*group, strict=True))) for group in zip(*found, strict=True)
    )
    warped, back = scoring.warp_of(trial)
    errors, fair = (warped(trial.truth) - trial.mean) / trial.sd, scoring.units(trial, fair=True)
    committee, shift_weight, spread_weight = None, 0.0, 0.0
    stretches = trial.rows * _BLOCKS // len(scoring.model._values)
    blocks, independent = stretches % MEMBERS, _independent(trial, errors)
    enough = len(errors) >= _NETWORK_CASES[0] and independent >= _NETWORK_CASES[1]
    if enough and len(blocks.unique()) == MEMBERS:
        width = (back(trial.mean + trial.sd) - back(trial.mean - trial.sd)).abs() / fair
        importance = width / width.mean().clamp_min(1e-150)
        series = scoring.model._values.shape[1] if scoring._is_table else 1
        committee = Committee.trained(cases, errors, importance, blocks, series, generator)
        shift, spread = (each.gather(0, blocks[None])[0] for each in committee.each(cases))
        shift_weight = _shift_weight(errors * importance.sqrt(), shift * importance.sqrt(), stretches)
        spread_weight = _spread_weight(errors - shift_weight * shift, spread)
        factor = torch.exp(spread_weight * spread)
        errors = (errors - shift_weight * shift) / factor
        trial = trial._replace(mean=trial.mean + shift_weight * shift * trial.sd, sd=trial.sd * factor)
    # A value on a bound that was foreseen there, as at night, says nothing of the errors elsewhere.
    truth, middle = scoring.undo(trial.truth), back(trial.mean)
    on_bound = (truth == scoring.limits[:, trial.columns * scoring._is_table]).any(0)
    telling = ~(on_bound & ((middle - truth).abs() < 0.02 * truth.std()))
    telling = telling if telling.double().mean() > 0.25 else torch.ones_like(telling)
    shape = Shape.of(errors[telling].cpu().numpy(), independent * float(telling.double().mean()))
    units = scoring.units(trial)
    baseline = min(_rms((scoring.undo(guess) - truth) / units) for guess in trial.interpolated.T)
    correction = Correction(
        shape, _rms(scoring.errors(trial, shape) / units), baseline, scoring.relative, len(errors)
    )
    if not (shift_weight or spread_weight):
        return correction
    return replace(
        correction,
        committee=committee,
        relations=relations(),
        shift_weight=shift_weight,
        spread_weight=spread_weight,
    )
