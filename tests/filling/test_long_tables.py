"""Long tables and panels, Datasets, and the tables of Polars and Arrow."""

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import torch
import xarray as xr

import torch_golf as tg
from tests import oracle
from tests.filling.test_totals import QUICK, cube, wandering
from torch_golf.models.series.coregionalized import CoregionalizedSeries

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")


def visits(subjects=25, seed=0):
    stream = np.random.default_rng(seed)
    days = stream.integers(100, 300, (subjects, 6)).cumsum(1)
    values = stream.normal(50, 10, (subjects, 1, 2)) + stream.normal(size=(subjects, 6, 1)).cumsum(1)
    truth = pd.DataFrame({"patient": np.repeat(np.arange(subjects), 6), "day": days.ravel()})
    truth[["a", "b"]] = values.reshape(-1, 2) + 0.2 * stream.normal(size=(6 * subjects, 2))
    return truth, truth.assign(**{name: truth[name].mask(stream.random(len(truth)) < 0.2) for name in "ab"})


@pytest.mark.parametrize("form", ["levels", "columns", "index and column", "named"])
def test_a_long_table_gives_the_wide_result_in_its_own_order(form):
    wide = wandering(120, 3)[1].rename_axis(columns="station")
    long = wide.melt(ignore_index=False).reset_index().sample(frac=1, random_state=0)
    expected = tg.fill(wide, **QUICK).filled.stack()[list(zip(long.time, long.station, strict=True))]
    data, options = {
        "levels": (long.set_index(["station", "time"]), {}),
        "columns": (long, {}),
        "index and column": (long.set_index("time"), {}),
        "named": (
            long.set_axis(["p", "q", "value"], axis=1).astype({"p": str}),
            {"time": "p", "series": "q"},
        ),
    }[form]
    found = tg.fill(data, **options, **QUICK).filled
    np.testing.assert_allclose(found.value, expected, rtol=1e-6)
    assert found.drop(columns="value").equals(data.drop(columns="value"))


def test_a_column_of_dates_places_the_rows_and_a_calendar_is_no_long_table():
    wide = wandering(120)[1]
    shuffled = wide.reset_index().sample(frac=1, random_state=0)
    np.testing.assert_allclose(
        tg.fill(shuffled, **QUICK).filled.sort_index()[["v0", "v1"]], tg.fill(wide, **QUICK).filled
    )
    months = wide.set_axis(
        pd.MultiIndex.from_product([range(2000, 2010), range(1, 13)], names=["year", "month"])
    )
    np.testing.assert_allclose(
        tg.fill(months, **QUICK).filled, tg.fill(wide.reset_index(drop=True), **QUICK).filled
    )
    with pytest.raises(ValueError, match="time names 'when'.*v0, v1"):
        tg.fill(wide, time="when")


def test_the_subjects_of_a_panel_each_keep_their_level(tmp_path):
    truth, gappy = visits()
    result, gaps = tg.fill(gappy.sample(frac=1, random_state=0)), gappy[["a", "b"]].isna()
    errors = (result.filled.sort_index() - truth)[["a", "b"]]
    assert "subjects share one model" in result.reason and result.filled.sort_index().day.equals(truth.day)
    assert (
        errors[gaps].stack().std() < 1
        and (abs(errors) <= 3 * result.std.sort_index()[["a", "b"]]).mean(axis=None) > 0.98
    )
    np.testing.assert_allclose(
        result.aggregate("patient", "mean").filled, result.filled.groupby("patient")[["a", "b"]].mean()
    )
    result.save(tmp_path / "panel")
    filler, last = tg.load(tmp_path / "panel"), truth.groupby("patient").tail(1).iloc[[3, 7]]
    for row in (0, 1):
        later = last.iloc[[row]].assign(day=last.day.iloc[row] + 50, a=np.nan, b=np.nan)
        found = filler.update(later).filled[["a", "b"]]
        np.testing.assert_allclose(found, last.iloc[[row], 2:], atol=2)
        np.testing.assert_allclose(found, result.at(later).filled, atol=0.3)
    assert filler.fill(visits(5, 1)[1]).filled.notna().all(axis=None)


def test_the_joint_model_matches_dense_algebra_with_subjects_and_errors():
    subjects, own = torch.arange(12) // 4, 3 * torch.rand(12)
    times, errors = 1e6 * subjects + own, torch.rand(12, 2)
    values = oracle.with_gaps(torch.randn(12, 2) + subjects[:, None])
    model = CoregionalizedSeries(subject_distance=1e6, max_steps=1).fit(values, times, errors=errors)
    parts, (location, scale) = model._records["parts"], model.posterior().units
    lengths = model._state["unit.0"] * (1e-2 + parts.lengthscales.value[0].exp())
    same = (subjects[:, None] == subjects).double()
    prior = torch.kron(same, parts.slow.value @ parts.slow.value.T)
    prior += torch.kron(torch.eye(12), parts.shared.value @ parts.shared.value.T)
    for column, length in zip(parts.quick.value.T, lengths, strict=True):
        prior += torch.kron(same * oracle.matern(own, own, 1.5, length), column.outer(column))
    noise = (
        1e-6 + parts.noise.value.exp() + parts.error_factor.value.exp() * (errors / scale) ** 2
    ).flatten()
    seen, centred = ~values.isnan().flatten(), ((values - location) / scale).flatten()
    gain = prior[:, seen] @ (prior + noise.diag())[seen][:, seen].inverse()
    mean, covariance = location + scale * (gain @ centred[seen]).view(12, 2), prior - gain @ prior[seen]
    found, scales = model.predict(), scale.repeat(12)
    oracle.close(found.mean, mean, 1e-3)
    law = torch.distributions.MultivariateNormal(0 * centred[seen], (prior + noise.diag())[seen][:, seen])
    evidence = law.log_prob(centred[seen]) - scales[seen].log().sum()
    assert model.log_likelihood().value == pytest.approx(float(evidence), abs=0.01)
    oracle.close(found.variance, covariance.diagonal().view(12, 2) * scale**2, 1e-3)
    oracle.assert_gaussian(
        model.sample(1500, noise=False, seed=0).flatten(1), mean.flatten(), covariance * scales.outer(scales)
    )


@pytest.mark.parametrize("kind", ["table", "cube"])
def test_the_variables_of_a_dataset_help_each_other(kind):
    base = xr.DataArray(wandering(columns=1)[0].v0) if kind == "table" else cube()[0][:8, :10, :10]
    base = base + np.random.default_rng(0).normal(size=base.shape)
    hidden = np.random.default_rng(1).random(base.shape) < 0.2
    data = xr.Dataset(
        {"a": base.where(~hidden).assign_attrs(units="K"), "b": (3 * base).T, "note": "made up"}
    )
    result = tg.fill(data, **QUICK)
    assert result.filled.drop_vars("a").identical(data.drop_vars("a")) and result.std.a.attrs == {
        "units": "K"
    }
    assert float((result.filled.a - base).std()) < 0.6 * float((tg.fill(data.a, **QUICK).filled - base).std())
    assert result.sample(2, 0).a.shape == (2, *base.shape) and set(result.forecast(2).filled) == {"a", "b"}
    xr.testing.assert_allclose(
        result.aggregate("D", draws=5).filled.a, result.filled.a.resample(time="D").sum()
    )


@pytest.mark.parametrize("library", [polars.from_pandas, pyarrow.Table.from_pandas])
def test_polars_and_arrow_tables_come_back_as_they_came(library):
    frame = (
        wandering(120)[1].tz_localize("Asia/Tokyo").reset_index().assign(site="a", count=np.arange(120) % 7)
    )
    table, expected = library(frame), tg.fill(frame, **QUICK)
    result = tg.fill(table, **QUICK)
    assert (
        type(result.filled) is type(result.std) is type(result.aggregate("D", draws=2).filled) is type(table)
    )
    pd.testing.assert_frame_equal(result.filled.to_pandas(), expected.filled)
    np.testing.assert_allclose(result.std["v0"], expected.std.v0)
    assert len(result.sample(3, 0)) == 360 and result.std["time"].equals(table["time"])
