"""Observations with the field integrated out, and the field's approximate posterior."""

import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torch_golf as tg
from tests.latent import dense
from torch_golf.distributions import GaussianProcess, LatentGaussian, StateSpaceGP

X = torch.linspace(0, 6, 14, dtype=torch.float64)


def matern(lengthscale):
    distances = 3**0.5 * (X[:, None] - X).abs() / lengthscale
    return (1 + distances) * (-distances).exp()


def one_output(lengthscale):
    return StateSpaceGP(X, lengthscale, nu=1.5, loc=0.3), matern(lengthscale)


def two_outputs(lengthscale):
    mixing = torch.tensor([[1.0, 0.0], [0.6, 0.5]])
    latents = StateSpaceGP(X, lengthscale.expand(2), nu=1.5).covariance
    return tg.distributions.LMCNormal(mixing, latents, loc=0.3), matern(lengthscale).kron(mixing @ mixing.T)


def observed(law):
    values = law.sample()
    values.view(-1)[[2, 7]] = torch.nan
    return values


@pytest.mark.parametrize("make", [one_output, two_outputs])
@pytest.mark.parametrize("name", ["poisson", "bernoulli", "censored"])
def test_density_gradient_and_posterior_match_dense_laplace(make, name):
    lengthscale, (build, density) = torch.tensor(1.3, requires_grad=True), dense.LIKELIHOODS[name]
    (prior, covariance), likelihood = make(lengthscale), build()
    law = LatentGaussian(prior, likelihood, "laplace")
    y = observed(law)
    log_density = dense.over_cells(lambda y, f: density(likelihood, y, f), y)
    value, mode, spread = dense.laplace(covariance, torch.full([y.numel()], 0.3), log_density)
    found = law.log_prob(y)
    assert_close(found, value, atol=1e-5, rtol=0)
    assert_close(*(torch.autograd.grad(each, lengthscale)[0] for each in (found, value)), atol=1e-5, rtol=0)

    posterior, exact = law.posterior(y), dist.MultivariateNormal(mode, (spread + spread.T) / 2)
    assert_close(posterior.mean.flatten(), mode, atol=1e-5, rtol=0)
    assert_close(posterior.variance.flatten(), spread.diagonal(), atol=1e-5, rtol=0)
    draws = posterior.sample([20_000])
    assert_close(posterior.log_prob(draws[:3]), exact.log_prob(draws[:3].flatten(1)), atol=1e-4, rtol=0)
    white = torch.linalg.solve_triangular(exact.scale_tril, (draws.flatten(1) - mode).T, upper=False)
    assert (white @ white.T / 20_000 - torch.eye(y.numel())).abs().max() < 4.5 * (2 / 20_000) ** 0.5


def test_a_function_is_a_likelihood_and_its_parameters_get_gradients():
    shape, prior = torch.tensor(3.0, requires_grad=True), one_output(torch.tensor(1.0))[0]

    def law(shape):
        return LatentGaussian(prior, lambda field: dist.Gamma(shape, shape * (-field).exp()))

    y = observed(law(shape))
    (slope,) = torch.autograd.grad(law(shape).log_prob(y), shape)
    assert_close(
        slope, (law(shape + 1e-3).log_prob(y) - law(shape - 1e-3).log_prob(y)) / 2e-3, atol=1e-4, rtol=0
    )


def test_batches_and_plates_match_their_members():
    lengthscales, poisson = torch.tensor([0.7, 2.0]), tg.likelihoods.Poisson()
    law = LatentGaussian(StateSpaceGP(X, lengthscales), poisson).expand([3, 2])
    y = observed(law)
    assert y.shape == law.mean.shape == law.posterior(y).sample().shape == (3, 2, 14)
    member = LatentGaussian(StateSpaceGP(X, lengthscales[1]), poisson)
    assert_close(law.log_prob(y)[:, 1], member.log_prob(y[:, 1]), atol=1e-5, rtol=0)
    assert_close(law.posterior(y).mean[2, 1], member.posterior(y[2, 1]).mean, atol=1e-5, rtol=0)


def test_moments_are_the_lognormal_poisson_s():
    law, rate = LatentGaussian(one_output(1.0)[0], tg.likelihoods.Poisson()), torch.full([14], 0.8).exp()
    assert_close(law.mean, rate)
    assert_close(law.variance, rate + rate**2 * (torch.e - 1))
    assert law.support.is_discrete


def test_importance_weights_recover_the_exact_evidence():
    """With one observed cell, the exact evidence is an integral over one number."""
    prior, y = one_output(1.0)[0], torch.full([14], torch.nan).index_fill(0, torch.tensor(4), 3.0)
    proposal = LatentGaussian(prior, tg.likelihoods.Poisson()).posterior(y)
    fields = proposal.sample([20_000])
    weights = (
        prior.log_prob(fields) + dense.poisson(y[4], fields[:, 4].exp()) - proposal.log_prob(fields)
    ).exp()
    grid = torch.linspace(-8, 8, 4001)
    exact = torch.trapezoid(
        (dense.poisson(y[4], grid.exp()) + dense.normal(grid, 0.3, torch.tensor(1))).exp(), grid
    )
    assert abs(weights.mean() - exact) < 4 * weights.std() / 20_000**0.5


def test_the_posterior_guides_svi_to_the_level():
    x, poisson = torch.arange(300.0), tg.likelihoods.Poisson()
    counts = LatentGaussian(StateSpaceGP(x, 2.0, nu=1.5, loc=1.5), poisson).sample()

    def prior():
        return StateSpaceGP(x, 2.0, nu=1.5, loc=pyro.param("level", torch.tensor(0.0)))

    def model():
        pyro.sample("counts", poisson(pyro.sample("field", prior())).to_event(1), obs=counts)

    def guide():
        pyro.sample("field", LatentGaussian(prior(), poisson).posterior(counts))

    with pyro.get_param_store().scope():
        svi = pyro.infer.SVI(model, guide, pyro.optim.SGD({"lr": 0.005}), pyro.infer.Trace_ELBO())
        for _ in range(25):
            svi.step()
        assert abs(pyro.param("level") - 1.5) < 0.4


def test_float32_stays_float32():
    kernel = gpytorch.kernels.MaternKernel(1.5).float()
    law = LatentGaussian(GaussianProcess(kernel, X.float()), tg.likelihoods.Binomial())
    y = law.sample()
    posterior = law.posterior(y)
    found = (y, law.log_prob(y), posterior.variance, posterior.log_prob(posterior.sample()))
    assert {each.dtype for each in found} == {torch.float32}


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="torch_golf.distributions"):
        LatentGaussian(dist.Normal(0.0, 1.0), tg.likelihoods.Poisson())
    with pytest.raises(ValueError, match="must end in shape"):
        LatentGaussian(one_output(1.0)[0], tg.likelihoods.Poisson()).log_prob(torch.zeros(3))
