"""Numbers that stand for a gap, or for a class."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

_USUAL = re.compile(r"-?(9{2,}(\.9+)?|[67]999|8{3,}|7{4,}|3276[678]|6553[45]|214748364[78])|-200|-9\.9+|255")
_MOST_CLASSES = 40
_PATCHY = 0.6  # of neighbours, that are equal in a map of classes
_UNORDERED = 0.3  # of the changes between classes, that skip one


def is_code(values: Any, codes: Any) -> Any:
    """Also as float32 would have rounded them. The values may be lazy."""
    exact = np.ravel(codes).astype(float)
    with np.errstate(over="ignore"):
        return np.isin(values, np.r_[exact, exact.astype(np.float32)])


def _extremes(values: np.ndarray) -> list[tuple[float, int, float]]:
    """Each extreme, its count, and its distance from the other values over their spread."""
    values, found = values[np.isfinite(values)], []
    for extreme in (values.min(), values.max()) if len(values) else ():
        rest = values[values != extreme]
        if len(rest) >= 5:
            low, high = np.quantile(rest, [0.05, 0.95], method="nearest")
            distance = float(np.abs(rest - extreme).min()) / (
                float(high - low) or float(np.ptp(rest)) or 1e-300
            )
            found.append((float(extreme), len(values) - len(rest), distance))
    return found


def likely_code(values: np.ndarray) -> float | None:
    """An extreme that stands far from all the other values, and looks like a code or repeats."""
    for extreme, count, distance in _extremes(values):
        usual = _USUAL.fullmatch(f"{round(extreme, 3):.10g}") or abs(extreme) > 1e19
        if distance > 0.25 if usual else abs(extreme) >= 99 and distance > 3 and count >= 3:
            return extreme
    return None


def likely_spike(values: np.ndarray) -> float | None:
    """An extreme far beyond all the others, whatever its digits."""
    spread = np.nanmax(values, initial=-np.inf) - np.nanmin(values, initial=np.inf)
    far = (each for each, _, distance in _extremes(values) if distance > 10)
    return next(
        (each for each in far if np.nanmin(np.abs(values[values != each] - each)) > 0.8 * spread), None
    )


def is_ordinary(code: float, rest: np.ndarray) -> bool:
    """Whether it lies among these other values, and so may well be a measurement."""
    rest = rest[np.isfinite(rest)]
    return len(rest) > 2 and abs(code - np.clip(code, rest.min(), rest.max())) <= 0.1 * np.ptp(rest)


class Levels(NamedTuple):
    """A few whole ``values``, and how they follow one another along the last axis."""

    values: np.ndarray
    are_patchy: bool
    are_unordered: bool


def levels_of(values: np.ndarray) -> Levels | None:
    """None unless there are so few that they may be classes."""
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if not 1 < len(levels) <= _MOST_CLASSES or (levels % 1).any() or counts.sum() < 10 * len(levels):
        return None
    # The commonest value may be the zero of a sparse quantity, so it does not count.
    ranks = np.where(np.isnan(values), np.nan, np.searchsorted(levels, values))
    jumps = np.abs(np.diff(ranks))[values[..., 1:] != levels[counts.argmax()]]
    jumps = jumps[~np.isnan(jumps)]
    patchy = len(jumps) > 0 and np.mean(jumps == 0) > _PATCHY
    return Levels(levels, bool(patchy), bool((jumps > 1).sum() > _UNORDERED * (jumps > 0).sum()))
