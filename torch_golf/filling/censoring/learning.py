"""Choosing the columns to censor, and learning their regressions, from hidden cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ...likelihoods.censored import CensoredNormal
from ...models.likelihood.optimise import Search
from ...models.likelihood.parts import Parameter
from ...models.series.censored import CensoredSeries, Uncensored
from ..arranged import Arranged
from ..estimate import Estimate
from ..marginals import whole_columns
from ..selection.scores import LEAST_CASES, Trial
from .stage import Censoring, predicted, thresholds_of

_PILED = 0.2  # share of a column's values that lie on its bounds
_UNEXPLAINED = 0.1  # of the variance of "is on a bound". Nights leave less, and need no help.
_MOST_CELLS = 500_000  # beyond this, the stage takes longer than the rest of the fill
_PRIOR_SDS = (1.5, 0.5)  # of the regression's weights for the mean, and for the log standard deviation
_QUANTILES = 32  # that stand for a distribution, in its score
_TIE = 1.01  # a tie goes to the censoring, whose better spells a score of single cells cannot see


def _trial(data: Arranged, folds: Sequence[Arranged], fills: Sequence[Estimate]) -> Trial:
    return Trial.of(data, [(fold.wanted, fill) for fold, fill in zip(folds, fills, strict=True)])


def _column_sums(trial: Trial, values: Tensor) -> Tensor:
    return values.new_zeros(*values.shape[:-1], trial.data.shape[1]).index_add(-1, trial.cells[1], values)


def _doubtful_columns(trial: Trial) -> Tensor:
    """List the columns that pile up on a bound, at times that the fill cannot foresee."""
    (lower, upper), truth = trial.own_marginals.thresholds(), trial.own_marginals.warped(trial.truth)
    is_on = torch.stack([truth <= lower, truth >= upper]).to(truth)
    chances = ndtr(torch.stack([lower - trial.mean, trial.mean - upper]) / trial.sd)
    count = _column_sums(trial, torch.ones_like(truth))
    shares = _column_sums(trial, is_on) / count
    variance = (shares * (1 - shares)).sum(0)
    unexplained = _column_sums(trial, (is_on - chances).square()).sum(0) / count
    is_piled = (count >= LEAST_CASES) & (shares.sum(0) >= _PILED) & (variance > 0)
    return (is_piled & (unexplained > _UNEXPLAINED * variance)).nonzero()[:, 0]


def _ranked_probability_scores(trial: Trial) -> Tensor:
    """Sum each column's continuous ranked probability score, as the mean loss of its quantiles."""
    trial = replace(trial, marginals=replace(trial.marginals, is_whole=whole_columns(trial.data.values)))
    total = torch.zeros_like(trial.mean)
    for level in ((k + 0.5) / _QUANTILES for k in range(_QUANTILES)):
        scores = ndtri(torch.full_like(total, level))
        errors = trial.truth - trial.own_marginals.draw(trial.mean, trial.sd, scores)
        total += errors * (level - (errors < 0).to(errors))
    return _column_sums(trial, total)


@dataclass(frozen=True)
class CensoringLearner:
    """The hidden processes of a table's doubtful columns, ready to be combined with a fill.

    Attributes:
        folds: the data without some cells, which are its wanted ones.
        start: with weights of zero.
        processes: given each fold.
        worth: of one hidden cell, in independent cases.
    """

    data: Arranged
    folds: Sequence[Arranged]
    start: Censoring
    processes: Sequence[Uncensored]
    worth: float

    @classmethod
    def of(
        cls, data: Arranged, folds: Sequence[Arranged], fills: Sequence[Estimate], independent: float
    ) -> CensoringLearner | None:
        """Fit the processes, if the ``fills`` of the folds leave any column in doubt."""
        if not data.is_table or data.is_scattered or data.limits is None:
            return None
        trial = _trial(data, folds, fills)
        columns, marginals = _doubtful_columns(trial), trial.marginals
        if not 0 < len(columns) * len(data.values) <= _MOST_CELLS:
            return None
        values = marginals.warped(data.values).T[columns]
        centre = values.nanmean(1, keepdim=True)
        spread = (values - centre).square().nanmean(1, keepdim=True).sqrt()
        lower, upper = ((each - centre) / spread for each in thresholds_of(data, marginals, columns))
        series = CensoredSeries.fitted(data.inputs[:, 0], (values - centre) / spread, lower, upper)
        start = Censoring(columns, centre, spread, series, values.new_zeros(2, len(columns), 3))
        processes = [start.process(fold, marginals) for fold in folds]
        return cls(data, folds, start, processes, independent / len(trial))

    def _regressed(self, fills: Sequence[Estimate]) -> Censoring:
        """Find the likeliest weights, under priors that are centred on zero."""
        start, warped = self.start, fills[0].marginals.warped(self.data.values)
        hidden = torch.cat([fold.wanted.T[start.columns] for fold in self.folds], 1)
        terms = torch.cat(list(map(start.terms, fills, self.processes)), 2)[:, hidden]
        truth, column = start.standardised(warped).repeat(1, len(fills))[hidden], hidden.nonzero()[:, 0]
        lower, upper = start.series.lower[column, 0], start.series.upper[column, 0]
        prior_sds = truth.new_tensor(_PRIOR_SDS)[:, None, None]

        def loss(weights: Parameter) -> Tensor:
            mean, sd = predicted(terms, weights.value[:, column])
            fit = CensoredNormal(mean, sd, lower, upper, truth.new_zeros(())).log_prob(truth).sum()
            return ((weights.value / prior_sds).square().sum() / (2 * self.worth) - fit) / len(truth)

        search = Search(Parameter(start.weights, step=len(start.columns) ** 0.5))
        search.minimise(loss, tolerance=1e-5, max_steps=50)
        return replace(start, weights=search.parts.value)

    def learned(self, fills: Sequence[Estimate]) -> Censoring | None:
        """Learn the stage that follows these calibrated fills of the folds, for the columns that it helps."""
        found = self._regressed(fills)
        before, after = (
            _ranked_probability_scores(_trial(self.data, self.folds, each))[found.columns]
            for each in (fills, list(map(found.combined, fills, self.processes)))
        )
        helps = after < _TIE * before
        return found.among(helps) if helps.any() else None
