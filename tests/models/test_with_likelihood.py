"""OILMM, GOLF, Kriging and the Cox process, on data that is not Gaussian."""

import gpytorch
import pytest
import torch
from torch.testing import assert_close

import torch_golf as tg
from tests.latent import dense

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ApproximationWarning")


def matern(a, b, lengthscale):
    distances = 3**0.5 * torch.cdist(a, b) / lengthscale
    return (1 + distances) * (-distances).exp()


def field_at(x, lengthscale):
    return torch.linalg.cholesky(matern(x, x, lengthscale) + 1e-9 * torch.eye(len(x))) @ torch.randn(len(x))


def with_gaps(values):
    return values.masked_fill(torch.rand(values.shape) < 0.15, torch.nan)


def coverage(found, field):
    return ((found.mean - field).abs() < 1.96 * found.variance.sqrt()).double().mean()


def oilmm_prior(model, x):
    fitted = model.hyperparameters
    variance = fitted["scale"] ** 2 * fitted["variance"].flatten()
    return variance * matern(x, x, fitted["lengthscale"].flatten()), fitted["offset"].expand(len(x))


def kriging_prior(model, x):
    (term,) = model.hyperparameters["terms"]
    placed = x @ term["metric"]
    covariance = model.hyperparameters["scale"] ** 2 * (
        1 + term["covariance"] * matern(placed, placed, term["lengthscale"])
    )
    return covariance, model.hyperparameters["offset"].expand(len(x))


@pytest.mark.parametrize("name", ["poisson", "censored", "student"])
@pytest.mark.parametrize(
    ("kind", "dims", "prior_of"), [(tg.OILMM, 1, oilmm_prior), (tg.Kriging, 2, kriging_prior)]
)
def test_predictions_and_evidence_are_dense_laplace_at_the_fitted_parameters(kind, dims, prior_of, name):
    x, (build, density) = torch.rand(70, dims), dense.LIKELIHOODS[name]
    y = with_gaps(build()(field_at(x, 0.3)).sample())
    y[60:] = torch.nan
    model = kind(nu=1.5, likelihood=build(), approximation="laplace").fit(y[:60, None], x[:60])
    fitted = model.hyperparameters["likelihood"]
    value, mode, spread = dense.laplace(
        *prior_of(model, x), dense.over_cells(lambda y, f: density(fitted, y, f), y)
    )
    here, there = model.predict(), model.predict(x[60:])
    assert_close(torch.cat([here.mean, there.mean])[:, 0], mode, atol=1e-3, rtol=0)
    assert_close(torch.cat([here.variance, there.variance])[:, 0], spread.diagonal(), atol=1e-3, rtol=0)
    assert model.log_likelihood().value == pytest.approx(value.item(), abs=1e-3)


def test_the_fit_is_a_maximum_of_the_dense_evidence():
    x = torch.linspace(0, 1, 200)[:, None]
    y = torch.poisson((1 + field_at(x, 0.05)).exp())
    model = tg.OILMM(nu=1.5, likelihood="poisson").fit(y[:, None], x)
    lengthscale, (covariance, mean) = model.hyperparameters["lengthscale"].flatten(), oilmm_prior(model, x)

    def evidence(stretch=1.0, scale=1.0, shift=0.0):
        prior = scale * covariance[0, 0] * matern(x, x, stretch * lengthscale)
        return dense.laplace(prior, mean + shift, lambda f: dense.poisson(y, f.exp()))[0]

    others = [
        {"stretch": 0.8},
        {"stretch": 1.25},
        {"scale": 0.7},
        {"scale": 1.4},
        {"shift": 0.3},
        {"shift": -0.3},
    ]
    assert max(evidence(**other) for other in others) < evidence()


def test_a_table_of_counts_is_covered_and_draws_match_the_predictions():
    x = torch.arange(500.0)[:, None]
    field = 1 + torch.stack([field_at(x, 8.0), field_at(x, 8.0)], 1) @ torch.tensor(
        [[0.8, 0.5, 0], [0, 0.4, 0.7]]
    )
    counts = with_gaps(torch.poisson(field.exp()))
    model = tg.OILMM(likelihood="poisson").fit(counts)
    found, draws, gaps = model.predict(), model.sample(1000), counts.isnan()
    assert 0.9 < coverage(found, field) < 0.99
    assert torch.equal(draws, draws.round()) and (draws[:, ~gaps] == counts[~gaps]).all()
    scores = ((draws.mean(0) - found.filled) / (found.filled_variance / 1000).sqrt())[gaps]
    assert 0.75 < scores.square().mean().sqrt() < 1.25


def grid_of_counts():
    rows, columns = (torch.arange(float(size))[:, None] for size in (36, 30))
    left, right = (torch.linalg.cholesky(matern(each, each, 6.0)) for each in (rows, columns))
    field = 1 + 0.8 * left @ torch.randn(36, 30) @ right.T
    return field, with_gaps(torch.poisson(field.exp()))


def test_a_grid_of_counts_is_covered():
    field, counts = grid_of_counts()
    assert 0.88 < coverage(tg.GOLF(likelihood="poisson").fit(counts).predict(), field) < 0.99


def test_neighbours_come_close_to_the_exact_fit():
    x = torch.rand(500, 2)
    labels = with_gaps(torch.bernoulli((2 * field_at(x, 0.2)).sigmoid()))[:, None]
    options = {"nu": 1.5, "anisotropy": False, "likelihood": "bernoulli"}
    exact = tg.Kriging(**options).fit(labels, x).predict()
    with pytest.warns(tg.ApproximationWarning, match="neighbours"):
        near = tg.Kriging(**options, exact=100).fit(labels, x).predict()
    assert ((near.mean - exact.mean).square() / exact.variance).mean().sqrt() < 0.15
    assert (near.variance / exact.variance).mean() == pytest.approx(1, abs=0.2)


def mixed_table():
    field = field_at(torch.arange(80.0)[:, None], 8.0)
    values = with_gaps(torch.stack([torch.poisson(2 * field.exp()), 20 + 3 * field + torch.randn(80) / 2], 1))
    return values, tg.likelihoods.PerOutput(
        [tg.likelihoods.Poisson(2.0), gpytorch.likelihoods.GaussianLikelihood()]
    )


def test_a_saved_model_predicts_as_it_did_and_the_given_likelihood_is_unchanged(tmp_path):
    values, likelihood = mixed_table()
    before = likelihood.likelihoods[1].noise.item()
    model = tg.OILMM(likelihood=likelihood).fit(values)
    assert likelihood.likelihoods[1].noise.item() == before
    assert model.hyperparameters["likelihood"].likelihoods[1].noise.item() == pytest.approx(0.25, abs=0.15)
    model.save(tmp_path / "model.safetensors")
    assert_close(tg.load(tmp_path / "model.safetensors").predict().filled, model.predict().filled)


def test_a_likelihood_of_your_own_is_fitted_but_not_saved(tmp_path):
    model = tg.OILMM(likelihood=dense.Waiting()).fit(torch.rand(30, 1))
    with pytest.raises(TypeError, match="files hold no code"):
        model.save(tmp_path / "model.safetensors")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "value", "message"),
    [
        ({"likelihood": "poisson"}, 0.5, "cannot come from this likelihood"),
        ({"likelihood": "bernoulli"}, 2.0, "cannot come from this likelihood"),
        ({"likelihood": "counts"}, 1.0, "poisson"),
        ({"likelihood": "poisson", "route": "direct"}, 1.0, "needs Gaussian noise"),
        ({"likelihood": "poisson", "latent_noise": True}, 1.0, "needs Gaussian noise"),
    ],
)
def test_mistakes_are_named(options, value, message):
    values = torch.rand(20, 2).round()
    values[3, 1] = value
    with pytest.raises(ValueError, match=message):
        tg.OILMM(**options).fit(values)


def test_the_cox_process_without_mcmc(tmp_path):
    field, counts = grid_of_counts()
    model, gaps = tg.CoxProcess(nu=1.5, method="laplace").fit(counts), counts.isnan()
    found, draws = model.predict(), model.sample(200)
    assert 0.88 < coverage(found, field.exp()) < 0.99
    assert torch.equal(draws, draws.round())
    assert abs(draws.mean(0)[gaps].mean() / found.filled[gaps].mean() - 1) < 0.05
    model.save(tmp_path / "model.safetensors")
    assert_close(tg.load(tmp_path / "model.safetensors").predict().filled, found.filled)
