"""Data that is filled in pieces: tiles and blocks, on a cluster, and interrupted."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from distributed import LocalCluster

import torch_golf as tg

from .measure import Rows, quiet_fill, timed
from .simulated import scene, sensor_table

# The command, listening for Ctrl-C even if this process is a background job, whose children would ignore it.
INTERRUPTIBLE = (
    "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    "from torch_golf.cli import main; main()"
)
_PIECE = 1024  # the side of each simulated scene in a store


def seams(size: int, tile: int) -> Rows:
    """A tiled fill against the untiled fill by the same model. Differences are in standard deviations."""
    warnings.simplefilter("ignore", tg.ApproximationWarning)
    train, truth = scene((size, size))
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


@contextmanager
def _workers(count: int, limit: float) -> Iterator[LocalCluster]:
    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),  # its history takes 0.3 GB
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            memory_limit=int(limit * 1e9),
        ) as workers,
    ):
        yield workers


def _on_cluster(
    source: Path, output: Path, tile: int, count: int, limit: float, kill_after: float = 0.0
) -> float:
    """The seconds that the fill took. Its worker is killed outright, and comes back empty."""
    with _workers(count, limit) as cluster, warnings.catch_warnings(action="ignore"):
        victim = next(iter(cluster.workers.values())).pid
        killer = threading.Timer(kill_after, os.kill, (victim, signal.SIGKILL))
        if kill_after:
            killer.start()
        seconds = timed(tg.fill_file, source, output, tile=tile, scheduler=cluster.scheduler_address)[1]
        if killer.is_alive():
            killer.cancel()
            raise RuntimeError("The fill ended before its worker was killed.")
    return seconds


def _compared(source: Path, tile: int, limit: float) -> Rows:
    """One worker; then two, of which one is killed a fifth of that time into the fill."""
    outputs, seconds = [source.with_name(f"{count}.zarr") for count in (1, 2)], 0.0
    for count, output in enumerate(outputs, 1):
        seconds = _on_cluster(source, output, tile, count, limit, seconds / 5)
        given, first, found = (
            xr.open_zarr(each, consolidated=False) for each in (source, outputs[0], output)
        )
        yield {
            "workers": ("one", "two, one killed")[count - 1],
            "input GB": given.nbytes / 1e9,
            "output GB": found.nbytes / 1e9,
            "GB for each worker": limit,
            "seconds": seconds,
            "gaps left": int(found.v.isnull().sum()),
            "largest difference": max(float(abs(found[name] - first[name]).max()) for name in ("v", "v_std")),
        }


def _piece(seed: int) -> np.ndarray:
    return scene((_PIECE, _PIECE), seed)[0].values


def cluster(pieces: int, tile: int, worker_limit: float) -> Rows:
    """Worker processes on loopback fill a Zarr store of so many scenes by so many, all under 30% cloud."""
    parts = [da.from_delayed(dask.delayed(_piece)(2 * k), (_PIECE, _PIECE), float) for k in range(pieces**2)]
    whole = da.block([parts[k : k + pieces] for k in range(0, len(parts), pieces)]).rechunk(tile)
    with tempfile.TemporaryDirectory() as folder:
        xr.Dataset({"v": (("y", "x"), whole)}).to_zarr(Path(folder, "in.zarr"), consolidated=False)
        yield from _compared(Path(folder, "in.zarr"), tile, worker_limit)


def wide_table(steps: int, series: int, tile: int, worker_limit: float) -> Rows:
    """The same for a table in blocks of series, beside its fill in one piece."""
    train, truth = (
        each.rename_axis("time").rename(columns="s{}".format) for each in sensor_table(steps, series)
    )
    train, truth = (
        xr.DataArray(each / truth.std(), dims=("time", "series"), name="v") for each in (train, truth)
    )

    def scores(filled: Any, std: Any) -> dict[str, float]:
        return {name: tg.scores(truth, filled, std)[name] for name in ("rmse", "coverage")}

    with tempfile.TemporaryDirectory() as folder:
        train.to_zarr(Path(folder, "in.zarr"), consolidated=False)
        for count, row in enumerate(_compared(Path(folder, "in.zarr"), tile, worker_limit), 1):
            found = xr.open_zarr(Path(folder, f"{count}.zarr"), consolidated=False).compute()
            yield row | scores(found.v, found.v_std)
    result, seconds = timed(quiet_fill, train)
    yield {"workers": "none: in one piece", "seconds": seconds} | scores(result.filled, result.std)


def _interrupted(folder: Path, flags: list[str], after: float) -> dict[str, Any]:
    command = [sys.executable, "-c", INTERRUPTIBLE, "fill", "in.nc", "-o", "out.zarr"]
    process = subprocess.Popen(
        [*command, *flags], cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    time.sleep(after)
    process.send_signal(signal.SIGINT)
    status, seconds = timed(process.wait)
    time.sleep(5)  # for a worker's last task
    return {"seconds to end": seconds, "exit status": status, "files left": len(list(folder.iterdir())) - 1}


def interrupts(side: int, times: list[float]) -> Rows:
    """Ctrl-C at several times into a fill of a scene; the worst of each column."""
    with tempfile.TemporaryDirectory() as folder, _workers(2, 4.0) as workers:
        scene((side, side))[0].to_netcdf(Path(folder, "in.nc"))
        tiles = ["--tile", "256"]
        kinds = {
            "in one piece": [],
            "in tiles": tiles,
            "on a cluster": [*tiles, "--scheduler", workers.scheduler_address],
        }
        for name, flags in kinds.items():
            found = [_interrupted(Path(folder), flags, after) for after in times]
            worst = {key: max((each[key] for each in found), key=abs) for key in found[0]}
            yield (
                {"fill": name}
                | worst
                | {"exit status": ", ".join({str(each["exit status"]) for each in found})}
            )
