"""Sums, means and other functions over groups of cells, with the uncertainty of the joint draws."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data import Labelled
from ..data.aligning import as_values
from ..data.groups import Groups, Window
from ..runtime.random import Seed, as_generator, draw_seed
from .holdout import hold_out
from .others import Refill, without
from .predictive import InMemory

How = str | Callable[[pd.Series], float]
Pieces = Iterable[tuple[Window, InMemory]]
_DRAWN_CELLS = 2**23  # at once
_CHECKED_DRAWS = 40
_CASES = 32  # if a series has fewer totals, the check cuts its rows into so many stretches instead
_LEAST_CASES, _POOLING = 10, 10.0  # a series' factor leans on that of all, as if they were so many more cases


@dataclass(frozen=True)
class Totals:
    """What `FillResult.aggregate` gives. Its arrays are of the data's kind, with the groups' labels."""

    _groups: Groups
    _means: np.ndarray
    _draws: np.ndarray
    _shares: np.ndarray

    @property
    def filled(self) -> Any:
        """The predictive mean of each total."""
        return self._groups.labelled(self._means)

    @property
    def std(self) -> Any:
        """The standard deviation of each total, which is 0 if none of its cells was filled."""
        return self._groups.labelled(np.sqrt(np.mean((self._draws - self._means) ** 2, 0)))

    @property
    def share_filled(self) -> Any:
        """The share of each total's cells that were filled, by weight."""
        return self._groups.labelled(self._shares)

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Give the lower and the upper ends of the central interval with this probability."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}.")
        lower, upper = np.quantile(self._draws, [(1 - level) / 2, (1 + level) / 2], 0, method="weibull")
        return self._groups.labelled(np.minimum(lower, self._means)), self._groups.labelled(
            np.maximum(upper, self._means)
        )

    def __repr__(self) -> str:
        return f"Totals, with error bars from {len(self._draws)} joint draws:\n{self.filled!r}"


def _draws(predictive: InMemory, count: int, seed: Seed) -> Iterable[np.ndarray]:
    generator, size = as_generator(seed, "cpu"), max(_DRAWN_CELLS // predictive.values.size, 1)
    for start in range(0, count, size):
        yield from predictive.sample(min(size, count - start), draw_seed(generator))


def _deviations(
    predictive: InMemory,
    cells: np.ndarray,
    places: np.ndarray,
    weights: np.ndarray,
    size: int,
    count: int,
    seed: Seed,
) -> np.ndarray:
    """Give ``[count, size]`` weighted sums of the draws less the means, over the ``cells`` in each place."""
    if not cells.any():
        return np.zeros((count, size))
    mean, places, weights = predictive.moments[0][cells], places[cells], weights[cells]
    errors = (np.nan_to_num(draw[cells] - mean) for draw in _draws(predictive, count, seed))
    return np.stack([np.bincount(places, weights * each, size) for each in errors])


@dataclass(frozen=True)
class Allowance:
    """What totals need beyond the draws, since errors often last longer than a model expects.

    Attributes:
        factors: at least 1, on the draws' departures from the means. Both arrays broadcast to the data.
        bias: the standard deviation of an error that all the fills of a series have in common.
    """

    factors: np.ndarray | float = 1.0
    bias: np.ndarray | float = 0.0

    @classmethod
    def measured(
        cls, data: Labelled, groups: Groups, refill: Refill, adjustments: np.ndarray, seed: Seed
    ) -> Allowance:
        """Hide cells like the gaps, and compare the errors of their totals with those of the draws.

        Args:
            adjustments: how far other candidates and the correction moved each fill; NaN elsewhere. No check
                can tell whether a small common move was right, so it counts as a possible bias.
        """
        hidden = hold_out(data, seed, 0.2).hidden
        predictive = without(data, hidden, refill)
        errors = np.where(hidden & predictive.was_filled, data.values - predictive.moments[0], np.nan)
        bias = np.hypot(_series_means(data, errors), _series_means(data, adjustments))
        return cls(_widening(data, groups, predictive, errors, seed), bias)


def _series_means(data: Labelled, cells: np.ndarray) -> np.ndarray:
    """Average each column of a table, or a whole grid. Where all is NaN, the mean is 0."""
    axis = 0 if data.is_table else None
    return np.nansum(cells, axis) / np.maximum((~np.isnan(cells)).sum(axis), 1)


def _widening(
    data: Labelled, groups: Groups, predictive: InMemory, errors: np.ndarray, seed: Seed
) -> np.ndarray | float:
    """Give the factor for each series by which the totals of these ``errors`` exceed those of the draws."""
    shape = errors.shape
    places, weights = groups.of_cells((slice(None),) * len(shape))
    cells = ~np.isnan(errors) & (weights != 0)
    series = np.zeros(shape, int) + (np.arange(shape[1]) if data.is_table else 0)
    are_few = groups.size < _CASES * (series.max() + 1)
    rows: np.ndarray = np.indices(shape, sparse=True)[data.time_axis or 0]
    stretches = rows * _CASES // rows.size if are_few else 0 * rows
    cases = np.zeros(shape, int)
    distinct, cases[cells] = np.unique((places * _CASES + stretches)[cells], return_inverse=True)
    drawn = _deviations(predictive, cells, cases, weights, len(distinct), _CHECKED_DRAWS, seed)
    variances, found = (drawn**2).mean(0), np.bincount(cases[cells], (weights * errors)[cells], len(distinct))
    if (is_used := variances > 0).sum() < _LEAST_CASES:
        return 1.0
    owners = np.zeros(len(distinct), int)
    owners[cases[cells]] = series[cells]
    squares = (found[is_used] ** 2 / variances[is_used]).clip(0, 16)  # so that one wild case cannot set it
    totals, counts = (np.bincount(owners[is_used], each, series.max() + 1) for each in (squares, None))
    factors = np.sqrt((totals + _POOLING * squares.mean()) / (counts + _POOLING)).clip(1)
    return factors if data.is_table else factors[0]


def _is_lacking(data: Labelled, predictive: InMemory) -> np.ndarray:
    """Mark the cells of a table that were left unfilled. In a grid those are outside what is summed."""
    if not data.is_table or data.is_lazy:
        return np.zeros((), bool)
    return np.isnan(predictive.moments[0]) & (as_values(data, np.ones((1, 1))) == 1)


def linear_totals(
    groups: Groups, pieces: Pieces, how: str, allowance: Allowance, count: int, seed: Seed
) -> Totals:
    """Give sums or means. Their predictive means are exact, and each piece is drawn on its own."""
    sums, mass, size, filled, lacking, bias = np.zeros((6, groups.size))
    deviations, generator = np.zeros((count, groups.size)), as_generator(seed, "cpu")
    for window, predictive in pieces:
        mean = predictive.moments[0]
        places, weights = (np.broadcast_to(each, mean.shape) for each in groups.of_cells(window))
        known = weights * ~np.isnan(mean)
        terms = (
            known * np.nan_to_num(mean),
            known,
            abs(known),
            abs(known) * predictive.was_filled,
            abs(weights) * _is_lacking(groups.data, predictive),
            known * predictive.was_filled * allowance.bias,
        )
        for total, term in zip((sums, mass, size, filled, lacking, bias), terms, strict=True):
            total += np.bincount(places.ravel(), term.ravel(), groups.size)
        cells = predictive.was_filled & (weights != 0)
        deviations += _deviations(
            predictive, cells, places, weights * allowance.factors, groups.size, count, draw_seed(generator)
        )
    deviations += np.random.default_rng(draw_seed(generator)).normal(size=(count, 1)) * bias
    with np.errstate(invalid="ignore", divide="ignore"):
        divisor = mass if how == "mean" else np.where((size > 0) & (lacking == 0), 1.0, np.nan)
        return Totals(
            groups, sums / divisor, (sums + deviations - deviations.mean(0)) / divisor, filled / size
        )


def other_totals(groups: Groups, predictive: InMemory, how: How, count: int, seed: Seed) -> Totals:
    """Apply any function that pandas can aggregate with to the groups of each draw."""
    places, weights = (
        np.broadcast_to(each, predictive.values.shape)
        for each in groups.of_cells((slice(None),) * predictive.values.ndim)
    )
    cells = (weights != 0) & ~np.isnan(predictive.moments[0])

    def totals(values: np.ndarray, function: How) -> np.ndarray:
        found = pd.Series(values[cells]).groupby(places[cells]).agg(function)
        return found.reindex(range(groups.size)).to_numpy(float)

    draws = np.stack([totals(each, how) for each in _draws(predictive, count, seed)])
    means = np.where(np.ptp(draws, axis=0) == 0, draws[0], draws.mean(0))
    return Totals(groups, means, draws, totals(predictive.was_filled, "mean"))
