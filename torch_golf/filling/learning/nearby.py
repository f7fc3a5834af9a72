"""What the nearest observed sites say about a place."""

from __future__ import annotations

import torch
from torch import Tensor

from ...linalg.nearest import nearest
from ...models import Kriging
from ...models.base import Model
from ...models.spatial.selection import evenly_placed

_WEIGHTED = 10  # neighbours in an inverse-distance mean
_NEAR, _FAR = 5, 20  # neighbours over which roughness is measured
_REACH = 4.0  # spacings
_TOUCHING = 1e-6  # of the sites' spread
_LEAST_SIZE = 0.02


def places_of(model: Model) -> Tensor:
    """By a fitted covariance's distances if there is one, since those mean the same in other data."""
    if isinstance(model, Kriging) and "groups" in model._records:
        return model._records["groups"][0][1].placed(model._points)
    return evenly_placed(model._data.inputs, getattr(model, "sphere", False))


def neighbours(points: Tensor, targets: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Distances and indices; fewer if there are not so many."""
    found = nearest(points.cpu().numpy(), targets.cpu().numpy(), min(count, len(points)))
    return torch.from_numpy(found[0]).to(points), torch.from_numpy(found[1]).to(points.device)


def _weights(distances: Tensor) -> Tensor:
    return (distances[:, :_WEIGHTED] + _TOUCHING) ** -2


def _weighted(distances: Tensor, values: Tensor) -> Tensor:
    weights = _weights(distances)
    return (weights * values[:, :_WEIGHTED]).sum(1) / weights.sum(1)


def from_the_others(places: Tensor, values: Tensor) -> Tensor:
    """``[k, n]`` Shepard's means at each of ``n`` sites, from the complete ``values`` of the others."""
    distances, near = (each[:, 1:] for each in neighbours(places, places, _WEIGHTED + 1))
    weights = _weights(distances)
    matrix = weights.new_zeros(len(near), len(near)).scatter_(1, near, weights / weights.sum(1, keepdim=True))
    return values @ matrix.T


def inverse_distance(places: Tensor, values: Tensor, cells: Tensor) -> Tensor:
    """``[n, p]`` values, with Shepard's weighted means at the ``cells``, and zeros in other gaps."""
    found = values.nan_to_num(0.0)
    for k, (column, asked) in enumerate(zip(values.T, cells.T, strict=True)):
        seen = ~column.isnan()
        distances, near = neighbours(places[seen], places[asked], _WEIGHTED)
        found[asked, k] = _weighted(distances, column[seen][near])
    return found


def nearest_values(places: Tensor, values: Tensor) -> Tensor:
    """For each observed cell, its column's value at the nearest other site."""
    found = torch.full_like(values, torch.nan)
    for k, column in enumerate(values.T):
        seen = ~column.isnan()
        found[seen, k] = column[seen][neighbours(places[seen], places[seen], 2)[1][:, -1]]
    return found


def around_sites(model: Model, cells: Tensor) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """``[n, p]`` opinions and features at the ``cells``. Unlike the model, they know where it is rough.

    The last result is near 1 amid observed sites, and falls to 0 away from them.
    """
    values, places = model._values, places_of(model)
    found = values.new_zeros(8, *values.shape)
    for k, (column, asked) in enumerate(zip(values.T, cells.T, strict=True)):
        if not asked.any():
            continue
        points, column = places[~column.isnan()], column[~column.isnan()]
        distances, near = neighbours(points, places[asked], _FAR)
        used, near_used = near.unique(return_inverse=True)
        apart, beside = neighbours(points, points[used], 4)
        steps, spacing = column[used, None] - column[beside], apart[:, -1][near_used].mean(1) + _TOUCHING
        sizes, close = steps.abs().mean(1)[near_used], column[near[:, :_NEAR]]
        found[:, asked, k] = torch.stack(
            [
                _weighted(distances, column[near]),
                close.median(1).values,
                *((each + _TOUCHING).log() for each in (distances[:, 0], distances[:, -1])),
                *((each + _LEAST_SIZE).log() for each in (sizes[:, :_NEAR].mean(1), sizes.mean(1))),
                (column[near].std(1, correction=0) + _LEAST_SIZE).log(),
                (-((distances[:, 0] / (_REACH * spacing)) ** 2)).exp(),
            ]
        )
    return list(found[:2]), list(found[2:-1]), found[-1]
