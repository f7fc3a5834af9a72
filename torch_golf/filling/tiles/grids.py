"""Filling a Dask array in overlapping tiles, with one GOLF model that is learned from a few of them."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import torch

from ...data import Axis, Labelled
from ...data.screening import check_values
from ...errors import ApproximationWarning, ignoring
from ...infer.moves import uniforms
from ...models import GOLF
from ...runtime.random import Seed, as_generator, normal
from ..estimate import Estimate
from ..fitted import Fitted
from ..fitting import angle_steps, first_steps, spikes_of, unfitted_pipeline, with_all_learned
from ..marginals import Marginals
from ..options import Options
from ..pipeline import Conditioned, Pipeline
from ..steps import Baseline, Bounds, Layout, Outliers, Prepared, Step
from ..steps.bounds import limits_of
from .lazy import LAYERS, Lazy, LazyOutcome, stacked, whole_covariates

_TILE_CELLS = 2**20
_SHORTEST_SIDE = 16
_OVERLAP = 32
_SAMPLED_TILES = 4
Window = tuple[slice, ...]


def _tile_chunks(values: da.Array) -> tuple[tuple[int, ...], ...]:
    """Stay near the array's own chunks, but neither too thin to borrow from nor too large to solve."""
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


def _labels_alone(data: Labelled) -> Labelled:
    """Drop the arrays, which every task would carry, and number the axes that have no coordinates."""
    axes = tuple(
        axis
        if axis.points is not None
        else replace(axis, points=np.arange(float(size)), labels=pd.RangeIndex(size))
        for axis, size in zip(data.axes, data.values.shape, strict=True)
    )
    steps = [np.diff(np.asarray(axis.points)) for axis in axes]
    if not all((each >= 0).all() or (each <= 0).all() for each in steps):
        raise ValueError("A tiled fill needs coordinates in order. Sort the data first.")
    return Labelled(None, axes, lambda values, _: values, None, "cpu", meanings=data.meanings)


def _tile(labels: Labelled, window: Window, values: np.ndarray, covariates: Sequence[np.ndarray]) -> Labelled:
    def cropped(axis: Axis, part: slice) -> Axis:
        assert axis.points is not None
        return replace(
            axis, points=axis.points[part], labels=None if axis.labels is None else axis.labels[part]
        )

    axes = tuple(map(cropped, labels.axes, window))
    layers = np.stack(covariates) if covariates else None
    return replace(labels, values=values, axes=axes, wanted=np.isnan(values), covariates=layers)


def _sampled_tiles(
    data: Labelled, labels: Labelled, sides: list[int], budget: int, stream: np.random.Generator
) -> list[Labelled]:
    """Read a few tiles that vary, with no more cells in all than the ``budget``."""
    while math.prod(sides) > budget / _SAMPLED_TILES:
        sides[sides.index(max(sides))] = max(sides) * 9 // 10
    starts = (range(0, size - side + 1, side) for size, side in zip(data.values.shape, sides, strict=True))
    corners, tiles = list(itertools.product(*starts)), []
    for number in stream.permutation(len(corners)):
        window = tuple(slice(at, at + side) for at, side in zip(corners[number], sides, strict=True))
        values = np.asarray(data.values[window])
        if np.fmax.reduce(values, None) > np.fmin.reduce(values, None):
            check_values(data, values)
            tiles.append(
                _tile(labels, window, values, [np.asarray(each[window]) for each in whole_covariates(data)])
            )
        if len(tiles) == _SAMPLED_TILES:
            break
    if not tiles:
        raise ValueError("No tile has two different observed values, so there is nothing to learn from.")
    return tiles


def _described(
    data: Labelled, tiles: list[Labelled], options: Options, known: Fitted | None
) -> tuple[Step[Any, Any], ...]:
    """Fit the steps that come before the layout. Inferred bounds must hold outside the sample too."""
    *outliers, unfitted = first_steps(options, known)
    assert isinstance(unfitted, Bounds)
    silent = [Outliers(unfitted, warn=False) for _ in outliers]
    seen = np.concatenate([Prepared.of(tile).forward(*silent).data.values.ravel() for tile in tiles])
    bounds = unfitted.fit(replace(tiles[0], values=seen))
    if any(each.source != "given" for each in bounds.ranges.values()):
        with ignoring(RuntimeWarning, starting="All-NaN"):  # of empty chunks
            extremes = da.compute(da.nanmin(data.values), da.nanmax(data.values))
        bounds = unfitted.fit(replace(tiles[0], values=np.r_[seen, extremes]))
    return (*(Outliers(bounds, warn=False) for _ in outliers), bounds)


def _fit(
    tiles: list[Labelled],
    steps: tuple[Step[Any, Any], ...],
    sides: list[int],
    options: Options,
    stream: np.random.Generator,
) -> tuple[Fitted, Conditioned]:
    """Learn the model from all the tiles.

    An automatic fill makes its choices, and checks itself, on the first.
    """
    order = sorted(range(len(sides)), key=lambda axis: (-sides[axis], str(tiles[0].axes[axis].name)))
    first = Prepared.of(tiles[0]).forward(*steps).fit(Layout(False, order=tuple(order)))
    whole = Prepared.of(first.data).forward(*angle_steps(first.data, options.transform))
    model = "golf" if isinstance(options.model, str) else options.model
    pipeline = unfitted_pipeline(whole, model, [], options)
    every_step = (*first.steps, *whole.steps, *pipeline.steps)
    pieces = [Prepared.of(tile).forward(*every_step).data.plain() for tile in tiles]
    assert isinstance(pipeline.model, GOLF)
    pipeline.model.fit_tiles(
        [replace(each, extras={}) for each in pieces], seed=options.seed, progress=options.progress
    )
    conditioned = pipeline.condition(whole.data)
    fitted, surroundings = with_all_learned(first, whole, conditioned, None, options, stream)
    return fitted, surroundings.conditioned


def _light(pipeline: Pipeline) -> Pipeline:
    """Leave the training data behind, since every task carries the pipeline."""
    data = pipeline.model.data
    model = pipeline.model.condition(torch.zeros_like(data.values[:1]), data.inputs[:1].clone())
    steps = tuple(
        replace(step, history=None) if isinstance(step, Baseline) else step for step in pipeline.steps
    )
    return replace(pipeline, steps=steps, model=model)


class _TileFiller:
    """Fills one tile with its overlap, and gives the `LAYERS` of its core."""

    def __init__(
        self, fitted: Fitted, labels: Labelled, chunks: Sequence[Sequence[int]], depth: list[int], seed: int
    ) -> None:
        self.fitted, self.labels, self.depth, self.seed = fitted, labels, depth, seed
        self.edges = [np.r_[0, np.cumsum(sizes)].tolist() for sizes in chunks]

    def _without_data(self, shape: tuple[int, ...]) -> np.ndarray:
        """With nothing within reach, the spread of the data is all that is known."""
        assert self.fitted.pipeline is not None
        baseline, period = (
            self.fitted.baseline,
            max((each.period for each in self.fitted.bounds.ranges.values()), default=0),
        )
        level, spread = map(
            float, self.fitted.pipeline.model.posterior().units if baseline is None else baseline.units
        )
        spread = period / 12**0.5 or spread
        return np.stack([np.full(shape, each) for each in (level, spread, level, spread, 0.0)])

    def _window(self, numbers: Sequence[int]) -> tuple[Window, Window]:
        """Give a tile with its overlap, and its core within that."""
        window, core = [], []
        for place, edges, overlap in zip(numbers, self.edges, self.depth, strict=True):
            low, high = edges[place : place + 2]
            before = min(overlap, low)
            window.append(slice(low - before, high + overlap))
            core.append(slice(before, before + high - low))
        return tuple(window), tuple(core)

    def _filled(
        self, numbers: Sequence[int], values: np.ndarray, covariates: Sequence[np.ndarray]
    ) -> tuple[Estimate, Prepared]:
        fitted, seed = self.fitted, hash((self.seed, 0, *numbers)) % 2**62
        assert fitted.pipeline is not None
        prepared = Prepared.of(_tile(self.labels, self._window(numbers)[0], values, covariates)).forward(
            *fitted.steps
        )
        return prepared.inverse(fitted.estimate(fitted.pipeline.condition(prepared.data), seed)), prepared

    def fill_tile(self, values: np.ndarray, *covariates: np.ndarray, block_id: Any = None) -> np.ndarray:
        core = self._window(block_id[1:])[1]
        if np.isnan(values).all():
            return self._without_data(values[core].shape)
        estimate, prepared = self._filled(block_id[1:], values, covariates)
        return stacked(estimate, spikes_of(prepared))[(slice(None), *core)].copy()

    def estimate_of(
        self, arrays: Sequence[da.Array], marginals: Marginals, numbers: Sequence[int]
    ) -> Estimate:
        """Read one tile of the values and the covariates, and estimate its core, with draws."""
        window, core = self._window(numbers)
        values, *covariates = da.compute(*(each[window] for each in arrays))
        if not np.isnan(values).all():
            return self._filled(numbers, values, covariates)[0].mapped(itemgetter(core), itemgetter(core))
        mean, sd = torch.from_numpy(self._without_data(values[core].shape)[:2])

        def sample(count: int, seed: Seed) -> torch.Tensor:
            """Nothing says how its cells differ, so they err together, which gives the widest totals."""
            return mean + sd * normal((count, *[1] * mean.dim()), mean, as_generator(seed, "cpu"))

        return Estimate(mean, sd, sample=sample, marginals=marginals)


def _check_model(model: Any, data: Labelled) -> None:
    if data.values.ndim < 2 or not (isinstance(model, GOLF) or model in ("auto", "golf")):
        raise ValueError(
            "Only GOLF fills grids in tiles, and OILMM and GPPCA tables. "
            "For another model, load the data first: data.compute()."
        )


def fill_in_tiles(data: Labelled, options: Options, known: Fitted | None, scale: float | None) -> LazyOutcome:
    """Fill the grid lazily, with what is ``known``, or else with what a few tiles teach."""
    model = options.model if known is None or known.pipeline is None else known.pipeline.model
    _check_model(model, data)
    labels, chunks, stream = (
        _labels_alone(data),
        _tile_chunks(data.values),
        uniforms(as_generator(options.seed, "cpu")),
    )
    budget = options.model_options.get("max_fit_cells", getattr(model, "max_fit_cells", GOLF.max_fit_cells))
    sides = [sizes[0] for sizes in chunks]
    tiles = _sampled_tiles(data, labels, list(sides), budget, stream)
    steps = _described(data, tiles, options, known)
    if known is None:
        fitted, conditioned = _fit(tiles, steps, sides, options, stream)
    else:
        if known.layout.bands:
            raise ValueError("A tiled fill takes no separately scaled bands. Fill each band.")
        assert known.pipeline is not None
        first = Prepared.of(tiles[0]).forward(*steps, known.layout)
        first = first.forward(*angle_steps(first.data, known.transform))
        conditioned = known.pipeline.condition(first.data)
        fitted = replace(known, steps=first.steps)
    golf = conditioned.pipeline.model
    assert isinstance(golf, GOLF)
    if golf.kernels == "distinct" or golf.rank is not None or golf.mean not in ("constant", "zero"):
        raise ValueError(
            "A tiled fill needs GOLF at full rank, with smooth or shared kernels and a constant or zero mean."
        )
    depth = [min(_OVERLAP, min(sizes) // 2) if len(sizes) > 1 else 0 for sizes in chunks]
    count = math.prod(map(len, chunks))
    warnings.warn(
        f"The data is filled in {count} tiles that overlap by {max(depth)} cells. "
        "That is an approximation: a gap wider than the overlap can show a seam.",
        ApproximationWarning,
        stacklevel=2,
    )
    fitted = replace(fitted, pipeline=conditioned.pipeline, scale=scale or fitted.scale)
    carried = replace(fitted, steps=steps + fitted.steps[len(steps) :], pipeline=_light(conditioned.pipeline))
    filler = _TileFiller(carried, labels, chunks, depth, int(stream.integers(2**62)))
    arrays = (each.rechunk(chunks) for each in (data.values, *whole_covariates(data)))
    layers = da.map_blocks(
        filler.fill_tile,
        *(da.overlap.overlap(each, dict(enumerate(depth)), "none") for each in arrays),
        dtype=float,
        chunks=((LAYERS,), *chunks),
        new_axis=0,
        meta=np.empty((0,) * (data.values.ndim + 1)),
    )
    marginals = Marginals(fitted.warp, limits_of(fitted.bounds.forward(labels)), fitted.quantile_map)
    nothing = torch.zeros((), device="cpu")
    predictive = Lazy(
        data.values,
        data.wanted,
        layers,
        Estimate(nothing, nothing, marginals=marginals),
        golf.draws,
        partial(filler.estimate_of, [data.values, *whole_covariates(data)], marginals),
        fitted.scale,
    )
    return LazyOutcome(fitted, conditioned, predictive, f"GOLF, in {count} overlapping tiles")
