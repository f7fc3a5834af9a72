"""What users do after a fill: totals on a flux tower, and updates after a long history."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import torch_golf as tg

from .measure import Rows, quiet_fill, timed
from .scoreboard import as_users_have_it, load_case


def totals(case: str, periods: dict[str, str]) -> Rows:
    """How often 95% intervals hold the true total. Real gaps, whose truth nobody knows, stay out of both."""
    data = load_case(case)
    (table, _), truth, hidden = as_users_have_it(data), data.truth.to_pandas(), data.hidden.to_pandas() > 0
    with warnings.catch_warnings(action="ignore"):
        result = tg.Filler(quiet_fill(table).model).fill(table, mask=hidden)
        for name, period in periods.items():
            found, seconds = timed(result.aggregate, period, "mean")
            error = (found.filled - truth.resample(period).mean())[found.share_filled > 0]
            lower, upper = (end - found.filled + error for end in found.interval())
            is_inside = ((lower <= 1e-5) & (upper >= -1e-5)).where(error.notna()).astype(float)
            in_quadrature = (result.std**2).resample(period).sum() ** 0.5 / truth.resample(period).count()
            yield {
                "totals": name,
                "count": int(error.count().sum()),
                "coverage": is_inside.stack().mean(),
                "least of a series": is_inside.mean().min(),
                "in quadrature": (abs(error) <= 1.96 * in_quadrature + 1e-5).sum().sum()
                / error.count().sum(),
                "seconds": seconds,
            }


def flux_baseline(case: str) -> Rows:
    """`validate` on a flux tower's table, which adds marginal distribution sampling."""
    with warnings.catch_warnings(action="ignore"):
        scores = tg.validate(as_users_have_it(load_case(case))[0], ["auto"])
    for method, row in scores.iterrows():
        yield {"method": method, "rmse": row.rmse, "mae": row.mae}


def updates(lengths: list[int]) -> Rows:
    """One new row after an hourly series with a daily cycle. The time is the median of nine."""
    for length in lengths:
        stream = np.random.default_rng(0)
        cycle = 5 * np.sin(np.arange(length + 1) * np.pi / 12)
        values = lfilter([1], [1, -0.98], stream.normal(size=length + 1)) + cycle
        series = pd.Series(values, pd.date_range("1910", periods=length + 1, freq="h"))
        result, row = quiet_fill(series[:-1].mask(stream.random(length) < 0.05)), series[-1:] * np.nan
        seconds = [timed(lambda: result.update(row).filled)[1] for _ in range(9)]  # noqa: B023
        yield {"rows before": length, "milliseconds": 1000 * np.median(seconds)}
