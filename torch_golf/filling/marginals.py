"""From a Gaussian on the model's scale to each cell's distribution in the data's units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor

from ..data.value_range import Range
from ..numerics.quadrature import normal_moments
from ..saving.records import Record, map_leaves
from .quantile_map import QuantileMap


class Curve(Protocol):
    """What a warp tells the marginals."""

    def apply(self, values: Tensor) -> Tensor: ...

    def undo(self, warped: Tensor) -> Tensor: ...

    def gaussian_moments(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor] | None: ...


@dataclass(frozen=True)
class Limits(Record):
    """The `Range` of every cell, as tensors that broadcast to the data."""

    lower: Tensor
    upper: Tensor
    period: Tensor
    lower_margin: Tensor
    upper_margin: Tensor

    @classmethod
    def of(cls, ranges: Sequence[Range]) -> Limits | None:
        """Lay the ranges along the last axis.

        A single one serves every cell. With no bounds, there are none.
        """
        if not any(each.source for each in ranges):
            return None
        rows = [(each.lower, each.upper, each.period, *each.margins) for each in ranges]
        table = torch.tensor(rows, dtype=torch.float64, device="cpu")
        return cls(*(table.T if len(table) > 1 else table[0]))

    @cached_property
    def has_angles(self) -> bool:
        return bool(self.period.any())


@dataclass(frozen=True)
class Marginals(Record):
    """A cell is ``mean + quantile_map(score) * sd`` with the warp undone, held within its limits.

    The score is standard normal. The tensors of the warp and of the limits broadcast to the data.
    """

    warp: Curve | None = None
    limits: Limits | None = None
    quantile_map: QuantileMap = field(default_factory=QuantileMap)

    @property
    def is_gaussian(self) -> bool:
        return self.warp is None and self.limits is None and self.quantile_map.gaussian_scale is not None

    def at(self, cells: Any, shape: Sequence[int]) -> Marginals:
        """Select the marginals of ``array[cells]``, for an array of this shape."""
        return map_leaves(self, Tensor, lambda each: each.expand(*shape)[cells] if each.dim() else each)

    def value(self, mean: Tensor, error: Tensor) -> Tensor:
        """Give the value at this error from the mean. An angle is not yet wrapped round."""
        limits = self.limits
        if limits is not None and limits.has_angles:
            error = torch.where(limits.period > 0, error.clamp(-limits.period / 2, limits.period / 2), error)
        values = mean + error if self.warp is None else self.warp.undo(mean + error)
        if limits is None:
            return values
        bounded = values.clamp(limits.lower, limits.upper)
        return torch.where(limits.period > 0, values, bounded) if limits.has_angles else bounded

    def _wrapped(self, values: Tensor) -> Tensor:
        limits = self.limits
        if limits is None or not limits.has_angles:
            return values
        return torch.where(limits.period > 0, limits.lower + (values - limits.lower) % limits.period, values)

    def difference(self, first: Tensor, second: Tensor) -> Tensor:
        """Subtract the second from the first; for angles, the shorter way round."""
        limits, plain = self.limits, first - second
        if limits is None or not limits.has_angles:
            return plain
        return torch.where(
            limits.period > 0, (plain + limits.period / 2) % limits.period - limits.period / 2, plain
        )

    def _snapped(self, values: Tensor, to_lower: bool, to_upper: bool) -> Tensor:
        """Move the values that lie within a bound's margin onto that bound."""
        limits = self.limits
        if limits is not None and to_upper:
            values = torch.where(values > limits.upper - limits.upper_margin, limits.upper, values)
        if limits is not None and to_lower:
            values = torch.where(values < limits.lower + limits.lower_margin, limits.lower, values)
        return values

    def draw(self, mean: Tensor, sd: Tensor, scores: Tensor) -> Tensor:
        errors = torch.from_numpy(self.quantile_map(scores.cpu().numpy())).to(sd) * sd.nan_to_num(0.0)
        return self._snapped(self._wrapped(self.value(mean, errors)), True, True)

    def interval_end(self, mean: Tensor, sd: Tensor, score: float) -> Tensor:
        """Give a quantile.

        It moves onto a bound only outwards, so an interval keeps its mean if it had it.
        """
        values = self._wrapped(self.value(mean, float(self.quantile_map(score)) * sd))
        return self._snapped(values, score < 0, score >= 0)

    def moments(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """Give the mean and the standard deviation in the data's units."""
        found = self._moments(mean, sd)
        if self.quantile_map.moves_means:
            return found
        return replace(self, quantile_map=QuantileMap())._moments(mean, sd)[0], found[1]

    def _moments(self, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        scale, limits = self.quantile_map.gaussian_scale, self.limits
        known = sd.nan_to_num(0.0)  # a column with one value has none
        if scale is not None and limits is None:
            exact = (
                (mean, scale * known)
                if self.warp is None
                else self.warp.gaussian_moments(mean, scale * known)
            )
            if exact is not None:
                return exact[0], exact[1] + 0 * sd
        first, variance = normal_moments(
            lambda score: self.value(mean, float(self.quantile_map(score)) * known)
        )
        if limits is not None:
            first = torch.where(limits.period > 0, mean, first.clamp(limits.lower, limits.upper))
        return self._wrapped(first), variance.sqrt() + 0 * sd

    def standard_errors(self, mean: Tensor, sd: Tensor, values: Tensor) -> Tensor:
        """Tell how far the values lie from the mean, in standard deviations on the warp's scale."""
        return self.difference(values if self.warp is None else self.warp.apply(values), mean) / sd

    def scores(self, mean: Tensor, sd: Tensor, values: Tensor) -> Tensor:
        """Give the values' normal scores, bounds aside."""
        errors = self.standard_errors(mean, sd, values)
        return torch.from_numpy(self.quantile_map.inverse(errors.cpu().numpy())).to(errors)
