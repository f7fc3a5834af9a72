import math

import pyro
import pytest
import scipy.stats
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from torch.distributions import biject_to, constraints

from tests import oracle
from tests.oracle import close, same_gradients
from torch_golf import distributions as ours
from torch_golf import infer
from torch_golf.distributions.positive_definite import CholeskyTransform
from torch_golf.kernels import StateSpaceMaternKernel

SCALE = torch.tensor([[2.0, 0.5, 0.1], [0.5, 1.0, -0.3], [0.1, -0.3, 0.7]], dtype=torch.float64)


@pytest.mark.parametrize(
    ("kind", "reference"),
    [(ours.Wishart, scipy.stats.wishart), (ours.InverseWishart, scipy.stats.invwishart)],
)
def test_wishart_density_draws_and_gradients(kind, reference):
    df = torch.tensor(12.0, requires_grad=True)
    law, expected = kind(df, SCALE), reference(12, SCALE.numpy())
    draws = law.rsample((20000,))
    close(
        law.log_prob(draws[:3]), torch.tensor([expected.logpdf(draw.numpy()) for draw in draws[:3].detach()])
    )
    oracle.assert_chain_mean(draws, torch.tensor(expected.mean()))
    oracle.assert_chain_mean((draws - law.mean).square(), torch.tensor(expected.var()))
    close(*(torch.autograd.grad(value.trace(), df)[0] for value in (draws.mean(0), law.mean)), 0.03)
    assert law.expand((2,)).sample((4,)).shape == (4, 2, 3, 3)
    with pytest.raises(ValueError, match="df must be above 2"):
        kind(2.0, SCALE)


@pytest.mark.parametrize(
    ("kind", "role"), [(ours.Wishart, "precision_matrix"), (ours.InverseWishart, "covariance_matrix")]
)
def test_conjugate_updates_obey_bayes_rule(kind, role):
    prior, data = kind(5.0, SCALE), torch.randn(7, 3)
    points = prior.sample((4,))
    joint = prior.log_prob(points) + torch.distributions.MultivariateNormal(
        torch.zeros(3), **{role: points}
    ).log_prob(data[:, None]).sum(0)
    evidence = joint - prior.posterior(data).log_prob(points)
    close(evidence, evidence[:1].expand(4))


def test_cholesky_jacobian_and_untouched_registry():
    x, transform = torch.randn(6), CholeskyTransform()
    jacobian = torch.autograd.functional.jacobian(lambda v: transform(v)[torch.ones(3, 3).tril() > 0], x)
    close(transform.log_abs_det_jacobian(x, transform(x)), jacobian.slogdet()[1])
    close(transform.inv(transform(x)), x)
    with pytest.raises(NotImplementedError):
        biject_to(constraints.positive_definite)


def test_jointly_robust_prior_is_normalised_and_matches_its_draws():
    law = ours.JointlyRobust(torch.tensor([0.5, 1.0]), a=0.5)
    axis = torch.linspace(-12, 5, 500).exp()
    density = law.log_prob(torch.cartesian_prod(axis, axis)).exp().view(500, 500)
    assert torch.trapezoid(torch.trapezoid(density, axis), axis) == pytest.approx(1, abs=2e-3)
    oracle.assert_chain_mean(
        law.sample((20000,))[:, 0], torch.trapezoid(axis * torch.trapezoid(density, axis), axis)
    )


def gaussians():
    x, mixing = 5 * torch.rand(6), torch.randn(2, 2, requires_grad=True)
    kernel = StateSpaceMaternKernel(0.5, batch_shape=torch.Size([2])).initialize(
        lengthscale=torch.tensor([1.0, 2.0])
    )
    latents = [oracle.matern(x, x, 0.5, ell) for ell in (1.0, 2.0)]
    scale, columns, eye = mixing.square().sum(), mixing @ mixing.T + torch.eye(2), torch.eye(12)
    basis = mixing[:, :1] / mixing[:, 0].norm()
    return mixing, {
        "state space": (
            ours.StateSpaceGP(x, scale, 2.0, 0.1, 1.5, loc=0.5),
            oracle.matern(x, x, 1.5, scale, 2.0) + 0.1 * eye[:6, :6],
        ),
        "lmc": (ours.LMCNormal(mixing, kernel(x), loc=0.5), oracle.mixed(mixing, latents)),
        "orthogonal": (
            ours.OrthogonalMixingNormal(mixing[:, :1], latents[0][None], 0.2, 0.5),
            oracle.mixed(basis, latents[:1]) + 0.2 * eye,
        ),
        "matrix": (ours.MatrixNormal(0.5, kernel[0](x), columns), torch.kron(latents[0], columns)),
    }


@pytest.mark.parametrize("name", ["state space", "lmc", "orthogonal", "matrix"])
def test_gaussians_match_dense(name, device):
    leaf, cases = gaussians()
    law, covariance = cases[name]
    draws = law.rsample((4000,))
    oracle.assert_gaussian(draws.detach(), 0.5, covariance.detach())
    assert draws.requires_grad
    close(law.variance.flatten(), covariance.diagonal())
    for values in (draws[:3].detach(), oracle.with_gaps(draws[:3].detach())):
        expected = torch.stack([oracle.log_density(covariance, value - 0.5) for value in values])
        close(law.log_prob(values), expected)
        same_gradients(law.log_prob(values), expected, [leaf])
    with pyro.plate("copies", 3):
        assert pyro.sample("draw", law).shape == (3, *law.event_shape)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("name", ["state space", "lmc", "orthogonal", "matrix"])
def test_conditionals_match_dense(name, batch, device):
    leaf, cases = gaussians()
    law, covariance = cases[name]
    whole = law.sample(batch)
    given = oracle.with_gaps(whole, 0.4)
    found = law.conditional(given)
    assert (found.batch_shape, found.event_shape) == (batch, law.event_shape)
    draws, last = found.rsample((3000,)), (-1,) * len(batch)
    mean, spread = oracle.posterior(covariance, 0.0, given[last] - 0.5)
    oracle.assert_gaussian(draws[:, *last].detach(), 0.5 + mean.detach(), spread.detach())
    assert found.support.check(draws).all() and not found.support.check(draws + 1).any()
    gaps = given[last].flatten().isnan()
    density = oracle.log_density(spread[gaps][:, gaps], (whole[last].flatten() - 0.5 - mean)[gaps])
    for actual, expected in (
        (found.mean[last].flatten(), 0.5 + mean),
        (found.variance[last].flatten(), spread.diagonal()),
        (found.log_prob(whole)[last], density),
    ):
        close(actual, expected, 1e-7)
        same_gradients(actual, expected, [leaf], 1e-6)
    assert torch.equal(law.conditional(whole).sample(), whole)
    close(law.conditional(whole * math.nan).variance[last], law.variance)
    close(found.conditional(whole).mean, whole)


@pytest.mark.parametrize("how", ["NUTS", "Slice", "EllipticalSlice", "SVI", "Predictive"])
def test_gaps_are_drawn_in_a_users_program(how):
    x = torch.arange(8.0)
    y = torch.sin(x).index_fill(0, torch.tensor([2, 6]), math.nan)
    mean, spread = oracle.posterior(oracle.matern(x, x, 2.5, 2.0) + 0.1 * torch.eye(8), 0.0, y)

    def model():
        law = ours.StateSpaceGP(x, 2.0, noise=0.1)
        pyro.sample("y", law, obs=y)
        pyro.sample("filled", law.conditional(y))

    with pyro.get_param_store().scope():
        if how == "SVI":
            guide = AutoNormal(model)
            elbo = Trace_ELBO(8, max_plate_nesting=0, vectorize_particles=True)
            svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.97}), elbo)
            for _ in range(100):
                svi.step()
            return close(guide.median()["filled"], mean, 0.1)
    if how == "Predictive":
        draws = pyro.infer.Predictive(model, num_samples=200, parallel=True)()["filled"].reshape(200, 8)
    else:
        mcmc = MCMC(getattr(infer, how, NUTS)(model), num_samples=100, warmup_steps=15, disable_progbar=True)
        mcmc.run()
        draws = mcmc.get_samples()["filled"]
    oracle.assert_chain_mean(draws, mean)
    oracle.assert_chain_mean((draws - mean).square(), spread.diagonal())


def test_a_latent_batch_of_conditionals_needs_equal_numbers_of_gaps():
    given = torch.tensor([[1, math.nan, 2], [math.nan, 3, 4], [5, 6, 7]])
    law = ours.StateSpaceGP(torch.arange(3.0), 1.0)
    filling, free = biject_to(law.conditional(given[:2]).support), torch.randn(4, 2, 1)
    assert torch.equal(filling(free)[..., 1, 0], free[..., 1, 0])
    assert torch.equal(filling.inv(filling(free)), free)
    with pytest.raises(ValueError, match="as many gaps"):
        biject_to(law.conditional(given).support)


def test_nuts_and_svi_find_the_exact_posterior_of_a_lengthscale(length):
    x = torch.linspace(0, 10, 40)
    y = oracle.with_gaps(torch.sin(x) + 0.2 * torch.randn(40))

    def model():
        log_lengthscale = pyro.sample("log_lengthscale", pyro.distributions.Normal(0.0, 1.0))
        pyro.sample("y", ours.StateSpaceGP(x, log_lengthscale.exp(), noise=0.04), obs=y)

    grid = torch.linspace(-2, 3, 200)
    weights = torch.stack(
        [
            oracle.log_density(oracle.matern(x, x, 2.5, math.exp(g)) + 0.04 * torch.eye(40), y) - g**2 / 2
            for g in grid
        ]
    ).softmax(0)
    mcmc = MCMC(NUTS(model), num_samples=length(300, 80), warmup_steps=length(60, 25), disable_progbar=True)
    mcmc.run()
    oracle.assert_chain_mean(mcmc.get_samples()["log_lengthscale"], weights @ grid)
    with pyro.get_param_store().scope():
        guide = AutoNormal(model)
        svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.99}), Trace_ELBO())
        for _ in range(300):
            svi.step()
        assert abs(guide.median()["log_lengthscale"] - weights @ grid) < 0.1
