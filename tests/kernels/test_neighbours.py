"""The nearest-neighbour kernel in `ExactGP`."""

import math

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import torch_golf as tg
from tests.oracle import assert_gaussian, close, isotropic, log_density, posterior, same_gradients, with_gaps
from torch_golf.fields import local
from torch_golf.operators import NeighbourLinearOperator


class Model(tg.ExactGP):
    def __init__(self, x, y, neighbours):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.base = MaternKernel(1.5)
        self.kernel = ScaleKernel(tg.kernels.NearestNeighbourKernel(self.base, neighbours))
        self.base.lengthscale, self.likelihood.noise = 0.3, 0.05

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))

    def dense(self, x):
        return self.kernel.outputscale * isotropic(x, x, 1.5, self.base.lengthscale[0, 0])

    def objective(self):
        value = tg.ExactMarginalLogLikelihood(self.likelihood, self)(
            self(*self.train_inputs), self.train_targets
        )
        return value * (~self.train_targets.isnan()).sum()


@pytest.mark.parametrize("entries", [2**18, 2**12])
def test_with_all_neighbours_it_is_exact(entries, monkeypatch, device):
    monkeypatch.setattr(local, "_BATCH_ENTRIES", entries)
    x, y, new = torch.rand(25, 2), with_gaps(torch.randn(25)), torch.rand(4, 2, requires_grad=True)
    model = Model(x, y, 25)
    assert model.route_used == "neighbours"
    found, expected = (
        model.objective(),
        log_density(model.dense(x) + model.likelihood.noise * torch.eye(25), y),
    )
    close(found, expected)
    same_gradients(found, expected, list(model.parameters()))
    predicted = model.eval()(new)
    mean, covariance = posterior(
        model.dense(torch.cat([x, new])), 0.05, torch.cat([y, torch.full((4,), math.nan)])
    )
    close(predicted.covariance_matrix, covariance[25:, 25:], 1e-6)
    for actual, wanted in ((predicted.mean, mean[25:]), (predicted.variance, covariance.diagonal()[25:])):
        close(actual, wanted, 1e-6)
        same_gradients(actual, wanted, [new], 1e-5)
    with torch.no_grad():
        assert_gaussian(predicted.sample(torch.Size([3000])), mean[25:], covariance[25:, 25:])


def test_solves_are_exact_with_all_neighbours():
    x, sides = torch.rand(15, 3), torch.randn(2, 15, 3)
    model = Model(x, x[:, 0], 15)
    operator, matrix = model.kernel(x).evaluate_kernel().add_jitter(0.1), model.dense(x) + 0.1 * torch.eye(15)
    close(operator.solve(sides), torch.linalg.solve(matrix, sides))
    close(operator @ sides, matrix @ sides)
    close(operator[torch.arange(3), torch.tensor([0, 4, 9])], matrix[[0, 1, 2], [0, 4, 9]])


def test_with_few_it_is_close_and_never_dense(monkeypatch):
    x, new = torch.rand(900, 2), torch.rand(850, 2)
    prior = Model(x, x[:, 0], 1).dense(torch.cat([x, new])).detach()
    noisy = prior[:900, :900] + 0.05 * torch.eye(900)
    y = torch.linalg.cholesky(noisy) @ torch.randn(900)
    model = Model(x, y, 25)
    monkeypatch.setattr(NeighbourLinearOperator, "to_dense", None)
    with torch.no_grad():
        assert abs(model.objective() - log_density(noisy, y)) < 0.01 * 900
        mean, covariance = posterior(prior, 0.05, torch.cat([y, torch.full((850,), math.nan)]))
        found, sd = model.eval()(new), covariance.diagonal()[900:].sqrt()
        assert ((found.mean - mean[900:]) / sd).square().mean() < 0.05
        assert (found.stddev / sd - 1).abs().max() < 0.05
        assert (found.sample(torch.Size([200])).var(0) / found.variance).mean() == pytest.approx(1, abs=0.1)


def test_what_it_cannot_do_is_refused():
    kernel = tg.kernels.NearestNeighbourKernel
    with pytest.raises(ValueError, match="no batches"):
        kernel(MaternKernel())(torch.rand(2, 5, 2)).evaluate_kernel()
    with pytest.raises(ValueError, match="one output"):
        kernel(gpytorch.kernels.MultitaskKernel(MaternKernel(), 2)).forward(*torch.rand(2, 5, 2))
