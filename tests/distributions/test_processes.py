"""Any kernel in a Pyro program."""

import math
import random

import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch
from gpytorch import kernels
from pyro import poutine
from pyro.contrib.forecast import Forecaster, ForecastingModel

import torch_golf as tg
from tests import oracle
from tests.gp.expressions import expression, inputs
from tests.gp.test_closure import Largest
from torch_golf.distributions import GaussianProcess


@pytest.mark.parametrize("seed", range(8))
def test_any_expression_matches_dense_algebra(seed, device):
    kernel, dense = expression(random.Random(seed).choice)
    x, noise, loc = inputs(25), torch.tensor(0.3, requires_grad=True), torch.randn(25)
    law, y = GaussianProcess(kernel, x, noise, loc), oracle.with_gaps(torch.randn(25))
    covariance = dense(x) + noise * torch.eye(25)
    expected = oracle.log_density(covariance, y - loc)
    oracle.close(law.log_prob(y), expected)
    oracle.same_gradients(law.log_prob(y), expected, [noise, *kernel.parameters()], 1e-6)
    mean, spread = oracle.posterior(covariance.detach(), 0.0, y - loc)
    given = law.conditional(y)
    oracle.close(given.mean, mean + loc)
    oracle.close(given.variance, spread.diagonal(), 1e-7)
    oracle.assert_gaussian(given.sample((2000,)), mean + loc, spread)


def test_many_outputs_in_a_plate():
    matern = kernels.MaternKernel(1.5, batch_shape=torch.Size([2]))
    matern.lengthscale = torch.tensor([[[0.5]], [[2.0]]])
    x, y, noise = 5 * torch.rand(12), oracle.with_gaps(torch.randn(2, 12, 3)), torch.tensor([0.1, 0.2, 0.3])

    def program():
        with pyro.plate("subjects", 2):
            pyro.sample("y", GaussianProcess(matern, x, noise, outputs=3), obs=y)

    expected = sum(
        oracle.log_density(oracle.matern(x, x, 1.5, lengthscale) + noise[k] * torch.eye(12), values[:, k])
        for lengthscale, values in zip((0.5, 2.0), y, strict=True)
        for k in range(3)
    )
    oracle.close(poutine.trace(program).get_trace().log_prob_sum(), expected)


def test_priors_on_a_kernels_parameters_are_sites():
    kernel = kernels.MaternKernel(1.5, lengthscale_prior=gpytorch.priors.LogNormalPrior(0.0, 1.0))
    x, y = 5 * torch.rand(15), torch.randn(15)
    lengthscale = torch.tensor([[0.7]], requires_grad=True)

    def program():
        pyro.sample("y", GaussianProcess(kernel.pyro_sample_from_prior(), x, 0.2), obs=y)

    found = poutine.trace(poutine.condition(program, {"lengthscale_prior": lengthscale})).get_trace()
    expected = oracle.log_density(oracle.matern(x, x, 1.5, lengthscale) + 0.2 * torch.eye(15), y)
    expected = expected + dist.LogNormal(0.0, 1.0).log_prob(lengthscale).sum()
    oracle.close(found.log_prob_sum(), expected)
    oracle.same_gradients(found.log_prob_sum(), expected, [lengthscale])


def test_pyros_forecaster_gives_the_exact_forecast():
    kernel = kernels.MaternKernel(1.5).initialize(lengthscale=4.0).requires_grad_(False)

    class Series(ForecastingModel):
        def model(self, zero_data, covariates):
            pyro.sample("unused", dist.Normal(0.0, 1.0))
            times = torch.arange(float(zero_data.shape[-2]))
            self.predict(GaussianProcess(kernel, times, 0.1, outputs=1), zero_data + 2.0)

    pyro.clear_param_store()
    times, y = torch.arange(24.0), 2 + torch.randn(20, 1)
    forecaster = Forecaster(Series(), y, torch.zeros(20, 0), num_steps=2, log_every=0)
    draws = forecaster(y, torch.zeros(24, 0), num_samples=2000)
    covariance = oracle.matern(times, times, 1.5, 4.0) + 0.1 * torch.eye(24)
    mean, spread = oracle.posterior(covariance, 0.0, torch.cat([y[:, 0] - 2, torch.full((4,), math.nan)]))
    oracle.assert_gaussian(draws, 2 + mean[20:], spread[20:, 20:])


@pytest.mark.parametrize("name", ["process", "matrix", "lmc"])
@torch.no_grad()
def test_a_stock_kernel_needs_no_dense_matrix(name):
    x, y = 400 * torch.rand(3000), oracle.with_gaps(torch.randn(3000, 2))
    pair = kernels.MaternKernel(0.5, batch_shape=torch.Size([2]))
    with Largest() as largest:
        if name == "process":
            law = GaussianProcess(kernels.MultitaskKernel(kernels.MaternKernel(0.5), 2), x, 0.1)
        elif name == "matrix":
            law, y = (
                tg.distributions.MatrixNormal(0.0, kernels.MaternKernel(0.5)(x), torch.eye(2)),
                y.nan_to_num(),
            )
        else:
            law = tg.distributions.LMCNormal(torch.randn(2, 2), pair(x), 0.1)
        assert law.log_prob(y).isfinite() and law.sample().isfinite().all()
    assert largest.entries < 3000**2 / 4


def test_nuts_can_compile_a_plate_of_series():
    x, y = torch.linspace(0, 6, 20), torch.randn(2, 20)

    def program():
        lengthscale = pyro.sample("lengthscale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("series", 2):
            pyro.sample("y", tg.distributions.StateSpaceGP(x, lengthscale, noise=0.1), obs=y)

    energies = []
    for compiled in (True, False):
        kernel = pyro.infer.NUTS(program, jit_compile=compiled, ignore_jit_warnings=True)
        kernel.setup(0)
        energies.append(
            torch.stack([kernel.potential_fn({"lengthscale": each}) for each in torch.arange(2.0)])
        )
    oracle.close(*energies)


def test_misuse_is_named():
    kernel, x = kernels.MaternKernel(), torch.rand(5)
    with pytest.raises(TypeError, match="not yet called"):
        GaussianProcess(kernel(x), x)
    with pytest.raises(ValueError, match="does not broadcast"):
        GaussianProcess(kernel, x, torch.ones(3))
    with pytest.raises(ValueError, match="2 outputs"):
        GaussianProcess(kernels.MultitaskKernel(kernel, 2), x, outputs=3)
