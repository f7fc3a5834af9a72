"""The default fill weighs candidates that differ in kind.

Each case has a structure that one of them alone has.
"""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import ndimage, signal

import torch_golf as tg
from tests.filling.test_automatic import rmse, wander, with_gaps
from torch_golf.filling.ensemble.weights import Cells, Weights

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")


def coverage(result, truth, level=0.95):
    lower, upper = result.interval(level)
    return np.asarray((lower <= truth) & (truth <= upper))[np.asarray(result.was_filled)].mean()


def weighed(errors, depths=1.0, series=0):
    ones = torch.ones(len(errors))
    cells = Cells(torch.ones_like(errors), depths * ones, (series * ones).long())
    weights, kept = Weights.fitted(errors, cells, 2, len(errors))
    return weights.at(cells._replace(sds=cells.sds[:, kept]))[0], kept


def test_independent_errors_are_weighed_by_their_precisions_and_a_useless_candidate_is_dropped():
    weights, kept = weighed(torch.randn(4000, 3) * torch.tensor([1.0, 2.0, 50.0]))
    assert kept == [0, 1]
    assert weights[:, 0].mean() == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize("by", ["depths", "series"])
def test_weights_differ_by_the_length_of_the_gap_and_by_series(by):
    second = torch.arange(2000) % 2 == 1
    errors = torch.randn(2000, 2) * torch.where(torch.stack([second, ~second], 1), 4.0, 1.0)
    weights, _ = weighed(errors, **{by: torch.where(second, 64.0, 1.0) if by == "depths" else second})
    assert weights[~second, 0].min() > 0.85 and weights[second, 1].min() > 0.85


@pytest.fixture(scope="module")
def river():
    """The lower gauge reads what the upper one did three days before."""
    flow = wander(703, memory=0.5)
    truth = pd.DataFrame({"upper": flow[3:], "lower": 2 * flow[:-3] + 0.2 * wander(700, 1)})
    gappy = truth.assign(lower=with_gaps(truth.lower, 10, 61), upper=with_gaps(truth.upper, 2, 23))
    filler = tg.Filler()
    return truth, gappy, filler, filler.fit_fill(gappy)


def test_a_lag_between_series_is_found_and_announced(river):
    truth, gappy, _, result = river
    assert rmse(result, truth) < 0.4 * rmse(tg.fill(gappy, check=False), truth)
    assert "autoregression" in next(iter(result.weights)) and "plain" in result.weights
    assert sum(result.weights.values()) == pytest.approx(1)
    assert "Candidates weighed on hidden cells" in repr(result)
    assert coverage(result, truth) > 0.88


def test_the_draws_are_joint_and_agree_with_the_intervals(river):
    result = river[-1]
    gaps, draws = result.was_filled.values, result.sample(200, seed=0).values.reshape(200, -1, 2)
    lower, upper = (end.values for end in result.interval(0.8))
    assert ((lower <= draws) & (draws <= upper))[:, gaps].mean() == pytest.approx(0.8, abs=0.02)
    assert np.corrcoef(draws[:, 55:57, 1].T)[0, 1] > 0.3  # the lower gauge's own drift


def test_the_whole_ensemble_is_saved(river, tmp_path):
    _, gappy, filler, result = river
    for saved in (filler, result.model):
        saved.save(tmp_path / "fill")
        again = tg.fill(gappy, tg.load(tmp_path / "fill"))
        assert again.weights == result.weights
        pd.testing.assert_frame_equal(again.filled, result.filled)
        pd.testing.assert_frame_equal(again.std, result.std)


def test_a_slow_response_to_a_driver_bridges_a_long_gap():
    rain = np.random.default_rng(0).exponential(size=1500)
    head = signal.lfilter([1], [1, -0.985], rain - 1) + 0.2 * wander(1500)
    truth = pd.DataFrame({"rain": rain, "head": head})
    result = tg.fill(truth.assign(head=with_gaps(truth["head"], 150, 700)))
    assert rmse(result, truth) < 0.15 * head.std()


def test_many_short_series_share_their_shapes():
    stream, hours = np.random.default_rng(0), np.arange(10)[:, None]
    truth = np.sin(2 * hours + 2 * stream.integers(0, 3, 300)) + 0.1 * stream.normal(size=(10, 300))
    result = tg.fill(pd.DataFrame(np.where(stream.random(truth.shape) < 0.2, np.nan, truth)))
    assert "shapes" in next(iter(result.weights))
    assert rmse(result, truth) < 0.16 and coverage(result, truth) > 0.9


def test_a_complete_column_is_an_input_at_scattered_sites():
    stream = np.random.default_rng(0)
    places, clay = stream.random((160, 2)), stream.normal(size=160)
    truth = pd.DataFrame({"clay": clay, "zinc": np.cos(2 * clay) + 0.1 * stream.normal(size=160)})
    result = tg.fill(truth.assign(zinc=truth.zinc.where(np.arange(160) % 4 > 0)), inputs=places)
    assert next(iter(result.weights)) == "columns as inputs" and rmse(result, truth) < 0.25


def test_ridges_along_a_diagonal_are_followed():
    stream = np.random.default_rng(0)
    ridges = ndimage.rotate(ndimage.gaussian_filter(stream.normal(size=(70, 70)), (1, 9)), 45, reshape=False)
    truth = ridges[20:50, 20:50] / ridges[20:50, 20:50].std() + 0.02 * stream.normal(size=(30, 30))
    rows, columns = np.indices(truth.shape)
    gappy = np.where((rows % 13 > 7) & (columns % 13 > 7), np.nan, truth)
    result = tg.fill(gappy)
    assert next(iter(result.weights)) == "rotated kriging"
    assert rmse(result, truth) < 0.7 * rmse(tg.fill(gappy, check=False), truth)


def test_error_bars_hold_far_from_the_tracks_that_were_seen():
    stream = np.random.default_rng(0)
    fields = [ndimage.gaussian_filter(stream.normal(size=(84, 84)), width) for width in (8, 2.5)]
    truth = (
        fields[0] / fields[0].std() + 0.5 * fields[1] / fields[1].std() + 0.03 * stream.normal(size=(84, 84))
    )
    assert coverage(tg.fill(np.where(np.arange(84) % 14 > 1, np.nan, truth)), truth) > 0.87


def test_a_tiny_table_gets_wider_error_bars_and_a_warning():
    truth = 10 + wander(8)[:, None] + 0.5 * np.random.default_rng(0).normal(size=(8, 4))
    gappy = pd.DataFrame(np.where(np.eye(8, 4, -1), np.nan, truth))
    with pytest.warns(tg.DataWarning, match="too few to check"):
        result = tg.fill(gappy)
    assert (result.std > tg.fill(gappy, check=False).std).values[gappy.isna()].all()
