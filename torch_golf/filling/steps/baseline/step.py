"""The step that takes a baseline out of the data, and leaves its anomalies."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ....data.axes import YEAR
from ....errors import DataWarning
from ....models.data import Data
from ....numerics.filters import spread_of
from ...arranged import COVARIATES, Arranged
from ...estimate import Estimate
from ..base import Step
from . import levels
from .harmonics import fundamentals, sum_of_harmonics
from .profile import Profile
from .regressions import Regression, Trend


def _turns(cycles: int) -> list[int]:
    """Each cycle is measured on what the others leave, so all but the last have a second turn."""
    return [*range(cycles), *range(cycles - 1)]


@dataclass(frozen=True)
class Baseline(Step[Arranged, Arranged], tag="baseline"):
    """Writes the values as ``mean + scale * anomalies``, and passes the anomalies on.

    Its rules are learned once. The profiles, harmonics and levels are then measured on the data at hand.

    Attributes:
        time: the axis along which time runs; None in a scene, or at scattered sites.
        separate: the data is a table, whose columns each have their own rules.
        anchored: times mean the same in all data, so the training data can lend its cycles to other data.
        has_levels: each pixel has its own level and scale.
        follows_year: the data is dated, and long enough for the time of year to matter.
        harmonics: the periods of steady sinusoids, which are taken out before the ``profiles``.
        centre, spread: of the values. The regression, the trend and the cycles are in these units.
        history: the training data, if it has anything to lend.
        year: its length in days.
    """

    time: int | None
    separate: bool
    anchored: bool = False
    has_levels: bool = False
    follows_year: bool = False
    harmonics: tuple[float, ...] = ()
    profiles: tuple[Profile, ...] = ()
    centre: Tensor | None = None
    spread: Tensor | None = None
    regression: Regression | None = None
    trend: Trend | None = None
    history: Data | None = None
    year: float = YEAR

    @property
    def axis(self) -> int:
        return self.time or 0

    @property
    def periods(self) -> list[float]:
        """Those of the profiles, and of any further cycles among the harmonics."""
        periods = [profile.period for profile in self.profiles]
        return periods + fundamentals(self.harmonics, periods)

    @property
    def depends_on_dates(self) -> bool:
        return bool(self.periods or self.trend or self.has_levels or self.follows_year)

    @property
    def units(self) -> tuple[Tensor, Tensor]:
        assert self.centre is not None and self.spread is not None
        return self.centre, self.spread

    def fit(self, data: Arranged) -> Baseline:
        """Learn the units, the regression on any covariates, the profiles' weights and any trend."""
        fitted = self.with_units_of(data)
        return fitted if self.time is None else fitted._with_weights(data)

    def with_units_of(self, data: Arranged) -> Baseline:
        """Learn only the units and the regression. The profiles keep their weights, which is far quicker."""
        series = data.values if self.separate else data.values.flatten()
        centre, spread = series.nanmean(0), spread_of(series)
        regression = None
        if COVARIATES in data.extras:
            regression = Regression.fitted(
                data.extras[COVARIATES], (data.values - centre) / spread, self.separate
            )
        lends = self.anchored if self.periods else self.has_levels
        return replace(
            self, centre=centre, spread=spread, regression=regression, history=data.plain() if lends else None
        )

    def _with_weights(self, data: Arranged) -> Baseline:
        times, left = self.beyond_covariates(data)
        left = left - self._harmonics(times, left)
        series = (self._completed(left) if self.profiles else left).flatten(1)
        if self.has_levels:
            series = series - series.nanmean(0)
        profiles, cycles = list(self.profiles), [torch.zeros_like(series) for _ in self.profiles]
        for k in _turns(len(profiles)):
            series = series + cycles[k]
            profiles[k] = self.profiles[k].fitted(times, series, self.separate)
            cycles[k] = profiles[k].values_at(times, series)
            series = series - cycles[k]
        trend = Trend.found(times, series if self.separate else series.nanmean(1, keepdim=True))
        return replace(self, trend=trend, profiles=tuple(profiles))

    def _explained(self, data: Data) -> Tensor:
        """Give what the covariates explain, with time first."""
        if self.regression is None:
            return data.values.new_zeros(()).expand_as(data.values).movedim(self.axis, 0)
        if COVARIATES not in data.extras:
            raise ValueError("The model was fitted with covariates. Pass covariates= for this data too.")
        return self.regression.at(data.extras[COVARIATES]).expand_as(data.values).movedim(self.axis, 0)

    def beyond_covariates(self, data: Data) -> tuple[Tensor, Tensor]:
        """Give the times, and the standardised values that the covariates leave, with time first."""
        centre, spread = self.units
        standardised = ((data.values - centre) / spread).movedim(self.axis, 0)
        return data.coordinates(self.axis)[:, 0], standardised - self._explained(data)

    def _harmonics(self, times: Tensor, left: Tensor) -> Tensor | float:
        return (
            sum_of_harmonics(times, left.flatten(1), self.harmonics).view(left.shape)
            if self.harmonics
            else 0.0
        )

    def _completed(self, left: Tensor) -> Tensor:
        return left if self.separate else levels.completed(left)

    def along_time(self, times: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
        """Measure the mean and the scale of what the covariates leave, at rising times."""
        mean, scale = torch.zeros_like(left) + self._harmonics(times, left), left.new_ones(())
        if self.trend is not None:
            mean = mean + self.trend.at(times).view(len(left), -1, *[1] * (left.dim() - 2))
        if not (self.has_levels or self.profiles):
            return mean, scale
        series = self._completed(left - mean)
        if self.has_levels:
            level = series.mean(0, keepdim=True)
            mean, series = mean + level, series - level
        cycles = [series.new_zeros(())] * len(self.profiles)
        for k in _turns(len(self.profiles)):
            cycle = self.profiles[k].values_at(times, (series + cycles[k]).flatten(1)).view(series.shape)
            change, cycles[k] = cycle - cycles[k], cycle
            mean, series = mean + change, series - change
        return mean, levels.pixel_scales(left - mean) if self.has_levels else scale

    def _lent_rows(self, data: Data) -> tuple[Tensor, Tensor] | None:
        """Give the training data's rows from before and after this data, where they can tell of it."""
        history = self.history
        if history is None or not (self.anchored if self.periods else self.has_levels):
            return None
        own, times = data.coordinates(self.axis)[:, 0], history.coordinates(self.axis)[:, 0]
        slack = 1e-9 * times.abs().max()
        outside = (times < own.min() - slack) | (times > own.max() + slack)
        others = (axis for axis in range(data.values.dim()) if axis != self.axis)
        if not outside.any() or not all(
            torch.equal(data.coordinates(k), history.coordinates(k)) for k in others
        ):
            return None
        return times[outside], self.beyond_covariates(history)[1][outside]

    def _warn_if_too_short(self, times: Tensor, is_lent: bool) -> None:
        span = torch.inf if is_lent or not self.periods else float(times.max() - times.min())
        if (self.has_levels and len(times) < 3) or any(span < 1.5 * period for period in self.periods):
            warnings.warn(
                "This data is too short to show the cycles or levels that the model expects, and the "
                "training data cannot lend them, so the error bars are too narrow. "
                "Give it dates, or fit a new model.",
                DataWarning,
                stacklevel=2,
            )

    def forward(self, data: Arranged) -> Arranged:
        (times, left), lent = self.beyond_covariates(data), self._lent_rows(data)
        count = len(times)
        if lent is not None:
            times, left = torch.cat([times, lent[0]]), torch.cat([left, lent[1]])
        self._warn_if_too_short(times, lent is not None)
        order = times.argsort(stable=True)
        mean, scale = self.along_time(times[order], left[order])
        mean = mean[order.argsort()[:count]] + self._explained(data)
        centre, spread = self.units
        scale = (scale * spread).expand_as(mean).movedim(0, self.axis)
        mean = mean.movedim(0, self.axis) * spread + centre
        return replace(data, values=(data.values - mean) / scale, baseline=(mean, scale))

    def inverse(self, estimate: Estimate, before: Arranged, after: Arranged) -> Estimate:
        assert after.baseline is not None
        return estimate.rescaled(*after.baseline)
