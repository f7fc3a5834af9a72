"""Narrower error bars at the phases of a cycle where the data hardly varies, like sunlight at night."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ...arranged import Arranged
from ...estimate import Estimate
from .step import Baseline

_LEAST_CYCLES = 8  # to tell a phase that hardly varies from chance
_ALLOWANCE = 2.0  # a gap may be this many times as uncertain as its phase is variable
_LEAST_FACTOR = 0.01


def with_phase_variance(
    anomalies: Estimate, baseline: Baseline, before: Arranged, after: Arranged
) -> Estimate:
    """Shrink an estimate of the anomalies where it is far wider than its phase has ever been.

    The model's variance is the same at every phase. Where that is too much, the whole distribution shrinks
    towards the phase's usual value. ``before`` and ``after`` are the data on either side of the ``baseline``.
    """
    if not baseline.profiles:
        return anomalies
    assert after.baseline is not None
    profile, axis, centre = baseline.profiles[0], baseline.axis, baseline.units[0]
    times, values = before.coordinates(axis)[:, 0], (before.values - centre).movedim(axis, 0)
    folding, series = profile.folding(times), values.flatten(1)

    def at_each_cell(folded: Tensor) -> Tensor:
        return folding.unfold(folded).view(values.shape).movedim(0, axis)

    usual, usual_square = (at_each_cell(profile.usual(times, each)) for each in (series, series.square()))
    counts = folding.fold((~series.isnan()).to(series)).unflatten(0, (folding.cycles, -1)).sum(0)
    is_known = (at_each_cell(counts.repeat(folding.cycles, 1)) >= _LEAST_CYCLES) & (anomalies.sd > 0)
    mean, scale = after.baseline
    spread = (usual_square - usual.square()).clamp_min(0).sqrt() / scale
    factor = torch.where(is_known, (_ALLOWANCE * spread / anomalies.sd).clamp(_LEAST_FACTOR, 1), 1.0)
    excess = anomalies.mean + (mean - centre - usual) / scale
    narrowed = int(((factor < 1) & before.wanted).sum())
    return replace(anomalies.adjusted((factor - 1) * excess, factor), narrowed=narrowed)
