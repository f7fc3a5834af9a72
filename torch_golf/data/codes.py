"""Numbers that stand for a gap, or for a class."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

_USUAL = re.compile(r"-?(9{2,}(\.9+)?|[67]999|8{3,}|7{4,}|3276[678]|6553[45]|214748364[78])|-200|-9\.9+|255")
_DECLARING = re.compile(r"_?(fill|missing|no_?data|bad)[ _]?(value|vals?|data)?", re.IGNORECASE)
_MOST_CODES = 4  # at one end of a series
_MOST_CLASSES = 40
_PATCHY = 0.6  # of neighbours, that are equal in a map of classes
_UNORDERED = 0.3  # of the changes between classes, that skip one


def numbers_in(attribute: Any) -> np.ndarray:
    """Give the numbers of an attribute, which some writers store as text."""
    if np.asarray(attribute).dtype.kind in "fiu":
        return np.ravel(attribute)
    words = re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.sub(r"(?<=\d)-", " ", str(attribute)))
    return np.array(
        [float(word) if re.search("[.eE]", word) or len(word) > 20 else int(word) for word in words]
    )


def declares_codes(name: Any) -> bool:
    """Tell whether an attribute of this name, such as ``_FillValue`` or ``nodata``, says what marks a gap."""
    return bool(_DECLARING.fullmatch(str(name)))


def declared_codes(attrs: Mapping[Any, Any]) -> list[Any]:
    return [code for name, value in attrs.items() if declares_codes(name) for code in numbers_in(value)]


def is_code(values: Any, codes: Any) -> Any:
    """Also as float32 would have rounded them. The values may be lazy."""
    exact = np.ravel(codes).astype(float)
    with np.errstate(over="ignore"):
        return np.isin(values, np.r_[exact, exact.astype(np.float32)])


def _distance(extreme: float, rest: np.ndarray) -> float:
    """Measure how far a value is from the rest, over their spread. Too few give zero."""
    if len(rest) < 5:
        return 0.0
    low, high = np.quantile(rest, [0.05, 0.95], method="nearest")
    return float(np.abs(rest - extreme).min()) / (float(high - low) or float(np.ptp(rest)) or 1e-300)


def _is_usual(value: float) -> bool:
    return bool(_USUAL.fullmatch(f"{round(value, 3):.10g}")) or abs(value) > 1e19


def likely_codes(values: np.ndarray) -> list[float]:
    """Find the extremes that stand far from all the other values, and look like codes or repeat.

    One code would hide another beside it, as -9999 does -8888, so each is judged without those further out.
    """
    values, found = values[np.isfinite(values)].astype(float), list[float]()
    for extreme_of in (np.min, np.max):
        rest, outer = values, list[float]()
        while len(rest) and len(outer) < _MOST_CODES:
            extreme = float(extreme_of(rest))
            is_usual, is_there = _is_usual(extreme), rest == extreme
            if not (is_usual or (abs(extreme) >= 99 and is_there.sum() >= 3)):
                break
            rest, outer = rest[~is_there], [*outer, extreme]
            if _distance(extreme, rest) > (0.25 if is_usual else 3):
                found += [each for each in outer if each not in found]
                values = rest
    return found


def likely_spike(values: np.ndarray) -> float | None:
    """Find an extreme far beyond all the others, whatever its digits."""
    values = values[np.isfinite(values)]
    for extreme in (values.min(), values.max()) if len(values) else ():
        rest = values[values != extreme]
        if (
            np.abs(rest - extreme).min(initial=np.inf) > 0.8 * np.ptp(values)
            and _distance(extreme, rest) > 10
        ):
            return float(extreme)
    return None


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
