"""What the nearest observed sites say about a place."""

from __future__ import annotations

import torch
from torch import Tensor

from ...numerics.interpolation import TOUCHING, WEIGHTED_SITES, nearest_sites, shepard_weights

_NEAR, _FAR = 5, 20  # neighbours over which roughness is measured
_REACH = 4.0  # spacings
_LEAST_SIZE = 0.02


def around_sites(places: Tensor, values: Tensor, cells: Tensor) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """Give ``[n, p]`` opinions and features at the ``cells``. Unlike the model, they know where it is rough.

    The last result is near 1 amid observed sites, and falls to 0 away from them.
    """
    found = values.new_zeros(8, *values.shape)
    for k, (column, asked) in enumerate(zip(values.T, cells.T, strict=True)):
        if not asked.any():
            continue
        points, column = places[~column.isnan()], column[~column.isnan()]
        distances, near = nearest_sites(points, places[asked], _FAR)
        used, near_used = near.unique(return_inverse=True)
        apart, beside = nearest_sites(points, points[used], 4)
        steps, spacing = column[used, None] - column[beside], apart[:, -1][near_used].mean(1) + TOUCHING
        sizes, close = steps.abs().mean(1)[near_used], column[near[:, :_NEAR]]
        found[:, asked, k] = torch.stack(
            [
                (shepard_weights(distances) * column[near[:, :WEIGHTED_SITES]]).sum(1),
                close.median(1).values,
                *((each + TOUCHING).log() for each in (distances[:, 0], distances[:, -1])),
                *((each + _LEAST_SIZE).log() for each in (sizes[:, :_NEAR].mean(1), sizes.mean(1))),
                (column[near].std(1, correction=0) + _LEAST_SIZE).log(),
                (-((distances[:, 0] / (_REACH * spacing)) ** 2)).exp(),
            ]
        )
    return list(found[:2]), list(found[2:-1]), found[-1]
