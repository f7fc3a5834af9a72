"""NetCDF and Zarr: what is missing, what must not be invented, and what comes through unchanged."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import torch_golf as tg
from tests.io.test_layouts import QUICK
from torch_golf.io.grids import datasets
from torch_golf.io.options import ReadOptions

pytestmark = pytest.mark.filterwarnings(
    "error::torch_golf.DataWarning", "ignore::torch_golf.ConvergenceWarning"
)
FIELD = 15 + np.sin(np.arange(10)[:, None] / 3) + np.cos(np.arange(12) / 4)
HOLE = np.pad(np.ones((3, 3), bool), ((3, 4), (4, 5)))


def read(path, **options):
    source = datasets.read(Path(path), ReadOptions(**options))
    source.close()
    return source.data


def stored(values, dtype, name="in.nc", **attrs):
    with netCDF4.Dataset(name, "w") as root:
        dims = [root.createDimension(dim, size) for dim, size in zip("yx", values.shape, strict=True)]
        variable = root.createVariable("v", dtype, dims, fill_value=attrs.pop("_FillValue", None))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = values.astype(dtype)
    return name


@pytest.mark.parametrize(
    ("name", "gaps"),
    [
        ("fill_value_v3.zarr", 16),
        ("valid_range_float_bounds.nc", 18),
        ("valid_range_physical.nc", 16),
        ("valid_range_text.nc", 16),
        ("group_only.nc", 16),
    ],
)
def test_the_samples_have_their_gaps(name, gaps, sample):
    assert read(sample(name)).isnull().sum() == gaps


PACKED = np.rint((FIELD - 10) * 100)
SCALED = {"scale_factor": 0.01, "add_offset": 10.0}


@pytest.mark.parametrize(
    ("values", "code", "dtype", "attrs"),
    [
        (FIELD, -999.9, "f4", {"missing_value": -999.9}),
        (FIELD, -8, "f8", {"missing_value": [-9.0, -8.0]}),
        (FIELD, -99, "f4", {"missing_value": "-99"}),
        (FIELD, -99, "f4", {"FillValue": -99}),
        (FIELD, 99, "f4", {"valid_min": "0", "valid_max": "40.5"}),
        (FIELD, -1, "f4", {"valid_range": "0-40"}),
        (PACKED, -5, "i2", SCALED | {"valid_min": np.int16(0)}),
        (PACKED, 9000, "i2", SCALED | {"valid_range": [0.0, 40.0]}),
        (PACKED, 9000, "i2", SCALED | {"valid_range": [0, 40]}),
        (PACKED, 9000, "i2", SCALED | {"valid_range": [0.0, 8000.0]}),
        (-PACKED, 5, "i2", SCALED | {"scale_factor": -0.01, "valid_max": np.int16(0)}),
        (PACKED, -1999, "i2", SCALED | {"missing_value": -9.99}),
        (
            PACKED + 40000,
            65535,
            "i2",
            {"scale_factor": 0.01, "add_offset": -390.0, "_Unsigned": "true", "_FillValue": -1},
        ),
    ],
)
@pytest.mark.parametrize("keep_type", [False, True])
def test_gaps_as_they_are_declared_and_a_fill_that_other_readers_see(values, code, dtype, attrs, keep_type):
    stored(np.where(HOLE, code, values).astype(int if dtype == "i2" else float), dtype, **attrs)
    np.testing.assert_allclose(read("in.nc"), np.where(HOLE, np.nan, FIELD), atol=0.006)
    tg.fill_file("in.nc", "out.nc", "gppca", keep_type=keep_type, max_steps=1)
    xr.load_dataset("out.nc", decode_cf=False)[["v"]].to_netcdf("alone.nc")
    np.testing.assert_allclose(read("alone.nc"), FIELD, atol=0.3)
    with netCDF4.Dataset("out.nc") as root:
        assert root["v"].dtype.kind == (dtype[0] if keep_type else "f")
        assert keep_type or dtype != "i2" or not np.ma.is_masked(root["v"][:])


def test_a_range_that_throws_out_the_data_or_cannot_be_read_is_announced():
    with pytest.warns(tg.DataWarning, match="throws out"):
        read(stored(FIELD, "f4", valid_max=14.0))
    with pytest.warns(tg.DataWarning, match="not two numbers"):
        assert read(stored(FIELD, "f4", valid_range="any")).notnull().all()


@pytest.mark.parametrize("model", ["auto", "golf"])
def test_fills_stay_within_a_declared_range_which_is_kept(model, sample):
    tg.fill_file(sample("valid_range_exceeded.nc"), "out.nc", model, max_steps=3, check=False)
    found = xr.load_dataset("out.nc")
    assert found.v.notnull().all() and found.v_upper.max() <= 100 and list(found.v.valid_range) == [0, 100]


def test_a_zarr_fill_value_of_zero(sample):
    with pytest.warns(tg.DataWarning, match="taken for data"):
        assert read(sample("fill_value_zero.zarr")).isnull().sum() == 16
    scene = xr.Dataset({"v": (("y", "x"), np.where(HOLE, np.nan, FIELD))})
    scene.to_zarr("in.zarr", zarr_format=2, encoding={"v": {"_FillValue": 0}})
    with pytest.warns(tg.DataWarning, match="taken for gaps"):
        assert read("in.zarr").isnull().sum() == 9


@pytest.mark.parametrize("records", [0, 1, 2])
@pytest.mark.parametrize("version", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
def test_a_classic_file_that_lacks_even_its_last_value_is_refused(version, records):
    with netCDF4.Dataset("in.nc", "w", format=f"NETCDF3_{version}") as root:
        root.title = "odd"
        root.createDimension("t", None if records else 3), root.createDimension("x", 5)
        for name in "ab"[: records or 2]:
            root.createVariable(name, "i2", ("t", "x"))[:] = np.ones((3, 5))
            root[name].range = np.arange(3, dtype="i2")
    content = Path("in.nc").read_bytes()
    assert (read("in.nc", var=["a"]) == 1).all()
    for length in (len(content) - 4, 40):
        Path("cut.nc").write_bytes(content[:length])
        with pytest.raises(ValueError, match="truncated"):
            read("cut.nc")


def test_a_damaged_zarr_chunk_is_refused(sample):
    chunk = sample("fill_value_v3.zarr") / "v/c/0/0"
    chunk.write_bytes(chunk.read_bytes()[:-40])
    with pytest.raises(ValueError, match="damaged"):
        read("fill_value_v3.zarr")


def test_longitudes_wrap(sample):
    scene = xr.load_dataset(sample("dateline.nc")).sst
    onward = scene.assign_coords(lon=scene.lon.copy(data=scene.lon % 360))
    np.testing.assert_allclose(tg.fill(scene, **QUICK).filled, tg.fill(onward, **QUICK).filled)
    globe = xr.load_dataset(sample("globe_seam.nc")).t
    rolled = globe.roll(lon=12, roll_coords=True)
    np.testing.assert_allclose(
        tg.fill(globe, **QUICK).filled, tg.fill(rolled, **QUICK).filled.roll(lon=12), atol=0.1
    )


LAND = np.arange(12) > 8 + np.zeros((10, 1))


@pytest.mark.parametrize(
    ("name", "mask", "attrs"),
    [
        ("m", LAND.astype("i1"), {"standard_name": "land_binary_mask"}),
        ("sea_mask", ~LAND, {}),
        ("lsm", LAND * 0.6 + FIELD / 50, {"long_name": "Land-sea mask"}),
        (
            "l2p_flags",
            (2 * LAND + 4 * HOLE).astype("i1"),
            {"flag_masks": [1, 2, 4], "flag_meanings": "microwave land cloud"},
        ),
    ],
)
def test_land_stays_missing_in_a_single_scene(name, mask, attrs):
    sst = np.where(HOLE | LAND, np.nan, FIELD)
    xr.Dataset(
        {"sst": (("y", "x"), sst), name: (("y", "x"), mask, attrs), "cloud_mask": (("y", "x"), HOLE)}
    ).to_netcdf("in.nc")
    with pytest.warns(tg.DataWarning, match=f"30 gaps .*'{name}'.*--mask all"):
        assert (tg.fill_file("in.nc", "out.nc", **QUICK).was_filled == HOLE).all()
    assert tg.fill_file("in.nc", "out.nc", mask="all", **QUICK).filled.notnull().all()


def test_classes_are_refused():
    stored(
        np.where(HOLE, -1, FIELD // 1), "i1", _FillValue=-1, flag_meanings="grass wood", flag_values=[14, 15]
    )
    with pytest.raises(ValueError, match="map of classes.*--not-classes"):
        tg.fill_file("in.nc", "out.nc")
    assert tg.fill_file("in.nc", "out.nc", not_classes=True, **QUICK).was_filled.sum() == 9


def described(group):
    """All that a NetCDF group holds, as it is stored."""
    group.set_auto_maskandscale(False)
    found = {
        group.path: repr([vars(group), [(k, len(d), d.isunlimited()) for k, d in group.dimensions.items()]])
    }
    for name, each in group.variables.items():
        storage = (each.filters(), each.chunking(), each.dimensions)
        found[group.path, name] = (
            repr(storage),
            repr([each.datatype, vars(each), np.asarray(each[...]).tolist()]),
        )
    return found | {key: value for child in group.groups.values() for key, value in described(child).items()}


@pytest.mark.parametrize("seed", range(8))
def test_only_the_filled_variable_of_a_netcdf_file_changes(seed):
    stream, is_packed = np.random.default_rng(seed), seed % 2
    version = ["NETCDF4", "NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC"][seed // 2].replace(
        "3_CLASSIC", "3_64BIT_DATA" if is_packed else "3_CLASSIC"
    )
    with netCDF4.Dataset("in.nc", "w", format=version) as root:
        root.setncatts(
            {"title": "made up", "numbers": stream.integers(9, size=3).astype("i2"), "history": "old"}
        )
        for name, size in (("t", None), ("y", 10), ("x", 12), ("letters", 4)):
            root.createDimension(name, size)
        home = root.createGroup("data").createGroup("ocean") if 2 <= seed < 4 else root
        storage = {"compression": "zlib", "complevel": int(stream.integers(1, 9)), "chunksizes": (1, 5, 6)}
        root.createVariable("x", "f4", "x")[:] = np.arange(12) / 2
        v = home.createVariable("v", "i2" if is_packed else "f4", ("t", "y", "x"), fill_value=-9, **storage)
        v.setncatts({"units": "K", "comment": "kept"} | (SCALED if is_packed else {}))
        v[:] = np.ma.masked_array(FIELD, HOLE)[None]
        other = root.createVariable("other", "i2", ("t", "y", "x"), **storage)
        other[:] = stream.integers(-1, 9, (1, 10, 12))
        other.setncatts({"missing_value": np.int16(-1), "scale_factor": np.float32(0.3)})
        root.createVariable("label", "S1", "letters")[:] = np.frombuffer(b"abcd", "S1")
        root.createVariable("crs", "i4").grid_mapping_name = "latitude_longitude"
        if version == "NETCDF4":
            notes = root.createGroup("notes")
            notes.createVariable("texts", str, "letters")[:] = np.array(["a", "bé", "", "d"], object)
            notes.createVariable(
                "sky", notes.createEnumType("u1", "kinds", {"clear": 0, "cloudy": 1}), "letters"
            )[:] = [0, 1, 1, 0]
            pair = notes.createCompoundType(np.dtype([("a", "f4"), ("b", "i4")]), "pair")
            notes.createVariable("pairs", pair, "letters")[:] = np.ones(4, pair.dtype)
        place = home.path
    result = tg.fill_file("in.nc", "out.nc", var="v", **QUICK)
    assert list(result.filled.x) == list(np.arange(12) / 2)
    with netCDF4.Dataset("in.nc") as old, netCDF4.Dataset("out.nc", "a") as new:
        assert new.data_model == version and new.history.startswith("old\ntorch_golf")
        new.history, path = "old", f"{place}/v".lstrip("/")
        np.testing.assert_array_equal(new[path][0][~HOLE], old[path][0][~HOLE])
        np.testing.assert_array_equal(new[path][:], result.filled)
        assert (new[path].units, new[path].comment, new[f"{path}_std"].units) == ("K", "kept", "K")
        before, after = described(old), described(new)
    storage = before.pop((place, "v"))[0]
    for name in ("v", "v_std", "v_lower", "v_upper", "v_filled"):
        assert after.pop((place, name))[0] == storage
    assert after == before


def files_in(store):
    return {
        str(path.relative_to(store)): path.read_bytes() for path in Path(store).rglob("*") if path.is_file()
    }


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("seed", range(4))
def test_only_the_filled_array_of_a_zarr_store_changes(seed):
    stream, version, is_packed = np.random.default_rng(seed), 2 + seed // 2, seed % 2
    scene = xr.Dataset(
        {"v": (("y", "x"), np.where(HOLE, np.nan, FIELD), {"units": "K"})}, {"x": np.arange(12.0)}
    )
    scene["count"] = ("y", "x"), stream.integers(-1, 9, (10, 12)), {"missing_value": -1}
    encoding = {"chunks": (5, 4)} | (SCALED | {"dtype": "i2", "_FillValue": -9} if is_packed else {})
    encoding |= {"shards": (10, 4)} if seed == 2 else {}
    settings = {"zarr_format": version, "consolidated": bool(seed % 3), "mode": "a"}
    scene.to_zarr("in.zarr", group="data", encoding={"v": encoding}, **settings)
    xr.Dataset({"gain": ("channel", stream.random(3))}, attrs={"made": "up"}).to_zarr("in.zarr", **settings)
    for folder, _, _ in os.walk("in.zarr"):
        os.chmod(folder, 0o555)
    result = tg.fill_file("in.zarr", "out.zarr", var="v", **QUICK)
    for folder, _, _ in os.walk("in.zarr"):
        os.chmod(folder, 0o755)
    before, after = (
        {
            name: data
            for name, data in files_in(store).items()
            if "/" in name and not name.startswith(("data/v", "data/.z", "data/zarr"))
        }
        for store in ("in.zarr", "out.zarr")
    )
    assert before == after and len(before) > 5
    old, new = (zarr.open_group(store, mode="r") for store in ("in.zarr", "out.zarr"))
    assert (new.metadata.zarr_format, new.attrs["made"]) == (version, "up")
    assert (new.metadata.consolidated_metadata is None) == (old.metadata.consolidated_metadata is None)
    for name in ("v", "v_std"):
        assert [getattr(new[f"data/{name}"], key) for key in ("chunks", "shards", "compressors")] == [
            getattr(old["data/v"], key) for key in ("chunks", "shards", "compressors")
        ]
    found = xr.open_zarr("out.zarr", group="data", consolidated=bool(seed % 3))
    xr.testing.assert_equal(found.v, result.filled)
    assert found.v_filled.sum() == 9 and found.v_std.units == "K" and (found.v_std == 0).sum() == 111


@pytest.mark.parametrize(("name", "target"), [("groups.nc", "out.zarr"), ("other_variables.zarr", "out.nc")])
def test_from_one_format_to_the_other(name, target, sample):
    tg.fill_file(sample(name), target, var="sst", **QUICK)
    old, new = (
        xr.open_datatree(each, **({"consolidated": False, "engine": "zarr"} if each.endswith("zarr") else {}))
        for each in (name, target)
    )
    assert new.sst.notnull().all() and set(old.groups) == set(new.groups)
    for path in old.groups:
        for key in set(old[path].data_vars) - {"sst"}:
            xr.testing.assert_identical(old[path][key], new[path][key])


def test_several_variables_go_into_one_output(sample):
    results = tg.fill_file(sample("two_variables.nc"), "out.nc", var=["u", "v"], **QUICK)
    found = xr.load_dataset("out.nc")
    for name, given in xr.load_dataset("two_variables.nc").items():
        xr.testing.assert_equal(found[name], tg.fill(given, **QUICK).filled)
        xr.testing.assert_equal(found[f"{name}_std"], results[name].std)
    with pytest.raises(ValueError, match="one variable"):
        tg.fill_file("two_variables.nc", "out.nc", var=["u", "v"], plot="a.png")
