"""The BoTorch model, in BoTorch's own loops."""

import math

import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qLogExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import get_matheron_path_model

import torch_golf as tg
from tests import oracle
from torch_golf.botorch import MultiOutputGP


def problem(dims, outputs):
    x = torch.rand(16, dims)
    y = (
        5
        - 9 * (x - 0.4).square().sum(1, keepdim=True) * torch.arange(1, outputs + 1)
        + 0.02 * torch.randn(16, outputs)
    )
    return x, oracle.with_gaps(y, 0.2)


def dense(model, x, y, new):
    kernel, count, points = model.covar_module, y.shape[1], torch.cat([x, new])
    tasks = kernel.task_covar_module.covar_matrix.to_dense() if count > 1 else torch.ones(1, 1)
    points = points / (kernel.data_covar_module if count > 1 else kernel).lengthscale
    prior = torch.kron(
        oracle.isotropic(points, points, 2.5, 1.0), tasks * model.spread * model.spread[:, None]
    )
    noise = (model.likelihood.task_noises if count > 1 else model.likelihood.noise) * model.spread**2
    level = model.centre + model.spread * model.level
    mean, covariance = oracle.posterior(
        prior, noise, torch.cat([y - level, torch.full((len(new), count), math.nan)])
    )
    return mean[y.numel() :].view(-1, count) + level, covariance[y.numel() :, y.numel() :]


@pytest.mark.parametrize(("dims", "outputs"), [(1, 1), (1, 2), (2, 1), (2, 3)])
def test_posteriors_fantasies_and_paths(dims, outputs):
    (x, y), new = problem(dims, outputs), torch.rand(2, 3, dims, requires_grad=True)
    model = MultiOutputGP(x, y)
    found, (mean, covariance) = model.posterior(new), dense(model, x, y, new[1])
    for actual, wanted in ((found.mean[1], mean), (found.distribution.covariance_matrix[1], covariance)):
        oracle.close(actual, wanted, 1e-6)
        oracle.same_gradients(actual, wanted, [new], 1e-5)
    oracle.close(model.posterior(new, [outputs - 1]).variance, found.variance[..., -1:])
    with torch.no_grad():
        more, values = torch.rand(2, 1, dims), torch.randn(4, 2, 1, outputs)
        oracle.close(
            model.condition_on_observations(more, values).posterior(new).mean[3, 1],
            dense(model, torch.cat([x, more[1]]), torch.cat([y, values[3, 1]]), new[1])[0],
            1e-6,
        )
        assert model.fantasize(more, SobolQMCNormalSampler(torch.Size([4]))).batch_shape == (4, 2)
        draws = get_matheron_path_model(model, torch.Size([400]))(new[1])
    sd = covariance.diagonal().sqrt().view(mean.shape)
    assert ((draws.mean(0) - mean).abs() < 5 * sd / 20).all() and (draws.std(0) / sd).log().abs().max() < 0.4


@pytest.mark.filterwarnings("ignore:Optimization failed", "ignore::botorch.exceptions.OptimizationWarning")
@pytest.mark.parametrize(("dims", "outputs"), [(1, 2), (2, 1)])
def test_it_finds_an_optimum(dims, outputs):
    x, y = problem(dims, outputs)
    model = MultiOutputGP(x, y)
    fit_gpytorch_mll(tg.ExactMarginalLogLikelihood(model.likelihood, model))
    first = ScalarizedPosteriorTransform(torch.eye(outputs)[0])
    bounds, effort = torch.tensor([[0.0] * dims, [1.0] * dims]), {"num_restarts": 2, "raw_samples": 16}
    best = optimize_acqf(qLogExpectedImprovement(model, 4.0, posterior_transform=first), bounds, 1, **effort)[
        0
    ]
    assert (best - 0.4).abs().max() < 0.15
    gradient = qKnowledgeGradient(model, 2, posterior_transform=first)
    assert torch.autograd.gradcheck(
        gradient, torch.rand(2, 3, dims, requires_grad=True), fast_mode=True, atol=1e-4
    )


def test_noisy_hypervolume_improvement_over_correlated_outcomes(monkeypatch):
    # BoTorch would spend a minute compiling a C++ version of its own formula.
    monkeypatch.setattr(
        "botorch.acquisition.multi_objective.logei._try_load_fused_kernel", lambda: None, raising=False
    )
    x, y = problem(2, 2)
    acquisition = qLogNoisyExpectedHypervolumeImprovement(MultiOutputGP(x, y), [-9.0, -9.0], x)
    near, far = acquisition(torch.tensor([[[0.4, 0.4]], [[1.0, 1.0]]]))
    assert near > far
