"""The fill's check of itself on hidden cells, and the correction that it learns from them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...records import Record
from .features import Cases, Surroundings
from .network import MEMBERS, Committee
from .relations import Relations
from .shape import Shape
from .trials import LEAST_CASES, Scoring, Trial, independent_cases

MARGIN = 0.99  # a ratio of errors that is more than chance
_NETWORK_CASES = (1000, 300)  # cells, and independent ones among them
_BLOCKS = 24  # along the first axis, dealt out to the committee
_LEAST_GAIN = 0.005  # of the squared error: a correction that gains less is left out
_CLEAR = 2.5  # standard errors
_COMPARED = 30_000  # cases that decide between shapes
_SPOILED = 1.04  # times the least RMSE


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


def _shape(scoring: Scoring, trial: Trial, errors: Tensor, independent: float) -> Shape:
    """That of the telling errors, unless its tails, through a warp or a bound, would spoil the means."""
    telling = scoring.telling(trial)
    shapes = [Shape.of(errors[telling].cpu().numpy(), independent * float(telling.double().mean()))]
    shapes += [Shape.of(errors.cpu().numpy(), independent), Shape()]
    some = Trial(*(each[:: len(errors) // _COMPARED + 1] for each in trial))
    misses = [_rms(scoring.errors(some, each) / scoring.units(some, fair=True)) for each in shapes]
    return next(each for each, miss in zip(shapes, misses, strict=True) if miss <= _SPOILED * min(misses))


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
    blocks, independent = stretches % MEMBERS, independent_cases(trial, errors)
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
    truth, units = scoring.undo(trial.truth), scoring.units(trial)
    shape = _shape(scoring, trial, errors, independent)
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
