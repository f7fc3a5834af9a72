"""Bad, uncertain and censored values; meters; and readings that are stuck or surprising."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torch_golf as tg
from tests.filling.test_totals import QUICK, cube, wandering
from torch_golf.data.stuck import stuck_in

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
CLASSES = np.arange(240) % 16


@pytest.mark.parametrize(
    ("bad", "cells"),
    [
        ("v0_qc>12", CLASSES > 12),
        ("v0_qc=2,3", np.isin(CLASSES, [2, 3])),
        ({"v0": "v0_qc&0b1000"}, CLASSES >= 8),
        ("v0:word=cloud", CLASSES == 5),
    ],
)
def test_bad_values_are_filled_as_gaps_are(bad, cells):
    table = wandering()[1]
    flagged = table.assign(word=np.where(CLASSES == 5, "cloud", "clear"))
    flagged = flagged if "word" in bad else flagged.assign(v0_qc=CLASSES)
    found, expected = (
        tg.fill(flagged, bad=bad, **QUICK),
        tg.fill(table.assign(v0=table.v0.mask(cells)), **QUICK),
    )
    pd.testing.assert_frame_equal(found.filled[["v0", "v1"]], expected.filled)
    assert found.filled.iloc[:, 2:].equals(flagged.iloc[:, 2:]) and found.was_filled.v0[cells].all()


def test_bad_values_of_a_grid_by_an_array_or_a_quality_band():
    scene = cube()[0][0]
    quality = xr.DataArray(np.arange(scene.size).reshape(scene.shape) % 7, dims=scene.dims)
    expected = tg.fill(scene.where(quality != 4), **QUICK).filled
    xr.testing.assert_allclose(tg.fill(scene, bad=(quality == 4).T, **QUICK).filled, expected)
    xr.testing.assert_allclose(
        tg.fill(xr.Dataset({"v": scene, "qa": quality}), bad="qa=4", **QUICK).filled.v, expected
    )
    with pytest.raises(ValueError, match="'qa=4', which names nothing"):
        tg.fill(scene, bad="qa=4")


@pytest.mark.parametrize("scale", [1, 100])
def test_values_with_large_errors_count_for_less(scale):
    stream, truth = np.random.default_rng(0), pd.Series(np.sin(np.arange(400) / 9), name="v")
    errors, gaps = np.where(stream.random(400) < 0.4, 1.5, 0.03), np.arange(400) % 10 == 3
    noisy = (truth + errors * stream.normal(size=400)).mask(gaps)
    known, blind = tg.fill(noisy.to_frame().assign(sd=scale * errors), errors="sd"), tg.fill(noisy, **QUICK)
    assert (known.filled.v - truth)[gaps].std() < 0.35 * (blind.filled - truth)[gaps].std()
    assert known.filled.v[~gaps].equals(noisy[~gaps]) and known.std.v.max() < 0.2


def test_a_grid_with_errors_says_that_it_approximates():
    stream, truth = np.random.default_rng(0), cube()[0][0]
    errors, gaps = np.where(stream.random(truth.shape) < 0.2, 2.0, 0.01), stream.random(truth.shape) < 0.2
    noisy = (truth + errors * stream.normal(size=truth.shape)).where(~gaps)
    with pytest.warns(tg.ApproximationWarning, match="Known errors"):
        known = tg.fill(noisy, errors=errors, **QUICK).filled
    blind = tg.fill(noisy, **QUICK).filled
    assert (known - truth).values[gaps].std() < 0.8 * (blind - truth).values[gaps].std()
    np.testing.assert_array_equal(known.values[~gaps], noisy.values[~gaps])


@pytest.mark.parametrize("form", ["texts", "remarks", "array"])
def test_censored_values_stay_beyond_their_limits_and_pull_their_neighbours(form):
    truth = 0.1 * np.exp(wandering(columns=1)[0].v0 - 10)
    low, high, gaps = truth < truth.quantile(0.35), truth > truth.quantile(0.9), np.arange(240) % 7 == 3
    limits = truth.clip(truth.quantile(0.35), truth.quantile(0.9)).mask(gaps)
    remarks = np.select([low & ~gaps, high & ~gaps], ["<", ">"], "")
    data, options = {
        "texts": ((remarks + limits.astype(str)).mask(gaps).rename("v0").to_frame(), {}),
        "remarks": (limits.to_frame().assign(remark=remarks), {"censored": "remark"}),
        "array": (limits.to_frame(), {"censored": 1.0 * high - low}),
    }[form]
    result, dropped = tg.fill(data, **options, max_steps=3), tg.fill(limits.mask(remarks != ""), max_steps=3)
    lower, upper = (each.v0 for each in result.interval())
    for layer in (result.filled.v0, upper, result.sample(1, 0).v0.loc[0]):
        assert (layer <= limits)[remarks == "<"].all() and (layer >= limits)[remarks == ">"].all()
    assert ((lower <= truth) & (truth <= upper))[remarks != ""].mean() > 0.8
    assert (
        abs(result.filled.v0 - truth)[gaps & low].mean()
        < 0.6 * abs(dropped.filled - truth)[gaps & low].mean()
    )


def test_a_meter_never_runs_backwards_and_adds_up_to_its_next_reading(tmp_path):
    hours = pd.date_range("2024-03-01", periods=500, freq="h")
    use = np.random.default_rng(0).gamma(4, 5, 500) * np.isin(hours.hour, (7, 8, 18, 19))
    truth, gaps = pd.Series(5000 + use.cumsum(), hours, name="meter"), np.arange(500) % 100 < 16
    result = tg.fill(truth.mask(gaps), max_steps=3)
    lower, upper = result.interval()
    assert result.filled[~gaps].equals(truth[~gaps]) and "cumulative" in repr(result)
    for layer in (result.filled, *(result.sample(3, 0).loc[k] for k in range(3))):
        assert layer.diff().min() > -1e-9
    assert ((lower - 1e-6 <= truth) & (truth <= upper + 1e-6))[gaps].mean() > 0.85
    assert (result.filled - truth)[16:].std() < 0.7 * (truth.mask(gaps).interpolate() - truth)[16:].std()
    result.save(tmp_path / "meter")
    ahead = pd.Series(np.nan, hours[-24:] + pd.Timedelta("1D"), name="meter")
    for found in (result.forecast(24), tg.load(tmp_path / "meter").update(ahead)):
        assert found.filled.iloc[-1] - truth.iloc[-1] == pytest.approx(80, rel=0.3)


@pytest.mark.parametrize("value", ["last", 0.0])
def test_a_stuck_or_zeroed_neighbour_is_reported_and_kept_out(value):
    air = wandering(600, 1)[0].v0
    truth = pd.DataFrame({"mast": air, "screen": air + 0.05 * np.random.default_rng(1).normal(size=600)})
    table, stuck = truth.copy(), (np.arange(600) >= 295) & (np.arange(600) < 355)
    table.iloc[300:348, 0], table.loc[stuck, "screen"] = (
        np.nan,
        table.screen.iloc[295] if value == "last" else value,
    )
    with pytest.warns(tg.DataWarning, match="60 value.* are stuck at one value.*screen"):
        result = tg.fill(table, **QUICK)
    np.testing.assert_array_equal(result.outliers.screen, stuck)
    assert (
        result.filled.screen.equals(table.screen)
        and (abs(result.filled - truth).mast <= 2.5 * result.std.mast).mean() > 0.97
    )


@pytest.mark.parametrize("seed", range(5))
def test_nights_dry_spells_ceilings_and_coarse_steps_are_not_stuck(seed):
    stream, hours = np.random.default_rng(seed), np.arange(3000)
    slow = stream.normal(size=3000).cumsum()
    sun = np.maximum(np.sin(2 * np.pi * hours / 24) * stream.uniform(1, 2, 3000), 0)
    rain = np.maximum(pd.Series(stream.normal(size=3000)).ewm(alpha=0.05).mean() - 0.15, 0).to_numpy()
    for series in (
        sun,
        rain,
        np.minimum(slow, np.sort(slow)[-40]),
        (slow / 5).round(),
        np.repeat(stream.normal(size=100), 30),
        stream.poisson(0.2, 3000),
    ):
        assert not stuck_in(series.astype(float)).any()
    sun[1000:1100] = 0
    assert stuck_in(sun)[1000:1100].all() and stuck_in(sun).sum() < 130


def test_surprise_is_the_leave_one_out_score_of_dense_algebra():
    series = wandering(columns=1)[1].v0
    series.iloc[100] += 2
    result = tg.fill(series, "gppca", nu=0.5, standardise=False)
    found, seen = (
        {name: float(result.model.hyperparameters[name]) for name in ("variance", "lengthscale", "noise")},
        series.notna(),
    )
    days = np.arange(240)[seen] / 24
    precision = np.linalg.inv(
        found["variance"] * np.exp(-abs(days[:, None] - days) / found["lengthscale"])
        + found["noise"] * np.eye(len(days))
    )
    expected = (
        precision
        @ (series[seen] - float(result.model.posterior().units.location))
        / precision.diagonal() ** 0.5
    )
    np.testing.assert_allclose(result.surprise[seen], expected, atol=0.1)
    assert result.surprise.isna().equals(series.isna()) and result.surprise.abs().argmax() == 100
