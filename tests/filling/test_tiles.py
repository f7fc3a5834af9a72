import os
import signal
import subprocess
import sys
import threading
import time

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from click.testing import CliRunner
from distributed import Client, LocalCluster, get_worker

import torch_golf as tg
from experiments.large import INTERRUPTIBLE
from tests.filling.test_fill import scene
from torch_golf.cli import main
from torch_golf.files import atomic
from torch_golf.io.grids.draft_store import DraftStore
from torch_golf.io.grids.zarr import staged, write_groups

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch_golf.ConvergenceWarning", "default::torch_golf.ApproximationWarning"
)


def test_tiles_are_lazy_announced_and_close_to_the_untiled_fill():
    _, gappy = scene((70, 90))
    with dask.config.set(scheduler="synchronous"):
        with pytest.warns(tg.ApproximationWarning, match="tiles"):
            tiled = tg.fill(gappy.chunk(32), max_steps=4)
        assert tiled.filled.chunks is not None
        whole, filled = tg.fill(gappy, tiled.model), tiled.filled.compute()
    xr.testing.assert_identical(filled.where(gappy.notnull()), gappy)
    assert np.sqrt((((filled - whole.filled) / whole.std) ** 2).mean()) < 0.15


@pytest.mark.parametrize(("model", "lazy"), [("auto", True), ("golf", False)])
def test_tiles_take_covariates(model, lazy):
    truth, gappy = scene((48, 64))
    height = truth.copy(data=np.random.default_rng(0).normal(size=truth.shape))
    layer = (height.chunk(20) if lazy else height).T
    with dask.config.set(scheduler="synchronous"):
        result = tg.fill((gappy + 3 * height).chunk(32), model, covariates=layer, max_steps=2, check=False)
        assert (result.filled - truth - 3 * height).where(gappy.isnull()).std() < 0.5


def test_blocks_of_series_take_covariates():
    stream = np.random.default_rng(0)
    driver = xr.DataArray(stream.normal(size=(60, 64)), dims=("time", "station"))
    gappy = (3 * driver + 0.1 * stream.normal(size=driver.shape)).where(stream.random(driver.shape) > 0.1)
    with dask.config.set(scheduler="synchronous"):
        result = tg.fill(gappy.chunk(station=32), "gppca", covariates=driver, max_steps=1)
        assert abs(result.filled - 3 * driver).max() < 0.6


@pytest.mark.slow
def test_a_cluster_fills_a_file_and_survives_a_killed_worker(tmp_path):
    _, gappy = scene((96, 128))
    gappy.to_netcdf(tmp_path / "in.nc")
    options = [
        "fill",
        str(tmp_path / "in.nc"),
        "--tile",
        "32",
        "--option",
        "max_steps=2",
        "--option",
        "route=pcg",
        "--no-check",
        "-o",
    ]
    assert CliRunner().invoke(main, [*options, str(tmp_path / "alone.zarr")]).exit_code == 0
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        killed = []

        def kill_one_that_holds_a_tile():
            for _ in range(3000):
                busy = [
                    worker
                    for worker, keys in client.processing().items()
                    if any("fill_tile" in str(key) for key in keys)
                ]
                if busy:
                    pid = next(
                        nanny.pid for nanny in cluster.workers.values() if nanny.worker_address == busy[0]
                    )
                    os.kill(pid, signal.SIGKILL)
                    return killed.append(pid)
                time.sleep(0.03)

        killer = threading.Thread(target=kill_one_that_holds_a_tile)
        killer.start()
        done = CliRunner().invoke(
            main, [*options, str(tmp_path / "out.nc"), "--scheduler", cluster.scheduler_address]
        )
        killer.join()
    assert done.exit_code == 0, done.output
    assert killed
    found, expected = (
        xr.load_dataset(tmp_path / "out.nc"),
        xr.open_zarr(tmp_path / "alone.zarr", consolidated=False).compute(),
    )
    assert found.t.notnull().all()
    xr.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("converted", [False, True])
def test_a_worker_forgets_the_chunks_that_it_has_written(tmp_path, converted):
    counts = da.zeros(200, chunks=1).map_blocks(
        lambda zero: zero + len(get_worker().state.tasks), meta=np.empty(0)
    )
    with Client(n_workers=1, threads_per_worker=1, processes=False, dashboard_address=None):
        if converted:
            write_groups({"/": xr.Dataset({"0": ("x", counts)})}, tmp_path / "out.zarr")
        else:
            staged([counts], tmp_path / "out.zarr")
    known = zarr.open_group(tmp_path / "out.zarr", mode="r")["0"][:]
    assert known.min() > 0 and known.max() < 100


def test_tiles_take_every_kind_of_variable_from_netcdf_to_zarr(tmp_path):
    given = scene((40, 50))[1].to_dataset()
    given["name"] = ("site", ["Oslo", "Zürich"])
    given["code"] = ("site", np.array([b"ab", b"c"]))
    given["seen"] = ("site", pd.to_datetime(["2020-01-01", "2021-06-01"]))
    given["open"], given["count"], given["crs"] = ("site", [True, False]), ("site", [0, 2**60 + 1]), 4326
    given["depth"] = xr.Variable(
        "site", [1.5, np.nan], {"units": "m"}, {"dtype": "i2", "scale_factor": 0.5, "_FillValue": -1}
    )
    given.to_netcdf(tmp_path / "in.nc")
    with pytest.warns(tg.ApproximationWarning, match="tiles"):
        tg.fill_file(tmp_path / "in.nc", tmp_path / "out.zarr", var="t", tile=20, check=False, max_steps=1)
    found = xr.open_zarr(tmp_path / "out.zarr", consolidated=False).compute()
    assert found.t.notnull().all()
    for name in set(given) - {"t"}:
        xr.testing.assert_identical(found[name], given[name])


def test_other_models_are_refused_with_advice():
    with pytest.raises(ValueError, match="compute"):
        tg.fill(xr.DataArray(da.ones((40, 40), chunks=20)), "lmc")


def test_tiles_keep_the_cycle_the_scale_and_the_bound():
    stream, months = np.random.default_rng(0), np.arange(36)[:, None, None]
    truth = np.exp(1.5 * np.sin(np.pi * months / 6) + 0.2 * stream.normal(size=(36, 8, 16)))
    cube = xr.DataArray(truth, {"time": pd.date_range("2000", periods=36, freq="MS")}, ("time", "y", "x"))
    cube = cube.where((months != 15) & (stream.random(truth.shape) > 0.02))
    with dask.config.set(scheduler="synchronous"), pytest.warns(tg.ApproximationWarning, match="tiles"):
        result = tg.fill(cube.chunk(x=8), max_steps=2, check=False, draws=8)
    assert result.cycles == pytest.approx([365.2425])
    assert result.interval(0.999)[0].min() >= 0
    assert float(result.filled[15].mean()) == pytest.approx(truth[15].mean(), rel=0.1)


@pytest.mark.parametrize("dims", [("time", "station"), ("station", "time")])
def test_a_wide_table_is_filled_in_blocks_that_each_have_their_own_model(dims):
    stream, hours = np.random.default_rng(0), pd.date_range("2024", periods=120, freq="h")
    truth = (
        stream.normal(size=(120, 2)).cumsum(0) @ stream.normal(size=(2, 96))
        + stream.normal(size=(120, 96)) / 5
    )
    truth[:, 64:] = np.exp(truth[:, 64:] / 6)
    coordinates = {"time": hours, "station": [f"s{k}" for k in range(96)]}
    gappy = xr.DataArray(np.where(stream.random(truth.shape) < 0.2, np.nan, truth), coordinates)
    gappy[:, :32] = np.nan
    gappy, options = gappy.transpose(*dims), {"max_steps": 2, "check": False, "route": "direct", "mask": True}
    with pytest.warns(tg.ApproximationWarning, match="3 blocks"):
        result = tg.fill(gappy.chunk(time=50, station=32), **options)
    assert result.filled.chunks is not None and "3 blocks" in repr(result)
    found = {
        "filled": result.filled,
        "std": result.std,
        "low": result.interval()[0],
        "smooth": result.smoothed,
    }
    found = xr.Dataset(found).compute(scheduler="synchronous")
    assert found.filled.isel(station=slice(32)).isnull().all()
    for span in (slice(32, 64), slice(64, 96)):
        alone, part = tg.fill(gappy.isel(station=span), **options), found.isel(station=span)
        for name, expected in zip(
            found, (alone.filled, alone.std, alone.interval()[0], alone.smoothed), strict=True
        ):
            # Their seeds differ.
            assert abs(part[name] - expected).mean() < 0.1 * alone.std.where(alone.was_filled).mean()


def test_a_late_write_does_not_bring_back_an_abandoned_draft(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic(tmp_path / "out.zarr") as draft:
        (array,) = staged([da.ones((4, 4), chunks=2)], draft)
        late = zarr.open_group(DraftStore(draft), mode="r+")["0"]
        assert array.sum().compute() == 16
        raise KeyboardInterrupt
    with pytest.raises(FileNotFoundError):
        late[:2, :2] = 3.0
    assert not list(tmp_path.iterdir())


def test_ctrl_c_leaves_nothing_behind(tmp_path):
    scene((400, 400))[1].to_netcdf(tmp_path / "in.nc")
    command = [sys.executable, "-c", INTERRUPTIBLE, "fill", "in.nc", "-o", "out.zarr"]
    options = ["--tile", "32", "--no-check", "--option", "max_steps=1", "--option", "max_fit_cells=2000"]
    with subprocess.Popen(command + options, cwd=tmp_path) as process:
        while process.poll() is None and not list(tmp_path.glob(".out.zarr*/out.zarr/t_std")):
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
    assert process.returncode == 130
    assert [path.name for path in tmp_path.iterdir()] == ["in.nc"]
