"""Networks of stations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torch_golf as tg
from tests.filling.test_sites import rmse

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
QUICK = {"max_steps": 1, "check": False, "latents": 2, "cycles": False, "outliers": False}


def network(stations=14, times=80):
    """The first station has no record, and the second a short one and a level of its own."""
    stream = np.random.default_rng(3)
    points = np.r_[[[0.5, 0.5], [0.4, 0.6]], stream.random((stations - 2, 2))]
    root = np.linalg.cholesky(np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 1.5))
    values = (
        stream.normal(size=(times, stations)) @ root.T + 2 * points[:, 0] + 0.8 * (np.arange(stations) == 1)
    )
    coords = {"lon": ("station", 8 + points[:, 0]), "lat": ("station", 50 + points[:, 1])}
    coords |= {"time": pd.date_range("2020", periods=times), "station": [f"s{k}" for k in range(stations)]}
    truth = xr.DataArray(values, coords, ("time", "station"), "v")
    data = truth.copy()
    data[:, 0] = data[12:, 1] = data[20:24, 5] = np.nan
    return data, truth


@pytest.fixture(scope="module")
def result():
    return tg.fill(network()[0], **QUICK)


def test_short_and_empty_records_are_kriged(result):
    data, truth = network()
    lower, upper = result.interval()
    assert result.filled.where(data.notnull()).equals(data) and "2 short or empty" in repr(result)
    for k in (0, 1):
        assert rmse(result.filled[:, k], truth[:, k]) < 0.6
        assert ((lower <= truth) & (truth <= upper))[:, k].mean() > 0.85
    assert abs((result.filled - truth)[12:, 1].mean()) < 0.3
    draws = result.sample(30, 0)
    assert float((draws.std("sample") / result.std)[12:, :2].mean()) == pytest.approx(1, abs=0.15)
    assert result.smoothed.notnull().all()


def test_new_places_are_like_empty_stations(result, tmp_path):
    data = network()[0]
    new = result.at(pd.DataFrame({"lat": [50.5], "lon": [8.5]}, ["here"]))
    assert new.filled.dims == ("time", "site") and list(new.filled.site) == ["here"]
    assert np.allclose(new.filled[:, 0], result.filled[:, 0]) and np.allclose(new.std[:, 0], result.std[:, 0])
    grid = result.on_grid(6)
    assert grid.filled.dims == ("time", "lat", "lon") and grid.sample(1, 0).notnull().all()
    assert grid.expected["rmse"] < 1.1 * grid.expected["interpolation"]
    assert len(grid.plot().axes) == len(result.plot(kind="maps").axes) == 6 and new.plot().axes
    result.model.save(tmp_path / "m")
    assert np.allclose(tg.fill(data, tg.load(tmp_path / "m")).filled, result.filled)


def test_long_and_wide_tables_agree_with_it(result):
    data = network()[0]
    long = data.to_dataframe().reset_index().drop(index=20 * 14 + 5).sample(frac=1, random_state=0)
    found = tg.fill(long.assign(height=long.lon * 7), **QUICK)
    expected = result.filled.to_series().reset_index(drop=True)[long.index]
    assert found.filled.station.equals(long.station) and rmse(found.filled.v, expected) < 0.05
    assert found.was_filled.v.equals(long.v.isna()) and found.on_grid(4).filled.name == "v"
    wide = long.pivot(index="time", columns=["station", "lon", "lat"], values="v")[list(data.station.values)]
    assert rmse(tg.fill(wide, **QUICK).filled, result.filled) < 0.05
    assert rmse(tg.fill(data.T, **QUICK).filled.T, result.filled) < 1e-6


def test_several_variables_keep_their_bounds_and_angles():
    data, truth = network(8, 40)
    long = data.to_dataframe().assign(
        rain=lambda t: (t.v - 1).clip(0), direction=lambda t: 10 * (t.v - 1) % 360
    )
    found = tg.fill(long, mask=(long.index.get_level_values("time") != "2020-01-02")[:, None], **QUICK)
    turn = (found.filled.direction - 10 * (truth.to_series() - 1) + 180) % 360 - 180
    assert (
        turn.abs().max() < 25 and found.interval(0.99)[0].rain.min() == 0 and found.filled.v.isna().sum() == 1
    )
    assert list(found.on_grid(3).filled.series) == ["v", "rain", "direction"]


def test_what_cannot_be_done_is_said():
    data = network()[0]
    with pytest.warns(tg.DataWarning, match="stay empty"):
        assert tg.fill(data[:, [0, 2, 3]], **QUICK).filled[:, 0].isnull().all()
    with pytest.warns(tg.DataWarning, match="short part of the time"):
        tg.fill(data[:, 1:5].to_pandas(), **QUICK)
    with pytest.warns(tg.DataWarning, match="without coordinates"):
        assert (
            tg.fill(data.assign_coords(lon=data.lon.where(data.station != "s5")), **QUICK)
            .filled.notnull()
            .all()
        )
