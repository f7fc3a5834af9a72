"""A warp, and a baseline that is taken from the warped data. A model then sees what is left."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...records import Record
from ..data import Data
from . import levels
from .filters import spread_of
from .periods import CALENDAR, YEAR, find_seasons, some_series, usual_interval
from .regressions import Growth, Regression
from .season import Season
from .tones import find_tones, fundamentals, overtones, slow_level, sound
from .warp import Warp

COVARIATES = "layers"  # their key among the data's extras: [q, ...], broadcasting to the values
# At most this share of the variance that profiles alone leave, since a few tones can mimic a drifting cycle.
_TONES_LEAVE = 0.6


def _turns(cycles: int) -> list[int]:
    """Each cycle is measured on what the others leave, so all but the last have a second turn."""
    return [*range(cycles), *range(cycles - 1)]


class Baseline(NamedTuple):
    """Warped values are ``mean + scale * anomalies``. Both are ``[n, p]``."""

    mean: Tensor
    scale: Tensor


@dataclass(frozen=True)
class Preparation(Record):
    """The rules are learned once. Profiles and levels are then measured on whatever data is at hand.

    Attributes:
        time: the axis along which it runs; None in a scene, or at scattered sites.
        separate: the data is a table, whose columns each have their own rules.
        anchored: times mean the same in all data, so the training data can lend its cycles to other data.
        centre, spread: of the warped values.
        has_levels: each pixel has its own level and scale.
        follows_year: the data is dated, and long enough for the time of year to matter.
        tones: the periods of steady sinusoids, which are taken out before the ``seasons``.
    """

    time: int | None
    separate: bool
    anchored: bool
    warp: Warp | None
    centre: Tensor
    spread: Tensor
    regression: Regression | None = None
    growth: Growth | None = None
    has_levels: bool = False
    seasons: tuple[Season, ...] = ()
    follows_year: bool = False
    tones: tuple[float, ...] = ()

    @property
    def axis(self) -> int:
        return self.time or 0

    @property
    def is_timed(self) -> bool:
        return self.time is not None

    @property
    def periods(self) -> list[float]:
        """Of the seasons, and of any further cycles among the tones."""
        periods = [season.period for season in self.seasons]
        return periods + fundamentals(self.tones, periods)

    @classmethod
    def plain(
        cls, data: Data, time: int | None, separate: bool, anchored: bool, warp: Warp | None
    ) -> Preparation:
        """With nothing in the baseline but the covariates."""
        warped = data.values if warp is None else warp.forward(data.values)
        columns = warped if separate else warped.reshape(-1)
        found = cls(time, separate, anchored, warp, columns.nanmean(0), spread_of(columns))
        if COVARIATES not in data.extras:
            return found
        return replace(
            found, regression=Regression.fitted(data.extras[COVARIATES], found._standard(data), separate)
        )

    def _standard(self, data: Data) -> Tensor:
        return (self.warped(data.values) - self.centre) / self.spread

    def warped(self, values: Tensor) -> Tensor:
        return values if self.warp is None else self.warp.forward(values)

    def unwarped(self, values: Tensor) -> Tensor:
        return values if self.warp is None else self.warp.inverse(values)

    def _explained(self, data: Data) -> Tensor:
        """By the covariates, with time first."""
        if self.regression is None:
            return data.values.new_zeros(()).expand_as(data.values).movedim(self.axis, 0)
        if COVARIATES not in data.extras:
            raise ValueError("The model was fitted with covariates. Pass covariates= for this data too.")
        return self.regression.at(data.extras[COVARIATES]).expand_as(data.values).movedim(self.axis, 0)

    def _left(self, data: Data) -> tuple[Tensor, Tensor]:
        """The times, and the standardised values that the covariates leave, with time first."""
        return data.coordinates(self.axis)[:, 0], self._standard(data).movedim(
            self.axis, 0
        ) - self._explained(data)

    def _trend(self, times: Tensor, like: Tensor) -> Tensor:
        if self.growth is None:
            return torch.zeros_like(like)
        return self.growth.at(times).view(len(like), -1, *[1] * (like.dim() - 2)).expand_as(like)

    def _steady(self, times: Tensor, left: Tensor) -> Tensor | float:
        return sound(times, left.flatten(1), self.tones).view(left.shape) if self.tones else 0.0

    def _whole(self, left: Tensor) -> Tensor:
        return left if self.separate else levels.completed(left)

    def with_seasons(self, data: Data, seasons: tuple[Season, ...]) -> Preparation:
        """With the weights of these seasons fitted, and growth if what they leave has any."""
        times, left = self._left(data)
        left = left - self._steady(times, left)
        series = (self._whole(left) if seasons else left).flatten(1)
        series = series - series.nanmean(0) * self.has_levels
        fitted, profiles = list(seasons), [torch.zeros_like(series) for _ in seasons]
        for k in _turns(len(seasons)):
            series = series + profiles[k]
            fitted[k] = seasons[k].fitted(times, series, self.separate)
            profiles[k] = fitted[k].profile(times, series)
            series = series - profiles[k]
        growth = Growth.found(times, series if self.separate else series.nanmean(1, keepdim=True))
        return replace(self, growth=growth, seasons=tuple(fitted))

    def searched(self, data: Data, monday: float | None, periods: tuple[float, ...] | None) -> Preparation:
        """With the levels, cycles and growth that the data shows. See `find_seasons`."""
        times, left = self._left(data)
        found = replace(self, has_levels=not self.separate and levels.fixed_share(left) > 0)
        found = replace(found, follows_year=monday is not None and float(times[-1] - times[0]) > YEAR / 2)
        series = left.flatten(1)
        series = series[:, (~series.isnan()).sum(0) > 2]
        series = series - series.nanmean(0)
        folded = found.with_seasons(data, tuple(find_seasons(times, series, monday, periods)))
        if set(folded.periods) <= set(() if monday is None else CALENDAR):
            return folded
        return folded._or_with_tones(data, times, some_series(series), monday, periods)

    def _or_with_tones(
        self,
        data: Data,
        times: Tensor,
        series: Tensor,
        monday: float | None,
        periods: tuple[float, ...] | None,
    ) -> Preparation:
        """With tones, and the seasons of what they leave, if that explains far more."""
        step = usual_interval(times)
        tones = find_tones(times, series, step) if periods is None else overtones(periods, step)
        if len(fundamentals(tones)) < 2:
            return self
        seasons = find_seasons(times, series - sound(times, series, tones), monday, periods)
        others = (
            replace(self, tones=tones).with_seasons(data, each)
            for each in dict.fromkeys([(), tuple(seasons)])
        )

        def unexplained(preparation: Preparation) -> Tensor:
            left = preparation._left(data)[1]
            left = (left - preparation._measured(times, left)[0]).flatten(1)
            return (left - slow_level(times, left, max(self.periods))).square().nanmean()

        least, other = min(((unexplained(each), each) for each in others), key=lambda pair: pair[0])
        return other if least < (_TONES_LEAVE if periods is None else 1.0) * unexplained(self) else self

    def _measured(self, times: Tensor, left: Tensor) -> tuple[Tensor, Tensor]:
        mean, scale = self._trend(times, left) + self._steady(times, left), left.new_ones(())
        if not (self.has_levels or self.seasons):
            return mean, scale
        series = self._whole(left - mean)
        if self.has_levels:
            level = series.mean(0, keepdim=True)
            mean, series = mean + level, series - level
        profiles = [series.new_zeros(())] * len(self.seasons)
        for k in _turns(len(self.seasons)):
            profile = self.seasons[k].profile(times, (series + profiles[k]).flatten(1)).view(series.shape)
            change, profiles[k] = profile - profiles[k], profile
            mean, series = mean + change, series - change
        return mean, levels.pixel_scales(left - mean) if self.has_levels else scale

    def _history(self, data: Data, training: Data | None) -> tuple[Tensor, Tensor] | None:
        """The training data's rows from before and after this data, where they can tell of it."""
        lends = self.anchored if self.periods else self.has_levels
        if training is None or training is data or not lends:
            return None
        others = [axis for axis in range(data.values.dim()) if axis != self.axis]
        if not all(
            torch.equal(data.coordinates(axis), training.coordinates(axis).to(data.values)) for axis in others
        ):
            return None
        own, (times, left) = data.coordinates(self.axis)[:, 0], self._left(training)
        slack = 1e-9 * float(times.abs().max())
        outside = (times < own.min() - slack) | (times > own.max() + slack)
        return (times[outside], left[outside]) if outside.any() else None

    def baseline(self, data: Data, training: Data | None = None) -> Baseline:
        times, left = self._left(data)
        count, history = len(times), self._history(data, training)
        if history is not None:
            times, left = torch.cat([times, history[0]]), torch.cat([left, history[1]])
        order = times.argsort(stable=True)
        mean, scale = self._measured(times[order], left[order])
        mean = mean[order.argsort()[:count]] + self._explained(data)
        mean, scale = (each.expand_as(mean).movedim(0, self.axis) * self.spread for each in (mean, scale))
        return Baseline((mean + self.centre).flatten(1), scale.flatten(1))

    def too_short(self, data: Data, training: Data | None) -> bool:
        """Whether the data, with what the training data lends, is too short to measure the baseline on."""
        times, history = data.coordinates(self.axis)[:, 0], self._history(data, training)
        steps = len(times) + (0 if history is None else len(history[0]))
        span = float(times.max() - times.min()) if history is None else torch.inf
        return (self.has_levels and steps < 3) or any(span < 1.5 * period for period in self.periods)
