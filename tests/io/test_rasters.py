"""GeoTIFF and NPY."""

from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from rasterio.enums import ColorInterp

import torch_golf as tg
from tests.io.test_datasets import FIELD, HOLE
from tests.io.test_layouts import QUICK

pytestmark = pytest.mark.filterwarnings(
    "error::torch_golf.DataWarning", "ignore::torch_golf.ConvergenceWarning"
)
PLACE = {"crs": "EPSG:32631", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}


def created(name, bands, **profile):
    count, height, width = bands.shape
    file = rasterio.open(
        name,
        "w",
        driver="GTiff",
        count=count,
        height=height,
        width=width,
        dtype=bands.dtype,
        **PLACE | profile,
    )
    file.write(bands)
    return file


def described(name):
    with rasterio.open(name) as file:
        tags = {
            (k, space): file.tags(k, ns=space)
            for k in (0, *file.indexes)
            for space in (None, "IMAGERY", "IMAGE_STRUCTURE", "own")
        }
        names = ("profile", "colorinterp", "descriptions", "units", "scales", "offsets", "mask_flag_enums")
        return tags | {key: repr(getattr(file, key)) for key in names} | {"overviews": file.overviews(1)}


@pytest.mark.parametrize("seed", range(6))
def test_only_the_gaps_of_a_geotiff_change(seed):
    stream, dtype = np.random.default_rng(seed), ["float32", "int16", "uint8"][seed % 3]
    bands = np.stack([FIELD * each for each in (8, 10, 12)]).astype(dtype)
    profile = {
        "compress": stream.choice(["lzw", "deflate", "zstd"]),
        "predictor": 2,
        "interleave": stream.choice(["band", "pixel"]),
    }
    profile |= {"tiled": True, "blockxsize": 16, "blockysize": 16} if seed % 2 else {}
    has_mask = seed in (2, 3)
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        created("in.tif", bands * ~HOLE, nodata=None if has_mask else 0, **profile) as file,
    ):
        (
            file.update_tags(made="up"),
            file.update_tags(ns="IMAGERY", CLOUDCOVER="7"),
            file.update_tags(2, ns="own", a="b"),
        )
        file.update_tags(1, wavelength=str(stream.integers(400, 900)))
        file.descriptions, file.units = ("r", "g", "b"), ("K",) * 3
        if dtype == "int16":
            file.scales, file.offsets = (0.5, 0.1, 2.0), (1.0, 0.0, -3.0)
        if has_mask:
            file.write_mask(~HOLE)
        if seed > 2:
            file.build_overviews([2])
    tg.fill_file("in.tif", "out.tif", keep_type=dtype == "int16", **QUICK)
    assert described("out.tif") == described("in.tif")
    with rasterio.open("out.tif") as file:
        found = file.read(masked=True)
        assert not np.ma.is_masked(found) and file.read(1, out_shape=(5, 6)).min() > 100
    np.testing.assert_array_equal(found[:, ~HOLE], bands[:, ~HOLE])
    np.testing.assert_allclose(found, bands, rtol=0.03)


def test_a_cloud_optimised_file_stays_one_and_a_lossy_one_is_not_compressed_again():
    created("plain.tif", (FIELD * ~HOLE)[None].astype("f4"), nodata=0).close()
    rasterio.shutil.copy("plain.tif", "in.tif", driver="COG", compress="zstd")
    tg.fill_file("in.tif", "out.tif", **QUICK)
    assert described("out.tif") == described("in.tif")
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        created(
            "in.tif", np.stack([10 * FIELD] * 3).astype("u1"), compress="jpeg", photometric="ycbcr"
        ) as file,
    ):
        file.write_mask(~HOLE)
    with pytest.warns(tg.DataWarning, match="jpeg compression would alter"):
        tg.fill_file("in.tif", "out.tif", **QUICK)
    with rasterio.open("in.tif") as old, rasterio.open("out.tif") as new:
        assert (old.read() == new.read())[:, ~HOLE].all() and old.colorinterp == new.colorinterp


@pytest.mark.parametrize(("name", "gaps"), [("alpha.tif", 48), ("alpha_multispectral.tif", 80)])
def test_transparent_pixels_are_gaps_and_become_opaque(name, gaps, sample):
    assert tg.fill_file(sample(name), "out.tif", **QUICK).was_filled.sum() == gaps
    assert described("out.tif") == described(name)
    with rasterio.open("out.tif") as file:
        assert file.colorinterp[-1] == ColorInterp.alpha and np.ptp(file.read(file.count)) == 0


def test_classes_are_refused_with_a_palette_or_without(sample):
    with rasterio.open(sample("classes.tif")) as file:
        classes = file.read()
    created("bare.tif", classes, nodata=0).close()
    np.save("bare.npy", np.where(classes[0], classes[0], np.nan))
    for name in ("classes.tif", "bare.tif", "bare.npy"):
        with pytest.raises(ValueError, match="map of classes"):
            tg.fill_file(name, f"out_{name}")
    for values in (np.rint(4 * FIELD), np.random.default_rng(0).poisson(0.4, FIELD.shape)):
        np.save("counts.npy", np.where(HOLE, np.nan, values))
        assert tg.fill_file("counts.npy", None, dry_run=True) is None


def test_a_valid_range_is_unpacked_with_its_values():
    with created("in.tif", np.where(HOLE, 0, 50 * FIELD).astype("u2")[None], nodata=0) as file:
        file.scales, file.offsets = (0.02,), (1.0,)
        file.update_tags(1, valid_range="100, 5000")
    tg.fill_file("in.tif", "out.tif", **QUICK)
    with rasterio.open("out.tif") as file, rasterio.open("out_std.tif") as std:
        assert file.tags(1) == {"valid_range": "3, 101"} and not std.tags(1)


def test_the_collar_of_a_scene_stays_missing(sample):
    with pytest.warns(tg.DataWarning, match="144 gaps.*stay missing.*--mask all"):
        assert tg.fill_file(sample("collar.tif"), "out.tif", **QUICK).was_filled.sum() == 16
    with rasterio.open("out.tif") as file, rasterio.open("out_std.tif") as std:
        assert file.read(masked=True).mask.sum() == std.read(masked=True).mask.sum() == 144
    created("west.tif", (np.arange(20) < 10 + np.zeros((1, 20, 1))).astype("u1")).close()
    for mask, count in (("all", 160), ("scene", 16), ("holes", 16), ("west.tif", 80)):
        assert tg.fill_file("collar.tif", "out.tif", mask=mask, **QUICK).was_filled.sum() == count


def test_one_missing_corner_may_be_a_cloud():
    corner = np.add(*np.indices(FIELD.shape)) < 5
    created("in.tif", (FIELD * ~corner)[None], nodata=0).close()
    with pytest.warns(tg.DataWarning, match="filled all the same.*--mask scene"):
        assert tg.fill_file("in.tif", "out.tif", **QUICK).was_filled.sum() == 15


def test_a_global_geotiff_wraps_round():
    world = {"crs": "EPSG:4326", "transform": rasterio.Affine(30, 0, -180, 0, -10, 50)}
    created("in.tif", (FIELD * ~HOLE)[None], nodata=0, **world).close()
    assert any(tg.fill_file("in.tif", "out.tif", **QUICK).model.wrap)


def test_the_sidecars_of_a_replaced_file_are_removed(sample):
    folder = sample("sidecars")
    (
        (folder / "scene.tif.aux.xml").write_text("<PAMDataset/>"),
        (folder / "filled.tfw").write_text("1\n0\n0\n-1\n0\n0\n"),
    )
    tg.fill_file(folder / "scene.tif", folder / "filled.tif", **QUICK)
    assert sorted(path.name for path in folder.iterdir()) == [
        "filled.tif",
        "filled_std.tif",
        "scene.tif",
        "scene.tif.aux.xml",
    ]


@pytest.mark.parametrize("seed", range(4))
def test_only_the_gaps_of_an_npy_file_change(seed):
    dtype, order = ["<f4", ">f8", "<i2", "<f2"][seed], "CF"[seed % 2]
    given = np.where(HOLE, -99, 10 * FIELD + np.random.default_rng(seed).normal(0, 0.1, FIELD.shape)).astype(
        dtype, order=order
    )
    np.save("in.npy", given)
    tg.fill_file("in.npy", "out.npy", missing=-99, keep_type=True, **QUICK)
    found = np.load("out.npy")
    assert Path("out.npy").read_bytes()[:128] == Path("in.npy").read_bytes()[:128]
    np.testing.assert_array_equal(found[~HOLE], given[~HOLE])
    np.testing.assert_allclose(found, 10 * FIELD, atol=4)


@pytest.mark.parametrize("compress", ["none", "lzw"])
def test_every_page_of_a_tiff_is_filled(compress):
    scenes = [np.where(HOLE, np.nan, FIELD), FIELD + 1, np.where(HOLE, np.nan, 2 * FIELD).T]
    for number, scene in enumerate(scenes):
        later = {"append_subdataset": "yes"} if number else {}
        with created("in.tif", scene[None], compress=compress, **later) as file:
            file.update_tags(day=number)
    results = tg.fill_file("in.tif", "out.tif", **QUICK)
    assert list(results) == ["page 1", "page 2", "page 3"]
    for name, expected in (("out.tif", "filled"), ("out_std.tif", "std")):
        for number, result in enumerate(results.values()):
            with rasterio.open(f"GTIFF_DIR:{number + 1}:{name}") as file:
                np.testing.assert_array_equal(file.read(), getattr(result, expected))
                assert file.tags()["day"] == str(number) and file.crs == PLACE["crs"]
    np.testing.assert_allclose(results["page 3"].filled[0], 2 * FIELD.T, atol=0.2)
