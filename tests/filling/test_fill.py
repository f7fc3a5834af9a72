import math

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import ndimage

import torch_golf as tg
from torch_golf.filling.holdout import hold_out
from torch_golf.filling.options import Options
from torch_golf.filling.steps.warp import named_warp

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
QUICK = {"golf": {"max_steps": 3}, "gppca": {"max_steps": 3}, "oilmm": {"max_steps": 3}}
QUICK |= {name: {"warmup": 40, "samples": 20, "chains": 1} for name in ("lmc", "bckl")}


def smooth(shape, seed=0, width=2.5):
    stream = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(stream.normal(size=shape), width, mode="wrap")
    return 20 + field / field.std() + 0.05 * stream.normal(size=shape)


def cloudy(values, share=0.25):
    cover = smooth(values.shape, 1, 1.2)
    return np.where(cover > np.quantile(cover, 1 - share), np.nan, values)


def scene(shape=(30, 40)):
    truth = xr.DataArray(
        smooth(shape),
        {"lat": np.linspace(50, 40, shape[0]), "lon": np.linspace(0, 9, shape[1])},
        name="t",
        attrs={"units": "K"},
    )
    return truth, truth.copy(data=cloudy(truth.values))


def table(n=120, p=4):
    stream = np.random.default_rng(0)
    latents = np.stack([smooth((n,), k, 4) - 20 for k in range(2)], 1)
    values = (latents @ stream.normal(size=(2, p)) + 0.05 * stream.normal(size=(n, p))) * 10.0 ** np.arange(
        p
    ) + 1000
    truth = pd.DataFrame(values, pd.date_range("2024-01-01", periods=n, freq="h"), list("abcdefgh")[:p])
    gappy = truth.mask(stream.random((n, p)) < 0.15)
    gappy.iloc[n // 3 : n // 2, 0] = np.nan
    return truth, gappy


@pytest.fixture(scope="module")
def filled_scene():
    truth, gappy = scene()
    return truth, gappy, tg.fill(gappy)


def test_a_scene_comes_back_labelled_accurate_and_calibrated(filled_scene):
    truth, gappy, result = filled_scene
    seen = gappy.notnull()
    xr.testing.assert_identical(result.filled.where(seen), gappy)
    assert ((result.std == 0) == seen).all()
    assert (result.was_filled == ~seen).all()
    found = tg.scores(truth, result.filled, result.std)
    assert found["rmse"] < 0.15
    assert 0.9 < found["coverage"] <= 1
    lower, upper = result.interval(0.9)
    np.testing.assert_allclose(upper - lower, 2 * 1.6448536 * result.std, atol=1e-6)
    assert 0 < float(abs(result.smoothed - gappy).max()) < 0.3
    draws = result.sample(100, seed=0)
    assert draws.dims == ("sample", "lat", "lon")
    assert (draws.where(seen) == gappy).sum() == 100 * seen.sum()
    assert float(draws.std("sample").sum() / result.std.sum()) == pytest.approx(1, abs=0.06)
    assert "GOLF, because" in repr(result)


@pytest.fixture(scope="module")
def small_scene():
    gappy = scene((16, 20))[1]
    return gappy, tg.fill(gappy)


@pytest.mark.parametrize("change", ["units", "order", "direction", "array"])
def test_results_do_not_depend_on_units_offset_or_order(small_scene, change):
    gappy, result = small_scene
    if change == "units":
        other = tg.fill((1e-7 * gappy + 3e-4).assign_coords(lon=gappy.lon * 1e5 + 1e9))
        filled, std = (other.filled.values - 3e-4) * 1e7, other.std.values * 1e7
    else:
        other = tg.fill(
            {"order": gappy.T, "direction": gappy[::-1, ::-1], "array": gappy.values[::-1].T}[change]
        )
        filled, std = (
            each.T[::-1] if change == "array" else each.transpose(*gappy.dims).reindex_like(gappy)
            for each in (other.filled, other.std)
        )
    np.testing.assert_allclose(filled, result.filled, atol=1e-5)
    np.testing.assert_allclose(std, result.std, atol=1e-5)


def test_square_arrays_do_not_depend_on_dimension_order():
    values = cloudy(smooth((20, 20)))
    np.testing.assert_allclose(
        tg.fill(values, max_steps=2).filled, tg.fill(values.T, max_steps=2).filled.T, atol=1e-9
    )


@pytest.mark.parametrize(
    "kind",
    [
        lambda v: v.astype("float32"),
        lambda v: torch.tensor(v).float(),
        np.ma.masked_invalid,
        lambda v: v[None, :, None],
    ],
)
def test_containers_keep_their_type_and_bits_and_no_global_state_changes(kind):
    torch.set_default_dtype(torch.float32)
    data = kind(cloudy(smooth((14, 12))))
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads()
    result = tg.fill(data, max_steps=2)
    assert type(result.filled) is type(data)
    assert (result.filled.dtype, result.filled.shape) == (data.dtype, data.shape)
    seen = ~np.isnan(np.asarray(data))
    assert np.asarray(result.filled)[seen].tobytes() == np.asarray(data)[seen].tobytes()
    assert np.isfinite(np.asarray(result.sample(2))).all()
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()
    assert before[2] == torch.get_num_threads()


def test_cells_never_observed_stay_missing_unless_masked_in():
    cube = xr.DataArray(
        cloudy(smooth((14, 8, 9)), 0.1), {"time": pd.date_range("2020", periods=14)}, ("time", "y", "x")
    )
    cube[:, :2, :3] = np.nan
    with pytest.warns(tg.DataWarning, match="6 cell"):
        result = tg.fill(cube, max_steps=2)
    assert (
        result.filled.isnull().sum() == result.std.isnull().sum() == result.smoothed.isnull().sum() == 6 * 14
    )
    assert tg.fill(cube, result.model, mask=True).filled.notnull().all()
    sea = xr.DataArray(np.arange(9) > 0, dims="x")
    assert (tg.fill(cube, result.model, mask=sea).filled.isnull() == (cube.isnull() & ~sea)).all()


@pytest.mark.parametrize("model", ["auto", *QUICK])
def test_every_model_fills_a_table_saves_and_fills_new_data(model, tmp_path):
    truth, gappy = table()
    options = QUICK.get(model, QUICK["oilmm"])
    result = tg.fill(gappy, model, **options)
    pd.testing.assert_frame_equal(result.filled.where(gappy.notna()), gappy, check_exact=True)
    assert ((result.filled - truth) / truth.std())[gappy.isna()].abs().stack().mean() < (
        0.5 if model == "golf" else 0.3
    )
    assert result.sample(3).shape == (360, 4)
    result.model.save(tmp_path / "model")
    loaded = tg.load(tmp_path / "model")
    assert torch.equal(loaded.predict().filled_variance, result.model.predict().filled_variance)
    assert loaded.predict(torch.tensor([1.01, 7.0])).mean.isfinite().all()
    other = tg.fill(gappy.iloc[60:], loaded)
    assert ((other.filled - truth) / truth.std())[gappy.isna()].abs().stack().mean() < (
        0.5 if model == "golf" else 0.3
    )
    kinds = {"lmc": ["traces"], "bckl": ["parts"]}.get(model, ["factors"])
    assert all(result.plot(kind=kind).axes for kind in ["auto", "maps", *kinds])


def test_long_gaps_do_not_add_a_factor():
    assert tg.fill(table()[1], "gppca", max_steps=3).model.loadings.shape == (4, 2)


def test_awkward_tables():
    _, gappy = table(60, 3)
    gappy = gappy.assign(
        flat=gappy.a * 0 + 7, empty=np.nan, site="x", count=np.arange(60) % 5, small=gappy.b.astype("float32")
    )
    gappy.iloc[5, :3] = np.nan
    gappy = pd.concat([gappy, gappy.iloc[10:14]]).drop(gappy.index[20:25]).sample(frac=1, random_state=0)
    with pytest.warns(tg.DataWarning) as caught:
        result = tg.fill(gappy, max_steps=2)
    assert ["empty" in str(each.message) for each in caught if each.category is tg.DataWarning] == [
        True,
        False,
    ]
    assert result.filled.dtypes.equals(gappy.dtypes)
    assert result.filled.index.equals(gappy.index)
    assert result.filled["empty"].isna().all()
    assert (result.filled.flat == 7).all()
    assert result.filled.drop(columns="empty").notna().all().all()
    assert (result.std.a[gappy.a.isna()] > 0).all()


@pytest.mark.parametrize("model", ["auto", "gppca", "golf"])
def test_one_column_and_more_columns_than_rows(model):
    truth, gappy = table()
    single = tg.fill(gappy.b, model)
    assert isinstance(single.filled, pd.Series)
    assert (single.filled - truth.b).abs().max() < 0.5 * truth.b.std()
    wide = (
        np.outer(smooth((12,)) - 20, np.random.default_rng(0).normal(size=30))
        + smooth((12, 30), width=0) / 100
    )
    result = tg.fill(
        pd.DataFrame(wide).mask(np.random.default_rng(1).random(wide.shape) < 0.1), model, max_steps=3
    )
    assert np.abs(result.filled.values - wide).max() < wide.std() * 2


@pytest.mark.parametrize("model", ["auto", "lmc"])
def test_scattered_sites(model):
    sites = np.random.default_rng(0).random((50, 2))
    truth = np.sin(4 * sites @ [[1, 1, 0], [0, 0.5, 1]]) + smooth((50, 3), width=0) / 50
    gappy = truth.copy()
    gappy[:15, 0] = np.nan
    result = tg.fill(gappy, model, inputs=sites, **QUICK.get(model, QUICK["oilmm"]))
    assert tg.scores(truth, result.filled, result.std)["rmse"] < 0.3


def test_auto_sees_that_unlabelled_columns_have_no_order():
    assert isinstance(tg.fill(table()[1].values, max_steps=1).model, tg.OILMM)


@pytest.mark.parametrize("name", ["log", "sqrt"])
def test_transforms_keep_positive_data_positive(name):
    gappy = cloudy(np.exp(2 * (smooth((16, 14)) - 20)))
    result = tg.fill(gappy, transform=name, max_steps=3)
    assert result.interval(0.999)[0].min() >= 0
    assert np.array_equal(result.filled[~np.isnan(gappy)], gappy[~np.isnan(gappy)])
    warp, (mean, sd) = named_warp(name), torch.tensor([0.3, 0.5])
    draws = warp.undo(mean + sd * torch.randn(10**6))
    np.testing.assert_allclose(warp.gaussian_moments(mean, sd), (draws.mean(), draws.std()), rtol=0.01)
    with pytest.raises(ValueError, match="negative"):
        tg.fill(gappy - 1, transform=name)


def test_scores_by_hand():
    found = tg.scores(np.array([0.0, 3.0, 5.0, math.nan]), np.zeros(4), np.array([1.0, 1.0, 0.0, 1.0]))
    grid = np.linspace(-12, 12, 200_001)
    crps = np.mean(
        [
            np.trapezoid((torch.special.ndtr(torch.tensor(grid)).numpy() - (grid >= y)) ** 2, grid)
            for y in (0, 3)
        ]
    )
    expected = {
        "mae": 1.5,
        "rmse": 4.5**0.5,
        "crps": crps,
        "interval_score": 3.92 + 20 * 1.04,
        "coverage": 0.5,
    }
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("shape", [(3, 36, 30), (150, 5, 5)])
def test_validation_beats_interpolation_on_short_and_long_cubes(shape, tmp_path):
    cube = xr.DataArray(cloudy(smooth(shape)), dims=("time", "y", "x"))
    found = tg.validate(cube, mask=True, plot=tmp_path / "calibration.png")
    assert found.rmse["auto"] < 0.85 * found.rmse.drop("auto").min()  # the noise alone is 0.72
    assert 0.85 < found.coverage["auto"] <= 1
    assert (tmp_path / "calibration.png").stat().st_size > 5000


def test_hidden_patches_are_shaped_like_the_gaps():
    values = smooth((100, 100))
    for at in range(0, 100, 25):
        values[at : at + 8, at : at + 8] = np.nan
    hidden = hold_out(Options().read(values, by_name=True), seed=0).hidden
    assert not (hidden & np.isnan(values)).any()
    assert hidden.sum() == pytest.approx(0.1 * np.isfinite(values).sum(), rel=0.25)
    assert hidden.sum() / ndimage.label(hidden)[1] > 30


def test_calibration_repairs_a_model_that_is_too_sure(filled_scene, tmp_path):
    truth, gappy, result = filled_scene
    louder = tg.fill(4 * gappy, result.model, calibrate=True)
    assert 2.5 < louder.calibration < 5.5
    assert tg.scores(4 * truth, louder.filled, louder.std)["coverage"] > 0.88
    assert tg.fill(gappy, louder.model).calibration == louder.calibration


def test_codes_for_missing_values():
    gappy = cloudy(smooth((12, 14)))
    coded = np.nan_to_num(gappy, nan=-999)
    with pytest.warns(tg.DataWarning, match="missing=-999"):
        tg.fill(coded, "golf", max_steps=1)
    np.testing.assert_array_equal(
        tg.fill(coded, missing=-999, max_steps=1).filled, tg.fill(gappy, max_steps=1).filled
    )


def test_constant_and_complete_data():
    result = tg.fill(np.array([[2.0, math.nan], [2.0, 2.0]]))
    assert (result.filled == 2).all()
    assert (result.std == 0).all()
    whole = np.arange(30).reshape(5, 6) ** 2
    assert np.array_equal(tg.fill(whole, max_steps=1).filled, whole)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.full((3, 3), math.nan), {}, "no observed value"),
        (np.array([[1, math.inf]]), {}, "infinite"),
        (np.array([["a", "b"]]), {}, "real numbers"),
        (pd.DataFrame({"a": ["x", "y"]}), {}, "no numeric column"),
        (np.zeros((0, 3)), {}, "nothing to fill"),
        (xr.Dataset({"a": ("x", ["text"])}), {}, "no numeric variable"),
        (np.eye(3), {"model": "spline"}, "model must be one of"),
        (np.eye(3), {"model": "golf", "ranks": 2}, "no option 'ranks'"),
        (np.eye(3), {"mask": np.ones(4)}, "broadcast"),
        (np.eye(3), {"inputs": np.ones(4)}, "inputs must have shape"),
        (np.broadcast_to(1.0, (10**6, 10**6)), {}, "in tiles"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        tg.fill(data, **options)
