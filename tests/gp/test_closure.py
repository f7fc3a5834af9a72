"""Whatever is done to one of our distributions, its draws and densities stay exact."""

import math
import random

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, MultitaskKernel
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from torch.overrides import TorchFunctionMode

import torch_golf as tg
from tests import oracle
from tests.gp.expressions import Model, objective


class Largest(TorchFunctionMode):
    """The most entries that any result has held in memory."""

    entries = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.layout == torch.strided:
            self.entries = max(self.entries, result.untyped_storage().nbytes() // result.element_size())
        return result


def task_noise(likelihood):
    if likelihood.rank:
        shared = likelihood.task_noise_covar_factor @ likelihood.task_noise_covar_factor.T
    else:
        shared = likelihood.task_noises.diag()
    return shared + likelihood.noise * torch.eye(2)


def start(rows, tasks, is_prior, rank):
    """Give a law, its likelihood, the noise of one row, and the law's dense mean and covariance."""
    x, new = 200 * torch.rand(60, 1), 200 * torch.rand(rows // tasks, 1)
    y = oracle.with_gaps(torch.randn(60, tasks).squeeze(1))
    matern = MaternKernel(0.5).initialize(lengthscale=3.0)
    if tasks == 1:
        kernel, likelihood, among = matern, GaussianLikelihood(), torch.ones(1, 1)
        noise = likelihood.noise[None]
    else:
        kernel, likelihood = MultitaskKernel(matern, 2), MultitaskGaussianLikelihood(2, rank=rank)
        among, noise = kernel.task_covar_module.covar_matrix.to_dense(), task_noise(likelihood)
    times, count = torch.cat([x, new])[:, 0], y.numel()
    prior = torch.kron(oracle.matern(times, times, 0.5, 3.0), among)
    mean, covariance = torch.zeros(rows), prior[count:, count:]
    if not is_prior:
        seen = ~y.flatten().isnan()
        noisy = (prior[:count, :count] + torch.kron(torch.eye(60), noise))[seen][:, seen]
        cross = prior[:count][seen][:, count:]
        weights = torch.linalg.solve(noisy, cross).T
        mean, covariance = weights @ y.flatten()[seen], covariance - weights @ cross
    with gpytorch.settings.prior_mode(is_prior):
        law = Model(x, y, kernel, likelihood).eval()(new)
    return law, likelihood, noise, mean.view(law.event_shape), covariance


def changed(name, law, likelihood, noise, mean, covariance):
    """Do one thing to the law, and the same to its dense moments."""
    dims = len(law.event_shape)
    if name in ("rows", "task"):
        first = slice(3, None) if name == "rows" or dims == 1 else slice(None)
        index = (first,) if dims == 1 else (first, slice(None) if name == "rows" else 1)
        rows = torch.arange(mean.numel()).view(mean.shape)[index].flatten()
        return law[(..., *index)], mean[index], covariance[rows][:, rows]
    if name == "scale":
        return law * -1.7, mean * -1.7, covariance * 1.7**2
    if name == "shift":
        return law + 0.6, mean + 0.6, covariance
    if name == "add":
        return law + law * 0.5, mean * 1.5, covariance * 1.25
    if name == "batch":
        return law.expand(torch.Size([2, *law.batch_shape])), mean, covariance
    if dims == 1 and len(noise) == 2:  # one task is left
        likelihood = GaussianLikelihood()
        noise = likelihood.noise[None]
    return likelihood(law), mean, covariance + torch.kron(torch.eye(len(mean)), noise)


@pytest.mark.filterwarnings("ignore::torch_golf.errors.ApproximationWarning")
@pytest.mark.parametrize("rows", [60, 900])
@pytest.mark.parametrize("seed", range(16))
@torch.no_grad()
def test_any_chain_of_operations_matches_dense_algebra(seed, rows):
    chooser = random.Random(seed)
    law, likelihood, noise, mean, covariance = start(rows, 1 + seed % 2, seed % 3 == 0, seed % 4 == 1)
    names = chooser.sample(["rows", "task", "scale", "shift", "add", "batch", "noise"], 3)
    for name in names:
        law, mean, covariance = changed(name, law, likelihood, noise, mean, covariance)
    batch, size = law.batch_shape, mean.numel()
    oracle.close(law.mean, mean.expand(*batch, *mean.shape))
    oracle.close(law.variance, covariance.diagonal().view_as(mean).expand(*batch, *mean.shape))
    root = torch.linalg.cholesky(covariance)
    entropy = root.diagonal().log().sum() + size * (1 + math.log(2 * math.pi)) / 2
    oracle.close(law.entropy(), entropy.expand(batch), 1e-6)
    value = oracle.with_gaps(mean + (root @ torch.randn(size)).view_as(mean), 0.05)
    oracle.close(law.log_prob(value), oracle.log_density(covariance, value - mean).expand(batch), 1e-6)
    draws = (law.sample(torch.Size([40])) - mean).reshape(-1, size)
    white = torch.linalg.solve_triangular(root, draws.T, upper=False)
    assert abs(white.square().mean() - 1) < 5 * math.sqrt(2 / white.numel())
    assert abs((white[1:] * white[:-1]).mean()) < 5 / math.sqrt(white.numel())


@pytest.mark.parametrize("tasks, rank", [(1, 0), (2, 0), (2, 1)])
@pytest.mark.parametrize("is_prior", [False, True])
@torch.no_grad()
def test_the_usual_next_steps_hold_no_dense_matrix(tasks, rank, is_prior):
    law, likelihood, *_ = start(3000, tasks, is_prior, rank)
    with Largest() as largest:
        noisy = likelihood(law * 2.0 + 1.0)
        density = noisy.log_prob(oracle.with_gaps(noisy.sample()))
        few, draws = law[:5].variance, law[7:].sample(torch.Size([2]))
    assert largest.entries < 3000**2 / 4
    assert density.isfinite() and draws.isfinite().all()
    oracle.close(few, law.variance[:5])


@torch.no_grad()
def test_a_dense_step_warns():
    model = Model(torch.rand(20, 2), torch.randn(20), gpytorch.kernels.RQKernel()).eval()
    law = model.likelihood(model(torch.rand(900, 2)))
    with pytest.warns(tg.ApproximationWarning, match="dense"):
        law.log_prob(torch.randn(900))


@torch.no_grad()
def test_draws_for_a_batch_of_test_sets():
    model = Model(400 * torch.rand(100, 1), torch.randn(100), MaternKernel(0.5)).eval()
    law = model(400 * torch.rand(2, 900, 1))
    ratio = law.sample(torch.Size([60])).var(0).mean() / law.variance.mean()
    assert ratio.item() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("rows", [30, 1200])
def test_a_held_out_density_has_its_gradients(rows):
    x, new = 100 * torch.rand(2000), 100 * torch.rand(rows)
    y, held = x.sin() + torch.randn(2000), oracle.with_gaps(new.sin() + torch.randn(rows))
    model = Model(x[:, None], y, MaternKernel(1.5)).eval()
    times = torch.cat([x, new])
    whole = oracle.matern(times, times, 1.5, model.kernel.lengthscale[0, 0])
    whole = whole + model.likelihood.noise * torch.eye(len(times))
    expected = oracle.log_density(whole, torch.cat([y, held])) - oracle.log_density(whole[:2000, :2000], y)
    found = model.likelihood(model(new)).log_prob(held)
    oracle.close(found, expected)
    oracle.same_gradients(found, expected, list(model.parameters()), 1e-6)


@pytest.mark.parametrize("how", ["subclass", "instance"])
def test_a_kernel_with_its_own_distance_is_not_read_as_a_stock_one(how):
    def stretched(x1, x2, diag=False, **params):
        return ((x1 - x2)[..., 0] if diag else x1 - x2.mT).abs().sqrt()

    class Stretched(MaternKernel):
        covar_dist = staticmethod(stretched)

    kernel = (Stretched if how == "subclass" else MaternKernel)(0.5)
    if how == "instance":
        kernel.covar_dist = stretched
    x, y = torch.linspace(0, 6, 40)[:, None], torch.randn(40)
    model = Model(x, y, kernel)
    covariance = torch.exp(-((x - x.T).abs() / kernel.lengthscale).sqrt())
    with torch.no_grad():
        expected = oracle.log_density(covariance + model.likelihood.noise * torch.eye(40), y)
        oracle.close(objective(model), expected)
