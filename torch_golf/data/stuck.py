"""Stretches in which an instrument repeats one value, because it is stuck or has been zeroed."""

from __future__ import annotations

import numpy as np

_SHORTEST = 6  # readings
_LEAST_RUNS = 30  # to learn how long a run of equal values usually is
_LONGER = 4  # times the longest of the usual runs
_USUAL = 0.98  # of the runs
_RECURRING = 4  # long runs, of a value such as the zero of the night, or of a dry spell
_REGULAR = 2.0  # the ratio of a long night to a usual one; dry spells vary far more


def _longest_usual(lengths: np.ndarray, own: np.ndarray) -> float:
    """Give the length that runs of some value may well have, from all runs and from its ``own``."""
    usual, repeated = float(np.quantile(lengths, _USUAL)), own[own > 1]
    if len(repeated) < _RECURRING:
        return usual
    middle, long = np.quantile(repeated, [0.5, 0.9])
    # A value that recurs only in long runs is a fault that recurs, unless those cover much of the record.
    if repeated.min() >= _LONGER * usual and repeated.sum() < 0.2 * lengths.sum():
        return usual
    return max(usual, float(long)) if long <= _REGULAR * middle and len(repeated) > 0.8 * len(own) else np.inf


def stuck_in(column: np.ndarray) -> np.ndarray:
    """Mark the runs of equal values that are far longer than the series' other runs can account for."""
    places, found = np.flatnonzero(~np.isnan(column)), np.zeros(len(column), bool)
    seen = column[places]
    starts = np.flatnonzero(np.r_[True, seen[1:] != seen[:-1]])
    lengths = np.diff(np.r_[starts, len(seen)])
    if len(starts) < _LEAST_RUNS or lengths.max() < _SHORTEST:
        return found
    is_long = lengths >= max(_SHORTEST, _LONGER * np.quantile(lengths, _USUAL))
    if (np.diff(seen) >= 0).all():  # a meter at rest
        return found
    others = lengths[~is_long].max()
    # A series that comes up to its greatest value and leaves it again by usual steps was at a ceiling.
    steps = abs(np.diff(seen[starts]))
    is_usual = np.r_[True, steps <= np.quantile(steps, _USUAL), True]
    is_saturated = (seen[starts] == seen.max()) & is_usual[:-1] & is_usual[1:]
    for value in np.unique(seen[starts[is_long]]):
        is_own = seen[starts] == value
        least = max(_SHORTEST, _LONGER * _longest_usual(lengths, lengths[is_own]), _LONGER * others / 2)
        for run in np.flatnonzero(is_own & ~is_saturated & (lengths >= least)):
            found[places[starts[run] : starts[run] + lengths[run]]] = True
    return found
