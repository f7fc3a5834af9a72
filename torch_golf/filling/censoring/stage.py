"""The censored columns' predictions, and their draws."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.special import ndtr

from ...models.series.censored import CensoredSeries, Uncensored
from ...runtime.random import Seed, as_generator, draw_seed
from ...saving.records import Record
from ..arranged import Arranged
from ..estimate import Estimate
from ..marginals import Marginals

_LEAST_SD = 1e-3  # of the column's own


@dataclass(frozen=True)
class Censoring(Record, tag="censoring"):
    """The ``columns`` of a table whose hidden cells were predicted better in this way.

    Attributes:
        centre, spread: ``[k, 1]``, by which the ``series`` are standardised, on the warp's scale.
        weights: ``[2, k, 3]``, of the regressions that move the process's mean and log standard deviation:
            by a constant, towards the fill's, and by the fill's chance of a value on a bound.
    """

    columns: Tensor
    centre: Tensor
    spread: Tensor
    series: CensoredSeries
    weights: Tensor

    def among(self, kept: Tensor) -> Censoring:
        """Keep some of the columns."""
        columns, centre, spread = self.columns[kept], self.centre[kept], self.spread[kept]
        return Censoring(columns, centre, spread, self.series.among(kept), self.weights[:, kept])

    def standardised(self, warped: Tensor) -> Tensor:
        """Take its ``[k, n]`` series out of a table."""
        return (warped.T[self.columns] - self.centre) / self.spread

    def process(self, data: Arranged, marginals: Marginals) -> Uncensored:
        """Condition the hidden process on this data."""
        return self.series.given(data.inputs[:, 0], self.standardised(marginals.warped(data.values)))

    def terms(self, fill: Estimate, process: Uncensored) -> Tensor:
        """Give ``[2, k, n, 4]`` terms of the mean and the log standard deviation. See `predicted`."""
        mean, sd = self.standardised(fill.mean), (fill.sd.T[self.columns] / self.spread).clamp_min(_LEAST_SD)
        below, above = ndtr((self.series.lower - mean) / sd), ndtr((mean - self.series.upper) / sd)
        ones, log_sd = torch.ones_like(mean), process.sd.log()
        of_mean = torch.stack([process.mean, ones, mean - process.mean, above - below], -1)
        return torch.stack([of_mean, torch.stack([log_sd, ones, sd.log() - log_sd, above + below], -1)])

    def combined(self, fill: Estimate, process: Uncensored) -> Estimate:
        """Replace the estimate in the gaps of its columns."""
        terms, columns = self.terms(fill, process), self.columns
        own_mean, own_sd = predicted(terms, self.weights[:, :, None])
        is_censored = torch.zeros_like(fill.sd[0], dtype=torch.bool).index_fill(0, columns, True)
        is_changed = is_censored & (fill.sd > 0)
        mean = fill.mean.index_copy(1, columns, (self.centre + self.spread * own_mean).T)
        sd = fill.sd.index_copy(1, columns, (self.spread * own_sd).T)
        mean, sd = mean.where(is_changed, fill.mean), sd.where(is_changed, fill.sd)

        def sample(count: int, seed: Seed) -> Tensor:
            """The process's draws give the spells, and the fill's what the columns have in common."""
            assert fill.sample is not None
            generator = as_generator(seed, mean.device)
            draws = fill.sample(count, draw_seed(generator))
            of_fill = ((draws - fill.mean) / fill.sd).nan_to_num(0.0, 0.0, 0.0).mT[:, columns]
            share = self.weights[0, :, 1:2].clamp_min(0) * terms[1, ..., 2].exp()
            scores = (process.scores(count, generator) + share * of_fill) / (1 + share.square()).sqrt()
            return draws.index_copy(2, columns, mean[:, columns] + sd[:, columns] * scores.mT)

        combined = replace(
            fill, mean=mean, sd=sd, sample=fill.sample and sample, noise_free=lambda: fill.field
        )
        return combined.with_marginals(is_censored=is_censored)

    def applied(self, data: Arranged, fill: Estimate) -> Estimate:
        """Improve the ``fill`` of this data. If the data has other bounds than were learned, leave it."""
        if data.limits is None:
            return fill
        marginals, learned = (
            replace(fill.marginals, limits=data.limits),
            (self.series.lower, self.series.upper),
        )
        pairs = zip(thresholds_of(data, marginals, self.columns), learned, strict=True)
        if not all(torch.allclose(now, self.centre + self.spread * then) for now, then in pairs):
            return fill
        return self.combined(fill, self.process(data, marginals))


def predicted(terms: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Give the standardised mean and standard deviation: the first term, plus the others, weighted."""
    mean, log_sd = terms[..., 0] + (terms[..., 1:] * weights).sum(-1)
    return mean, log_sd.exp()


def thresholds_of(data: Arranged, marginals: Marginals, columns: Tensor) -> list[Tensor]:
    return [each.expand(data.shape[1])[columns, None] for each in marginals.thresholds()]
