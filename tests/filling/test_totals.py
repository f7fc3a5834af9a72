"""Totals, against dense algebra and against the truth."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torch_golf as tg
from tests import oracle
from torch_golf.data.groups import groups_of
from torch_golf.filling.aggregates import Allowance, linear_totals

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
QUICK = {"max_steps": 2, "check": False}
HOURS = pd.date_range("2024-01-01", periods=240, freq="h", name="time")


def wandering(rows=240, columns=2, seed=0):
    stream, steps = np.random.default_rng(seed), torch.arange(float(rows))
    root = torch.linalg.cholesky(oracle.matern(steps, steps, 0.5, 12.0) + 0.01 * torch.eye(rows)).numpy()
    truth = pd.DataFrame(
        10 + root @ stream.normal(size=(rows, columns)),
        pd.date_range("2024", periods=rows, freq="h", name="time"),
    )
    gaps = (np.arange(rows)[:, None] + 17 * np.arange(columns)) % 60 < 14
    return truth.add_prefix("v"), truth.add_prefix("v").mask(gaps)


def cube():
    stream = np.random.default_rng(0)
    truth = 5 + np.sin(np.arange(20)[:, None, None] / 3 + np.arange(36)[:, None] / 9) + np.arange(18) / 9
    truth = xr.DataArray(
        truth + 0.05 * stream.normal(size=truth.shape), {"time": HOURS[:20]}, ("time", "y", "x")
    )
    return truth, truth.where(stream.random(truth.shape) > 0.2)


def test_daily_sums_have_the_variance_that_dense_algebra_gives():
    series = wandering(columns=1)[1].v0
    result = tg.fill(series, "gppca", nu=0.5, standardise=False)
    found, steps, seen = (
        result.model.hyperparameters,
        torch.arange(240.0),
        torch.from_numpy(series.notna().to_numpy(copy=True)),
    )
    prior = oracle.matern(
        steps / 24, steps / 24, 0.5, found["lengthscale"].squeeze(), found["variance"].squeeze()
    )
    prior = prior + found["noise"].squeeze() * torch.eye(240)
    posterior = prior - prior[:, seen] @ torch.linalg.solve(prior[seen][:, seen], prior[seen])
    expected = posterior.view(10, 24, 10, 24).sum((1, 3)).diagonal().clamp_min(0).sqrt()
    totals = result.aggregate("D", draws=2000)
    pd.testing.assert_series_equal(totals.filled, result.filled.resample("D").sum(), check_freq=False)
    np.testing.assert_allclose(totals.std, expected, rtol=4 / 4000**0.5, atol=1e-5)
    np.testing.assert_allclose(totals.share_filled, series.isna().resample("D").mean())
    lower, upper = totals.interval(0.8)
    np.testing.assert_allclose(upper - lower, 2 * 1.2816 * expected, rtol=0.1, atol=1e-5)


def test_the_intervals_of_a_checked_fills_sums_cover_where_quadrature_does_not():
    truth, gappy = wandering(1440, 3)
    result, sums = tg.fill(gappy, max_steps=3), truth.resample("D").sum()
    totals = result.aggregate("D")
    (lower, upper), has_gaps = totals.interval(), totals.share_filled.to_numpy() > 0
    quadrature = (result.std**2).resample("D").sum() ** 0.5
    assert ((lower <= sums) & (sums <= upper)).to_numpy()[has_gaps].mean() > 0.88
    assert (abs(totals.filled - sums) < 1.96 * quadrature).to_numpy()[has_gaps].mean() < 0.8


def test_labels_weights_and_other_functions():
    gappy = wandering()[1].assign(shift=np.where(HOURS.hour < 12, "early", "late"))
    result, weights = tg.fill(gappy, **QUICK), np.linspace(0.1, 1, 240)
    filled = result.filled[["v0", "v1"]]
    pd.testing.assert_frame_equal(
        result.aggregate("shift", "mean").filled, filled.groupby(gappy["shift"]).mean()
    )
    np.testing.assert_allclose(result.aggregate(HOURS.hour).filled, filled.groupby(HOURS.hour).sum())
    np.testing.assert_allclose(result.aggregate(weights).filled, weights @ filled)
    np.testing.assert_allclose(
        result.aggregate(how="mean", weights=weights).filled, np.average(filled, 0, weights)
    )
    np.testing.assert_allclose(result.aggregate(["both", "both"]).filled.both, filled.sum(axis=1))
    peaks, draws = result.aggregate("D", "max", draws=300), result.sample(300, 1)[["v0", "v1"]]
    expected = draws.groupby(["sample", pd.Grouper(level="time", freq="D")]).max().groupby("time")
    np.testing.assert_allclose(
        peaks.filled, expected.mean(), atol=4 * expected.std().max(axis=None) / 150**0.5
    )
    assert (peaks.filled >= filled.resample("D").max() - 0.1).all(axis=None)
    with pytest.raises(ValueError, match="neither a column nor a frequency"):
        result.aggregate("shifts")


def test_a_sum_with_a_gap_left_in_it_is_missing():
    totals = tg.fill(wandering()[1], max_gap=3, **QUICK).aggregate("D")
    np.testing.assert_array_equal(totals.filled.isna(), wandering()[1].isna().resample("D").max())


@pytest.mark.filterwarnings("ignore::torch_golf.ApproximationWarning")
@pytest.mark.parametrize("tiled", [False, True])
def test_the_means_of_regions_in_memory_and_in_tiles(tiled):
    truth, gappy = cube()
    regions = xr.DataArray(
        np.where(np.arange(36) < 10, "south", "north"), dims="y", name="region"
    ).broadcast_like(truth[0].drop_vars("time"))
    result = tg.fill(gappy.chunk(y=18) if tiled else gappy, **QUICK)
    totals = result.aggregate(regions.rename("region"), "mean", draws=40)
    expected, true = (
        each.groupby(regions.rename("region")).mean().transpose("time", "region")
        for each in (result.filled.compute(), truth)
    )
    xr.testing.assert_allclose(totals.filled, expected)
    assert 0.5 < float(((totals.filled - true) / totals.std).std()) < 1.6
    assert result.aggregate("12h", draws=2).filled.shape == (2, 36, 18)


def test_quality_classes_grow_with_the_error_bars():
    result = tg.fill(wandering()[1], **QUICK)
    classes, relative = result.quality.to_numpy(), (result.std / wandering()[1].std(ddof=0)).to_numpy()
    np.testing.assert_array_equal(classes, np.digitize(relative, [0, 0.3, 0.6], right=True))
    assert len(np.unique(classes)) > 2


def test_a_bias_that_the_fills_share_counts_in_full_in_a_long_sum():
    result = tg.fill(wandering()[1], **QUICK)
    groups, pieces = groups_of(result._data, None, None), list(result._predictive.pieces())
    plain, biased = (
        linear_totals(groups, pieces, "sum", Allowance(bias=np.array(bias)), 400, 0).std
        for bias in ([0.0, 0.0], [5.0, 0.0])
    )
    assert biased.v0 == pytest.approx(np.hypot(plain.v0, 5 * result.was_filled.v0.sum()), rel=0.12)
    assert biased.v1 == plain.v1


def test_totals_by_a_part_of_the_date():
    result = tg.fill(cube()[1], **QUICK)
    found = result.aggregate("time.month", "mean", draws=2).filled
    np.testing.assert_allclose(found, result.filled.groupby("time.month").mean())
