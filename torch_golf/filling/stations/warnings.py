"""Warnings about records that could not be filled well."""

from __future__ import annotations

import warnings

import numpy as np

from ...data import Labelled
from ...data.networks import LEAST_STATIONS, SHORT_RECORD, SHORT_SHARE, by_station, short_records
from ...errors import DataWarning


def warn_if_empty(data: Labelled, was_filled: np.ndarray) -> None:
    """Warn of a network's stations that have no record, and could not be kriged."""
    has_gaps_left = by_station(data, data.wanted & ~was_filled).any((0, 2))
    has_no_record = np.isnan(by_station(data, data.values)).all(0).any(1)
    if count := (has_gaps_left & has_no_record).sum():
        warnings.warn(
            f"{count} station(s) with no record stay empty. Kriging them needs their coordinates, "
            f"and at least {LEAST_STATIONS} stations with records.",
            DataWarning,
            stacklevel=2,
        )


def warn_if_short(data: Labelled, was_filled: np.ndarray) -> None:
    """Warn of a table's records that begin late or end early, and that no coordinates could help."""
    time = data.time_axis or 0
    seen = np.moveaxis(~np.isnan(data.values) & ~short_records(data), time, 0)
    counts, spans = seen.sum(0), len(seen) - seen.argmax(0) - seen[::-1].argmax(0)
    is_short = (counts > 1) & (counts < SHORT_RECORD / 2) & (spans < SHORT_SHARE / 2 * len(seen))
    if count := (is_short & was_filled.any(time)).sum():
        warnings.warn(
            f"{count} series cover only a short part of the time, so their levels and scales are poorly "
            "known, and their error bars may be far too narrow. Limit the fill with max_gap=, or, for "
            "stations, give their "
            "coordinates.",
            DataWarning,
            stacklevel=2,
        )
