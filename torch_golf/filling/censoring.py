"""The last stage of a fill, for columns that often sit on a bound: rain, small counts, and on/off switches.

A Gaussian fit takes each zero at its word, so its draws have too few zeros, in spells that are too short.
Here each zero says only that a hidden process lies below a limit. That process knows its own column alone,
so its prediction is combined with the fill's, which knows the cycles and the other columns, by a censored
regression on the hidden cells (Messner, Mayr and Zeileis, 2016).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ..likelihoods.censored import CensoredNormal
from ..models.likelihood.optimise import Search
from ..models.likelihood.parts import Parameter
from ..models.series.censored import CensoredSeries, Uncensored
from ..runtime.random import Seed, as_generator, draw_seed
from ..saving.records import Record
from .arranged import Arranged
from .estimate import Estimate
from .marginals import Marginals, whole_columns
from .selection.scores import LEAST_CASES, Trial

_PILED = 0.2  # share of a column's values that lie on its bounds
_UNEXPLAINED = 0.1  # of the variance of "is on a bound". Nights leave less, and need no help.
_MOST_CELLS = 500_000  # beyond this, the stage takes longer than the rest of the fill
_PRIOR_SDS = (1.5, 0.5)  # of the regression's weights for the mean, and for the log standard deviation
_LEAST_SD = 1e-3
_QUANTILES = 32  # that stand for a distribution, in its score

Folds = Sequence[tuple[Arranged, Estimate]]  # the data without some cells, and the fill's estimate of those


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

    @classmethod
    def learned(cls, data: Arranged, folds: Folds, independent: float) -> Censoring | None:
        """Learn it from folds worth so many ``independent`` cases, and keep the columns that it helps."""
        if not data.is_table or data.is_scattered or data.limits is None:
            return None
        marginals = replace(folds[0][1].marginals, limits=data.limits)
        columns = _doubtful_columns(data, folds)
        if not 0 < len(columns) * len(data.values) <= _MOST_CELLS:
            return None
        values = marginals.warped(data.values).T[columns]
        centre = values.nanmean(1, keepdim=True)
        spread = (values - centre).square().nanmean(1, keepdim=True).sqrt()
        limits = [(each - centre) / spread for each in _thresholds(data, marginals, columns)]
        series = CensoredSeries.fitted(data.inputs[:, 0], (values - centre) / spread, *limits)
        start = cls(columns, centre, spread, series, values.new_zeros(2, len(columns), 3))
        processes = [start._process(each, marginals) for each, _ in folds]
        found = start._regressed(data, marginals, folds, processes, independent)
        combined = [
            (each, found._combined(fill, own)) for (each, fill), own in zip(folds, processes, strict=True)
        ]
        helps = (_ranked_probability_scores(data, combined) < _ranked_probability_scores(data, folds))[
            columns
        ]
        kept = cls(columns[helps], centre[helps], spread[helps], series.among(helps), found.weights[:, helps])
        return kept if helps.any() else None

    def _standardised(self, warped: Tensor) -> Tensor:
        """Take its ``[k, n]`` series out of a table."""
        return (warped.T[self.columns] - self.centre) / self.spread

    def _process(self, data: Arranged, marginals: Marginals) -> Uncensored:
        return self.series.given(data.inputs[:, 0], self._standardised(marginals.warped(data.values)))

    def _terms(self, fill: Estimate, process: Uncensored) -> Tensor:
        """Give ``[2, k, n, 4]`` terms of the mean and the log standard deviation. See `_predicted`."""
        mean, sd = self._standardised(fill.mean), (fill.sd.T[self.columns] / self.spread).clamp_min(_LEAST_SD)
        below, above = ndtr((self.series.lower - mean) / sd), ndtr((mean - self.series.upper) / sd)
        ones, log_sd = torch.ones_like(mean), process.sd.log()
        of_mean = torch.stack([process.mean, ones, mean - process.mean, above - below], -1)
        return torch.stack([of_mean, torch.stack([log_sd, ones, sd.log() - log_sd, above + below], -1)])

    def _regressed(
        self,
        data: Arranged,
        marginals: Marginals,
        folds: Folds,
        processes: list[Uncensored],
        independent: float,
    ) -> Censoring:
        """Find the likeliest weights, under priors that are centred on zero."""
        hidden = torch.cat([each.wanted.T[self.columns] for each, _ in folds], 1)
        pairs = zip(folds, processes, strict=True)
        terms = torch.cat([self._terms(fill, own) for (_, fill), own in pairs], 2)[:, hidden]
        truth = self._standardised(marginals.warped(data.values)).repeat(1, len(folds))[hidden]
        which, worth = hidden.nonzero()[:, 0], independent / sum(int(each.wanted.sum()) for each, _ in folds)
        limits, priors = (
            (self.series.lower[which, 0], self.series.upper[which, 0]),
            truth.new_tensor(_PRIOR_SDS),
        )

        def loss(weights: Parameter) -> Tensor:
            mean, sd = _predicted(terms, weights.value[:, which])
            fit = CensoredNormal(mean, sd, *limits, truth.new_zeros(())).log_prob(truth).sum()
            return ((weights.value / priors[:, None, None]).square().sum() / (2 * worth) - fit) / len(truth)

        search = Search(Parameter(self.weights, step=len(self.columns) ** 0.5))
        search.minimise(loss, tolerance=1e-5, max_steps=50)
        return replace(self, weights=search.parts.value)

    def _combined(self, fill: Estimate, process: Uncensored) -> Estimate:
        terms, columns = self._terms(fill, process), self.columns
        own_mean, own_sd = _predicted(terms, self.weights[:, :, None])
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
        pairs = zip(_thresholds(data, marginals, self.columns), learned, strict=True)
        if not all(torch.allclose(now, self.centre + self.spread * then) for now, then in pairs):
            return fill
        return self._combined(fill, self._process(data, marginals))


def _predicted(terms: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Give the standardised mean and standard deviation: the first term, plus the others, weighted."""
    mean, log_sd = terms[..., 0] + (terms[..., 1:] * weights).sum(-1)
    return mean, log_sd.exp()


def _thresholds(data: Arranged, marginals: Marginals, columns: Tensor) -> list[Tensor]:
    return [each.expand(data.shape[1])[columns, None] for each in marginals.thresholds()]


def _column_sums(data: Arranged, trial: Trial, values: Tensor) -> Tensor:
    return values.new_zeros(*values.shape[:-1], data.shape[1]).index_add(-1, trial.cells[1], values)


def _doubtful_columns(data: Arranged, folds: Folds) -> Tensor:
    """List the columns that pile up on a bound, at times that the fill cannot foresee."""
    trial = Trial.of(data, [(each.wanted, fill) for each, fill in folds])
    (lower, upper), truth = trial.own_marginals.thresholds(), trial.own_marginals.warped(trial.truth)
    is_on = torch.stack([truth <= lower, truth >= upper]).to(truth)
    chances = ndtr(torch.stack([lower - trial.mean, trial.mean - upper]) / trial.sd)
    count = _column_sums(data, trial, torch.ones_like(truth))
    shares = _column_sums(data, trial, is_on) / count
    variance = (shares * (1 - shares)).sum(0)
    unexplained = _column_sums(data, trial, (is_on - chances).square()).sum(0) / count
    is_piled = (count >= LEAST_CASES) & (shares.sum(0) >= _PILED) & (variance > 0)
    return (is_piled & (unexplained > _UNEXPLAINED * variance)).nonzero()[:, 0]


def _ranked_probability_scores(data: Arranged, folds: Folds) -> Tensor:
    """Sum each column's continuous ranked probability score, as the mean loss of its quantiles."""
    trial = Trial.of(data, [(each.wanted, fill) for each, fill in folds])
    trial = replace(trial, marginals=replace(trial.marginals, is_whole=whole_columns(data.values)))
    total = torch.zeros_like(trial.mean)
    for level in ((k + 0.5) / _QUANTILES for k in range(_QUANTILES)):
        scores = ndtri(torch.full_like(total, level))
        errors = trial.truth - trial.own_marginals.draw(trial.mean, trial.sd, scores)
        total += errors * (level - (errors < 0).to(errors))
    return _column_sums(data, trial, total)
