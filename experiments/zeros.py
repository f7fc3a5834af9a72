"""The default fill on simulated rain, small counts and switches."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import torch_golf as tg

from .measure import Rows

_GAP_HOURS, _GAP_SHARE, _DRAWS = (1, 3, 12, 48, 72), 0.15, 100


def _simulated(hours: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Give ``[hours, series]`` values of each kind."""

    def weather(memory: float, series: int = 1) -> np.ndarray:
        return lfilter([(1 - memory**2) ** 0.5], [1, -memory], random.normal(size=(hours, series)), axis=0)

    def storms(series: int = 1) -> np.ndarray:
        return 0.85 * weather(0.95, series) + 0.53 * weather(0.5, series)

    def rain(hidden: np.ndarray) -> np.ndarray:
        return (2.5 * np.maximum(hidden - 1.25, 0) ** 1.6).round(1)

    is_wet = np.zeros((hours, 1))
    for hour in range(1, hours):
        is_wet[hour] = random.random() < (0.8 if is_wet[hour - 1] else 0.025)
    return {
        "rain from a hidden process": rain(storms()),
        "the same at four gauges": rain(0.9 * storms() + 0.44 * storms(4)),
        "rain from a Markov chain": (is_wet * (0.1 + random.gamma(0.7, 1.5, is_wet.shape))).round(1),
        "four small counts": random.poisson(np.exp(weather(0.97) + 0.4 * weather(0.9, 4) - 0.7)).astype(
            float
        ),
        "a switch": (weather(0.97) > 0.5).astype(float),
    }


def _gaps(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    gaps = np.zeros(shape, bool)
    for column in gaps.T:
        while column.mean() < _GAP_SHARE:
            first = random.integers(len(column))
            column[first : first + random.choice(_GAP_HOURS)] = True
    return gaps


def _scores(truth: np.ndarray, gaps: np.ndarray) -> dict[str, float]:
    hours = pd.date_range("2020", periods=len(truth), freq="h")
    result = tg.fill(pd.DataFrame(truth, hours).mask(gaps))
    draws = result.sample(_DRAWS, seed=0).to_numpy().reshape(_DRAWS, *truth.shape)
    lower, upper = (end.to_numpy() for end in result.interval())
    lost_days = gaps.reshape(-1, 24, gaps.shape[1]).all(1)

    def dry_days(values: np.ndarray) -> float:
        return (values.reshape(-1, len(lost_days), 24, gaps.shape[1]).sum(2) == 0)[:, lost_days].mean()

    def coverage(values: np.ndarray, cells: np.ndarray) -> float:
        return ((lower <= values) & (values <= upper))[cells].mean()

    return {
        "zeros": (truth[gaps] == 0).mean(),
        "zeros drawn": (draws[:, gaps] == 0).mean(),
        "dry days": dry_days(truth),
        "dry days drawn": dry_days(draws),
        "95% coverage": coverage(truth, gaps),
        "of wet cells": coverage(truth, gaps & (truth > 0)),
        "of wet cells drawn": coverage(draws, gaps & (draws > 0)),
    }


def fills(hours: int, seeds: int) -> Rows:
    """How often the draws are zero, and how often intervals cover, beside the truth."""
    rows = []
    for random in map(np.random.default_rng, range(seeds)):
        for name, truth in _simulated(hours, random).items():
            rows.append({"data": name, **_scores(truth, _gaps(truth.shape, random))})
    yield from pd.DataFrame(rows).groupby("data", sort=False).mean().reset_index().to_dict("records")
