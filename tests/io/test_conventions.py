"""What the CF conventions and the formats' own specifications ask for."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
import zarr

import torch_golf as tg
from tests.io.test_datasets import FIELD, HOLE, read, stored
from tests.io.test_layouts import QUICK
from tests.io.test_rasters import created
from torch_golf.data.axes import describe_axis

pytestmark = pytest.mark.filterwarnings(
    "error::torch_golf.DataWarning", "ignore::torch_golf.ConvergenceWarning"
)
DAYS = {"units": "days since 2020-01-01"}
TIMES = [np.cumsum(np.random.default_rng(k).uniform(0.5, 1.5, n)) for k, n in enumerate([30, 24, 27])]
RECORDS = [level + np.sin(times / 4) for level, times in zip([0, 30, 10], TIMES, strict=True)]


def collection(layout, records):
    """The stations in one of CF's layouts, with room to spare."""
    if layout == "incomplete":
        values, times = (pd.DataFrame(map(pd.Series, each)).to_numpy(float) for each in (records, TIMES))
        dims = ("station", "obs")
        return xr.Dataset({"v": (dims, values)}, {"time": (dims, times, DAYS)}, {"featureType": "timeSeries"})
    values, times = (np.r_[*each, np.nan, np.nan] for each in (records, TIMES))
    counts = list(map(len, TIMES))
    if layout == "contiguous":
        order, extra = slice(None), ("station", counts, {"sample_dimension": "obs"})
    else:
        order, owners = times.argsort(), np.r_[np.repeat(range(3), counts), -1, -1]
        extra = ("obs", owners[order], {"instance_dimension": "station", "_FillValue": -1})
    return xr.Dataset({"v": ("obs", values[order]), "layout": extra}, {"time": ("obs", times[order], DAYS)})


@pytest.mark.parametrize("layout", ["contiguous", "indexed", "incomplete"])
def test_ragged_arrays_are_filled_station_by_station(layout):
    gappy = [each.copy() for each in RECORDS]
    gappy[0][-2:] = gappy[1][:2] = np.nan
    collection(layout, gappy).to_netcdf("in.nc")
    results = tg.fill_file("in.nc", "out.nc", var="v", **QUICK)
    alone = [tg.fill(xr.DataArray(gappy[k], {"obs": ("obs", TIMES[k], DAYS)}), **QUICK) for k in (0, 1)]
    found = xr.load_dataset("out.nc", decode_times=False)
    assert list(results) == ["v[0]", "v[1]"] and found.v_filled.sum() == 4
    np.testing.assert_allclose(found.v, collection(layout, [*(each.filled for each in alone), RECORDS[2]]).v)
    np.testing.assert_allclose(
        found.v_std, collection(layout, [*(each.std for each in alone), 0 * TIMES[2]]).v
    )
    np.testing.assert_allclose(found.v, collection(layout, RECORDS).v, atol=0.5)


def test_a_station_with_next_to_no_values_borrows_none():
    gappy = [RECORDS[0], np.where(np.arange(24) < 2, RECORDS[1], np.nan), RECORDS[2]]
    collection("contiguous", gappy).to_netcdf("in.nc")
    with pytest.warns(tg.DataWarning, match="numbered 1 have fewer than 3"):
        tg.fill_file("in.nc", "out.nc", var="v", **QUICK)
    np.testing.assert_array_equal(xr.load_dataset("out.nc").v, collection("contiguous", gappy).v)


@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
@pytest.mark.parametrize(("dtype", "keep_type"), [("f4", False), ("i2", False), ("i2", True)])
def test_a_least_significant_digit_rounds_nothing(dtype, keep_type, output):
    packing = {"scale_factor": 0.01} if dtype == "i2" else {}
    values = np.where(HOLE, -999, FIELD * (100 if packing else 1))
    stored(values, dtype, _FillValue=-999, least_significant_digit=0, **packing)
    tg.fill_file("in.nc", output, keep_type=keep_type, **QUICK)
    found = xr.load_dataset(output, **({"consolidated": False} if "zarr" in output else {})).v
    np.testing.assert_array_equal(found.values[~HOLE], read("in.nc").values[~HOLE])
    assert abs(found - FIELD).max() < 0.1 and (found.attrs | found.encoding)["least_significant_digit"] == 0


@pytest.mark.parametrize("mode", ["BitGroom", "GranularBitRound", "BitRound"])
def test_a_quantized_variable_keeps_its_observed_values(mode):
    with netCDF4.Dataset("in.nc", "w") as root:
        root.createDimension("y", 10), root.createDimension("x", 12)
        variable = root.createVariable("v", "f4", ("y", "x"), significant_digits=6, quantize_mode=mode)
        variable[:] = np.ma.masked_where(HOLE, FIELD)
    tg.fill_file("in.nc", "out.nc", **QUICK)
    np.testing.assert_array_equal(xr.load_dataset("out.nc").v.values[~HOLE], read("in.nc").values[~HOLE])


@pytest.mark.parametrize(("dtype", "default"), [("u2", 65535), ("i2", -32767)])
def test_the_default_fill_values_are_netcdfs_alone(dtype, default):
    values = np.where(HOLE, default, 1000 * FIELD).astype(dtype)
    zarr.open_group("in.zarr", mode="w").create_array("v", data=values, dimension_names=["y", "x"])
    assert read(stored(values, dtype)).isnull().sum() == HOLE.sum() and read("in.zarr").notnull().all()


@pytest.mark.parametrize("attrs", [{"_FillValue": 0}, {"missing_value": [0, 1]}, {"nodatavals": (0.0,)}])
def test_an_undecoded_array_names_its_gaps_in_its_attributes(attrs):
    values = np.where(HOLE, 0, 100 * FIELD).astype("u2")
    result = tg.fill(xr.DataArray(values, dims=("y", "x"), attrs=attrs | {"units": "K"}), **QUICK)
    np.testing.assert_array_equal(result.was_filled, HOLE)
    assert abs(result.filled - 100 * FIELD).max() < 10 and result.std.attrs == {"units": "K"}


@pytest.mark.parametrize("kind", ["nc", "npy", "tif", "array", "series"])
def test_integers_that_floats_would_round_come_back_bit_for_bit(kind):
    values, options = np.where(HOLE, -1, 2**60 + (1e12 * FIELD).astype(int) + 1), {"missing": -1} | QUICK
    if kind == "array":
        found = tg.fill(values, **options).filled
    elif kind == "series":
        found = tg.fill(pd.DataFrame(values, dtype="Int64"), **options).filled.to_numpy(int)
    else:
        stored(values, "i8"), np.save("in.npy", values), created("in.tif", values[None]).close()
        tg.fill_file(f"in.{kind}", f"out.{kind}", **options)
        readers = {"nc": lambda: xr.load_dataset("out.nc").v.values, "npy": lambda: np.load("out.npy")}
        found = readers.get(kind, lambda: rasterio.open("out.tif").read(1))()
    np.testing.assert_array_equal(found[~HOLE], values[~HOLE])
    np.testing.assert_allclose((found - 2**60) / 1e12, FIELD, atol=0.5)


@pytest.mark.parametrize(
    ("unit", "seconds"),
    [("s", 1), ("secs", 1), ("ms", 1e-3), ("usec", 1e-6), ("Minutes", 60), ("hrs", 3600), ("d", 86400)],
)
def test_units_of_time(unit, seconds):
    axis = describe_axis("t", pd.Index([0, 86400 / seconds]), {"units": f"{unit} since 1970-01-03"})
    assert axis.in_days and axis.points.tolist() == pytest.approx([0, 1]) and axis.origin == 2


def test_calendars_early_references_and_unknown_units():
    ncep = describe_axis("t", pd.Index([17067072.0, 17067078.0]), {"units": "hours since 1-1-1 00:00:0.0"})
    assert ncep.origin == (pd.Timestamp("1948") - pd.Timestamp("1970")).days
    months = describe_axis("t", pd.Index([0, 12]), {"units": "months since 2000-01", "calendar": "360_day"})
    assert months.year == months.points[1] == 360
    assert not describe_axis("t", pd.Index([0, 1]), {"units": "steps since 2000-01-01"}).in_days


@pytest.mark.parametrize(("start", "step"), [(5e5, 30), (0, 20)])
@pytest.mark.parametrize("model", ["auto", "kriging"])
def test_a_grid_whose_lat_and_lon_are_not_degrees_is_filled_on_a_plane(start, step, model):
    places = {"lat": 16 * start + step * np.arange(10), "lon": start + step * np.arange(12)}
    scene = xr.DataArray(np.where(HOLE, np.nan, FIELD), places)
    with pytest.warns(tg.DataWarning, match="on a plane"):
        found = tg.fill(scene, model, **QUICK).filled
    expected = tg.fill(scene.rename(lat="northing", lon="easting"), model, **QUICK).filled
    np.testing.assert_allclose(found, expected)


def test_sites_whose_lat_and_lon_hold_metres_are_filled_on_a_plane():
    y, x = 30 * np.indices(FIELD.shape).reshape(2, -1)
    table = pd.DataFrame({"lon": 5e5 + x, "lat": 8e6 + y, "v": np.where(HOLE, np.nan, FIELD).ravel()})
    with pytest.warns(tg.DataWarning, match="on a plane"):
        found = tg.fill(table.sample(frac=1, random_state=0), **QUICK).filled.v.sort_index()
    np.testing.assert_allclose(found, FIELD.ravel(), atol=0.1)


@pytest.mark.parametrize("gap", [pd.NA, None])
@pytest.mark.parametrize("kind", [int, float])
def test_numbers_among_objects_are_filled(gap, kind):
    truth = 100 * FIELD[4]
    series = pd.Series([gap if k == 5 else kind(each) for k, each in enumerate(truth)], dtype=object)
    np.testing.assert_allclose(tg.fill(series, **QUICK).filled, truth, atol=10)
