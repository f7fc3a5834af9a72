"""Marginal distribution sampling (Reichstein et al., 2005), by which flux towers' gaps are usually filled.

A gap gets the mean of the values nearby in time that had like weather; or failing that, the same time of day.
"""

from __future__ import annotations

import re

import numpy as np

from ...data import Labelled

# The names that the networks give each driver, and how far it may differ, in W/m2, degrees and hPa.
_DRIVERS = {r"rg|sw[ _]in": 50.0, r"tair|ta": 2.5, r"vpd": 5.0}
_LEAST_RADIATION = 20.0  # W/m2: its tolerance in the dark
_LEAST_VALUES = 2
_HOUR = 1 / 24 + 1e-6
# In the order of the paper's Appendix A: how many drivers must be alike, and the days on each side.
_STEPS = [
    *((3, 7), (3, 14), (1, 7), (0, 0.5), (0, 1.5), (0, 2.5)),
    *((3, days) for days in range(21, 71, 7)),
    *((1, days) for days in range(14, 71, 7)),
    *((0, days) for days in range(7, 211, 7)),
]


def _drivers(data: Labelled) -> list[int]:
    names = [meaning.name.lower() for meaning in data.meanings]
    found = (
        [k for k, name in enumerate(names) if re.fullmatch(rf"({each})([ _].*)?", name)] for each in _DRIVERS
    )
    return [own[0] for own in found if own]


def _sampled(times: np.ndarray, column: np.ndarray, weather: np.ndarray, row: int) -> float:
    tolerances = np.array(list(_DRIVERS.values()))
    tolerances[0] = np.clip(weather[row, 0], _LEAST_RADIATION, tolerances[0])
    for count, days in _STEPS:
        if np.isnan(weather[row, :count]).any():
            continue
        near = slice(*times.searchsorted([times[row] - days, times[row] + days]))
        if count:
            is_alike = (np.abs(weather[near, :count] - weather[row, :count]) < tolerances[:count]).all(1)
        else:
            is_alike = np.abs((times[near] - times[row] + 0.5) % 1 - 0.5) <= _HOUR
        values = column[near][is_alike & ~np.isnan(column[near])]
        if len(values) >= _LEAST_VALUES:
            return float(values.mean())
    return float(np.nanmean(column))


def marginal_distribution_sampling(data: Labelled) -> np.ndarray | None:
    """Fill the wanted cells, if the data is a table within days that has radiation, temperature and VPD."""
    points, drivers = data.axes[0].points, _drivers(data)
    if not (data.is_table and data.axes[0].in_days and points is not None and len(drivers) == len(_DRIVERS)):
        return None
    order = points.argsort(kind="stable")
    times, values, filled = points[order], data.values[order], data.values.copy()
    if data.is_panel or np.median(np.diff(times)) > 0.25:
        return None
    weather = values[:, drivers]
    for row, column in np.argwhere(data.wanted[order]):
        filled[order[row], column] = _sampled(times, values[:, column], weather, row)
    return filled
