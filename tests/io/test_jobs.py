"""Whole jobs: folders of files, dry runs, and saved models."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import torch_golf as tg
from tests.io.test_datasets import FIELD, HOLE
from tests.io.test_files import run
from tests.io.test_layouts import QUICK
from tests.io.test_rasters import created
from tests.io.test_typed_tables import TABLE

pytestmark = pytest.mark.filterwarnings(
    "error::torch_golf.DataWarning", "ignore::torch_golf.ConvergenceWarning"
)
DAYS = pd.to_datetime(["2023-12-30", "2023-12-31", "2024-01-02"])
CUBE = np.stack([np.where(np.roll(HOLE, 3 * k, 1) & (k < 2), np.nan, FIELD + k) for k in range(3)])


def expected_cube():
    return tg.fill(xr.DataArray(CUBE, {"time": DAYS}, ("time", "y", "x")), **QUICK)


@pytest.mark.parametrize(
    "given", [["daily"], ["daily/*.nc"], [f"daily/sst_2023060{k}.nc" for k in (3, 1, 2)]]
)
def test_daily_files_are_filled_together_and_written_one_for_one(given, sample):
    paths = sorted(sample("daily").iterdir())
    done = run("fill", *given, "-o", "filled", "--no-check", "--option", "max_steps=1")
    assert done.exit_code == 0, done.output
    before, after = (
        xr.concat([xr.load_dataset(Path(folder, each.name)) for each in paths], "time")
        for folder in ("daily", "filled")
    )
    xr.testing.assert_allclose(after.sst, tg.fill(before.sst, **QUICK).filled)
    assert len(list(Path("filled").iterdir())) == 3


@pytest.mark.parametrize("where", ["scalar", "attribute", "name", "zarr"])
def test_a_scene_may_say_its_time_in_several_ways(where):
    Path("in").mkdir()
    for k, (day, values) in enumerate(zip(DAYS, CUBE, strict=True)):
        scene = xr.Dataset({"v": (("y", "x"), values), "complete": (("y", "x"), FIELD)})
        scene = scene.assign_coords(time=day) if where in ("scalar", "zarr") else scene
        scene = (
            scene.assign_attrs(time_coverage_start=f"{day:%Y%m%dT%H%M%SZ}") if where == "attribute" else scene
        )
        name = f"A{day:%Y%j}.L3" if where == "name" else "abc"[k]
        scene.to_zarr(f"in/{name}.zarr", consolidated=False) if where == "zarr" else scene.to_netcdf(
            f"in/{name}.nc"
        )
    tg.fill_file("in", "out", **QUICK)
    found = [
        xr.load_dataset(path, **({"consolidated": False} if where == "zarr" else {})).v
        for path in sorted(Path("out").iterdir())
    ]
    np.testing.assert_allclose(found, expected_cube().filled)


def test_geotiffs_take_their_dates_from_their_names():
    for day, values in zip(DAYS, CUBE, strict=True):
        created(f"ndvi_{day:%Y-%m-%d}.tif", values[None], nodata=np.nan).close()
    tg.fill_file("ndvi_*.tif", "out", **QUICK)
    for day, expected in zip(DAYS, expected_cube().std, strict=True):
        with rasterio.open(f"out/ndvi_{day:%Y-%m-%d}_std.tif") as file:
            np.testing.assert_allclose(file.read(1), expected, atol=1e-6)
    created("ndvi_2024-01-03.tif", FIELD[None], crs="EPSG:32632").close()
    with pytest.raises(ValueError, match="2024-01-03.tif is not on the grid"):
        tg.fill_file("ndvi_*.tif", "other", **QUICK)
    assert not Path("other").exists()


def test_files_without_dates_go_by_their_numbers_and_say_so():
    for name, values in zip(("frame9", "frame10", "frame11"), CUBE, strict=True):
        np.save(f"{name}.npy", values)
    with pytest.warns(tg.DataWarning, match="order of their names"):
        result = tg.fill_file("frame*.npy", "out", **QUICK)
    np.testing.assert_array_equal(result.was_filled, np.isnan(CUBE))
    np.testing.assert_array_equal(np.load("out/frame9.npy"), result.filled[0])


@pytest.mark.parametrize("form", ["%Y-%m-%d %H:%M", "%H:%M"])
def test_daily_tables(form):
    Path("in").mkdir()
    for day, rows in TABLE.groupby(TABLE.index.date):
        rows.to_csv(f"in/log_{day:%Y%m%d}.csv", date_format=form)
    tg.fill_file("in", "out", **QUICK)
    found = pd.concat(
        [pd.read_csv(Path("out", path.name), index_col=0) for path in sorted(Path("in").iterdir())]
    )
    np.testing.assert_allclose(found, tg.fill(TABLE, **QUICK).filled, rtol=1e-8)


@pytest.mark.parametrize(
    ("output", "message"), [("daily", "overwrite the input"), ("one.nc", "must name a folder")]
)
def test_a_folder_is_never_written_over_or_into_one_file(output, message, sample):
    with pytest.raises(ValueError, match=message):
        tg.fill_file(sample("daily"), output)
    assert [path.name for path in Path().iterdir()] == ["daily"]


def test_a_dry_run_says_how_each_format_is_read_and_imports_no_torch(sample):
    names = [
        str(sample(name))
        for name in ("logger.dat", "encoding.nc", "alpha.tif", "fill_value_v3.zarr", "daily")
    ]
    TABLE.to_excel("in.xlsx"), TABLE.to_parquet("in.parquet"), np.save("in.npy", CUBE)
    code = """
import sys
from torch_golf.cli import main
for name in sys.argv[1:]:
    main(["fill", name, "-o", "out", "--dry-run", "--load-model", "absent"], standalone_mode=False)
    print(file=sys.stderr)
assert "torch" not in sys.modules
"""
    before = set(Path().iterdir())
    done = subprocess.run(
        [sys.executable, "-c", code, *names, "in.xlsx", "in.parquet", "in.npy"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    reports = done.stderr.strip().split("\n\n")
    assert len(reports) == 8 and all(
        len(each.splitlines()) in (2, 3) and "Gaps: " in each for each in reports
    )
    assert reports[0].splitlines() == [
        "Campbell TOA5: 96 rows, from line 5 to 100, placed by 'TIMESTAMP'. Time runs from 2023-12-30 to "
        "2024-01-02 23:00.",
        "2 series: BattV_Min, AirTC_Avg. Copied as they are: 'RECORD'.",
        "Gaps: 9 of 192 cells, marked by 'NAN'.",
    ]
    assert set(Path().iterdir()) == before


@pytest.mark.parametrize("umask", [0o022, 0o007])
def test_a_saved_model_follows_the_umask(umask, sample):
    previous = os.umask(umask)
    try:
        tg.fill_file(sample("scene.nc"), "out.nc", save_model="model", **QUICK)
    finally:
        os.umask(previous)
    assert {Path(name).stat().st_mode & 0o777 for name in ("out.nc", "model")} == {0o666 & ~umask}


def test_any_changed_bit_of_a_model_is_refused_by_name():
    tg.GPPCA(factors=1, max_steps=1).fit(CUBE[0]).save("model")
    content, stream = Path("model").read_bytes(), np.random.default_rng(0)
    for place in stream.choice(len(content), 300, replace=False):
        changed = bytearray(content)
        changed[place] ^= 1 << stream.integers(8)
        Path("damaged.st").write_bytes(changed)
        with pytest.raises(ValueError, match=r"damaged\.st"):
            tg.load("damaged.st")


def test_a_damaged_model_of_format_1_is_named(sample):
    done = run(
        "fill", str(sample("scene.nc")), "-o", "out.nc", "--load-model", str(sample("model_key.safetensors"))
    )
    assert done.exit_code == 1 and "model_key.safetensors is damaged" in done.stderr
