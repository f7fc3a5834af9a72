"""Phases of a cycle at which the data hardly varies, as sunlight does not at night."""

from __future__ import annotations

import torch
from torch import Tensor

from ...models.base import Model
from ...models.preparation.folding import OtherCycles

_LEAST_CYCLES = 8  # to tell a quiet phase from chance
_MEMORY = 10.0  # cycles
_ALLOWANCE = 2.0  # a gap may be this many times as uncertain as its phase is variable
_LEAST_FACTOR = 0.01


def quieted(model: Model, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """Standardised ``[n, p]`` means, and factors on the standard deviations ``sd``.

    The model's variance is the same at every phase. Where that is far more than the phase has shown, the
    whole distribution shrinks towards the phase's usual value.
    """
    preparation, baseline, data = model._preparation, model._baseline, model._data
    if preparation is None or baseline is None or not preparation.seasons:
        return mean, torch.ones_like(sd)
    folding = preparation.seasons[0].folding(data.coordinates(preparation.axis)[:, 0])
    warped = (preparation.warped(data.values) - preparation.centre).movedim(preparation.axis, 0)
    series = warped.flatten(1)

    def restored(values: Tensor) -> Tensor:
        return values.view(warped.shape).movedim(0, preparation.axis).flatten(1)

    usual, square = (
        restored(folding.unfold(OtherCycles(folding, each).nearby(_MEMORY).flatten(0, 1)))
        for each in (series, series.square())
    )
    counts = folding.fold((~series.isnan()).to(sd)).unflatten(0, (folding.cycles, -1)).sum(0)
    known = restored(folding.unfold(counts.repeat(folding.cycles, 1))) >= _LEAST_CYCLES
    unit = baseline.scale * model._state["scale"]
    spread = (square - usual.square()).clamp_min(0).sqrt() / unit
    factor = torch.where(known & (sd > 0), (_ALLOWANCE * spread / sd).clamp(_LEAST_FACTOR, 1), 1.0)
    excess = (model._unstandardised(mean, baseline).flatten(1) - preparation.centre - usual) / unit
    return mean - (1 - factor) * excess, factor
