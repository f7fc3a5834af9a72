"""From a file to totals, forecasts, updates and a report, with what the file says of each value."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import torch_golf as tg
from tests.filling.test_long_tables import visits
from tests.filling.test_totals import wandering
from tests.io.test_datasets import FIELD, HOLE
from tests.io.test_files import run
from tests.io.test_layouts import QUICK
from tests.io.test_rasters import created

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
BRIEF = ["--no-check", "--option", "max_steps=1"]


def table(name):
    return pd.read_csv(name, index_col=0, parse_dates=True)


def succeeds(words, *more):
    done = run("fill", *words.split(), *more)
    assert done.exit_code == 0, done.output
    return done.stderr


def test_totals_layers_draws_a_forecast_and_a_report_in_one_run():
    wandering()[1].to_csv("in.csv")
    layers = "--also interval --also flag --also quality --imputations 2"
    succeeds(
        f"in.csv -o out.csv --totals days.csv --by D {layers} --map ahead.nc --forecast 6 --report r.html",
        *BRIEF,
    )
    expected = tg.fill(table("in.csv"), **QUICK)
    lower, upper = expected.interval()
    files = {"lower": lower, "upper": upper, "filled": 1 * expected.was_filled, "quality": expected.quality}
    for ending, layer in (files | {"draw2": expected.sample(2, 0).loc[1]}).items():
        np.testing.assert_allclose(table(f"out_{ending}.csv"), layer, rtol=1e-7)
    days, totals = table("days.csv"), expected.aggregate("D")
    np.testing.assert_allclose(
        days[["v0", "v1", "v0_std", "v1_share_filled"]],
        np.c_[totals.filled, totals.std.v0, totals.share_filled.v1],
        rtol=1e-7,
    )
    np.testing.assert_allclose(xr.load_dataset("ahead.nc").v1_std, expected.forecast(6).std.v1)
    assert "240 rows, from line 2" in Path("r.html").read_text()


def test_a_finer_step_given_times_and_one_total():
    wandering()[1].to_csv("in.csv")
    Path("times.csv").write_text("time,note\n2024-01-02 03:30,a\n2024-01-02 04:30,b\n")
    succeeds("in.csv --map fine.csv --step 30min --totals all.csv --how mean", *BRIEF)
    succeeds("in.csv --map some.csv --at times.csv", *BRIEF)
    pd.testing.assert_frame_equal(table("some.csv"), table("fine.csv").iloc[[55, 57]], rtol=1e-6)
    assert pd.read_csv("all.csv").v0.item() == pytest.approx(table("fine.csv").v0[::2].mean())


def test_an_update_goes_on_from_a_saved_model():
    gappy = wandering()[1]
    gappy[:178].to_csv("old.csv"), gappy[178:182].to_csv("new.csv"), gappy[182:186].to_csv("next.csv")
    succeeds("old.csv -o out.csv --save-model first", *BRIEF)
    succeeds("new.csv -o out.csv --load-model first --update --save-model second")
    succeeds("next.csv -o out.csv --load-model second --update --var v0 --var v1")
    expected = tg.fill(table("old.csv"), **QUICK).update(table("new.csv")).update(table("next.csv"))
    np.testing.assert_allclose(table("out.csv"), expected.filled, rtol=1e-7)
    assert "--load-model" in run("fill", "new.csv", "-o", "out.csv", "--update").output


def test_a_panel_in_a_file_is_the_panel_in_python():
    visits()[1].to_csv("in.csv", index=False)
    assert "panel of 25 subjects" in succeeds(
        "in.csv -o out.csv --totals each.csv --by patient --how mean", *BRIEF
    )
    expected = tg.fill(pd.read_csv("in.csv"), **QUICK).filled
    np.testing.assert_allclose(pd.read_csv("out.csv"), expected, rtol=1e-5)
    np.testing.assert_allclose(
        pd.read_csv("each.csv", index_col=0).a.sort_index(), expected.groupby("patient").a.mean(), rtol=1e-5
    )


@pytest.mark.parametrize("form", ["cells", "remarks"])
def test_limits_in_a_file_stay_as_written_and_count_as_limits(form):
    truth = np.exp(wandering(columns=1)[0].v0 - 10).round(2)
    low, gaps = truth < 0.8, np.arange(240) % 7 == 3
    limits, remarks = truth.clip(0.8).mask(gaps), np.where(low & ~gaps, "<", "")
    columns = (
        {"v0": (remarks + limits.astype(str)).mask(gaps)}
        if form == "cells"
        else {"remark_cd": remarks, "v0": limits}
    )
    pd.DataFrame(columns).to_csv("in.csv")
    assert "are only limits" in succeeds("in.csv -o out.csv", *BRIEF)
    before, after = (pd.read_csv(name, dtype=str) for name in ("in.csv", "out.csv"))
    assert after[~gaps].equals(before[~gaps])
    expected = tg.fill(limits.to_frame(), censored=remarks, **QUICK)
    np.testing.assert_allclose(after.v0[gaps].astype(float), expected.filled.v0[gaps], rtol=1e-6)


def test_flags_errors_and_drivers_from_a_table_and_from_another_file():
    truth, gappy = wandering()
    frame = gappy[["v0"]].assign(v0_qc=np.arange(240) % 9, sd=0.1 + np.arange(240) % 2)
    frame.to_csv("in.csv"), truth.v1[::2].to_csv("driver.csv")
    succeeds("in.csv -o out.csv --bad v0_qc>7 --errors sd --covariates driver.csv", *BRIEF)
    expected = tg.fill(
        table("in.csv"), bad="v0_qc>7", errors="sd", covariates=table("driver.csv").v1, **QUICK
    )
    np.testing.assert_allclose(table("out.csv"), expected.filled, rtol=1e-6)


@pytest.mark.parametrize("suffix", ["nc", "tif"])
def test_the_bits_of_a_quality_band(suffix):
    spoiled, bits = np.where(HOLE, 0.0, FIELD), np.where(HOLE, 9, 1).astype("u1")
    xr.Dataset({"v": (("y", "x"), spoiled), "qa": (("y", "x"), bits)}).to_netcdf("in.nc")
    created("in.tif", spoiled[None]).close(), created("qa.tif", bits[None]).close()
    succeeds(f"in.{suffix} -o out.{suffix} --bad {'qa' if suffix == 'nc' else 'qa.tif'}&8", *BRIEF)
    found = xr.load_dataset("out.nc").v if suffix == "nc" else rasterio.open("out.tif").read(1)
    np.testing.assert_allclose(found, FIELD, atol=0.1)
    assert "overwrite" in run("fill", "in.tif", "-o", "qa.tif", "--bad", "qa.tif&8").output
