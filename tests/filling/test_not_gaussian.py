"""Rain, small counts, switches and wild noise in the default fill."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter
from scipy.special import ndtr
from torch.testing import assert_close

import torch_golf as tg
from torch_golf.filling.marginals import Limits, Marginals
from torch_golf.filling.quantile_map import QuantileMap
from torch_golf.filling.steps.warp import SquareRoot


def weather(rows, memory, seed):
    return lfilter([(1 - memory**2) ** 0.5], [1, -memory], np.random.default_rng(seed).normal(size=rows))


def hourly(**columns):
    frame = pd.DataFrame(columns, dtype=float)
    return frame.set_axis(pd.date_range("2024", periods=len(frame), freq="h"))


def dry_days(values):
    return (values.reshape(-1, 24).sum(1) == 0).mean()


@pytest.fixture(scope="module")
def rain():
    hidden = 0.85 * weather(7200, 0.95, 0) + 0.53 * weather(7200, 0.5, 1)
    truth = hourly(rain=(2.5 * np.maximum(hidden - 1.2, 0) ** 1.6).round(1))
    gaps = np.arange(7200) // 48 % 4 == 2
    filler = tg.Filler()
    return truth, gaps, filler, filler.fit_fill(truth.mask(gaps[:, None]))


def test_draws_of_rain_have_as_many_dry_hours_and_dry_days_as_the_truth(rain):
    truth, gaps, _, result = rain
    draws = result.sample(50, seed=0).to_numpy().reshape(50, -1)
    assert "censored in 1 series" in str(result) and "expectation propagation" in str(result)
    assert np.mean(draws[:, gaps] == 0) == pytest.approx(np.mean(truth.rain == 0), abs=0.03)
    assert dry_days(draws[:, gaps]) == pytest.approx(dry_days(truth.rain.to_numpy()), abs=0.1)
    assert draws[:, gaps].mean() == pytest.approx(result.filled.rain[gaps].mean(), rel=0.1)
    assert (draws[:, ~gaps] == truth.rain.to_numpy()[~gaps]).all()


def test_a_saved_filler_censors_as_it_did_unless_the_bounds_are_gone(rain, tmp_path):
    truth, gaps, filler, result = rain
    filler.save(tmp_path / "rain.safetensors")
    loaded, data = tg.load(tmp_path / "rain.safetensors"), truth.mask(gaps[:, None])
    np.testing.assert_allclose(loaded.fill(data).filled, result.filled, atol=1e-6)
    unbounded = tg.fill(data, result.model, bounds=False)
    assert unbounded.filled.rain[gaps].mean() == pytest.approx(truth.rain.mean(), abs=0.1)


def test_a_switch_and_a_count_beside_other_columns():
    warmth, random = weather(1500, 0.97, 2), np.random.default_rng(3)
    truth = hourly(
        constant=np.ones(1500),
        temperature=15 + 4 * warmth + weather(1500, 0.8, 4),
        heating=warmth + 0.4 * weather(1500, 0.8, 5) < -0.4,
        visits=random.poisson(np.exp(warmth - 1)),
        wind_dir=(90 * weather(1500, 0.9, 6)) % 360,
    )
    gaps = (np.arange(1500)[:, None] // 12 + np.arange(5)) % 7 == 0
    with pytest.warns(tg.DataWarning, match="constant"):
        result = tg.fill(truth.mask(gaps))
    draws = result.sample(200, seed=0)
    assert "censored in 2 series" in str(result)
    assert set(draws.heating) == {0, 1} and (draws.visits % 1 == 0).all() and (draws.temperature % 1).any()
    chance, switch = result.filled.heating[gaps[:, 2]], truth.heating[gaps[:, 2]]
    np.testing.assert_allclose(result.std.heating[gaps[:, 2]] ** 2, chance * (1 - chance), atol=1e-9)
    best = ndtr((-0.4 - warmth) / 0.4)[gaps[:, 2]]  # it knows the warmth itself
    assert ((chance - switch) ** 2).mean() < 1.6 * ((best - switch) ** 2).mean()
    assert (draws.heating.groupby(level=1).mean() - result.filled.heating).abs().max() < 0.15
    lower, upper = result.interval()
    assert ((lower <= truth) & (truth <= upper)).visits[gaps[:, 3]].mean() > 0.93


def test_draws_of_large_counts_are_whole_but_not_for_a_model_given_by_name():
    counts = np.random.default_rng(0).poisson(900 + 50 * weather(200, 0.9, 0)).astype(float)
    counts[50:60] = np.nan
    assert not (tg.fill(counts).sample(5) % 1).any()
    assert (tg.fill(counts, "oilmm").sample(5) % 1).any()


def test_wild_noise_gets_students_t_and_plain_noise_does_not(tmp_path):
    signal, random = 0.1 * weather(1200, 0.9, 0).cumsum(), np.random.default_rng(1)
    gaps, filler = np.arange(1200) // 3 % 8 == 4, tg.Filler(outliers=False)
    wild = np.where(gaps, np.nan, signal + 0.2 * random.standard_t(1.8, 1200))
    result, plain = filler.fit_fill(wild), tg.fill(wild, check=False, outliers=False)
    assert result.weights["heavy tails"] > 0.5
    assert np.std((result.filled - signal)[gaps]) < 0.8 * np.std((plain.filled - signal)[gaps])
    filler.save(tmp_path / "wild.safetensors")
    again = tg.load(tmp_path / "wild.safetensors").fill(wild)
    np.testing.assert_allclose(again.filled, result.filled, atol=1e-4)
    assert "heavy tails" not in tg.fill(np.where(gaps, np.nan, signal + random.normal(size=1200))).weights


@pytest.mark.parametrize("is_whole", [False, True])
def test_a_censored_cells_moments_are_those_of_its_draws(is_whole):
    limits = Limits(*torch.tensor([0.0, 9.0, 0.0, 0.5, 0.5]))
    wide = QuantileMap(tuple(3 * each for each in QuantileMap().errors))
    marginals = Marginals(SquareRoot(), limits, wide, torch.tensor(is_whole), torch.tensor(True))
    mean, sd = torch.tensor([-2.0, 0.3, 1.0, 2.9, 1.7]), torch.tensor([1.0, 0.5, 2.0, 0.4, 0.2])
    scores = torch.special.ndtri((torch.arange(200_000.0)[:, None] + 0.5) / 200_000)
    spread, centre = torch.std_mean(marginals.draw(mean, sd, scores), 0)
    assert_close(marginals.moments(mean, sd), (centre, spread), rtol=0.04, atol=0)


def test_a_fill_refuses_a_likelihood_and_says_what_to_do():
    counts = np.array([[1.0], [np.nan], [3.0]])
    with pytest.raises(ValueError, match="call its own fit"):
        tg.fill(counts, "oilmm", likelihood="poisson")
    with pytest.raises(ValueError, match="call its own fit"):
        tg.fill(counts, tg.GOLF(likelihood="poisson"))
