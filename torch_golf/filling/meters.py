"""Cumulative meters. Their rates are filled, and then scaled in each gap to add up to the next reading."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data import Labelled
from ..data.meaning import Meaning
from ..runtime.random import Seed
from .fitting import Outcome
from .marginals import Limits, Marginals
from .predictive import InMemory

_LEAST_STEPS = 30  # between neighbouring readings: so many never falling is no chance
_ROUGH = 0.05  # the usual change in the rate, over its mean; a smooth curve that only rises has less
_DRAWS = 100


def _times(data: Labelled) -> np.ndarray:
    points = data.axes[0].points
    return np.arange(len(data.values), dtype=float) if points is None else points


def find_meters(data: Labelled) -> tuple[int, ...]:
    """Find the columns of a table that have gaps, never fall, and rise by uneven amounts."""
    times = _times(data) if data.is_table else np.zeros(2)
    if data.sites is not None or data.is_panel or len(np.unique(times)) < max(len(times), _LEAST_STEPS):
        return ()
    values = data.values[times.argsort()]
    steps = np.diff(values, axis=0)
    may_be = np.isnan(values).any(0) & ~(steps < 0).any(0) & ((~np.isnan(steps)).sum(0) >= _LEAST_STEPS)
    found = []
    for column in np.flatnonzero(may_be):
        rates = pd.Series(steps[:, column] / np.diff(np.sort(times))).dropna()
        is_rough = rates.diff().abs().mean() > _ROUGH * rates.mean() and (rates > 0).sum() >= _LEAST_STEPS / 3
        if is_rough and pd.Series(values[:, column]).dropna().is_monotonic_increasing:
            found.append(int(column))
    return tuple(found)


class _Meter:
    """One column's readings in order of time, with the nearest reading on each side of every row."""

    def __init__(self, readings: np.ndarray, times: np.ndarray) -> None:
        rows, known = np.arange(len(readings)), pd.Series(readings)
        self.steps, self.readings = np.diff(times, prepend=times[0]), readings
        self.first = np.maximum.accumulate(np.where(known.notna(), rows, 0))
        self.last = np.minimum.accumulate(np.where(known.notna(), rows, rows[-1])[::-1])[::-1]
        self.before, after = known.ffill().to_numpy(), known.bfill().to_numpy()
        self.after = np.where(after < self.before, np.nan, after)  # it was reset, and so says nothing

    @property
    def rates(self) -> np.ndarray:
        rates = np.r_[np.nan, np.diff(self.readings) / self.steps[1:]]
        return np.where(rates < 0, np.nan, rates)

    def summed(self, rates: np.ndarray) -> np.ndarray:
        """Turn ``[..., n]`` rates into readings. A gap in which they are all zero rises evenly."""
        amounts = np.nan_to_num(rates).clip(0) * self.steps
        totals = (amounts + 1e-9 * np.nanmean(self.rates) * self.steps).cumsum(-1)
        since, until = totals - totals[..., self.first], totals[..., self.last] - totals
        with np.errstate(invalid="ignore"):
            inside = self.before + (self.after - self.before) * since / (since + until)
        at_ends = np.where(np.isnan(self.before), self.after - until, self.before + since)
        return np.where(np.isnan(self.readings), np.where(np.isnan(inside), at_ends, inside), self.readings)


def with_meters(data: Labelled, columns: tuple[int, ...], fill: Callable[[Labelled], Outcome]) -> Outcome:
    """Fill a table in which these ``columns`` are meters. Their moments are estimated from draws."""
    order = _times(data).argsort()
    meters = {k: _Meter(data.values[order, k], _times(data)[order]) for k in columns}
    rates, wanted, is_meter = (
        data.values.copy(),
        data.wanted.copy(),
        np.isin(np.arange(data.values.shape[1]), columns),
    )
    for k, meter in meters.items():
        rates[order, k] = meter.rates
    wanted[:, is_meter] = np.isnan(rates[:, is_meter])
    meanings = tuple(
        Meaning(each.name) if own else each for each, own in zip(data.meanings, is_meter, strict=True)
    )
    outcome = fill(replace(data, values=rates, wanted=wanted, meanings=meanings))
    of_rates, estimate = outcome.predictive, outcome.predictive.estimate

    def sample(count: int, seed: Seed) -> Tensor:
        assert estimate.sample is not None
        draws = estimate.sample(count, seed).clone()
        found = np.stack([of_rates.in_data_units(each) for each in draws])[:, order]
        for k, meter in meters.items():
            draws[:, order, k] = torch.from_numpy(meter.summed(found[..., k]))
        return draws

    cells, ends = torch.from_numpy(np.broadcast_to(is_meter, rates.shape).copy()), np.zeros((2, *rates.shape))
    for k, meter in meters.items():
        ends[:, order, k] = np.nan_to_num(meter.before, nan=-np.inf), np.nan_to_num(meter.after, nan=np.inf)
    sd, mean = torch.std_mean(sample(_DRAWS, 0), 0)
    zero = mean.new_zeros(())
    lower, upper = torch.from_numpy(ends)
    marginals = Marginals(limits=Limits(lower, upper, zero, zero, zero))
    patched = replace(
        estimate,
        mean=mean.where(cells, estimate.mean),
        sd=sd.where(cells, estimate.sd),
        noise_free=lambda: (mean.where(cells, estimate.field[0]), sd.where(cells, estimate.field[1])),
        sample=sample,
        draws=max(estimate.draws, _DRAWS),
        regions=((cells, marginals), *estimate.regions),
    )
    values = np.where(is_meter, data.values, of_rates.values)
    predictive = InMemory(values, np.where(is_meter, data.wanted, of_rates.wanted), patched, of_rates.scale)
    return replace(
        outcome,
        fitted=replace(outcome.fitted, meters=tuple(data.meanings[k].name for k in columns)),
        predictive=predictive,
    )
