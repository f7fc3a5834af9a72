"""The step that turns angles into their cosines and sines."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...runtime.random import Seed
from ...saving.records import map_leaves
from ..arranged import COVARIATES, Arranged
from ..estimate import Estimate, Moments
from ..marginals import Limits
from .base import Step

_UNIFORM = math.pi / 3**0.5  # the standard deviation, in radians, of an angle about which nothing is known


@dataclass(frozen=True)
class UnitCircle:
    """Puts angles on the unit circle.

    A table's sines are further columns, and a grid gains a last axis of two.

    Attributes:
        periods: one for each column of a table, which is 0 where it is no angle; or one for a grid.
    """

    periods: Tensor
    is_table: bool

    @property
    def _columns(self) -> Tensor:
        return self.periods.nonzero()[:, 0]

    @property
    def _radians(self) -> Tensor:
        return 2 * math.pi / self.periods[self._columns]

    def cosines_and_sines(self, values: Tensor) -> Tensor:
        if not self.is_table:
            return torch.stack([(values * self._radians).cos(), (values * self._radians).sin()], -1)
        angles = values[..., self._columns] * self._radians
        return torch.cat([values.index_copy(-1, self._columns, angles.cos()), angles.sin()], -1)

    def repeated(self, cells: Tensor) -> Tensor:
        """Extend a mask, or any other array that is the same for the cosine and the sine."""
        if self.is_table:
            return torch.cat([cells, cells[..., self._columns]], -1)
        return torch.stack([cells, cells], -1)

    def _split(self, values: Tensor) -> tuple[Tensor, Tensor]:
        if self.is_table:
            return values[..., self._columns], values[..., len(self.periods) :]
        return values[..., 0], values[..., 1]

    def _merged(self, values: Tensor, radians: Tensor) -> Tensor:
        if self.is_table:
            return values[..., : len(self.periods)].index_copy(-1, self._columns, radians / self._radians)
        return radians / self._radians

    def _moments(self, mean: Tensor, sd: Tensor) -> Moments:
        (cos, sin), (cos_sd, sin_sd) = self._split(mean), self._split(sd)
        angle = torch.atan2(sin, cos)
        across = torch.hypot(cos_sd * angle.sin(), sin_sd * angle.cos())
        spread = (across / torch.hypot(cos, sin).clamp_min(1e-12)).clamp_max(_UNIFORM)
        return self._merged(mean, angle), self._merged(sd, spread)

    def drawn_angles(self, drawn: Tensor, mean: Tensor) -> Tensor:
        """Turn draws of cosines and sines into angles, within half a turn of that of their ``mean``."""
        (cos, sin), (x, y) = self._split(mean), self._split(drawn)
        return self._merged(drawn, torch.atan2(sin, cos) + torch.atan2(y * cos - x * sin, x * cos + y * sin))

    def angles(self, estimate: Estimate) -> Estimate:
        """Turn an estimate of the cosines and sines into one of the angles."""

        def draws(count: int, seed: Seed) -> Tensor:
            assert estimate.sample is not None
            return self.drawn_angles(estimate.sample(count, seed), estimate.mean)

        mean, sd = self._moments(estimate.mean, estimate.sd)
        return replace(
            estimate,
            mean=mean,
            sd=sd,
            noise_free=lambda: self._moments(*estimate.field),
            sample=estimate.sample and draws,
        )


def _circle_of(data: Arranged) -> UnitCircle:
    assert data.limits is not None
    return UnitCircle(data.limits.period.expand(data.values.shape[1] if data.is_table else 1), data.is_table)


@dataclass(frozen=True)
class Angles(Step[Arranged, Arranged], tag="angles"):
    """Replaces each series that has a period by its cosine and its sine, which have no jump at north."""

    def forward(self, data: Arranged) -> Arranged:
        circle, extras = _circle_of(data), dict(data.extras)
        if COVARIATES in extras:
            layers = extras[COVARIATES]
            extras[COVARIATES] = circle.repeated(layers) if data.is_table else layers[..., None]
        return replace(
            data,
            values=circle.cosines_and_sines(data.values),
            outputs=data.outputs if data.is_table else (*data.outputs, None),
            extras=extras,
            gaps=circle.repeated(data.wanted),
            limits=self._other_limits(data.limits, circle) if data.is_table else None,
            on_circle=circle.repeated(circle.periods > 0) if data.is_table else circle.periods > 0,
        )

    @staticmethod
    def _other_limits(limits: Limits | None, circle: UnitCircle) -> Limits:
        """Keep the bounds of the columns that are not angles."""
        assert limits is not None
        limits = map_leaves(limits, Tensor, lambda each: circle.repeated(each.expand_as(circle.periods)))
        is_angle = limits.period > 0
        lower, upper = (
            limits.lower.masked_fill(is_angle, -math.inf),
            limits.upper.masked_fill(is_angle, math.inf),
        )
        return replace(limits, lower=lower, upper=upper, period=0 * limits.period)

    def inverse(self, estimate: Estimate, before: Arranged, after: Arranged) -> Estimate:
        columns = before.values.shape[1]
        marginals = map_leaves(estimate.marginals, Tensor, lambda each: each[:columns])
        return replace(_circle_of(before).angles(estimate), marginals=marginals)
