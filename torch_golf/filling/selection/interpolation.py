"""Plain interpolation: what a model has to beat."""

from __future__ import annotations

import torch
from torch import Tensor

from ...numerics.interpolation import Neighbours, inverse_distance
from ..arranged import Arranged


def _by_lines(data: Arranged, axes: list[int]) -> Tensor:
    """Average the straight lines along these axes, each weighted by how short its gap is."""
    values = data.values
    total, weights = torch.zeros_like(values), torch.zeros_like(values)
    for axis in axes:
        near = Neighbours.of(values.movedim(axis, 0))
        weight = (near.are_known / (near.rows_before + near.rows_after).clamp_min(1)).movedim(0, axis)
        total += weight * near.linear(data.coordinates(axis)[:, 0]).movedim(0, axis)
        weights += weight
    return torch.where(weights > 0, total / weights, values.nanmean())


def interpolations(data: Arranged) -> dict[str, Tensor]:
    """Fill the wanted cells in every plain way that suits the data, by name.

    Those are straight lines along time and across a grid, and inverse distances between scattered sites.
    """
    if data.is_scattered:
        return {"interpolation": inverse_distance(data.places, data.values, data.wanted)}
    across = [axis for axis in data.space if axis not in data.bands and data.values.shape[axis] > 1]
    if data.is_table or not across:
        return {"interpolation": _by_lines(data, [data.time or 0])}
    found = {"interpolation": _by_lines(data, across)}
    return found if data.time is None else found | {"interpolation in time": _by_lines(data, [data.time])}
