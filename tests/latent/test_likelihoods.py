"""Our likelihoods, against sums over a fine grid."""

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch.testing import assert_close

from tests.latent import dense
from torch_golf.likelihoods import Binomial, Censored, PerOutput, Poisson

GRID = torch.linspace(-12, 12, 48_001, dtype=torch.float64)[:, None]


@pytest.mark.parametrize(
    ("name", "values"),
    [("poisson", [0, 3, 400]), ("binomial", [0, 1, 3]), ("censored", [0, 0.4, 1]), ("rounded", [-2, 0, 5])],
)
def test_predictive_densities(name, values):
    (build, density), y = dense.LIKELIHOODS[name], torch.tensor(values, dtype=torch.float64)
    likelihood, mean, variance = build(), torch.tensor([0.5, -1.0, 2.0]), torch.tensor([0.3, 1.0, 2.0])
    exact = torch.trapezoid(
        (density(likelihood, y, GRID) + dense.normal(GRID, mean, variance)).exp(), GRID, dim=0
    )
    found = likelihood.log_marginal(y, MultivariateNormal(mean, variance.diag()))
    assert_close(found, exact.log(), atol=1e-4, rtol=0)


def test_censored_moments_are_those_of_the_clamped_value():
    lower, upper = torch.tensor([0, -torch.inf, 0, 60]), torch.tensor([torch.inf, 1, 1, 61])
    likelihood = Censored(lower=lower, upper=upper).initialize(**{"gaussian.noise": 1.0})
    law, weights = likelihood(torch.full([4], 0.4)), dense.normal(GRID, 0.4, torch.tensor(1)).softmax(0)
    mean = (weights * GRID.clamp(lower, upper)).sum(0)
    assert_close(law.mean, mean, atol=1e-6, rtol=0)
    assert_close(law.variance, (weights * (GRID.clamp(lower, upper) - mean) ** 2).sum(0), atol=1e-6, rtol=0)


def test_each_output_has_its_own_predictive_density():
    members, y = (
        [Poisson(2.0), gpytorch.likelihoods.GaussianLikelihood()],
        torch.tensor([[3.0, 0.2], [0.0, -1.0]]),
    )
    found = PerOutput(members).log_marginal(y, MultitaskMultivariateNormal(torch.zeros(2, 2), torch.eye(4)))
    alone = MultivariateNormal(torch.zeros(2), torch.eye(2))
    assert_close(found, torch.stack([each.log_marginal(y[:, k], alone) for k, each in enumerate(members)], 1))


def test_new_cells_take_their_own_arrays():
    assert Poisson([1.0, 2.0])(torch.zeros(3), exposure=torch.tensor([4, 5, 6])).mean.tolist() == [4, 5, 6]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: Poisson(-1), "not negative"),
        (lambda: Poisson([1.0, 2.0])(torch.zeros(3)), "pass theirs"),
        (lambda: Binomial(1.5), "whole numbers"),
        (lambda: Censored(lower=1, upper=0), "below upper"),
        (lambda: Censored(0), "limits by name"),
        (lambda: PerOutput([Poisson()])(torch.zeros(3, 2)), "2 outputs"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
