"""Saying what a fill chose, and what it expects."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace
from typing import Any

from ..models.preparation import Preparation
from ..models.preparation.periods import DAY, YEAR
from .ranges import Range
from .recipe import Recipe

_CALENDAR = {DAY: "daily", 7 * DAY: "weekly", YEAR: "yearly"}
_SCALES = {0.0: "log", 0.5: "square-root"}
_LISTED = 4


def periods_of(preparation: Preparation | None) -> list[float]:
    if preparation is None:
        return []
    return sorted(preparation.periods + [7 * season.period for season in preparation.seasons if season.kinds])


def _joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _cycles(periods: list[float], in_days: bool) -> list[str]:
    named = [_CALENDAR[period] for period in periods if in_days and period in _CALENDAR]
    others = [f"{period:.4g}" for period in periods if not (in_days and period in _CALENDAR)]
    return [f"{_joined(named)} cycle" for _ in named[:1]] + [
        f"cycle of {_joined(others)}{' days' * in_days}" for _ in others[:1]
    ]


def _scales(preparation: Preparation) -> list[str]:
    if preparation.warp is None:
        return []
    powers = preparation.warp.power.flatten().tolist()
    counts = Counter(power for power in powers if power in _SCALES)
    return [
        f"{_SCALES[power]} scale" + f" for {count} of {len(powers)} series" * (count < len(powers))
        for power, count in counts.most_common()
    ]


def _ranges(ranges: dict[str, Range], series: int) -> list[str]:
    groups: dict[Range, list[str]] = {}
    for name, each in ranges.items():
        groups.setdefault(each, []).append(name)
    found = []
    for each, names in groups.items():
        which = f"{len(names)} series" if len(names) > _LISTED else _joined([repr(name) for name in names])
        found.append(f"{each}{f' for {which}' * (len(names) < series)} ({each.source})")
    return found


def findings(model: Any, recipe: Recipe, transform: str | None, in_days: bool, series: int) -> list[str]:
    preparation, found = getattr(model, "_preparation", None), []
    if preparation is not None:
        found += _cycles(periods_of(preparation), in_days) + ["trend"] * (preparation.growth is not None)
        found += ["each pixel's own level"] * preparation.has_levels + ["covariates"] * (
            preparation.regression is not None
        )
        found += _scales(preparation) + [f"{transform} scale"] * (transform is not None)
    if recipe.correction is not None and recipe.correction.shift_weight:
        found.append("a learned non-linear correction")
    return found + _ranges(dict(recipe.ranges), series)


def expectation(recipe: Recipe) -> str | None:
    check = recipe.correction
    if check is None:
        return "too little data to check the fill" if recipe.checked else None
    if not math.isfinite(check.rmse):
        return None
    unit = " (in standard deviations)" * check.relative
    return f"expected RMSE {check.rmse:.3g}, interpolation {check.interpolation:.3g}{unit}"


def borrowing(recipe: Recipe, count: int) -> str:
    if not count or recipe.lending is None:
        return ""
    return (
        f" {count} short or empty record(s) are kriged from the completed ones, an approximation; "
        f"with no record, {expectation(replace(recipe, correction=recipe.lending[1]))}."
    )
