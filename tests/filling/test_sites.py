"""`fill` at scattered sites, on the globe, and from there to a map."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torch_golf as tg
from tests.oracle import close, globe, isotropic, posterior

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
QUICK = {"nu": 0.5, "anisotropy": False, "max_steps": 4, "check": False}


def waves(lon, lat):
    """Smooth on the sphere."""
    x, y, z = globe(torch.tensor(np.c_[np.ravel(lon), np.ravel(lat)], dtype=float), 1.0).numpy().T
    return (np.sin(4 * x + z) + np.cos(3 * y - 2 * z) + np.sin(5 * y + x)).reshape(np.shape(lon))


def gauges(count=60, lon=(0, 60), lat=(10, 60)):
    stream = np.random.default_rng(0)
    table = pd.DataFrame({"Lat": stream.uniform(*lat, count), "Lon": stream.uniform(*lon, count)})
    table["v"] = waves(table.Lon, table.Lat) + 0.02 * stream.normal(size=count)
    return table.assign(v=table.v.mask(table.index % 4 == 0)), table.v


def rmse(a, b):
    return float(np.sqrt(np.nanmean((np.asarray(a) - np.asarray(b)) ** 2)))


@pytest.fixture(scope="module")
def result():
    return tg.fill(gauges()[0].assign(name="a", id=range(60)), **QUICK)


def test_longitude_and_latitude_are_found_and_kept(result):
    table, truth = gauges()
    assert result.model.sphere and "on the sphere" in repr(result) and "exact" in repr(result)
    assert list(result.filled) == ["Lat", "Lon", "v", "name", "id"] and result.filled.Lon.equals(table.Lon)
    assert (result.std.Lat == 0).all() and result.was_filled.sum().sum() == 15
    assert rmse(result.filled.v, truth) < 0.15 and rmse(result.smoothed.v, truth) < 0.15
    assert result.sample(2, 0).shape == (120, 5)


def test_every_way_to_give_them_agrees(result):
    table = gauges()[0]
    coords = {
        "a": ("p", table.Lon, {"units": "degrees_east"}),
        "b": ("p", table.Lat, {"standard_name": "latitude"}),
    }
    for data, options in [
        (table.v, {"inputs": table[["Lat", "Lon"]]}),
        (table.set_index(["Lat", "Lon"]), {}),
        (table, {"inputs": ["Lat", "Lon"]}),
        (table.v.to_numpy(), {"inputs": table[["Lon", "Lat"]].to_numpy(), "sphere": True}),
        (xr.DataArray(table.v.to_numpy()[None], coords, ("band", "p")), {}),
    ]:
        found = tg.fill(data, **options, **QUICK).filled
        assert np.allclose(np.ravel(found.v if isinstance(found, pd.DataFrame) else found), result.filled.v)


def test_the_date_line_and_the_pole_are_ordinary_places():
    table, truth = gauges(lon=(-180, 180), lat=(60, 90))
    found = tg.fill(table, **QUICK)
    turned = tg.fill(table.assign(Lon=(table.Lon + 137) % 360), **QUICK)
    assert np.allclose(found.filled.v, turned.filled.v, atol=1e-6) and rmse(found.filled.v, truth) < 0.2
    ends = found.at([[180, 70], [-180, 70], [0, 90], [123, 90]]).filled.v.to_numpy()
    assert np.allclose(ends[::2], ends[1::2])
    table = gauges(lon=(170, 190))[0]
    grid = tg.fill(table.assign(Lon=(table.Lon + 180) % 360 - 180), **QUICK).on_grid(8).filled
    assert 170 <= grid.Lon.min() < grid.Lon.max() <= 190


def test_a_map(result, tmp_path):
    grid = result.on_grid(20)
    lower, upper = grid.interval()
    assert grid.filled.dims == ("Lat", "Lon") and grid.filled.name == "v" and grid.filled.sizes["Lon"] == 20
    assert rmse(grid.filled, waves(*np.meshgrid(lower.Lon, lower.Lat))) < 0.5 and (lower < upper).all()
    assert grid.sample(2, 0).shape == (2, *grid.std.shape)
    gaps = (
        result.filled[result.was_filled.v]
        .rename(columns={"Lon": "longitude"})
        .set_axis(list("abcdefghijklmno"))
    )
    again = result.at(gaps)
    assert np.allclose(again.filled.v, gaps.v) and again.filled.index.equals(gaps.index)
    assert np.allclose(again.std.v, result.std.v[result.was_filled.v])
    assert np.allclose(result.at(grid.filled).filled, grid.filled)
    for each in (result, grid, again):
        assert len(each.plot().axes) == 6
    result.model.save(tmp_path / "m")
    assert tg.fill(gauges()[0], tg.load(tmp_path / "m")).filled.v.equals(result.filled.v)
    with pytest.raises(ValueError, match="need Lon, Lat"):
        result.at(pd.DataFrame({"a": [1.0], "b": [2.0]}))
    with pytest.raises(ValueError, match="NaN"):
        result.at([[np.nan, 1.0]])
    with pytest.raises(ValueError, match="scattered sites"):
        tg.fill(np.array([1.0, np.nan, 1.0])).on_grid()


def test_scales_bounds_and_the_check_apply():
    table = gauges(200)[0]
    found = tg.fill(table.assign(rain=np.exp(1.5 * table.v)), nu=0.5, max_steps=8, seed=1)
    assert "scale" in repr(found) and found.bounds["rain"][0] == 0
    assert found.expected["rmse"] < found.expected["interpolation"]
    grid = found.on_grid(10)
    assert (
        grid.filled.dims == ("series", "Lat", "Lon") and grid.interval(0.999)[0].sel(series="rain").min() >= 0
    )
    scores = tg.validate(table, **QUICK)
    assert scores.rmse["auto"] < scores.rmse["interpolation"]


def test_covariates_and_time():
    table, truth = gauges()
    height = np.random.default_rng(1).normal(size=60)
    found = tg.fill(table.assign(v=table.v + 5 * height), covariates=height, **QUICK)
    assert rmse(found.filled.v, truth + 5 * height) < 0.3
    assert np.allclose(found.at(table[::4], covariates=height[::4]).filled.v, found.filled.v[::4])
    with pytest.raises(ValueError, match="1 covariate"):
        found.on_grid()
    floats = tg.fill(table.assign(date=pd.date_range("2020", periods=60)), **QUICK)
    assert floats.model.data.inputs.shape[1] == 3
    assert floats.on_grid(5, date=pd.Timestamp("2020-02-01")).filled.ndim == 2


@pytest.mark.parametrize("kind", ["repeated", "line", "millions", "one place", "three dimensions"])
def test_awkward_sites(kind):
    stream = np.random.default_rng(0)
    points = stream.random((60, 3 if kind == "three dimensions" else 2))
    points = {
        "repeated": points[np.arange(60) // 3],
        "line": points[:, :1] * [1, 2],
        "one place": 0 * points,
    }.get(kind, points)
    truth = np.sin(3 * points.sum(1)) + 0.05 * stream.normal(size=60)
    values = np.where(np.arange(60) % 4 == 0, np.nan, truth)
    found = tg.fill(values, inputs=points * 500 + 5e6 if kind == "millions" else points, max_steps=8)
    assert (
        rmse(found.filled[::4], truth[::4]) < 0.25 and (np.abs(found.filled - truth) <= 5 * found.std).all()
    )
    assert found.at(points[:3]).filled.shape == (3,)


def test_bad_coordinates():
    table = gauges(lon=(100, 160))[0]
    for bad, cause in [
        (table.rename(columns={"Lat": "Lon", "Lon": "Lat"}), "swapped"),
        (table.assign(Lat=table.Lat + 50), "correct or drop"),
        (table.assign(Lat=table.Lat * 1e5), "projected"),
    ]:
        with pytest.raises(ValueError, match=cause):
            tg.fill(bad)
    with pytest.raises(ValueError, match="NaN"):
        tg.fill(table.v, inputs=table[["Lon", "v"]])
    with pytest.warns(tg.DataWarning, match="2 site"):
        found = tg.fill(table.assign(Lat=table.Lat.mask(table.index < 2)), **QUICK).filled
    assert found.v[:2].equals(table.v[:2]) and np.allclose(found.v[2:], tg.fill(table[2:], **QUICK).filled.v)


def test_tracks_and_named_models_are_as_before():
    track = (
        pd.DataFrame({"lon": np.linspace(0, 1, 50), "lat": np.linspace(3, 4, 50) ** 2})
        .drop(7)
        .reindex(range(50))
    )
    assert tg.fill(track, max_steps=1, check=False).filled.notna().all(axis=None)
    table = gauges(20)[0]
    assert tg.fill(table, "oilmm", max_steps=1).model.data.values.shape[1] == 3
    inducing = tg.fill(table.v, inputs=table[["Lon", "Lat"]], inducing=5, max_steps=1, check=False)
    assert inducing.model.inducing == 5 and inducing.on_grid(4).filled.notnull().all()


def world(lat):
    lon = np.arange(0, 360, 10.0)
    return xr.DataArray(waves(*np.meshgrid(lon, lat)), {"lat": lat, "lon": lon}, ("lat", "lon"))


def test_a_global_scene_is_on_the_sphere():
    truth = world(np.arange(-90, 91, 15.0))
    found = tg.fill(
        truth.where((truth.lat < 80) & (truth.lon > 15)), nu=2.5, anisotropy=False, max_steps=6, check=False
    )
    assert np.ptp(found.filled[-1].values) < 1e-6 and float(abs(found.filled - truth).max()) < 0.1
    assert found.sample(1, 0).shape == (1, 13, 36) and found.plot().axes[0].get_xlabel() == "lon"


def test_a_band_round_the_globe_wraps():
    truth = world(np.arange(-40, 41, 10.0))
    gappy = truth.where(truth.lon > 25)
    found, cut = (tg.fill(gappy, check=False, max_steps=1, **each) for each in ({}, {"wrap": None}))
    assert found.model.wrap == [True] and rmse(found.filled, truth) < 0.2 * rmse(cut.filled, truth)


@pytest.mark.parametrize("size", [7, 8])
def test_a_wrapped_grid_is_exact(size):
    values, rows = (
        torch.randn(5, size).masked_fill(torch.rand(5, size) < 0.2, torch.nan),
        torch.arange(5.0)[:, None],
    )
    model = tg.GOLF(nu=0.5, kernels="shared", mean="zero", wrap=[True], max_steps=1).fit(values)
    found, angles = model.hyperparameters, 2 * torch.pi * torch.arange(size) / size
    circle = size / (2 * torch.pi) * torch.stack([angles.cos(), angles.sin()], 1)
    across = isotropic(circle, circle, 0.5, found["output_lengthscale"])
    prior = (
        torch.kron(isotropic(rows, rows, 0.5, found["lengthscale"][0, 0]), across) * found["variance"].mean()
    )
    close(model.predict().mean.flatten(), posterior(prior, found["noise"], values)[0], 1e-6)


def test_many_sites_say_what_is_approximate():
    table, truth = gauges(400)
    with pytest.warns(tg.ApproximationWarning):
        found = tg.fill(table, exact=100, **QUICK)
    assert "approximate" in repr(found) and rmse(found.filled.v, truth) < 0.05
