"""Exact GPs on a device: the CPU's answers and errors, within budgets."""

import copy
import math

import gpytorch
import pytest
import torch
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood

import torch_golf as tg
from tests import oracle
from tests.gp.test_exact_gp import make
from tests.oracle import close
from torch_golf.kernels import CoregionalizationKernel, OrthogonalMixingKernel, StateSpaceMaternKernel
from torch_golf.statespace import StateSpace

stock, TWO = gpytorch.kernels, torch.Size([2])


def build(name, n, gaps=0.1, **options):
    x, latents = torch.rand(n, 1) * n / 10, StateSpaceMaternKernel(2.5, batch_shape=TWO)
    one, tasks = GaussianLikelihood(), MultitaskGaussianLikelihood(3)
    level = MultitaskGaussianLikelihood(3, has_task_noise=False)
    kernel, likelihood, shape = {
        "series": (stock.ScaleKernel(StateSpaceMaternKernel(2.5)), one, (n,)),
        "batch": (latents, GaussianLikelihood(batch_shape=TWO), (2, n)),
        "coregionalization": (CoregionalizationKernel(latents, 3), tasks, (n, 3)),
        "orthogonal": (OrthogonalMixingKernel(latents, 3), level, (n, 3)),
        "dense latents": (CoregionalizationKernel(stock.RBFKernel(batch_shape=TWO), 3), tasks, (n, 3)),
        "expression": (stock.MaternKernel(0.5) * stock.CosineKernel() * stock.LinearKernel(), one, (n,)),
        "trend": (stock.MaternKernel(1.5) + stock.LinearKernel(), one, (n,)),
        "tapered": (tg.kernels.TaperedKernel(stock.MaternKernel(1.5), 0.5), one, (n,)),
    }[name]
    return make(x, oracle.with_gaps(torch.randn(shape), gaps), kernel, likelihood, **options)


def loss_and_gradient(model):
    model.zero_grad()
    objective = tg.ExactMarginalLogLikelihood(model.likelihood, model.train())
    loss = objective(model(*model.train_inputs), model.train_targets).sum()
    loss.backward()
    return [loss.detach(), *(each.grad for each in model.parameters())]


def agree(found, expected, device, tolerance=1e-8):
    assert {each.device for each in found} == {device}
    for a, b in zip(found, expected, strict=True):
        close(a.cpu(), b, tolerance)


def moved(model, device):
    return copy.deepcopy(model)._apply(lambda each: each.to(device))


@pytest.mark.parametrize(
    ("name", "gaps", "launches"),
    [
        ("series", 0.1, 4000),
        ("batch", 0.1, 4500),
        ("coregionalization", 0.1, 5000),
        ("coregionalization", 0.0, 5000),
        ("orthogonal", 0.0, 5000),
        ("orthogonal", 0.1, 5000),
    ],
)
def test_a_training_step_on_4096_points(name, gaps, launches, accelerator):
    model = build(name, 4096, gaps)
    there = moved(model, accelerator.device)
    accelerator.restart()
    found = loss_and_gradient(there)
    accelerator.within(launches=launches, synchronisations=10, bytes_to_host=2000)
    agree(found, loss_and_gradient(model), accelerator.device)


@pytest.mark.parametrize("name", ["series", "batch"])
def test_a_fused_step_takes_few_launches_at_any_length(name, fused):
    launches = []
    for n in (30, 100, 4096 if name == "series" else 700):  # the first also tries the kernels
        model = build(name, n)
        there = moved(model, fused.device)
        fused.restart()
        found = loss_and_gradient(there)
        if n > 30:
            fused.within(launches=200, synchronisations=10, bytes_to_host=200, uploads=0)
            launches.append(fused.counts and fused.counts.launches)
        agree(found, loss_and_gradient(model), fused.device)
    assert launches[0] == launches[1]


@pytest.mark.parametrize(
    ("name", "route"),
    [
        *((name, "auto") for name in ("series", "batch", "expression", "trend", "tapered")),
        *(("coregionalization", route) for route in ("joint", "dense")),
        *(("orthogonal", route) for route in ("direct", "joint")),
        ("dense latents", "projected"),
    ],
)
def test_every_exact_route_trains_and_predicts_as_on_the_cpu(name, route, accelerator):
    model, new = build(name, 40, route=route), 4 * torch.rand(5, 1)
    there = moved(model, accelerator.device)

    def answers(model, new):
        found = loss_and_gradient(model)
        with torch.no_grad():
            posterior = model.eval()(new)
            return [*found, posterior.mean, posterior.variance, posterior.covariance_matrix]

    accelerator.restart()
    found = answers(there, new.to(accelerator.device))
    accelerator.within(synchronisations=60, bytes_to_host=1200)
    agree(found, answers(model, new), accelerator.device, 1e-7)


def test_conjugate_gradients_wait_for_the_device_every_few_iterations(accelerator):
    matrix = oracle.matern(torch.arange(200), torch.arange(200), 1.5, 5.0) + 0.01 * torch.eye(200)
    rhs = torch.randn(3, 200) * torch.tensor([[0], [1], [1e9]])
    there = matrix.to(accelerator.device)
    accelerator.restart()
    found = tg.linalg.pcg.pcg(lambda rows: rows @ there, rhs.to(accelerator.device))
    accelerator.within(synchronisations=found.iterations // 4 + 3)
    assert found.converged and found.iterations > 40
    torch.testing.assert_close(found.x.cpu(), torch.linalg.solve(matrix, rhs.T).T, rtol=1e-5, atol=0)


def spoil_inputs(model):
    model.train_inputs[0][3] = math.nan


def spoil_targets(model):
    model.train_targets[3] = math.inf


def hide_targets(model):
    model.train_targets.fill_(math.nan)


def spoil_lengthscale(model):
    next(each for name, each in model.named_parameters() if "lengthscale" in name).data.fill_(math.nan)


def spoil_noise(model):
    model.likelihood.raw_noise.data.fill_(math.nan)


@pytest.mark.parametrize("name", ["series", "coregionalization"])
@pytest.mark.parametrize("spoil", [spoil_inputs, spoil_targets, hide_targets, spoil_lengthscale, spoil_noise])
def test_bad_input_gets_the_same_error(name, spoil, accelerator):
    model, errors = build(name, 20), []
    spoil(model)
    for each in (model, moved(model, accelerator.device)):
        with gpytorch.settings.debug(False), pytest.raises((ValueError, RuntimeError)) as caught:
            loss_and_gradient(each)
        errors.append((caught.type, str(caught.value)))
    assert errors[0] == errors[1]


def test_a_negative_lengthscale_is_refused(accelerator):
    with pytest.raises(ValueError, match="must be positive"):
        StateSpace.matern(
            torch.arange(3.0).to(accelerator.device), 1.5, -torch.ones(1).to(accelerator.device)
        )


@pytest.mark.parametrize("where", ["cpu", "device"])
def test_data_sets_with_different_gaps_are_each_smoothed_alone(where, accelerator):
    device = accelerator.device if where == "device" else "cpu"
    x, new, scales, noise = torch.rand(9), torch.rand(2), torch.tensor([0.3, 1.0]), 0.1 + torch.rand(9, 2)
    y, both = oracle.with_gaps(3 + torch.randn(2, 3, 9, 2)), torch.cat([x, new])
    process = StateSpace.matern(x.to(device), 1.5, scales.to(device))
    mean, variance = (each.cpu() for each in process.predict(y.to(device), noise.to(device), new.to(device)))
    sets = y[1].repeat(1500, 1, 1).to(device)
    generator = torch.Generator(device).manual_seed(0)
    draws = process.sample_posterior(sets, noise.to(device), len(sets), new.to(device), generator).cpu()
    for k in range(3):
        for b in range(2):
            given = [torch.cat([each[:, b], torch.full((2,), math.nan)]) for each in (noise, y[1, k])]
            expected, covariance = oracle.posterior(oracle.matern(both, both, 1.5, scales[b]), *given)
            close(mean[1, k, :, b], expected[9:])
            close(variance[1, k, :, b], covariance.diagonal()[9:])
            oracle.assert_gaussian(draws[k::3, :, b], expected[9:], covariance[9:, 9:])
