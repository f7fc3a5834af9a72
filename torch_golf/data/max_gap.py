"""Leaving long gaps unfilled."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd

from .labelled import Labelled


def _limit(max_gap: Any, dated: bool) -> tuple[float, bool]:
    """The longest gap to fill, and whether that is in days rather than rows."""
    if isinstance(max_gap, str) and max_gap.isdigit():
        max_gap = int(max_gap)
    if (
        isinstance(max_gap, int | np.integer)
        and not isinstance(max_gap, bool | np.timedelta64)
        and max_gap >= 0
    ):
        return int(max_gap), False
    try:
        days = (
            pd.Timedelta(max_gap) / pd.Timedelta(days=1)
            if isinstance(max_gap, str | datetime.timedelta | np.timedelta64)
            else -1
        )
    except ValueError:
        days = -1
    if not days >= 0:
        raise ValueError(f"max_gap must be a number of rows, or a duration such as '3h'; got {max_gap!r}.")
    if not dated:
        raise ValueError(
            f"max_gap={max_gap!r} is a duration, but the data has no dates. Give a number of rows."
        )
    return days, True


def _lengths(gaps: np.ndarray, points: np.ndarray, step: float) -> np.ndarray:
    """Along the last axis: the length of the gap that each cell is in, as the rows' ``points`` measure it."""
    before = np.maximum.accumulate(np.where(gaps, points[0] - step, points), -1)
    after = np.minimum.accumulate(np.where(gaps, points[-1] + step, points)[..., ::-1], -1)[..., ::-1]
    return after - before - step


def _short_along(gaps: Any, axis: int, points: np.ndarray | None, limit: float, in_days: bool) -> Any:
    order = np.arange(gaps.shape[axis]) if points is None else np.argsort(points, kind="stable")
    places = points[order] if in_days and points is not None else np.arange(len(order), dtype=float)
    step = float(np.median(np.diff(places))) if len(places) > 1 else 1.0

    def short(block: np.ndarray) -> np.ndarray:
        lengths = _lengths(np.moveaxis(block, axis, -1)[..., order], places, step)
        return np.moveaxis((lengths <= limit + 1e-6 * step)[..., np.argsort(order)], -1, axis)

    return (
        short(gaps)
        if isinstance(gaps, np.ndarray)
        else gaps.rechunk({axis: -1}).map_blocks(short, dtype=bool)
    )


def short_gaps(data: Labelled, gaps: Any, max_gap: Any, inputs: np.ndarray | None) -> Any:
    """Mark the gaps that are no longer than ``max_gap`` along time; with no time axis, along any axis."""
    if inputs is not None and inputs.ndim > 1:
        raise ValueError("max_gap needs rows in an order, and scattered sites have none. Use mask= instead.")
    along = 0 if data.is_table or inputs is not None else data.time_axis
    limit, in_days = _limit(max_gap, along is not None and inputs is None and data.axes[along].in_days)
    axes = (
        [k for k, axis in enumerate(data.axes) if gaps.shape[k] > 1 and not axis.categorical]
        if along is None
        else [along]
    )
    short = np.zeros((), bool)
    for axis in axes:
        short = (
            _short_along(gaps, axis, data.axes[axis].points if inputs is None else inputs, limit, in_days)
            | short
        )
    return gaps & short
