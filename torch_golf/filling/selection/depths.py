"""How deep in its gap a cell is."""

from __future__ import annotations

import torch
from scipy.ndimage import distance_transform_cdt
from torch import Tensor

from ...numerics.interpolation import TOUCHING, Neighbours, nearest_sites
from ..arranged import Arranged

_SAMPLED_SITES = 1000


def _among_sites(data: Arranged, cells: Tensor) -> Tensor:
    found, places = torch.zeros_like(data.values), data.places
    for k, (column, asked) in enumerate(zip(data.values.T, cells.T, strict=True)):
        sites = places[~column.isnan()]
        if len(sites) and asked.any():
            spacing = nearest_sites(sites, sites[:: len(sites) // _SAMPLED_SITES + 1], 2)[0][:, -1].median()
            found[asked, k] = nearest_sites(sites, places[asked], 1)[0][:, 0] / (spacing + TOUCHING)
    return found[cells]


def depths(data: Arranged, cells: Tensor) -> Tensor:
    """Count the steps from each of the ``cells`` to the nearest observed one: in its column, or in a grid."""
    if data.is_scattered:
        return _among_sites(data, cells)
    if data.is_table:
        near = Neighbours.of(data.values)
        return near.rows_before.minimum(near.rows_after)[cells]
    steps = distance_transform_cdt(data.values.isnan().cpu().numpy())
    return torch.from_numpy(steps).to(data.values)[cells]
