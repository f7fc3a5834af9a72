"""Filling a Dask array of many series in blocks of them, each by a model of its own."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ...errors import ApproximationWarning
from ...infer.moves import uniforms
from ...linalg.random import as_generator
from ..request import Request
from . import choice
from .screening import label
from .tiles import whole_layers

_SERIES = (32, 256)  # in a block: enough to borrow from, and few enough to learn the loadings of
_BLOCK_CELLS = 2**21
_SAMPLED = (4000, 64)  # rows and series that show whether the order of the series means anything


class Blocks(NamedTuple):
    """Lazy results, and the whole result of the first block that has any data.

    Attributes:
        arrays: ``[5, ...]``: the moments of `Estimate`, and then the spikes.
        marginals: one object for each block.
    """

    arrays: Any
    marginals: Any
    first: Any


def series_axis(request: Request) -> int | None:
    """If the tiled data is a table, to be filled by a model that learns its loadings."""
    data, time = request.data, request.data.time_axis
    if not request.is_tiled or request.values.ndim != 2 or request.is_fitted:
        return None
    axis = 1 - (time or 0)
    if not request.is_automatic:
        return axis if choice.model_name(request.model) in ("oilmm", "gppca") else None
    if time is None:
        return None
    sample = label(data.original[tuple(slice(_SAMPLED[k == axis]) for k in range(2))])
    return axis if request.is_network or choice.is_categorical(sample, sample.values, axis) else None


class _Labels:
    """Those of a DataArray, without its values."""

    def __init__(self, like: Any) -> None:
        self.shape, coordinates = like.shape, like.coords.to_dataset().compute().coords
        self._given = {"coords": coordinates, "dims": like.dims, "name": like.name, "attrs": like.attrs}

    def on(self, values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values, **self._given)


def _filled(
    fill: Callable[..., Any],
    like: _Labels,
    seed: int,
    values: np.ndarray,
    wanted: np.ndarray,
    *layers: np.ndarray,
) -> Any:
    if np.isnan(values).all():
        return None
    return fill(like.on(values), seed=seed, mask=wanted, covariates=layers or None)


def _unpacked(result: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    marginals = np.full((1, 1), None)
    if result is None:
        return np.full((5, *shape), np.nan), marginals
    found, marginals[0, 0] = result._predictive.estimate, result._predictive.marginals
    return np.stack([found.mean, found.sd, *found.field, result._spikes]), marginals


def _fill_block(fill: Callable[..., Any], like: _Labels, *given: Any) -> tuple[np.ndarray, np.ndarray]:
    return _unpacked(_filled(fill, like, *given), like.shape)


def in_blocks(request: Request, axis: int, fill: Callable[..., Any]) -> Blocks:
    """``fill(data, seed=, mask=, covariates=)`` fills one block, in memory."""
    rows, count = request.values.shape[1 - axis], request.values.shape[axis]
    width = max(min(request.values.chunksize[axis], _SERIES[1], _BLOCK_CELLS // rows), _SERIES[0])
    widths = tuple(len(each) for each in np.array_split(range(count), max(round(count / width), 1)))
    pieces = [
        each.rechunk({axis: widths, 1 - axis: -1}).to_delayed().ravel()
        for each in (request.values, request.wanted, *whole_layers(request))
    ]
    original = request.data.original
    ends, seeds = (
        np.cumsum(widths),
        uniforms(as_generator(request.seed, "cpu")).integers(2**62, size=len(widths)),
    )
    first, arrays, marginals = None, [], []
    for k, (width, end) in enumerate(zip(widths, ends, strict=True)):
        like = _Labels(original.isel({original.dims[axis]: slice(end - width, end)}))
        given = (int(seeds[k]), *(each[k] for each in pieces))
        if first is None:
            first = _filled(fill, like, *dask.compute(*given))
            found = [dask.delayed(each, traverse=False) for each in _unpacked(first, like.shape)]
        else:
            found = dask.delayed(_fill_block, nout=2)(fill, like, *given)
        arrays.append(da.from_delayed(found[0], (5, *like.shape), float))
        marginals.append(da.from_delayed(found[1], (1, 1), object))
    if first is None:
        raise ValueError("The data has no observed value, so there is nothing to fill from.")
    warnings.warn(
        f"The series are filled in {len(widths)} blocks of about {widths[0]}. That is an approximation: "
        "a series borrows from its own block alone.",
        ApproximationWarning,
        stacklevel=4,
    )
    return Blocks(da.concatenate(arrays, axis + 1), da.concatenate(marginals, axis), first)
