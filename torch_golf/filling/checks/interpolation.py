"""Plain linear interpolation: the baseline that a model has to beat."""

from __future__ import annotations

import numpy as np
import torch
from scipy import ndimage
from scipy.interpolate import griddata
from scipy.spatial import QhullError

from ...containers import Labelled
from ...models.likelihood.learned import interpolate
from ..request import Request


def _points(data: Labelled, axis: int) -> np.ndarray:
    points = data.axes[axis].points
    return np.arange(data.values.shape[axis], dtype=float) if points is None else points


def along(values: np.ndarray, axis: int, points: np.ndarray) -> np.ndarray:
    """Lines with no value get the overall mean."""
    moved, level = np.moveaxis(values, axis, 0), np.nanmean(values)
    lines = interpolate(
        torch.from_numpy(moved.reshape(len(moved), -1) - level), torch.tensor(points, device="cpu")[:, None]
    )
    return np.moveaxis(lines.numpy().reshape(moved.shape) + level, 0, axis)


def scattered(points: np.ndarray, values: np.ndarray, known: np.ndarray, otherwise: float) -> np.ndarray:
    """On a triangulation of the ``known`` points, and from the nearest one outside it."""
    gaps, result = np.isnan(values), values.copy()
    if not known.any():
        return np.where(gaps, otherwise, values)
    for method in ("linear", "nearest"):
        try:
            result[gaps] = griddata(points[known], values[known], points[gaps], method).ravel()
        except (QhullError, ValueError):  # too few points, or all on one line
            continue
        gaps = np.isnan(result)
    return result


def across(data: Labelled, values: np.ndarray, plane: list[int]) -> np.ndarray:
    moved = np.moveaxis(values, plane, [-2, -1])
    points = np.stack(
        np.meshgrid(*(np.argsort(np.argsort(_points(data, axis))) for axis in plane), indexing="ij"), -1
    )
    level = float(np.nanmean(values))
    slices = [
        scattered(
            points, image, ndimage.binary_dilation(np.isnan(image), np.ones((3, 3))) & ~np.isnan(image), level
        )
        for image in moved.reshape(-1, *moved.shape[-2:])
    ]
    return np.moveaxis(np.reshape(slices, moved.shape), [-2, -1], plane)


def baselines(request: Request, categorical: list[bool]) -> dict[str, np.ndarray]:
    """Every way of interpolating that suits the data, by name."""
    data, values, inputs = request.data, request.values, request.inputs
    if inputs is not None:
        points, table = inputs.reshape(len(inputs), -1), request.by_site(values).reshape(len(inputs), -1)
        columns = [scattered(points, column, ~np.isnan(column), np.nan) for column in table.T]
        return {"interpolation": request.from_sites(np.stack(columns, 1))}
    if request.is_network:
        return {"interpolation": along(values, data.time_axis or 0, _points(data, data.time_axis or 0))}
    ordered = sorted(
        (k for k, size in enumerate(values.shape) if size > 1 and not categorical[k]),
        key=lambda k: -values.shape[k],
    )
    if data.is_table or len(ordered) < 2:
        axis = 0 if data.is_table or not ordered else ordered[0]
        return {"interpolation": along(values, axis, _points(data, axis))}
    time = data.time_axis
    if time is None or len(ordered) == 2:
        return {"interpolation": across(data, values, ordered[:2])}
    return {
        "interpolation": across(data, values, [k for k in ordered if k != time][:2]),
        "interpolation in time": along(values, time, _points(data, time)),
    }
