"""Means that are linear in time, or in the user's covariates."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ....saving.records import Record

_TREND_SHARE = 0.6  # of the variance, that a line must explain
_STEADY = 3.0  # the slope of each third of the data must be within this factor of the whole's
_LEAST_ROWS = 12
_LEVEL_WEIGHT = 0.02  # of the values themselves, beside their differences, in fitting covariates


def _slopes(times: Tensor, values: Tensor) -> Tensor:
    x = torch.where(values.isnan(), torch.nan, times[:, None])
    x, y = x - x.nanmean(0), values - values.nanmean(0)
    return ((x * y).nansum(0) / x.square().nansum(0)).nan_to_num(0.0, 0.0, 0.0)


def straight_line(times: Tensor, values: Tensor) -> Tensor:
    """Each column's least-squares slope, times the time from the middle."""
    return _slopes(times, values) * (times - times.mean())[:, None]


@dataclass(frozen=True)
class Trend(Record, tag="trend"):
    """A straight line in time for each series, or one for all; its slope is zero where there is no growth."""

    middle: float
    slope: Tensor

    @classmethod
    def found(cls, times: Tensor, values: Tensor) -> Trend | None:
        """A random walk often fits a line well, but seldom the same line in each third."""
        if len(times) < _LEAST_ROWS:
            return None
        slope, middle = _slopes(times, values), float(times.mean())
        left = values - slope * (times[:, None] - middle)
        variances = [(each - each.nanmean(0)).square().nanmean(0) for each in (left, values)]
        grows = variances[0] < (1 - _TREND_SHARE) * variances[1]
        for part_times, part in zip(times.chunk(3), values.chunk(3), strict=True):
            ratio = _slopes(part_times, part) / slope
            grows &= (ratio > 1 / _STEADY) & (ratio < _STEADY)
        return cls(middle, slope * grows) if grows.any() else None

    def at(self, times: Tensor) -> Tensor:
        """``[n, p or 1]``."""
        return self.slope * (times[:, None] - self.middle)


@dataclass(frozen=True)
class Regression(Record, tag="regression"):
    """On ``q`` layers that broadcast to the data; ``weights`` are ``[q, p]`` for a table, and else ``[q,
    1]``.
    """

    centre: Tensor
    weights: Tensor

    @classmethod
    def fitted(cls, layers: Tensor, values: Tensor, separate: bool) -> Regression:
        """Mostly on differences between neighbours, where the process that is left is nearly white."""
        centre = layers.flatten(1).mean(1)
        design = (layers.movedim(0, -1) - centre).expand(*values.shape, -1)
        columns = values.shape[1] if separate else 1
        pairs = [(_LEVEL_WEIGHT * design, _LEVEL_WEIGHT * values)]
        pairs += [
            (design.diff(dim=axis), values.diff(dim=axis)) for axis in range(1 if separate else values.dim())
        ]
        gram, pull = (
            values.new_zeros(columns, len(layers), len(layers)),
            values.new_zeros(columns, len(layers)),
        )
        for x, y in pairs:
            x = (x * ~y.isnan()[..., None]).reshape(-1, columns, len(layers))
            gram += torch.einsum("nca,ncb->cab", x, x)
            pull += torch.einsum("nca,nc->ca", x, y.nan_to_num(0.0).reshape(-1, columns))
        ridge = torch.diag_embed(1e-6 * gram.diagonal(dim1=1, dim2=2) + 1e-300)
        return cls(centre, torch.linalg.solve(gram + ridge, pull).T)

    def at(self, layers: Tensor) -> Tensor:
        if len(layers) != len(self.centre):
            raise ValueError(f"The model was fitted with {len(self.centre)} covariate(s); got {len(layers)}.")
        return ((layers.movedim(0, -1) - self.centre) * self.weights.T).sum(-1)
