"""Other times, forecasts and updates."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import torch_golf as tg
from tests.filling.test_totals import QUICK, cube, wandering

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")


def weather(rows=900):
    truth = wandering(rows)[0]
    truth += 4 * np.sin(2 * np.pi * np.arange(rows) / 24)[:, None]
    return truth, truth.mask(np.random.default_rng(0).random(truth.shape) < 0.1)


def test_other_times_are_the_models_own_predictions():
    gappy = wandering()[1]
    result = tg.fill(gappy, "oilmm", max_steps=3)
    finer, ahead = result.at("20min"), result.forecast("5h")
    assert (
        finer.filled.index.equals(pd.date_range("2024", gappy.index[-1], freq="20min"))
        and len(ahead.filled) == 5
    )
    pd.testing.assert_frame_equal(finer.filled[::3], result.filled, check_freq=False, atol=1e-6)
    for found in (ahead, result.at(["2024-01-03 04:10", "2023-12-31 23:00"])):
        expected = result.model.predict(np.array((found.filled.index - gappy.index[0]) / pd.Timedelta("1D")))
        np.testing.assert_allclose(found.filled, expected.filled, rtol=1e-6)
        np.testing.assert_allclose(found.std, expected.filled_variance.sqrt(), rtol=1e-4)
        assert found.was_filled.all(axis=None) and found.sample(2, 0).shape == (2 * len(found.filled), 2)


def test_the_automatic_fill_forecasts_its_cycles_and_resamples():
    truth, gappy = weather()
    result = tg.fill(gappy[:-24], max_steps=3)
    ahead, finer = result.forecast(24), result.at(truth.index[100:200] + pd.Timedelta("30min"))
    assert ahead.filled.index.equals(truth.index[-24:])
    assert ((ahead.filled - truth[-24:]) ** 2).mean(axis=None) < 2 and ahead.std.iloc[
        -1
    ].min() > ahead.std.iloc[0].max()
    assert abs(finer.filled.to_numpy() - truth.rolling(2).mean()[101:201].to_numpy()).mean() < 0.4
    np.testing.assert_allclose(ahead.aggregate(draws=20).filled, ahead.filled.sum())


@pytest.mark.parametrize("kind", ["months", "zoned", "numbers", "array", "tensor", "cube"])
def test_a_forecast_keeps_its_container_and_goes_on_with_its_labels(kind):
    series = wandering(60, 1)[1].v0
    months, zoned = (
        pd.date_range("2020", periods=63, freq="MS"),
        pd.date_range("2024-03-29", periods=63, freq="h", tz="CET"),
    )
    labels = {"months": months, "zoned": zoned, "numbers": pd.Index(1900.0 + 2 * np.arange(63))}
    data = {
        "array": series.to_numpy(),
        "tensor": torch.tensor(series.to_numpy()),
        "cube": cube()[1][:, :5, :4],
    }.get(kind)
    data = series.set_axis(labels[kind][:60]) if data is None else data
    found = tg.fill(data, **QUICK).forecast(3).filled
    assert (
        type(found) is type(data)
        and found.shape == (3, *data.shape[1:])
        and np.isfinite(np.asarray(found)).all()
    )
    if kind in labels:
        assert found.index.equals(labels[kind][60:])
    if kind == "cube":
        assert (found.time[0] - data.time[-1]) == np.timedelta64(1, "h")


@pytest.mark.parametrize("saved", ["not", "result", "model"])
def test_an_update_gives_what_a_fill_of_the_whole_history_would(saved, tmp_path):
    gappy = wandering(900)[1]
    result = first = tg.fill(gappy[:880], "oilmm", max_steps=3)
    if saved != "not":
        (result if saved == "result" else result.model).save(tmp_path / "fill")
        result = tg.Filler(tg.load(tmp_path / "fill"))
    for end in (883, 884, 900):
        rows = gappy[{883: 880, 884: 883, 900: 884}[end] : end].copy()
        rows.iloc[-1] = gappy.iloc[end - 1] = np.nan
        found, whole = result.update(rows[["v1", "v0"]]), tg.fill(gappy[:end], first.model)
        np.testing.assert_allclose(found.filled[["v0", "v1"]], whole.filled[-len(rows) :], rtol=1e-6)
        np.testing.assert_allclose(found.std[["v0", "v1"]], whole.std[-len(rows) :], rtol=1e-4)
        assert len(found._fitted.past.times) == 500
        result = found if saved == "not" else result


def test_an_automatic_update_remembers_where_a_saved_fill_would_forget():
    truth, gappy = weather()
    result, rows = tg.fill(gappy[:-3], max_steps=3), truth[-3:].assign(v0=np.nan)
    found = result.update(rows)
    assert found.filled.v1.equals(rows.v1) and (abs(found.filled.v0 - truth.v0[-3:]) < 3 * found.std.v0).all()
    assert found.std.v0.max() < 1
    with pytest.raises(ValueError, match="no series 'other'"):
        result.update(rows.assign(other=1.0))
    with pytest.raises(ValueError, match="must have dates"):
        result.update(rows.reset_index(drop=True))


def test_drivers_at_another_step():
    truth = wandering(columns=1)[0].v0
    fine = truth.resample("10min").interpolate().shift(1, "min")
    coarse, gappy = truth[::3], (2 * truth).mask(np.arange(240) % 40 < 12)
    for driver, tolerance in ((fine, 0.4), (coarse, 0.8), (xr.DataArray(coarse), 0.8)):
        data = xr.DataArray(gappy) if isinstance(driver, xr.DataArray) else gappy
        errors = np.asarray(tg.fill(data, covariates=driver, **QUICK).filled) - 2 * truth
        assert (
            errors[gappy.isna()].std()
            < tolerance
            < 0.8 * (tg.fill(gappy, **QUICK).filled - 2 * truth)[gappy.isna()].std()
        )


def test_a_date_as_text_a_row_as_a_series_and_periods():
    table = wandering()[1]
    result, row = tg.fill(table[:-1], **QUICK), table.iloc[-1].mask(table.columns == "v0")
    assert result.at("2024-01-02 03:30").filled.equals(result.at([pd.Timestamp("2024-01-02 03:30")]).filled)
    np.testing.assert_allclose(result.update(row).filled, result.update(table[-1:].assign(v0=np.nan)).filled)
    months = pd.period_range("2000", periods=240, freq="M")
    periods, dates = (tg.fill(table.set_axis(each), **QUICK) for each in (months, months.to_timestamp()))
    ahead = periods.forecast(2).filled
    assert list(map(str, ahead.index)) == ["2020-01", "2020-02"]
    np.testing.assert_allclose(ahead, dates.forecast(2).filled, rtol=1e-2)
    np.testing.assert_allclose(periods.at(["2020-01"]).filled, ahead[:1], rtol=1e-3)
    np.testing.assert_allclose(
        periods.aggregate("YS", draws=2).filled, periods.filled.groupby(months.year).sum()
    )
