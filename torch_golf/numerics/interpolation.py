"""Interpolation across gaps: down the columns of an array, and between scattered sites."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .nearest import nearest

_FAR = 10**6  # record lengths
WEIGHTED_SITES = 10  # neighbours in an inverse-distance mean
TOUCHING = 1e-6  # of the sites' spread


def persistence(values: Tensor) -> Tensor:
    """Measure each column's correlation from one row to the next, about zero."""
    return ((values[1:] * values[:-1]).nanmean(0) / values.square().nanmean(0)).nan_to_num(0.0)


def _running_max(values: Tensor) -> Tensor:
    """Down each column. On the CPU, torch walks them one at a time, which is several times slower."""
    if values.is_cpu:
        return torch.from_numpy(np.maximum.accumulate(values.numpy(), 0))
    return values.cummax(0).values


class Neighbours(NamedTuple):
    """Down each column: the nearest values that are not NaN, and how many rows away. With none, 0 and far."""

    before: Tensor
    after: Tensor
    rows_before: Tensor
    rows_after: Tensor

    @classmethod
    def of(cls, values: Tensor) -> Neighbours:
        n, seen, blanked = len(values), ~values.isnan(), values.nan_to_num(0.0)
        rows = torch.arange(n, device=values.device).view(-1, *[1] * (values.dim() - 1))
        last = _running_max(torch.where(seen, rows, -_FAR * n))
        following = -_running_max(torch.where(seen, -rows, -_FAR * n).flip(0)).flip(0)
        before = blanked.gather(0, last.clamp_min(0)) * (last >= 0)
        after = blanked.gather(0, following.clamp_max(n - 1)) * (following < n)
        return cls(before, after, (rows - last).to(values), (following - rows).to(values))

    @property
    def are_known(self) -> Tensor:
        """True where the column has any value."""
        return self.rows_before.minimum(self.rows_after) < len(self.before)

    def linear(self, points: Tensor | None = None) -> Tensor:
        """Draw straight lines across the gaps, and carry the nearest value beyond the ends.

        Args:
            points: ``[n]`` rising places of the rows. Default: even steps.
        """
        by_rows = self.rows_before / (self.rows_before + self.rows_after).clamp_min(1)
        if points is None:
            return torch.lerp(self.before, self.after, by_rows)
        n = len(points)
        rows = torch.arange(n, device=points.device).view(-1, *[1] * (self.before.dim() - 1))
        start = points[(rows - self.rows_before.long()).clamp_min(0)]
        width = points[(rows + self.rows_after.long()).clamp_max(n - 1)] - start
        is_inside = (self.rows_before + self.rows_after < n) & (width > 0)
        return torch.lerp(
            self.before, self.after, torch.where(is_inside, (points[rows] - start) / width, by_rows)
        )


def bridge(values: Tensor) -> Tensor:
    """Fill the gaps as for a first-order autoregression with mean zero."""
    near, memory = Neighbours.of(values), persistence(values).clamp(0.01, 0.999)
    back, ahead = ((rows * memory.log()).clamp_min(-50).exp() for rows in (near.rows_before, near.rows_after))
    pulled = back * (1 - ahead**2) * near.before + ahead * (1 - back**2) * near.after
    return torch.where(values.isnan(), pulled / (1 - (back * ahead) ** 2).clamp_min(1e-9), values)


def nearest_sites(points: Tensor, targets: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Find the distances to each target's nearest points, and their indices; or as many as there are."""
    distances, indices = nearest(points.cpu().numpy(), targets.cpu().numpy(), min(count, len(points)))
    return torch.from_numpy(distances).to(points), torch.from_numpy(indices).to(points.device)


def shepard_weights(distances: Tensor) -> Tensor:
    """Weigh the nearest sites by their inverse squared distances. Each row sums to one."""
    weights = (distances[:, :WEIGHTED_SITES] + TOUCHING) ** -2
    return weights / weights.sum(1, keepdim=True)


def inverse_distance(places: Tensor, values: Tensor, cells: Tensor) -> Tensor:
    """Give ``[n, p]`` values with Shepard's weighted means at the ``cells``, and zeros in the other gaps."""
    found = values.nan_to_num(0.0)
    for k, (column, asked) in enumerate(zip(values.T, cells.T, strict=True)):
        seen = ~column.isnan()
        distances, near = nearest_sites(places[seen], places[asked], WEIGHTED_SITES)
        found[asked, k] = (shepard_weights(distances) * column[seen][near]).sum(1)
    return found
