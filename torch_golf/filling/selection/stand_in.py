"""A quick fill that stands in for the model while steps are compared.

A short fit is slower, and less steady.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...models.data import Units
from ...numerics.completion import regressed
from ...numerics.interpolation import bridge, inverse_distance, persistence
from ..arranged import Arranged
from ..estimate import Estimate
from ..steps import Prepared, Step
from ..steps.baseline.levels import smooth_in_space
from .folds import without_fold
from .scores import Trial

_POWER = 1.5  # between the absolute and the squared error, so that one rare miss does not decide


def _filled(values: Tensor, data: Arranged) -> Tensor:
    """Fill standardised anomalies by interpolation and regression."""
    if data.is_scattered:
        return inverse_distance(data.places, values, data.wanted)
    if data.is_table:
        return regressed(values, bridge(values))
    if data.time is None:
        return smooth_in_space(values[None])[0]
    cube = values.movedim(data.time, 0)
    along = bridge(cube)
    beside = (along.roll(1, 0) + along.roll(-1, 0)) / 2 * persistence(cube.flatten(1)).mean()
    return (beside + smooth_in_space(cube - beside)).movedim(0, data.time)


def _estimate(data: Arranged) -> Estimate:
    shared = "each" if data.is_table else "all"
    units = Units.of(data.values.flatten(1), shared, shared)
    mean = _filled(units.standardise(data.values), data)
    return Estimate(mean, torch.ones_like(mean)).rescaled(*units)


def stand_in_error(steps: Sequence[Step[Arranged, Arranged]], data: Arranged, masks: list[Tensor]) -> float:
    """Score the stand-in on these folds, in the data's units, when it works behind these steps."""
    errors = []
    for hidden in masks:
        fold = without_fold(data, hidden, 1)
        prepared = Prepared.of(fold).forward(*steps)
        trial = Trial.of(data, [(fold.wanted, prepared.inverse(_estimate(prepared.data)))])
        trial = replace(trial, sd=trial.sd * trial.standard_errors().abs().mean() * (math.pi / 2) ** 0.5)
        errors.append(trial.errors() / trial.units(fair=True))
    return float(torch.cat(errors).abs().pow(_POWER).mean() ** (1 / _POWER))
