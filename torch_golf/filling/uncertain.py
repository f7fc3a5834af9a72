"""Values that are only limits, or that have errors which the model cannot take itself.

The fill alternates between fitting and replacing each such value by what it, and all the others, say of its
cell. That is a stochastic EM algorithm, cut short, and so an approximation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy.stats import truncnorm

from ..data import Labelled
from ..data.value_range import Range
from .fitting import Outcome
from .marginals import Limits, Marginals
from .others import Refill, interleaved, without
from .predictive import InMemory
from .quantile_map import QuantileMap

_PARTS, _SWEEPS = 4, 2
_FARTHEST = 30.0  # standard deviations, from a prediction to its limit


class _Cells:
    """Some cells' predictions from the others, beside their given values, on the warp's scale."""

    def __init__(self, predictive: InMemory, cells: np.ndarray, given: Labelled) -> None:
        estimate = predictive.estimate
        self.cells = cells & (estimate.sd > 0).numpy()
        own = torch.from_numpy(self.cells)
        self.marginals = estimate.marginals.at(own, own.shape)
        self.mean, self.sd = estimate.mean[own].numpy(), estimate.sd[own].numpy()
        self.given = self.marginals.warped(torch.from_numpy(given.values[self.cells])).numpy()

    def beyond_limits(self, sides: np.ndarray) -> truncnorm:
        """Give their laws, once it is known on which side of its limit each lies."""
        limit = np.nan_to_num((self.given - self.mean) / self.sd).clip(-_FARTHEST, _FARTHEST)
        is_below = sides[self.cells] < 0
        return truncnorm(
            np.where(is_below, -np.inf, limit), np.where(is_below, limit, np.inf), self.mean, self.sd
        )

    def unwarped(self, values: np.ndarray) -> np.ndarray:
        return self.marginals.value(torch.from_numpy(values), torch.zeros(len(values), device="cpu")).numpy()


def _first_values(data: Labelled, sides: np.ndarray, stream: np.random.Generator) -> np.ndarray:
    """Scatter the censored values beyond their limits, since a pile would be taken for a bound."""
    axes = 0 if data.is_table else None
    is_positive = (np.nanmin(data.values, axes) > 0) & (sides < 0)
    reach = np.where(is_positive, 0.7 * data.values, 0.5 * np.nanstd(data.values, axes))
    return data.values + sides * reach * stream.random(sides.shape)


def _held_to_limits(values: np.ndarray, limits: np.ndarray, sides: np.ndarray) -> np.ndarray:
    return np.where(sides * (values - limits) < 0, limits, values)


def _with_censored_cells(
    data: Labelled, sides: np.ndarray, plain: Labelled, outcome: Outcome, refill: Refill
) -> Outcome:
    """Give each censored cell a Gaussian with the moments of its truncated law, held beyond its limit."""
    estimate, is_censored = outcome.predictive.estimate, sides != 0
    mean, sd = estimate.mean.clone(), estimate.sd.clone()
    # All are hidden at once, since the values that were drawn for a cell's neighbours are no measurements.
    found = _Cells(without(plain, is_censored, refill), is_censored, data)
    law, cells = found.beyond_limits(sides), torch.from_numpy(found.cells)
    mean[cells], sd[cells] = torch.from_numpy(law.mean()), torch.from_numpy(law.std()).nan_to_num(0.0)
    own, limit = (
        estimate.marginals.limits or Limits.of([Range(source="given")]),
        torch.from_numpy(data.values),
    )
    assert own is not None
    lower, upper = (
        limit.where(torch.from_numpy(sides > 0), own.lower),
        limit.where(torch.from_numpy(sides < 0), own.upper),
    )
    marginals = Marginals(estimate.marginals.warp, replace(own, lower=lower, upper=upper), QuantileMap())
    patched = estimate.with_independent_cells(torch.from_numpy(is_censored), mean, sd, marginals)
    values = np.where(is_censored, np.nan, data.values)
    return replace(
        outcome, predictive=InMemory(values, data.wanted | is_censored, patched, outcome.predictive.scale)
    )


def with_uncertain_values(
    data: Labelled,
    errors: np.ndarray | None,
    fill: Callable[[Labelled, bool], tuple[Outcome, Refill]],
    stream: np.random.Generator,
) -> Outcome:
    """Fill data that has censored values, or these ``errors``.

    Args:
        fill: fills plain data, roughly if it is told so, and also gives the way to fill other data alike.
    """
    seen = ~np.isnan(data.values)
    sides = np.where(seen, 0.0 if data.sides is None else data.sides, 0.0)
    # The model's own noise takes the usual error, so only what exceeds that is left to allow for.
    variances = np.where(seen, 0.0 if errors is None else errors, 0.0) ** 2
    excess = (variances - np.median(variances[seen])).clip(0) * (sides == 0)
    plain = replace(
        data,
        values=_first_values(data, sides, stream),
        sides=None,
        errors=data.errors if errors is None else None,
    )
    _, refill = fill(plain, True)
    for _ in range(_SWEEPS):
        for hidden in interleaved(plain, (sides != 0) | (excess > 0), _PARTS):
            predictive, values = without(plain, hidden, refill), plain.values.copy()
            if (limited := _Cells(predictive, hidden & (sides != 0), data)).cells.any():
                values[limited.cells] = limited.unwarped(
                    limited.beyond_limits(sides).rvs(random_state=stream)
                )
            mean, sd = predictive.moments
            share = sd**2 / np.where(excess > 0, sd**2 + excess, np.nan)
            values = np.where(hidden & (share > 0), mean + share * (data.values - mean), values)
            plain = replace(plain, values=_held_to_limits(values, data.values, sides))
    outcome, refill = fill(plain, False)
    if sides.any():
        return _with_censored_cells(data, sides, plain, outcome, refill)
    return replace(outcome, predictive=replace(outcome.predictive, values=data.values))
