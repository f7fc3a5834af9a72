import errno
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import xarray as xr
from click.testing import CliRunner

import torch_golf as tg
from tests.filling.test_fill import cloudy, scene, smooth
from torch_golf.cli import main
from torch_golf.io.grids import datasets, geotiff
from torch_golf.io.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
QUICK = ["--option", "max_steps=1"]


def run(*arguments):
    return CliRunner().invoke(main, list(arguments))


def small():
    return scene((10, 12))[1]


def test_help_does_not_import_torch():
    code = "import sys; from torch_golf.cli import main; main(['fill', '--help'], standalone_mode=False)"
    code += "; assert 'torch' not in sys.modules"
    assert (
        b"--missing" in subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    )


def test_netcdf_output_and_a_saved_model():
    small().to_dataset().assign(other=("lon", np.arange(12))).assign_attrs(title="scene").to_netcdf("in.nc")
    done = run("fill", "in.nc", "-o", "out.nc", "--plot", "out.png", "--save-model", "model.st", *QUICK)
    assert done.exit_code == 0, done.output
    found, expected = xr.load_dataset("out.nc"), tg.fill(small(), max_steps=1)
    assert set(found) == {"t", "t_std", "t_lower", "t_upper", "t_filled", "other"}
    assert (found.title, found.t.units, found.t_std.units) == ("scene", "K", "K")
    xr.testing.assert_identical(found.t, expected.filled)
    np.testing.assert_array_equal(found.t_upper, expected.interval(0.95)[1])
    np.testing.assert_array_equal(found.t_filled, small().isnull())
    small().T.to_netcdf("turned.nc")
    assert run("fill", "turned.nc", "-o", "again.nc", "--load-model", "model.st").exit_code == 0
    np.testing.assert_allclose(xr.load_dataset("again.nc").t.T, found.t)
    assert "interpolation" in run("validate", "in.nc", *QUICK).stdout


@pytest.mark.parametrize("variant", ["packed", "valid range", "default fill", "missing value", "classic"])
def test_netcdf_conventions_for_gaps(variant, tmp_path):
    data, options = small().round(2), {}
    stored = data
    if variant == "packed":
        options = {
            "encoding": {
                "t": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 20.0, "_FillValue": -32768}
            }
        }
    elif variant == "valid range":
        stored = data.fillna(99.0).assign_attrs(valid_range=[0.0, 50.0])
    elif variant == "classic":
        options = {"format": "NETCDF3_CLASSIC"}
    else:
        stored = (
            data.fillna(9.969209968386869e36)
            if variant == "default fill"
            else data.fillna(-5.0).assign_attrs(missing_value=-5.0)
        )
        options = {"encoding": {"t": {"_FillValue": None}}}
    stored.to_netcdf("in.nc", **options)
    source = datasets.read(tmp_path / "in.nc", ReadOptions())
    np.testing.assert_allclose(source.data, data)
    source.close()


def test_a_filled_value_may_exceed_the_packed_range():
    ramp = xr.DataArray(np.add.outer(np.arange(20.0), np.arange(20.0)) * 4, dims=("y", "x"), name="v")
    ramp.where(ramp < 127).to_netcdf(
        "in.nc", encoding={"v": {"dtype": "int8", "scale_factor": 1.0, "_FillValue": -128}}
    )
    tg.fill_file("in.nc", "out.nc", max_steps=3)
    assert xr.load_dataset("out.nc").v[-1, -1] > 128


def test_calendars_skipped_dates_length_one_dimensions_and_a_mask():
    days = np.delete(np.arange(14), [4, 5])
    cube = xr.DataArray(
        cloudy(smooth((1, 6, 12, 5)), 0.1),
        {"time": ("time", days, {"units": "days since 2000-02-25", "calendar": "360_day"})},
        ("z", "y", "time", "x"),
    )
    cube[:, 0] = np.nan
    xr.Dataset({"v": cube, "sea": (("x", "y"), np.arange(30).reshape(5, 6) > 0)}).to_netcdf("in.nc")
    assert "5 cell(s) were never observed" in run("fill", "in.nc", "-o", "out.nc", *QUICK).stderr
    assert run("fill", "in.nc", "-o", "out.nc", "--mask", "sea", *QUICK).exit_code == 0
    given, found = xr.load_dataset("in.nc"), xr.load_dataset("out.nc")
    xr.testing.assert_identical(found.time, given.time)
    assert found.v.isnull().sum() == 12
    np.testing.assert_allclose(found.v, tg.fill(given.v, mask=given.sea, max_steps=1).filled)


def test_geotiff_keeps_its_place_and_bands():
    bands = np.stack([cloudy(smooth((12, 16))) * scale for scale in (10, 1000)])
    place = {
        "crs": "EPSG:32631",
        "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6),
        "width": 16,
        "height": 12,
    }
    with rasterio.open("in.tif", "w", driver="GTiff", count=2, dtype="int16", nodata=-1, **place) as file:
        file.write(np.nan_to_num(bands, nan=-1).astype("int16"))
        file.descriptions = ("red", "green")
    assert run("fill", "in.tif", "-o", "out.tif", *QUICK).exit_code == 0
    with rasterio.open("out.tif") as filled, rasterio.open("out_std.tif") as std:
        assert (filled.crs, filled.transform, filled.descriptions) == (
            place["crs"],
            place["transform"],
            ("red", "green"),
        )
        np.testing.assert_array_equal(filled.read()[~np.isnan(bands)], np.trunc(bands[~np.isnan(bands)]))
        np.testing.assert_array_equal(std.read() > 0, np.isnan(bands))
        assert np.abs(filled.read(1) - 10 * smooth((12, 16))).max() < 10


def test_elevation_tiff(real_file):
    data = geotiff.read(real_file("elev.tif"), ReadOptions()).data
    assert (data.isnull().sum(), data.min(), data.max()) == (3942, 141, 547)


def test_npy():
    np.save("in.npy", small().values)
    assert run("fill", "in.npy", "-o", "out.npy", *QUICK).exit_code == 0
    np.testing.assert_array_equal(np.load("out_std.npy"), tg.fill(small().values, max_steps=1).std)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cut.nc -o out.nc", "truncated"),
        ("cut3.nc -o out.nc", "truncated"),
        ("text.nc -o out.nc", "another format"),
        ("text.tif -o out.tif", "another format"),
        ("pickled.npy -o out.npy", "never loaded"),
        ("two.nc -o out.nc", "t, u. Choose one with --var"),
        ("in.nc -o out.nc --var x", "variables: t"),
        ("in.nc -o in.nc", "overwrite the input"),
        ("in.nc -o link.nc", "overwrite the input"),
        ("in.nc -o nowhere/out.nc", "does not exist"),
        ("in.nc -o out.csv", "must end in .nc"),
        ("in.nc -o out.nc --decimal ,", "does not apply"),
        ("in.nc -o out.nc --load-model text.nc", "not a torch_golf model"),
        ("absent.nc -o out.nc", "no file"),
    ],
)
def test_bad_files_get_one_line_and_write_nothing(arguments, message, tmp_path):
    small().to_netcdf("in.nc")
    small().to_netcdf("cut3.nc", format="NETCDF3_CLASSIC")
    xr.Dataset({"t": small(), "u": small()}).to_netcdf("two.nc")
    for source, target in (("in.nc", "cut.nc"), ("cut3.nc", "cut3.nc")):
        (tmp_path / target).write_bytes((tmp_path / source).read_bytes()[:-200])
    for name in ("text.nc", "text.tif"):
        (tmp_path / name).write_text("a,b\n1,2\n")
    np.save("pickled.npy", np.array([{}]), allow_pickle=True)
    (tmp_path / "link.nc").symlink_to("in.nc")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    done = run("fill", *arguments.split())
    assert done.exit_code == 1
    (line,) = (line for line in done.stderr.splitlines() if not line.startswith(("Variable:", "Gaps:")))
    assert message in line
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("failure", "code"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space left on device"), 1)]
)
def test_a_failure_while_writing_leaves_the_old_output(failure, code, tmp_path, monkeypatch):
    np.save("in.npy", small().values)
    (tmp_path / "out.npy").write_text("old")

    def save(stream, *args, **kwargs):
        stream.write(b"half")
        if "std" in stream.name:
            raise failure

    monkeypatch.setattr(np, "save", save)
    assert run("fill", "in.npy", "-o", "out.npy", *QUICK).exit_code == code
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npy", "out.npy"]
    assert (tmp_path / "out.npy").read_text() == "old"
