"""Filling a Dask array of many series in blocks of them, each by a model of its own."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ...data import Labelled
from ...data.ordering import is_categorical
from ...data.screening import label
from ...errors import ApproximationWarning
from ...infer.moves import uniforms
from ...runtime.random import as_generator
from ..estimate import Estimate
from ..fitting import Outcome, fit_and_fill
from ..options import Options
from ..selection.models import model_name
from .lazy import LAYERS, Lazy, LazyOutcome, stacked, whole_covariates, without_arrays

_SERIES = (32, 256)  # in a block: enough to borrow from, and few enough to learn the loadings of
_BLOCK_CELLS = 2**21
_SAMPLED = (4000, 64)  # rows and series that show whether the order of the series means anything


def series_axis(data: Labelled, options: Options) -> int | None:
    """Find the axis of the series, if the data is a table for a model that learns its loadings."""
    if data.values.ndim != 2:
        return None
    axis = 1 - (data.time_axis or 0)
    if not options.is_automatic:
        return axis if model_name(options.model) in ("oilmm", "gppca") else None
    if data.time_axis is None:
        return None
    sample = label(data.original[tuple(slice(_SAMPLED[k == axis]) for k in range(2))])
    return axis if is_categorical(sample, axis) else None


class _Labels:
    """Those of a DataArray, without its values."""

    def __init__(self, like: xr.DataArray) -> None:
        self.shape, coordinates = like.shape, like.coords.to_dataset().compute().coords
        self._given: dict[str, Any] = {
            "coords": coordinates,
            "dims": like.dims,
            "name": like.name,
            "attrs": like.attrs,
        }

    def on(self, values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values, **self._given)


def _filled(
    options: Options, like: _Labels, values: np.ndarray, wanted: np.ndarray, *layers: np.ndarray
) -> Outcome | None:
    if np.isnan(values).all():
        return None
    options = replace(options, mask=wanted, covariates=layers or None)
    return fit_and_fill(
        options.read(like.on(values), options.is_automatic), options, options.is_automatic, None
    )


def _unpacked(outcome: Outcome | None, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    template = np.full((1, 1), None)
    if outcome is None:
        return np.full((LAYERS, *shape), np.nan), template
    template[0, 0] = without_arrays(outcome.predictive.estimate)
    return stacked(outcome.predictive.estimate, outcome.spikes), template


class _Task:
    """Holds the options of one block, which Dask would otherwise take apart as a dataclass."""

    def __init__(self, options: Options, like: _Labels) -> None:
        self.options, self.like = options, like

    def __call__(self, *arrays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _unpacked(_filled(self.options, self.like, *arrays), self.like.shape)


def fill_in_blocks(data: Labelled, axis: int, options: Options, scale: float | None) -> LazyOutcome:
    """Fill each block of the series along this axis. The first that has any data is filled at once."""
    rows, count = data.values.shape[1 - axis], data.values.shape[axis]
    width = max(min(data.values.chunksize[axis], _SERIES[1], _BLOCK_CELLS // rows), _SERIES[0])
    widths = tuple(len(each) for each in np.array_split(range(count), max(round(count / width), 1)))
    pieces = [
        each.rechunk({axis: widths, 1 - axis: -1}).to_delayed().ravel()
        for each in (data.values, data.wanted, *whole_covariates(data))
    ]
    seeds = uniforms(as_generator(options.seed, "cpu")).integers(2**62, size=len(widths))
    shared = replace(
        options, mask=None, covariates=None, missing=None, max_gap=None, bad=None, progress=False
    )
    first, layers, templates, blocks = None, [], [], []
    for k, (width, end) in enumerate(zip(widths, np.cumsum(widths), strict=True)):
        like = _Labels(data.original.isel({data.original.dims[axis]: slice(end - width, end)}))
        own, arrays = replace(shared, seed=int(seeds[k])), [each[k] for each in pieces]
        blocks.append((own, like, arrays))
        found: Any
        if first is None:
            first = _filled(own, like, *dask.compute(*arrays))
            found = [dask.delayed(each, traverse=False) for each in _unpacked(first, like.shape)]
        else:
            found = dask.delayed(_Task(own, like), name=f"fill_block-{uuid4().hex}", nout=2)(*arrays)
        layers.append(da.from_delayed(found[0], (LAYERS, *like.shape), float))
        templates.append(da.from_delayed(found[1], (1, 1), object))
    if first is None:
        raise ValueError("The data has no observed value, so there is nothing to fill from.")
    warnings.warn(
        f"The series are filled in {len(widths)} blocks of about {widths[0]}. That is an approximation: "
        "a series borrows from its own block alone.",
        ApproximationWarning,
        stacklevel=2,
    )
    fitted, stack = replace(first.fitted, scale=scale or 1.0), da.concatenate(layers, axis + 1)

    def refill(numbers: tuple[int, ...]) -> Estimate | None:
        own, like, arrays = blocks[numbers[axis]]
        outcome = _filled(own, like, *dask.compute(*arrays))
        return None if outcome is None else outcome.predictive.estimate

    predictive = Lazy(
        data.values,
        data.wanted,
        stack,
        da.concatenate(templates, axis),
        first.predictive.draws,
        refill,
        fitted.scale,
    )
    name = first.reason.partition(",")[0]
    return LazyOutcome(fitted, first.conditioned, predictive, f"{name}, in {len(widths)} blocks of series")
