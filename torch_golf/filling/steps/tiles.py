"""Filling a Dask array in overlapping tiles, with one GOLF model learned from a few of them."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import torch

from ...containers import Labelled
from ...errors import ApproximationWarning
from ...linalg.random import as_generator
from ...models import GOLF
from ..estimate import Estimate
from ..learning.check import Correction
from ..recipe import Recipe
from ..request import Request
from . import choice, fitting
from .fitting import Arranged
from .layout import Layout, axes_in_order, points_of, saved_layout
from .screening import check_values
from .transforms import Transform

_TILE_CELLS = 2**20
_SHORTEST_SIDE = 16
_OVERLAP = 32
_SAMPLED_TILES = 4
_CPU = torch.device("cpu")


class Tile(NamedTuple):
    values: np.ndarray
    points: list[np.ndarray]
    layers: np.ndarray | None = None

    def arranged(self, like: Arranged) -> Arranged:
        return replace(
            like,
            values=self.values,
            inputs=self.points[0],
            outputs=self.points[1:],
            gaps=np.isnan(self.values),
            layers=self.layers,
        )


def _stacked(layers: Sequence[np.ndarray]) -> np.ndarray | None:
    return np.stack(layers) if layers else None


def _tile_chunks(values: Any) -> tuple[tuple[int, ...], ...]:
    """Near the array's own chunks, but neither too thin to borrow from nor too large to solve."""
    sides = [
        min(size, max(side, _SHORTEST_SIDE))
        for size, side in zip(values.shape, values.chunksize, strict=True)
    ]
    while math.prod(sides) > _TILE_CELLS:
        longest = sides.index(max(sides))
        sides[longest] = -(-sides[longest] // 2)
    chunks = []
    for size, side in zip(values.shape, sides, strict=True):
        whole, left = divmod(size, side)
        chunks.append(
            (side,) * whole + (left,) if 2 * left >= side else (side,) * (whole - 1) + (side + left,)
        )
    return tuple(chunks)


def sample_tiles(
    data: Labelled, values: Any, tiling: Tiling, budget: int, stream: np.random.Generator
) -> list[Tile]:
    sides = [sizes[0] for sizes in values.chunks]
    while math.prod(sides) > budget / _SAMPLED_TILES:
        sides[sides.index(max(sides))] = max(sides) * 9 // 10
    corners = list(
        itertools.product(
            *(range(0, size - side + 1, side) for size, side in zip(values.shape, sides, strict=True))
        )
    )
    tiles = []
    for number in stream.permutation(len(corners)):
        window = tuple(slice(at, at + side) for at, side in zip(corners[number], sides, strict=True))
        tile = np.asarray(values[window])
        if np.fmax.reduce(tile, None) > np.fmin.reduce(tile, None):
            check_values(data, tile)
            points = [axis[part] for axis, part in zip(tiling.points, window, strict=True)]
            tiles.append(Tile(tile, points, _stacked([np.asarray(each[window]) for each in tiling.layers])))
        if len(tiles) == _SAMPLED_TILES:
            break
    if not tiles:
        raise ValueError("No tile has two different observed values, so there is nothing to learn from.")
    return tiles


def _fill_tile(
    tile: np.ndarray,
    *layers: np.ndarray,
    model: GOLF,
    like: Arranged,
    points: list[np.ndarray],
    edges: list[Any],
    depth: list[int],
    seed: int,
    block_id: Any = None,
) -> np.ndarray:
    """``[4, *core]``: the moments of `Estimate`, without the overlap."""
    axes, core = [], []
    for place, axis, bounds, reach in zip(block_id[1:], points, edges, depth, strict=True):
        low, high = bounds[place : place + 2]
        before = min(reach, low)
        axes.append(axis[low - before : high + reach])
        core.append(slice(before, before + high - low))
    if np.isnan(tile).all():  # nothing within reach: the spread of the data is all that is known
        level, spread = (float(model._state[name]) for name in ("location", "scale"))
        if model._preparation is not None:
            level, spread = float(model._preparation.centre), float(model._preparation.spread)
        moments = np.stack(
            [np.full(tile.shape, each) for each in (level, like.angles.periods[0] / 12**0.5 or spread) * 2]
        )
    else:
        conditioned = fitting.condition(model, Tile(tile, axes, _stacked(layers)).arranged(like), _CPU, 0)
        found = like.angles.inverse(
            fitting.predict(conditioned, Recipe.of(model), hash((seed, *block_id)) % 2**62, False)
        )
        moments = np.stack([found.mean, found.sd, *found.field])
    return moments[(slice(None), *core)].copy()


def whole_layers(request: Request) -> list[Any]:
    """The covariates, lazily, each with the data's shape and chunks."""
    values, layers = request.values, () if request.layers is None else request.layers
    return [da.zeros_like(values) + da.asarray(layer) for layer in layers]


class Tiling:
    """The tiled counterpart of `Arrangement`: axes in the model's order, cut into chunks."""

    def __init__(self, request: Request, values: Any) -> None:
        data, model = request.data, request.model
        if (
            choice.model_name(model) not in ("auto", "golf")
            or values.ndim < 2
            or not isinstance(model, str | GOLF)
        ):
            raise ValueError(
                "Only GOLF fills grids in tiles, and OILMM and GPPCA tables. For another model, load the "
                "data first: data.compute()."
            )
        self._chunks = _tile_chunks(values)
        if request.is_fitted:
            self.layout = saved_layout(model, data)
        else:
            order = sorted(range(values.ndim), key=lambda k: (-self._chunks[k][0], str(data.axes[k].name)))
            dims = max(2, sum(size > 1 for size in values.shape))
            self.layout = Layout(order, [data.axes[k].name for k in order], False, dims)
        self._order = axes_in_order(self.layout, data)
        self.time = None if data.time_axis is None else self._order.index(data.time_axis)
        self._spare = values.ndim - self.layout.dims  # axes of length 1
        self.points: list[Any] = [
            np.arange(values.shape[k])
            if data.axes[k].points is None
            else points_of(data.axes[k], self.layout)
            for k in self._order[: self.layout.dims]
        ]
        if self.layout.bands or not all(
            (np.diff(axis) >= 0).all() or (np.diff(axis) <= 0).all() for axis in self.points
        ):
            raise ValueError(
                "A tiled fill needs coordinates in order, and no separately scaled bands. Sort the data, "
                "or fill each band."
            )
        self.layers = [self.forward(each) for each in whole_layers(request)]

    def forward(self, values: Any) -> Any:
        return values.rechunk(self._chunks).transpose(self._order)[(..., *[0] * self._spare)]

    def inverse(self, values: Any, is_sd: bool = False) -> Any:
        return values[(..., *[None] * self._spare)].transpose(np.argsort(self._order).tolist())


def extremes(values: Any) -> tuple[float, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of empty chunks
        return da.compute(da.nanmin(values), da.nanmax(values))


def unfitted(request: Request, values: Any) -> GOLF:
    model: Any = request.model
    return choice.build("golf" if isinstance(model, str) else model, values.shape, 1, False, request.options)  # type: ignore[return-value]


def fit_tiles(
    request: Request, model: GOLF, tiles: list[Arranged], transform: Transform
) -> Correction | None:
    """An automatic fill makes its choices, and checks itself, on the first tile."""
    automatic = fitting.automatic(request, model, tiles[0], transform) if request.is_automatic else None
    pieces = [tile.data(_CPU) for tile in tiles]
    preparation = automatic.choose() if automatic else fitting.by_covariates(pieces[0], False)
    model._fit_tiles(pieces, preparation, as_generator(request.seed, "cpu"), request.progress)
    return automatic.check(model) if automatic and request.check else None


def predict_tiles(
    model: GOLF, values: Any, like: Arranged, tiling: Tiling, stream: np.random.Generator
) -> Estimate:
    if not model._resizable(model._data) or model.mean not in ("constant", "zero"):
        raise ValueError(
            "A tiled fill needs GOLF at full rank, with smooth or shared kernels and a constant or zero mean."
        )
    depth = [min(_OVERLAP, min(sizes) // 2) if len(sizes) > 1 else 0 for sizes in values.chunks]
    warnings.warn(
        f"The data is filled in {values.npartitions} tiles that overlap by {max(depth)} cells. "
        "That is an approximation: a gap wider than the overlap can show a seam.",
        ApproximationWarning,
        stacklevel=5,
    )
    # Every task carries the model, so its training data is left behind.
    data = model._data
    extras = {name: each[:, :1].clone() for name, each in data.extras.items()}
    light = model._with_data(
        replace(data, values=data.values[:1].clone(), inputs=data.inputs[:1], extras=extras)
    )
    moments = da.map_blocks(
        _fill_tile,
        *(da.overlap.overlap(each, dict(enumerate(depth)), "none") for each in (values, *tiling.layers)),
        dtype=float,
        chunks=((4,), *values.chunks),
        new_axis=0,
        meta=np.empty((0,) * (values.ndim + 1)),
        model=light,
        like=like,
        points=tiling.points,
        edges=[np.r_[0, np.cumsum(sizes)].tolist() for sizes in values.chunks],
        depth=depth,
        seed=int(stream.integers(2**62)),
    )
    return Estimate(moments[0], moments[1], lambda: (moments[2], moments[3]), model.draws)
