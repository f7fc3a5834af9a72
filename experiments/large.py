"""Large scenes: whole, at ten times the length, and in tiles on a cluster."""

from __future__ import annotations

import tempfile
import warnings
from pathlib import Path

import numpy as np
import scipy.fft
import xarray as xr

import torch_golf as tg

from .measure import Rows, clouds, isolated, timed, warm_up


def _scene(shape: tuple[int, ...], seed: int = 0) -> tuple[xr.DataArray, xr.DataArray]:
    """An isotropic Matérn field with a range of 50 cells, plus noise, under 30% cloud."""
    stream = np.random.default_rng(seed)
    waves = sum(np.ix_(*((np.pi * np.arange(size) / size) ** 2 for size in shape)))
    field = scipy.fft.idctn(
        stream.normal(size=shape) * (waves + 50.0**-2) ** -(0.35 + len(shape) / 4), norm="ortho"
    )
    truth = xr.DataArray(
        field / field.std() + 0.05 * stream.normal(size=shape),
        dims=("time", "y", "x")[-len(shape) :],
        name="v",
    )
    return truth.where(~clouds(shape, 0.3, min(12, shape[-1] / 10), seed + 1)), truth


def _fill(shape: tuple[int, ...]) -> dict[str, float]:
    train, truth = _scene(shape)
    warm_up(train[:60, :60], route="pcg")
    result, seconds = timed(tg.fill, train)
    found = tg.scores(truth, result.filled, result.std)
    return {"seconds": seconds, "rmse": found["rmse"], "coverage": found["coverage"]}


def whole(shapes: list[list[int]]) -> Rows:
    """Default `fill` on simulated data under 30% cloud, conditioned on whole."""
    for shape in shapes:
        found, peak = isolated(_fill, tuple(shape))
        yield {"shape": " x ".join(map(str, shape)), **found, "peak GB": peak}


def seams(size: int, tile: int) -> Rows:
    """A tiled fill against the untiled fill by the same model. Differences are in standard deviations."""
    warnings.simplefilter("ignore", tg.ApproximationWarning)
    train, truth = _scene((size, size))
    tiled = tg.fill(train.chunk(tile))
    found = xr.Dataset({"filled": tiled.filled, "std": tiled.std}).compute(scheduler="synchronous")
    untiled, edge = tg.fill(train, tiled.model), np.isin(np.arange(size) % tile, (0, 1, tile - 2, tile - 1))
    difference = abs((found.filled - untiled.filled) / untiled.std).values
    row = {
        "rms difference": np.sqrt(np.nanmean(difference**2)),
        "at the seams": np.sqrt(np.nanmean(difference[edge | edge[:, None]] ** 2)),
        "largest": np.nanmax(difference),
    }
    yield row | {
        "rmse, tiled": tg.scores(truth, found.filled, found["std"])["rmse"],
        "rmse, untiled": tg.scores(truth, untiled.filled, untiled.std)["rmse"],
    }


def cluster(copies: int, side: int, tile: int, worker_limit: float) -> Rows:
    """Two worker processes on loopback fill a Zarr store that is larger than a worker's memory limit."""
    import dask.array as da
    from distributed import LocalCluster

    warnings.simplefilter("ignore", tg.ApproximationWarning)
    train = _scene((side, side))[0].values
    # Mostly empty, like an ocean product over a continent: empty tiles stream through without a solve.
    blank = da.full((side, side * (copies - 1)), np.nan, chunks=tile)
    source = xr.Dataset({"v": (("y", "x"), da.concatenate([da.from_array(train, tile), blank], 1))})
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "memory_limit": int(worker_limit * 1e9),
    }
    with tempfile.TemporaryDirectory() as folder, LocalCluster(**options) as workers:
        source.to_zarr(Path(folder, "in.zarr"), consolidated=False)
        seconds = timed(
            tg.fill_file,
            Path(folder, "in.zarr"),
            Path(folder, "out.zarr"),
            tile=tile,
            scheduler=workers.scheduler_address,
            draws=4,
            max_steps=3,
        )[1]
        output = xr.open_zarr(Path(folder, "out.zarr"), consolidated=False)
        yield {
            "input GB": source.nbytes / 1e9,
            "output GB": output.nbytes / 1e9,
            "worker limit GB": worker_limit,
            "gaps left": int(output.v.isnull().sum()),
            "seconds": seconds,
        }
