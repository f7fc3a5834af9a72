"""Whether the order along an axis means anything, and which axis a model should run along."""

from __future__ import annotations

from typing import Any

import numpy as np

from .labelled import Labelled

_ORDERED_BELOW = 0.7
_SAMPLE = 2**21
_FEW_SLICES = 8


def _mean(values: np.ndarray, axis: int | None = None) -> Any:
    return np.nansum(values, axis) / np.maximum((~np.isnan(values)).sum(axis), 1)


def disorder(data: Labelled, axis: int) -> float:
    """Measure how much neighbouring slices differ, against any two: near 1 if their order means nothing."""
    points, slices = (
        data.axes[axis].points,
        np.moveaxis(data.values, axis, 0).reshape(data.values.shape[axis], -1),
    )
    slices = slices if points is None else slices[np.argsort(points, kind="stable")]
    slices = slices[:, :: slices.size // _SAMPLE + 1]
    counts, steps = (~np.isnan(slices)).sum(0), np.diff(slices, axis=0) ** 2
    spread = np.nansum((slices - _mean(slices, 0)) ** 2) / max(np.maximum(counts - 1, 0).sum(), 1)
    return float(_mean(steps) / 2 / spread) if spread > 0 and not np.isnan(steps).all() else 0.0


def is_categorical(data: Labelled, axis: int) -> bool:
    """Tell whether an axis lists series or bands, in an order that means nothing."""
    described, shape = data.axes[axis], data.values.shape
    if axis in data.input_axes:
        return False
    if described.is_time or described.categorical or described.role:
        return described.categorical
    has_points = described.points is not None
    if shape[axis] < 2 or (described.points is not None and (described.points % 1).any()):
        return False
    if shape[axis] >= _FEW_SLICES:
        return disorder(data, axis) > _ORDERED_BELOW
    # There are too few slices to judge by. They are columns or bands, unless the whole array is that small.
    return (not has_points or described.name == "band") and max(shape) >= 4 * shape[axis]


def axis_order(data: Labelled, categorical: list[bool], time_first: bool) -> list[int]:
    """List the axis to filter along, then the rest, with those of length 1 last."""
    shape = data.values.shape

    def rank(axis: int) -> tuple[Any, ...]:
        is_tied = shape.count(shape[axis]) > 1 and shape[axis] > 1
        return (
            shape[axis] == 1,
            not (time_first and data.axes[axis].is_time),
            categorical[axis],
            data.axes[axis].is_circle,  # the filter cannot wrap round, but the loadings can
            -shape[axis],
            disorder(data, axis) if is_tied else 0.0,
        )

    return sorted(range(len(shape)), key=rank)
