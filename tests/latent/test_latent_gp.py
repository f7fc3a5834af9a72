import copy
import math
import random
from functools import partial

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch import likelihoods as stock

import torch_golf as tg
from tests import oracle
from tests.gp import expressions
from tests.latent import dense
from tests.latent.dense import LIKELIHOODS, Model, evidence
from torch_golf.latent import approximation


def series(name, n=25, **options):
    x, (build, density) = (6 * torch.rand(n)).sort().values, LIKELIHOODS[name]
    likelihood = build()
    y = oracle.with_gaps(likelihood(x.sin()).sample(), 0.2)
    model = Model(x, y, dense.matern(), likelihood, **options)
    return model, prior_of(model, x), dense.over_cells(partial(density, likelihood), y)


def prior_of(model, x):
    return oracle.matern(x, x, 1.5, model.kernel.base_kernel.lengthscale[0, 0], model.kernel.outputscale)


def agrees(model, expected, tolerance=1e-5):
    value, mean, covariance = expected
    found = evidence(model)
    oracle.close(found, value, tolerance)
    oracle.same_gradients(found, value, list(model.parameters()), 10 * tolerance)
    with torch.no_grad():
        field = model.eval()(model.train_inputs[0].clone())
        oracle.close(field.mean.flatten(), mean, 10 * tolerance)
        oracle.close(field.variance.flatten(), covariance.diagonal(), 10 * tolerance)
        oracle.close(field.covariance_matrix, covariance, 10 * tolerance)


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_laplace_matches_a_dense_fit(name, device):
    model, prior, log_density = series(name, method="laplace")
    agrees(model, dense.laplace(prior, model.level.expand(25), log_density))
    assert model.route_used == "kalman, laplace approximation"


@pytest.mark.parametrize("name", ["poisson", "binomial", "censored", "bernoulli", "own", "gaussian"])
def test_the_variational_fit_is_the_best_of_all_gaussians(name, device):
    model, prior, log_density = series(name, 12, method="variational")
    agrees(model, dense.variational(prior, model.level.expand(12), dense.by_quadrature(log_density)))


@pytest.mark.parametrize("name", ["censored", "rounded"])
def test_censored_values_get_expectation_propagation(name, device):
    model, prior, log_density = series(name, 10)
    agrees(model, dense.propagation(prior, model.level.expand(10), log_density))
    assert model.route_used == "kalman, ep approximation"


def test_expectation_propagation_refuses_other_likelihoods():
    with pytest.raises(ValueError, match="needs a Censored likelihood"):
        evidence(series("poisson", method="ep")[0])


def test_a_laplace_likelihood_is_fitted_variationally():
    x, likelihood = torch.linspace(0, 6, 12), stock.LaplaceLikelihood().initialize(noise=0.1)
    y = likelihood(x.sin()).sample()
    model, scores = Model(x, y, dense.matern(), likelihood), torch.linspace(-8, 8, 20001)[:, None]
    weights = torch.softmax(-(scores**2) / 2, 0)

    def expected(mean, variance):
        scale = likelihood.noise.sqrt()
        return -(weights * (y - mean - variance.sqrt() * scores).abs()).sum(0) / scale - (2 * scale).log()

    agrees(model, dense.variational(prior_of(model, x), model.level.expand(12), expected), 2e-4)
    with pytest.raises(ValueError, match="variational"):
        evidence(Model(x, y, dense.matern(), likelihood, method="laplace"))


def test_outliers_of_a_heavy_tail_have_exact_gradients():
    model, prior, _ = series("student")
    y = model.train_targets
    y[[3, 12, 20]] = torch.tensor([9.0, -6.0, 4.0])
    log_density = dense.over_cells(partial(LIKELIHOODS["student"][1], model.likelihood), y)
    expected = dense.laplace(prior, model.level.expand(25), log_density)
    assert (dense.derivatives(log_density, expected[1])[1] < 0).sum() >= 3
    agrees(model, expected)


@pytest.mark.parametrize("method", ["laplace", "variational"])
@pytest.mark.parametrize("noise", [1.0, 0.01, 1e-4])
def test_heavy_tails_converge_and_ignore_outliers(method, noise):
    x, likelihood = (
        torch.linspace(0, 60, 3000),
        stock.StudentTLikelihood().initialize(noise=noise, deg_free=2.5),
    )
    y = likelihood(x.sin()).sample() + 30 * (torch.rand(3000) < 0.05)
    model = Model(x, y, dense.matern(2.5, 2.0), likelihood, method=method).eval()
    with torch.no_grad():
        assert (model(x + 0.01).mean - (x + 0.01).sin()).square().mean().sqrt() < 0.5 * noise**0.5


def test_the_variational_moments_are_closer_to_the_exact_ones():
    x, y = torch.tensor([0.0, 0.7]), torch.tensor([1.0, 1.0])
    grid = torch.cartesian_prod(*[torch.linspace(-14, 16, 401)] * 2)
    errors = {}
    for method in ("laplace", "variational"):
        model = Model(
            x, y, dense.matern().initialize(outputscale=6.0), stock.BernoulliLikelihood(), method=method
        )
        law = torch.distributions.MultivariateNormal(model.level.expand(2), prior_of(model, x))
        joint = law.log_prob(grid) + torch.special.log_ndtr(grid).sum(1)
        errors[method] = (model.eval()(x.clone()).mean - joint.softmax(0) @ grid).abs().max()
    exact = joint.logsumexp(0) + 2 * math.log(30 / 400)
    assert exact - 0.1 < evidence(model) < exact
    assert errors["variational"] < 0.05 and errors["laplace"] > 0.5


@pytest.mark.parametrize("seed", range(8))
def test_any_kernel_expression(seed):
    kernel, formula = expressions.expression(random.Random(seed).choice)
    x = expressions.inputs(30)
    y = oracle.with_gaps(torch.poisson(torch.ones(30)))
    model = Model(x, y, kernel, tg.likelihoods.Poisson())
    log_density = dense.over_cells(lambda y, f: dense.poisson(y, f.exp()), y)
    agrees(model, dense.laplace(formula(x), model.level.expand(30), log_density))


@pytest.mark.parametrize("method", ["laplace", "variational"])
def test_a_kernel_with_no_structure(method):
    x, y = torch.rand(10, 2), torch.poisson(torch.ones(10))
    model = Model(
        x, y, kernels.RBFKernel().initialize(lengthscale=0.3), tg.likelihoods.Poisson(), method=method
    )
    prior, log_density = model.kernel(x).to_dense(), lambda f: dense.poisson(y, f.exp())
    if method == "laplace":
        agrees(model, dense.laplace(prior, model.level.expand(10), log_density))
    else:
        agrees(model, dense.variational(prior, model.level.expand(10), dense.by_quadrature(log_density)))


def test_a_count_beside_a_temperature(device):
    x, gaussian = torch.linspace(0, 5, 20), stock.GaussianLikelihood()
    likelihood = tg.likelihoods.PerOutput([tg.likelihoods.Poisson(), gaussian])
    y = oracle.with_gaps(likelihood(x.sin()[:, None].expand(-1, 2)).sample())
    kernel = kernels.MultitaskKernel(kernels.MaternKernel(1.5), 2)
    model = Model(x, y, kernel, likelihood)
    along = oracle.matern(x, x, 1.5, kernel.data_covar_module.lengthscale[0, 0])
    prior = torch.kron(along, kernel.task_covar_module.covar_matrix.to_dense())

    def density(y, f):
        counts = dense.poisson(y[:, 0].abs(), f[:, 0].exp())
        return torch.stack([counts, dense.normal(y[:, 1], f[:, 1], gaussian.noise)], 1)

    agrees(model, dense.laplace(prior, model.level.expand(40), dense.over_cells(density, y)))
    assert model.route_used.startswith("joint")


@pytest.mark.parametrize("method", ["laplace", "variational"])
def test_a_batch_equals_its_members(method):
    x, y = torch.rand(3, 20, 1) * 5, oracle.with_gaps(torch.poisson(torch.full((3, 20), 4.0)))
    scales = torch.tensor([0.3, 1.0, 3.0])
    kernel = kernels.MaternKernel(1.5, batch_shape=torch.Size([3])).initialize(
        lengthscale=scales[:, None, None]
    )
    model, new = Model(x, y, kernel, tg.likelihoods.Poisson(), method=method), torch.rand(3, 4, 1)
    together, predicted = evidence(model), model.eval()(new)
    for k, scale in enumerate(scales):
        own = kernels.MaternKernel(1.5).initialize(lengthscale=scale)
        alone = Model(x[k], y[k], own, tg.likelihoods.Poisson(), method=method)
        oracle.close(together[k], evidence(alone), 1e-6)
        oracle.close(predicted.variance[k], alone.eval()(new[k]).variance, 1e-5)


def test_counts_from_none_to_millions_in_float32():
    x = torch.linspace(0, 20, 2000)
    field = 7 + 8 * x.sin()
    model = Model(
        x,
        torch.poisson(field.exp()),
        dense.matern(2.5).initialize(outputscale=30.0),
        tg.likelihoods.Poisson(),
    )
    single = copy.deepcopy(model).float()
    assert evidence(single).dtype == torch.float32
    oracle.close(evidence(single).double(), evidence(model), 1e-4)
    with torch.no_grad():
        predicted = single.eval()(x.float() + 0.001)
    assert predicted.mean.dtype == torch.float32 and (predicted.mean - field).square().mean() < 0.02


def test_training_gives_intervals_that_cover():
    x = torch.linspace(0, 400, 4000)
    field = tg.distributions.StateSpaceGP(x, 2.0, 0.7, nu=1.5, loc=0.5).sample()
    model = Model(x, torch.poisson(field.exp()), dense.matern(), tg.likelihoods.Poisson())
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=25, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        loss = -evidence(model) / 4000
        loss.backward()
        return loss.detach()

    optimiser.step(closure)
    assert 1.6 < model.kernel.base_kernel.lengthscale < 2.5
    with torch.inference_mode():
        found = model.eval()(x.clone())
        assert 0.92 < ((found.mean - field).abs() < 1.96 * found.stddev).double().mean() < 0.98
        assert model.likelihood(found).sample().shape == (10, 4000)


def test_a_fantasy_model_takes_further_exposures():
    x, y, exposure = torch.linspace(0, 5, 12), torch.poisson(torch.ones(12)), torch.rand(12) + 0.5
    whole = Model(x, y, dense.matern(), tg.likelihoods.Poisson(exposure)).eval()
    first = Model(x[:9], y[:9], dense.matern(), tg.likelihoods.Poisson(exposure[:9])).eval()
    grown, new = first.get_fantasy_model(x[9:], y[9:], exposure=exposure[9:]), torch.tensor([2.0, 6.0])
    oracle.close(grown(new).mean, whole(new).mean, 1e-6)
    with pytest.raises(ValueError, match=r"likelihood\(prediction, exposure="):
        whole.likelihood(whole(new))


def test_a_search_that_does_not_settle_warns(monkeypatch):
    monkeypatch.setattr(approximation, "_MOST_STEPS", 1)
    with pytest.warns(tg.ConvergenceWarning, match="did not converge"):
        evidence(series("poisson")[0])


def test_what_it_cannot_do_is_refused():
    model = series("poisson")[0]
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(evidence(model), model.level, create_graph=True)
    x = torch.arange(3.0)
    with pytest.raises(ValueError, match="support"):
        evidence(Model(x, torch.tensor([1.0, -2.0, 0.5]), dense.matern(), tg.likelihoods.Poisson()))
    with pytest.raises(ValueError, match="Every target is NaN"):
        evidence(Model(x, x * math.nan, dense.matern(), tg.likelihoods.Poisson()))
    kernel = gpytorch.kernels.MultitaskKernel(kernels.MaternKernel(), 2)
    with pytest.raises(ValueError, match="one value of the field"):
        evidence(Model(x, torch.ones(3, 2), kernel, stock.MultitaskGaussianLikelihood(2, rank=1)))
