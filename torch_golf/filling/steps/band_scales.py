"""The step that puts the bands of a grid on one scale."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..arranged import Arranged
from ..estimate import Estimate
from .base import Step


@dataclass(frozen=True)
class BandScales(Step[Arranged, Arranged], tag="band_scales"):
    """Standardises each slice along an ``axis``.

    One with no spread of its own takes that of the whole grid.
    """

    axis: int
    centre: Tensor | None = None
    scale: Tensor | None = None

    def fit(self, data: Arranged) -> BandScales:
        everything, moments = data.values[~data.values.isnan()], []
        for band in data.values.unbind(self.axis):
            seen = band[~band.isnan()]
            seen = seen if len(seen) > 1 and seen.max() > seen.min() else everything
            moments.append(torch.stack([seen.mean(), seen.std(correction=0)]))
        trailing = [1] * (data.values.dim() - self.axis - 1)
        centre, scale = torch.stack(moments, 1).view(2, -1, *trailing)
        return replace(self, centre=centre, scale=torch.where(scale > 0, scale, 1.0))

    def forward(self, data: Arranged) -> Arranged:
        assert self.centre is not None and self.scale is not None
        if (bands := data.values.shape[self.axis]) != len(self.centre):
            raise ValueError(f"The model was fitted to {len(self.centre)} bands, and this data has {bands}.")
        return replace(data, values=(data.values - self.centre) / self.scale)

    def inverse(self, estimate: Estimate, before: Arranged, after: Arranged) -> Estimate:
        assert self.centre is not None and self.scale is not None
        return estimate.rescaled(self.centre, self.scale)
