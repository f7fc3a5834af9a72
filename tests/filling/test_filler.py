"""`Filler`: its steps, its files, its switches, and what its results say of themselves."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torch_golf as tg
from tests import saved_cases
from torch_golf.filling import check, holdout
from torch_golf.filling.estimate import Estimate
from torch_golf.filling.steps import Prepared

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch_golf.ConvergenceWarning", "ignore::torch_golf.DataWarning"
)


def assert_same(first, second):
    for name in ("filled", "std"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-9, atol=1e-9)


@pytest.fixture(scope="module")
def hourly():
    """A table on which the correction helps, its filler, and the result of fitting that."""
    table, filler = saved_cases.hourly_table()[0], tg.Filler()
    return table, filler, filler.fit_fill(table)


@pytest.mark.parametrize("name", ["skewed_table", "cube", "bands", "golf_sqrt", "sites", "stations"])
def test_a_saved_filler_fills_later_data_as_it_did_before(name, tmp_path):
    case = saved_cases.CASES[name]
    (data, given), (later, given_later) = case.data(), case.later()
    filler = tg.Filler(case.model, **case.options).fit(data, **given)
    filler.save(tmp_path / "filler")
    expected, loaded = filler.fill(later, **given_later), tg.load(tmp_path / "filler")
    assert isinstance(loaded, tg.Filler) and repr(loaded) == repr(filler)
    assert_same(loaded.fill(later, **given_later), expected)
    assert_same(tg.fill(later, loaded, **given_later), expected)


def test_fill_is_a_filler_that_is_used_once(hourly):
    table, filler, result = hourly
    np.testing.assert_allclose(tg.fill(table).filled, result.filled, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(filler.fill(table).filled, result.filled, rtol=1e-4, atol=1e-3)


def test_each_step_is_undone_by_its_inverse(hourly):
    table, filler, _ = hourly
    prepared = Prepared.of(filler._options.read(table, by_name=True)).forward(*filler.steps)
    left = prepared.data.values
    back = prepared.inverse(Estimate(left, torch.zeros_like(left)))
    truth = torch.tensor(table.to_numpy())
    errors = back.marginals.difference(back.marginals.value(back.mean, back.sd), truth)
    assert errors[~truth.isnan()].abs().max() < 1e-6


def test_the_correction_can_be_switched_off_alone_and_the_summary_says_which(hourly):
    table, filler, result = hourly
    unfitted, switched = tg.fill(table, correction=False), filler.fill(table, correction=False)
    assert "Small networks have moved the fills" in repr(result) and "exact" not in repr(result)
    assert not np.allclose(result.filled, unfitted.filled, atol=0.01)
    np.testing.assert_allclose(switched.filled, unfitted.filled, rtol=1e-4, atol=1e-3)
    for each in (unfitted, switched):
        assert "networks" not in repr(each) and "calibrated on" in repr(each)


def test_error_bars_are_called_exact_only_if_nothing_has_changed_them():
    hours = np.arange(480)
    sunlight = np.maximum(np.sin(np.pi * hours / 12), 0) * (3 + saved_cases.noise(480))
    sunlight[100:150] = np.nan
    assert "exact for the fitted parameters" in repr(tg.fill(sunlight, "oilmm"))
    narrowed = repr(tg.fill(sunlight, check=False))
    assert "narrowed at" in narrowed and "exact" not in narrowed


def test_validate_and_the_check_hide_cells_in_one_way(monkeypatch):
    calls = []

    def spied(original):
        return lambda data, *rest: calls.append(original) or original(data, *rest)

    for module in (check, holdout):
        monkeypatch.setattr(module, "folds", spied(module.folds))
    tg.validate(saved_cases.tide(rows=300)[0])
    assert len(calls) == 2 and calls[0] is calls[1]


def test_a_fillers_model_always_describes_what_its_steps_leave():
    """``result.model.predict`` differs between a scale that was chosen and one that was asked for."""
    table = saved_cases.skewed_table()[0]
    for transform in (None, "log"):
        filler = tg.Filler(transform=transform, check=False)
        result = filler.fit_fill(table)
        left = Prepared.of(filler._options.read(table, by_name=True)).forward(*filler.steps).data.values
        seen = ~left.isnan()
        torch.testing.assert_close(filler.model.posterior().predict().filled[seen], left[seen])
        released = torch.tensor((np.log(table) if transform else table).to_numpy())
        torch.testing.assert_close(result.model.predict().filled[seen], released[seen])


def test_the_model_of_a_result_survives_copying_and_pickling(hourly):
    table, _, result = hourly
    expected = tg.fill(table[:300], result.model)
    for model in (copy.deepcopy(result.model), pickle.loads(pickle.dumps(result.model))):
        assert isinstance(model, tg.OILMM)
        assert_same(tg.fill(table[:300], model), expected)


def test_a_posterior_outlives_another_fit_of_its_model():
    values = torch.tensor(saved_cases.small()[0])
    model = tg.OILMM(max_steps=3).fit(values)
    posterior = model.posterior()
    before = posterior.predict().filled
    model.fit(-values[:10])
    assert torch.equal(posterior.predict().filled, before)


def test_misuse_is_named(hourly, tmp_path):
    table, filler, _ = hourly
    with pytest.raises(RuntimeError, match="Call fit first"):
        tg.Filler().fill(table)
    with pytest.raises(RuntimeError, match="Call fit first"):
        tg.Filler().save(tmp_path / "filler")
    with pytest.raises(TypeError, match="already fitted"):
        filler.fill(table, latents=2)
    with pytest.raises(ValueError, match="cycles="):
        filler.fill(table, cycles="day")
