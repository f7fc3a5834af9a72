"""The report, plots of part of a table, notebooks, scikit-learn, and the flux community's baseline."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import torch_golf as tg
from tests.filling.test_long_tables import visits
from tests.filling.test_totals import QUICK, cube, wandering
from torch_golf.data import unlabel
from torch_golf.filling.selection.marginal_sampling import marginal_distribution_sampling
from torch_golf.sklearn import GPImputer

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
ODD = "<script>alert('$x$')</script>"


@pytest.mark.parametrize("kind", ["table", "cube", "panel"])
def test_a_report_needs_no_other_file_and_keeps_text_as_text(kind, tmp_path):
    data = {
        "table": wandering()[1].rename(columns={"v0": ODD}),
        "cube": cube()[1][:4].rename(ODD),
        "panel": visits()[1].rename(columns={"a": ODD}),
    }[kind]
    result = tg.fill(data, max_steps=2)
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for text in (page, result._repr_html_()):
        assert "<script" not in text and "&lt;script&gt;" in text
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:", "data:"] and page.count("<h2>") == 6
    assert f"{result.expected['rmse']:.3g}" in page and re.search(r"<li>.*\(20\d\d\)", page)


def test_a_plot_takes_columns_and_dates_and_says_what_it_leaves_out():
    table = pd.concat([wandering(300, 8)[1]] * 10).set_axis(pd.date_range("2024", periods=3000, freq="30min"))
    result = tg.fill(table, "gppca", max_steps=1, nu=0.5)
    assert (
        "6 of 8 series" in (title := result.plot().axes[0].get_title("left")) and "blocks of 9 rows" in title
    )
    (panel,) = result.plot(columns=["v7"], between=("2024-01-03", "2024-01-04")).axes
    assert panel.get_ylabel() == "v7" and not panel.get_title("left")
    np.testing.assert_array_equal(panel.lines[-1].get_ydata(), table.v7["2024-01-03":"2024-01-04"])
    with pytest.raises(ValueError, match="'v9', which was not filled"):
        result.plot(columns=["v9"])


NEIGHBOURS = dict.fromkeys(
    ("check_methods_sample_order_invariance", "check_methods_subset_invariance"), "rows have neighbours"
)


@pytest.mark.filterwarnings("ignore::torch_golf.DataWarning")
@parametrize_with_checks(
    [GPImputer(options=QUICK | {"nu": 0.5})], expected_failed_checks=lambda _: NEIGHBOURS
)
def test_scikit_learns_checks(estimator, check):
    assert check(estimator) is None


def test_the_imputer_learns_nothing_from_what_it_transforms():
    gappy = wandering()[1]
    pipeline = (
        make_pipeline(GPImputer(options=QUICK), StandardScaler())
        .set_output(transform="pandas")
        .fit(gappy[:160])
    )
    before, later = pipeline.transform(gappy[:160]), pipeline.transform(100 + gappy[160:])
    assert later.notna().all(axis=None) and later.index.equals(gappy.index[160:])
    pd.testing.assert_frame_equal(pipeline.transform(gappy[:160]), before)
    np.testing.assert_allclose(
        pipeline[0].transform(gappy[:160]), tg.fill(gappy[:160], **QUICK).filled, rtol=1e-3
    )


def test_marginal_distribution_sampling_averages_like_weather_and_else_the_same_hour():
    stream, times = np.random.default_rng(0), pd.date_range("2024", periods=960, freq="30min")
    table = pd.DataFrame(
        {
            "Rg": stream.uniform(0, 300, 960),
            "Tair": stream.uniform(0, 8, 960),
            "VPD": stream.uniform(0, 9, 960),
        },
        times,
    )
    table["NEE"] = stream.normal(size=960) - table.Rg / 30
    table.iloc[400, [0, 3]], table.iloc[500] = (200, np.nan), np.nan
    data = unlabel(table)
    found = marginal_distribution_sampling(data.hiding(np.isnan(data.values)))
    week = table[400 - 336 : 400 + 336]
    is_alike = (abs(week - table.iloc[400]).iloc[:, :3] < [50, 2.5, 5]).all(axis=1)
    assert found[400, 3] == pytest.approx(week.NEE[is_alike].mean())
    assert found[500, 3] == pytest.approx(table.NEE.iloc[498:503].mean())
    assert "marginal distribution sampling" in tg.validate(table, **QUICK).index
