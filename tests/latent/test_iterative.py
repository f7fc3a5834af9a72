"""Grids and scattered sites: solves are exact, and estimates lie within their Monte Carlo errors."""

import pytest
import torch
from gpytorch import kernels

import torch_golf as tg
from tests import oracle
from tests.latent import dense
from tests.latent.dense import Model, evidence
from torch_golf.latent import iterative, neighbours

PROBES = 1500


@pytest.fixture
def many_probes(monkeypatch):
    for module in (iterative, neighbours):
        monkeypatch.setattr(module, "PROBES", PROBES)


def agrees(model, prior, tolerance=1e-4):
    (x,), y = model.train_inputs, model.train_targets
    log_density = dense.over_cells(lambda y, f: dense.poisson(y, f.exp()), y)
    value, mode, covariance = dense.laplace(prior, model.level.expand(len(prior)), log_density)
    found, leaves = evidence(model), list(model.parameters())
    error = (len(prior) / PROBES) ** 0.5  # a bound on the standard error, as no eigenvalue is far above 10
    assert abs(found - value) < 3 * error
    for ours, exact in zip(*(torch.autograd.grad(each, leaves) for each in (found, value)), strict=True):
        assert (ours - exact).abs().max() < error
    with torch.no_grad():
        field = model.eval()(x.clone())
        oracle.close(field.mean.flatten(), mode, tolerance)
        oracle.close(field.covariance_matrix, covariance, 10 * tolerance)
        assert (field.variance.flatten() / covariance.diagonal()).log().abs().max() < 0.6
        oracle.assert_gaussian(field.sample(torch.Size([400])), mode, covariance, 5.5)


def test_some_cells_of_a_grid(many_probes):
    x = torch.cartesian_prod(torch.arange(18.0), torch.arange(17.0))[torch.randperm(306)[:270]]
    first, second = (
        kernels.MaternKernel(1.5, active_dims=[k]).initialize(lengthscale=3.0 + k) for k in (0, 1)
    )
    y = oracle.with_gaps(torch.poisson((x.sum(1) / 4).sin().exp()), 0.1)
    model = Model(x, y, first * second, tg.likelihoods.Poisson(), route="pcg")
    factors = [
        oracle.matern(x[:, k], x[:, k], 1.5, each.lengthscale[0, 0]) for k, each in enumerate([first, second])
    ]
    agrees(model, factors[0] * factors[1])
    assert model.route_used.startswith("pcg")


def test_a_mixture_that_is_not_orthogonal(many_probes):
    x, kernel = torch.linspace(0, 5, 15), kernels.MultitaskKernel(kernels.MaternKernel(1.5), 2)
    model = Model(x, torch.poisson(torch.ones(15, 2)), kernel, tg.likelihoods.Poisson(), route="pcg")
    along = oracle.matern(x, x, 1.5, kernel.data_covar_module.lengthscale[0, 0])
    agrees(model, torch.kron(along, kernel.task_covar_module.covar_matrix.to_dense()))


def test_a_batch_on_the_iterative_route():
    x, y = torch.linspace(0, 5, 15)[:, None], torch.poisson(torch.ones(2, 15, 2))
    kernel = kernels.MultitaskKernel(kernels.MaternKernel(1.5), 2)
    models = [
        Model(x.expand(2, -1, -1), y, kernel, tg.likelihoods.Poisson(), route=route)
        for route in ("pcg", "auto")
    ]
    assert (evidence(models[0]) - evidence(models[1])).abs().max() < 3
    oracle.close(*(model.eval()(x[:4] + 0.1).mean for model in models), 1e-5)


def test_with_every_site_as_a_neighbour_it_is_exact(many_probes):
    x, inner = torch.rand(40, 2), dense.matern(1.5, 0.3)
    y = oracle.with_gaps(torch.poisson((4 * x[:, 0]).sin().exp()), 0.2)
    model = Model(x, y, tg.kernels.NearestNeighbourKernel(inner, 40), tg.likelihoods.Poisson())
    agrees(model, inner.outputscale * oracle.isotropic(x, x, 1.5, inner.base_kernel.lengthscale[0, 0]), 1e-3)
    assert model.route_used.startswith("neighbours")


def test_few_neighbours_suffice_for_labels():
    x, inner, likelihood = torch.rand(700, 2), dense.matern(1.5, 0.2), tg.likelihoods.Binomial()
    y, new = likelihood(2 * (6 * x[:, 0]).sin()).sample(), torch.rand(100, 2)
    with torch.no_grad():
        near = Model(x, y, tg.kernels.NearestNeighbourKernel(inner, 15), likelihood).eval()(new)
        exact = Model(x, y, inner, likelihood).eval()(new)
        assert ((near.mean - exact.mean) / exact.stddev).abs().max() < 0.15
        assert (near.stddev / exact.stddev).log().abs().mean() < 0.08
