"""What `fill` finds for itself. Each case is made up, so that the right answer is known."""

import copy
import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage, signal

import torch_golf as tg

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
QUICK = {"check": False, "max_steps": 3}


def wander(n, seed=0, memory=0.8):
    return signal.lfilter([(1 - memory**2) ** 0.5], [1, -memory], np.random.default_rng(seed).normal(size=n))


def with_gaps(truth, length=12, every=97):
    gappy = truth.copy()
    gappy[np.arange(len(truth)) % every >= every - length] = np.nan
    return gappy


def rmse(result, truth):
    return float(np.sqrt(np.mean(np.asarray(result.filled - truth)[np.asarray(result.was_filled)] ** 2)))


def hourly(values, name=None):
    return pd.Series(values, pd.date_range("2024-01-01", periods=len(values), freq="h"), name=name)


@pytest.fixture(scope="module")
def commuters():
    """Counts with two sharp rush hours on working days, and no rows at night."""
    times = pd.date_range("2024-01-01", periods=42 * 24, freq="h")
    times = times[times.hour >= 5]
    rate = 20 + 300 * np.isin(times.hour, (8, 17)) * (times.day_of_week < 5)
    truth = pd.Series(np.random.default_rng(0).poisson(rate * np.exp(0.1 * wander(len(times)))) * 1.0, times)
    return truth, tg.fill(with_gaps(truth, 20))


def test_sharp_daily_and_weekly_cycles_are_found_and_announced(commuters):
    truth, result = commuters
    assert result.cycles == [1, 7]
    assert rmse(result, truth) < 0.2 * truth.std()
    assert result.expected["rmse"] == pytest.approx(rmse(result, truth), rel=0.5)
    assert result.expected["interpolation"] > 0.8 * truth.std()
    assert "daily and weekly cycle" in repr(result)
    assert "at least 0 (inferred); expected RMSE" in repr(result)


def test_error_bars_follow_the_level_and_agree_with_the_draws(commuters):
    truth, result = commuters
    gaps, rush = result.was_filled, truth > 150
    assert result.std[gaps & rush].mean() > 2.5 * result.std[gaps & ~rush].mean()
    lower, upper = (end[gaps].values for end in result.interval(0.8))
    assert 0.68 < np.mean((lower <= truth[gaps]) & (truth[gaps] <= upper)) < 0.92
    draws = result.sample(300, seed=0).values.reshape(300, -1)[:, gaps]
    assert np.mean((lower <= draws) & (draws <= upper)) == pytest.approx(0.8, abs=0.02)
    assert np.abs((draws.mean(0) - result.filled[gaps]) / result.std[gaps]).max() < 4.5 / 300**0.5
    assert abs(result.smoothed - truth).mean() < 0.15 * truth.std()
    assert result.plot().axes


def test_all_that_was_chosen_is_saved_and_serves_a_short_new_record(commuters, tmp_path):
    truth, result = commuters
    result.model.save(tmp_path / "model")
    loaded = tg.load(tmp_path / "model")
    again = tg.fill(with_gaps(truth, 20), loaded)
    pd.testing.assert_series_equal(again.filled, result.filled)
    pd.testing.assert_series_equal(again.interval()[1], result.interval()[1])
    assert (again.cycles, again.bounds, again.expected) == (result.cycles, result.bounds, result.expected)
    monday = truth.iloc[:19].shift(42, "D")
    assert tg.fill(monday.where(monday.index.hour != 8), loaded).filled.max() > 200


@pytest.mark.slow
def test_a_saved_fill_loads_in_a_process_that_has_filled_nothing(commuters, tmp_path):
    commuters[1].model.save(tmp_path / "model")
    code = "import sys; from torch_golf.models import load; load(sys.argv[1]).predict()"
    subprocess.run([sys.executable, "-c", code, tmp_path / "model"], check=True)


@pytest.mark.parametrize("periods", [[17], [12.42], [10, 37]])
def test_cycles_of_a_plain_array(periods):
    steps = np.arange(900)
    truth = sum(np.sin(2 * np.pi * steps / period) for period in periods) + 0.2 * wander(900)
    result = tg.fill(with_gaps(truth, 25), **QUICK)
    assert result.cycles == pytest.approx(periods, rel=0.005)
    assert rmse(result, truth) < 0.3


def tide(hours, phase=0.0):
    return sum(
        size * np.sin(2 * np.pi * hours / period + phase)
        for period, size in ((12.42, 1), (12.66, 0.3), (25.82, 0.4))
    )


@pytest.mark.parametrize("cycles", ["auto", ["12.42h", "12.66h", "25.82h"]])
def test_the_constituents_of_a_tide_are_told_apart_and_saved(cycles, tmp_path):
    truth = hourly(tide(np.arange(2100)) + 0.05 * wander(2100))
    result = tg.fill(with_gaps(truth[:2000], 60, 291), cycles=cycles, **QUICK)
    assert 24 * np.array(result.cycles) == pytest.approx([12.42, 12.66, 25.82], abs=0.01)
    assert rmse(result, truth[:2000]) < 0.07 and not result.outliers.any()
    result.model.save(tmp_path / "model")
    later = truth[2000:]
    assert rmse(tg.fill(with_gaps(later, 70, 100), tg.load(tmp_path / "model")), later) < 0.08


@pytest.mark.parametrize("shape", [(3,), (4, 5)])
def test_each_series_has_its_own_tide(shape):
    stream, hours = np.random.default_rng(0), np.arange(1500.0).reshape(-1, *[1] * len(shape))
    values = tide(hours, stream.uniform(0, 1, shape)) + 0.05 * stream.normal(size=(1500, *shape))
    truth = xr.DataArray(values, dims=("time", "y", "x")[: values.ndim])
    assert rmse(tg.fill(truth.where(np.broadcast_to(hours % 291 < 250, values.shape)), **QUICK), truth) < 0.1


@pytest.mark.filterwarnings("ignore::torch_golf.DataWarning")
@pytest.mark.parametrize("seed", range(4))
def test_a_spike_is_found_in_a_smooth_series_with_gaps(seed):
    values = tide(np.arange(600) / 5) + 0.03 * wander(600, seed)
    for start in np.random.default_rng(seed).integers(60, 560, 6):
        values[start : start + 25] = np.nan
    values[30] += 8
    assert np.flatnonzero(tg.fill(values, cycles=False, **QUICK).outliers).tolist() == [30]


@pytest.mark.parametrize("memory", [0.0, 0.9, 0.999])
def test_data_with_no_cycle_gets_none(memory):
    assert tg.fill(with_gaps(hourly(wander(700, 1, memory))), **QUICK).cycles == []


def test_a_shape_that_drifts_is_followed():
    hours = np.arange(60 * 24)
    truth = hourly(np.sin(2 * np.pi * (hours / 24 - hours / 2000)) + 0.05 * wander(len(hours)))
    assert rmse(tg.fill(with_gaps(truth, 24, 211), **QUICK), truth) < 0.15


def test_growth_is_carried_past_the_end():
    months = np.arange(120)
    truth = np.exp(0.02 * months + 0.2 * np.sin(np.pi * months / 6) + 0.01 * wander(120))
    truth = pd.Series(truth, pd.date_range("2000", periods=120, freq="MS"))
    result = tg.fill(truth.where(months < 104), **QUICK)
    assert "yearly cycle, trend" in repr(result)
    assert (result.filled / truth - 1).abs().max() < 0.1


def test_choices_can_be_overridden_and_named_models_make_none(commuters):
    gappy = with_gaps(commuters[0])
    plain = tg.fill(gappy, cycles=False, transform="none", bounds=False, **QUICK)
    named = tg.fill(gappy, "oilmm", max_steps=1)
    for result in (plain, named):
        assert (result.cycles, result.bounds) == ([], {})
        assert result.interval()[0].min() < 0
    assert tg.fill(gappy, cycles="day", **QUICK).cycles == [1]
    assert tg.fill(gappy, period=1.0, harmonics=1, **QUICK | {"max_steps": 1}).model.period == 1


def test_each_pixel_of_a_cube_has_its_own_level_and_cycle():
    stream, months = np.random.default_rng(0), np.arange(60)[:, None, None]
    level, swing = stream.normal(size=(2, 6, 7))
    truth = level + (1 + swing) * np.sin(np.pi * months / 6) + 0.1 * stream.normal(size=(60, 6, 7))
    cube = xr.DataArray(
        truth,
        {
            "time": pd.date_range("2000", periods=60, freq="MS"),
            "y": np.arange(6.0) / 2,
            "x": np.arange(7.0) / 2,
        },
    )
    result = tg.fill(cube.where((months % 17 != 5) & (stream.random(truth.shape) > 0.05)), **QUICK)
    assert rmse(result, cube) < 0.25


def test_nights_are_exact_zeros_and_nothing_is_negative():
    hours = np.arange(40 * 24)
    truth = hourly(np.maximum(-np.cos(np.pi * hours / 12), 0).round(6) * np.exp(0.3 * wander(len(hours))))
    result = tg.fill(with_gaps(truth, 20))
    lower, upper = result.interval()
    assert min(each.min() for each in (lower, result.sample(5), result.smoothed)) >= 0
    night = result.was_filled & np.isin(hours % 24, (22, 23, 0, 1, 2))
    assert result.filled[night].max() < 0.04
    assert upper[night].mean() < 0.1 * upper[result.was_filled & (hours % 24 == 12)].mean()


def test_dry_spells_stay_dry():
    truth = hourly((4 * np.maximum(wander(4000, memory=0.92) - 1.1, 0) ** 1.7).round(1))
    gappy = with_gaps(truth, 4, 23)
    result = tg.fill(gappy, outliers=False)
    straight = (gappy.interpolate() - truth)[result.was_filled]
    assert rmse(result, truth) < 1.05 * np.sqrt((straight**2).mean())
    assert result.filled[result.was_filled].mean() == pytest.approx(truth[result.was_filled].mean(), rel=0.35)
    gaps = result.was_filled.to_numpy()
    draws = result.sample(20, seed=0).to_numpy().reshape(20, -1)[:, gaps]
    assert (draws == 0).mean() == pytest.approx((truth[gaps] == 0).mean(), abs=0.1)
    assert truth.between(*result.interval(0.5))[truth == 0][result.was_filled].mean() > 0.9


@pytest.mark.parametrize(("least", "most"), [(0, 4.5), (2.5, np.inf), (2.5, 4.5)])
def test_saturation_and_a_detection_limit_are_bounds(least, most):
    truth = hourly(np.exp(1.2 + 0.5 * wander(400)).clip(least, most))
    result = tg.fill(with_gaps(truth), **QUICK)
    assert list(result.bounds.values()) == [(least, most)]
    assert result.sample(20, seed=0).between(least, most).all()


def test_a_long_lower_tail_brings_zero_within_reach():
    speeds = hourly(62 + wander(400, 1) - 45 * (wander(400) > 1.8))
    assert speeds.min() > speeds.std()
    assert list(tg.fill(with_gaps(speeds), outliers=False, **QUICK).bounds.values()) == [(0, np.inf)]


def test_a_cycle_shows_through_a_steep_trend_in_three_periods():
    months = np.arange(36)
    truth = np.sin(np.pi * months / 6) + 0.2 * months + 0.1 * wander(36, memory=0.0)
    series = pd.Series(truth, pd.date_range("2020", periods=36, freq="MS"))
    assert "yearly cycle, trend" in repr(tg.fill(with_gaps(series, 2, 15), **QUICK))


def test_columns_that_hardly_vary_do_not_derail_the_fit():
    truth = pd.DataFrame(
        {"a": np.arange(300) == 299, "b": wander(300), "c": np.arange(300) < 150}, dtype=float
    )
    hidden = np.random.default_rng(0).random((300, 3)) < 0.12
    hidden[150:162], hidden[-1] = True, False
    result = tg.fill(truth.mask(hidden), check=False)
    assert (result.filled - truth).abs().max().max() < 3
    assert result.std.max().max() < 2


def test_bounds_are_inferred_declared_ruled_out_or_given():
    base = np.abs(wander(200))
    table = with_gaps(pd.DataFrame({"flow": base, "temp_celsius": np.abs(wander(200, 1))}))
    table = table.assign(rh=(100 - 20 * table.flow.shift(50)).clip(0, 100), far=table.flow.shift(30) + 50)
    assert tg.fill(table, **QUICK).bounds == {"flow": (0, np.inf), "rh": (0, 100)}
    result = tg.fill(table, bounds={"flow": False, "far": (50, 54)}, **QUICK)
    assert result.bounds == {"rh": (0, 100), "far": (50, 54)}
    assert result.sample(20).far.between(50, 54).all()
    assert result.interval(0.9999)[1].rh.max() == 100
    series = xr.DataArray(table.flow.values, dims="time")
    assert tg.fill(series.assign_attrs(units="degC"), **QUICK).bounds == {}
    assert tg.fill(series.assign_attrs(valid_range=[-1.0, 9.0]), **QUICK).bounds == {"": (-1, 9)}


@pytest.mark.parametrize(("name", "options"), [("wind_direction", {}), ("a", {"circular": "a"}), ("DD", {})])
def test_angles_wrap_round(name, options):
    truth = hourly(25 * wander(300, memory=0.95) % 360, name)
    result = tg.fill(with_gaps(truth, 4, 23).to_frame(), **options, **QUICK)
    filled = result.filled[name]
    assert filled.between(0, 360).all()
    assert ((filled - truth + 180) % 360 - 180).abs().max() < 40
    assert result.std[name].max() < 25


@pytest.mark.parametrize(
    "values",
    [
        np.arange(300.0) * 7 % 360,
        (wander(300) > 0) * (350 + 3 * wander(300, 1)),
        np.random.default_rng(0).uniform(0, 360, 300),
        180 + 175 * np.sin(np.arange(300) / 5),
    ],
)
def test_what_merely_spans_360_is_no_angle(values):
    assert "angle" not in repr(tg.fill(with_gaps(hourly(values)), **QUICK))


def test_a_result_pickles_and_deep_copies():
    result = tg.fill(with_gaps(hourly(np.exp(wander(200)))), **QUICK)
    for other in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert other.filled.equals(result.filled) and other.smoothed.equals(result.smoothed)
        assert other.sample(2, seed=0).equals(result.sample(2, seed=0))


@pytest.mark.parametrize("shape", [(300,), (16, 18)])
def test_a_spike_is_reported_kept_and_moves_nothing(shape):
    clean = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2, mode="wrap")
    clean.flat[100:112] = np.nan
    spiked, absent = clean.copy(), clean.copy()
    spiked.flat[113], absent.flat[113] = 40.0, np.nan
    with pytest.warns(tg.DataWarning, match="far from their neighbours"):
        result = tg.fill(spiked, **QUICK)
    assert np.flatnonzero(result.outliers).tolist() == [113]
    assert result.filled.flat[113] == 40
    expected, gaps = tg.fill(absent, **QUICK), np.isnan(clean)
    np.testing.assert_allclose(result.filled[gaps], expected.filled[gaps])
    np.testing.assert_allclose(result.std[gaps], expected.std[gaps])
    assert tg.fill(spiked, outliers=False, transform="none", **QUICK).std.max() > 3 * result.std.max()


def test_heavy_tails_shape_the_intervals():
    truth = wander(3000, memory=0.98) + 0.3 * np.random.default_rng(1).standard_t(2.5, 3000)
    result = tg.fill(with_gaps(truth, 1, 4), outliers=False, transform="none")
    gaps = result.was_filled
    for level, slack in ((0.5, 0.06), (0.95, 0.025)):
        lower, upper = result.interval(level)
        assert np.mean(((lower <= truth) & (truth <= upper))[gaps]) == pytest.approx(level, abs=slack)


def test_a_curved_relation_to_a_complete_column_is_learned():
    light = wander(2500, memory=0.5)
    truth = pd.DataFrame({"light": light, "flux": np.abs(light) + 0.1 * wander(2500, 1) - 1})
    gappy = truth.assign(flux=with_gaps(truth.flux, 20))
    result = tg.fill(gappy, transform="none", max_steps=3)
    assert rmse(result, truth) < 0.4 * rmse(tg.fill(gappy, **QUICK), truth)
    assert "non-linear" in repr(result)


def test_a_layer_beside_a_grid_explains_its_detail():
    stream = np.random.default_rng(0)
    height = stream.normal(size=(16, 18))
    truth = 10 * ndimage.gaussian_filter(stream.normal(size=(16, 18)), 5) - 0.65 * height
    gappy = truth.copy()
    gappy[4:9, 5:11] = np.nan
    result = tg.fill(gappy, covariates=height, **QUICK)
    assert rmse(result, truth) < 0.1
    assert rmse(tg.fill(gappy, result.model, covariates=height), truth) < 0.1
    with pytest.raises(ValueError, match="Pass covariates="):
        tg.fill(gappy, result.model)


@pytest.mark.parametrize("limit", [3, "3h", pd.Timedelta(minutes=200)])
def test_longer_gaps_are_left(limit):
    series = hourly(wander(60))
    series.iloc[[0, 10, 11, 12, 30, 31, 32, 33, 56, 57, 58, 59]] = np.nan
    result = tg.fill(series, max_gap=limit, **QUICK)
    assert np.flatnonzero(result.was_filled).tolist() == [0, 10, 11, 12]
    assert result.filled.isna().sum() == result.std.isna().sum() == 8


def test_it_says_when_it_cannot_check():
    result = tg.fill(np.array([1.0, 2.0, np.nan, 4.0, 3.0, 5.0]))
    assert result.expected is None
    assert "too little data to check" in repr(result)


def test_it_warns_when_it_expects_to_lose(monkeypatch):
    gappy = with_gaps(np.cumsum(np.cumsum(wander(400, memory=0.0))), 2, 11)
    poor = {"cycles": 150, "transform": "none", "nu": 0.5}
    with warnings.catch_warnings():
        warnings.simplefilter("error", tg.DataWarning)
        tg.fill(gappy, **poor)  # another candidate makes up for those options
    monkeypatch.setattr("torch_golf.filling.fitting.candidates", lambda _, first, __: {"prepared": first})
    with pytest.warns(tg.DataWarning, match="plain interpolation"):
        tg.fill(gappy, **poor)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, 0)}, "below the upper"),
        ({"bounds": 3}, "a pair"),
        ({"bounds": {"b": (0, 1)}}, "not in the data"),
        ({"circular": -1}, "positive number"),
        ({"cycles": "fortnight"}, "positive period"),
        ({"cycles": "year"}, "two whole periods"),
        ({"cycles": "day", "model": "gppca"}, "applies to model='auto'"),
        ({"max_gap": "soon"}, "number of rows"),
        ({"covariates": np.ones(7)}, "broadcast"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tg.fill(with_gaps(hourly(wander(100), "a")), **options)
