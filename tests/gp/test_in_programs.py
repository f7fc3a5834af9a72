"""What users' programs do around a model: shared tensors, timestamps, caches, copies and batches."""

import copy
import math
import pickle

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

import torch_golf as tg
from tests import oracle
from tests.gp.expressions import Model, objective
from tests.gp.test_derivatives import CASES, markov
from torch_golf.gp import exact_gp

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")


def expected_at(model, new):
    (x,), y = model.train_inputs, model.train_targets
    times = torch.cat([x[:, 0], new])
    prior = oracle.matern(times, times, model.kernel.nu, model.kernel.lengthscale)
    mean, covariance = oracle.posterior(
        prior, model.likelihood.noise, torch.cat([y, math.nan * new.detach()])
    )
    return mean[len(y) :], covariance[len(y) :, len(y) :]


def test_equal_tensors_keep_their_own_derivatives():
    x, kernel = torch.rand(10), markov()
    a, b = x.clone().requires_grad_(), x.clone().requires_grad_()
    for pair in ((a, b), (a, a.detach()), (a, a)):
        leaves = [each for each in pair if each.requires_grad]
        oracle.same_gradients(kernel(*pair).to_dense(), oracle.matern(*pair, 1.5, kernel.lengthscale), leaves)
    total = kernel(a).evaluate_kernel() + kernel(b).evaluate_kernel()
    oracle.same_gradients(
        total.to_dense(), sum(oracle.matern(t, t, 1.5, kernel.lengthscale) for t in (a, b)), [a, b]
    )
    rows = x.expand(2, 10).requires_grad_()
    expected = torch.stack([oracle.matern(t, t, 1.5, kernel.lengthscale) for t in rows])
    oracle.same_gradients(kernel(rows[..., None]).to_dense(), expected, [rows])


@pytest.mark.parametrize("tasks", [1, 2])
def test_the_inducing_point_bound_ignores_rows_with_no_target(tasks):
    x, y = 10 * torch.rand(30, 1), torch.randn(30, tasks).squeeze(-1)
    y[::5] = math.nan
    likelihood = (
        gpytorch.likelihoods.MultitaskGaussianLikelihood(2)
        if tasks > 1
        else gpytorch.likelihoods.GaussianLikelihood()
    )
    kernel = kernels.InducingPointKernel(kernels.MaternKernel(1.5), torch.linspace(0, 10, 6), likelihood)
    kernel, kept = kernels.MultitaskKernel(kernel, 2) if tasks > 1 else kernel, torch.arange(30) % 5 > 0
    oracle.close(
        objective(Model(x, y, kernel, likelihood)), objective(Model(x[kept], y[kept], kernel, likelihood))
    )


@pytest.mark.parametrize("origin", [1_700_000_000, 1_700_000_000 * 10**9])
@pytest.mark.parametrize(
    "make",
    [
        markov,
        lambda: kernels.MaternKernel(1.5) * kernels.CosineKernel() + markov(),
        tg.kernels.StateSpaceRBFKernel,
    ],
)
def test_integer_timestamps_in_float32(origin, make):
    steps, y = torch.randperm(40)[:, None], torch.randn(37)
    exact = Model(steps[:37].double(), y, make())
    wanted = (
        objective(exact),
        exact.eval()(steps[37:].double()),
        tg.distributions.StateSpaceGP(steps[:37, 0].double(), 3.0, noise=0.1).log_prob(y),
    )
    torch.set_default_dtype(torch.float32)
    model = Model(steps[:37] + origin, y.float(), make())
    oracle.close(objective(model), wanted[0].float(), 1e-4)
    found = model.eval()(steps[37:] + origin)
    oracle.close(found.mean, wanted[1].mean.float(), 1e-4)
    oracle.close(found.variance, wanted[1].variance.float(), 1e-4)
    density = tg.distributions.StateSpaceGP(steps[:37, 0] + origin, 3.0, noise=0.1).log_prob(y.float())
    oracle.close(density, wanted[2].float(), 1e-4)


def test_another_kernel_is_refused_for_a_checkpoint_or_a_saved_model(tmp_path):
    sites, values = torch.rand(12, 2), torch.randn(12, 2)
    options = {
        "chains": 1,
        "warmup": 2,
        "samples": 4,
        "checkpoint": tmp_path / "run",
        "checkpoint_seconds": 0,
    }
    for _ in range(2):
        tg.LMC(kernel=kernels.MaternKernel(0.5), **options).fit(values, sites).save(tmp_path / "model")
    for other in (kernels.MaternKernel(2.5), kernels.MaternKernel(0.5).initialize(lengthscale=3.0)):
        with pytest.raises(ValueError, match="belongs to a run"):
            tg.LMC(kernel=other, **options).fit(values, sites)
    with pytest.raises(ValueError, match="nu=0.5"):
        tg.load(tmp_path / "model", kernel=kernels.MaternKernel(2.5))


@pytest.fixture
def solves(monkeypatch):
    calls, real = [], exact_gp.training_problem
    monkeypatch.setattr(
        exact_gp, "training_problem", lambda *args: calls.append(args[1].batch_shape) or real(*args)
    )
    return calls


@torch.no_grad()
def test_the_cache_lasts_until_something_changes(solves):
    model, new = Model(torch.rand(20, 1), oracle.with_gaps(torch.randn(20)), markov()).eval(), torch.rand(3)
    changes = [
        lambda: model.kernel.initialize(lengthscale=3.0),
        lambda: model.likelihood.initialize(noise=0.01),
        lambda: setattr(model.kernel, "nu", 2.5),
        lambda: model.train_targets.mul_(2),
        lambda: model.train_inputs[0].data.mul_(2),
    ]
    for count, change in enumerate(changes, 1):
        change()
        for _ in range(2):
            oracle.close(model(new).mean, expected_at(model, new)[0])
        assert len(solves) == count


def test_an_option_set_after_a_prediction_counts():
    model = tg.GOLF(route="pcg", draws=4, max_steps=1).fit(oracle.with_gaps(torch.randn(12, 6)))
    assert model.predict().draws == 4
    model.draws = 8
    assert model.predict().draws == 8


@pytest.mark.parametrize("size", [1, 3])
def test_a_batch_of_test_sets_shares_one_solve(size, solves):
    model, new = (
        Model(torch.rand(20, 1), torch.randn(20), markov()).eval(),
        torch.rand(2, 4, size, 1, requires_grad=True),
    )
    with gpytorch.settings.detach_test_caches(True):
        found, _ = model(new), model(new[0])
    means, covariances = (
        torch.stack(each) for each in zip(*(expected_at(model, t) for t in new.view(8, size)), strict=True)
    )
    assert solves == [()]
    for actual, wanted in ((found.mean, means), (found.covariance_matrix, covariances)):
        oracle.close(actual.flatten(0, 1), wanted)
        oracle.same_gradients(actual.flatten(0, 1), wanted, [new])


def test_unsorted_inputs_are_sorted_once(monkeypatch):
    model, real, calls = Model(torch.rand(50, 1), torch.randn(50), markov()), torch.Tensor.argsort, []
    monkeypatch.setattr(
        torch.Tensor, "argsort", lambda *args, **kwargs: calls.append(1) or real(*args, **kwargs)
    )
    assert objective(model) == objective(model) and len(calls) <= 1
    model.train_inputs[0].data[-1] = -1.0
    oracle.close(model.eval()(torch.ones(1)).mean, expected_at(model, torch.ones(1))[0])


def test_outputs_that_are_not_interleaved():
    class Independent(Model):
        def forward(self, x):
            parts = [MultivariateNormal(torch.zeros(len(x)), each(x)) for each in (self.kernel, self.other)]
            return MultitaskMultivariateNormal.from_independent_mvns(parts)

    x, y, new = torch.rand(20, 1), oracle.with_gaps(torch.randn(20, 2)), torch.rand(3)
    model = Independent(
        x, y, markov(), gpytorch.likelihoods.MultitaskGaussianLikelihood(2, has_task_noise=False)
    )
    model.other = kernels.MaternKernel(0.5)
    found = model.eval()(new)
    for k, kernel in enumerate((model.kernel, model.other)):
        mean, covariance = expected_at(Model(x, y[:, k], kernel), new)
        oracle.close(found.mean[:, k], mean)
        oracle.close(found.variance[:, k], covariance.diagonal())


@pytest.mark.parametrize("name", ["kalman", "features", "tapered", "neighbours", "kronecker", "joint"])
@pytest.mark.parametrize("grad", [False, True])
def test_copies_and_pickles_after_predicting(name, grad):
    x, kernel = torch.rand(12, 1), CASES[name][0]()
    model = Model(x[:9], torch.randn(9, kernel.num_outputs_per_input(x, x)).squeeze(-1), kernel).eval()
    with torch.set_grad_enabled(grad):
        found = model(x[9:])
        variance = found.variance
    for other in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        oracle.close(other(x[9:]).variance, variance)
    if not grad:
        for other in (copy.deepcopy(found), pickle.loads(pickle.dumps(found))):
            oracle.close(other.variance, variance)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("name", ["auto", "gppca", "oilmm", "kriging"])
def test_fitting_without_gradients(mode, name):
    scene = oracle.with_gaps(torch.randn(10, 6).cumsum(0).cumsum(1), 0.1)
    wanted = tg.fill(scene, name, max_steps=1)
    with mode():
        oracle.close(tg.fill(scene.clone(), name, max_steps=1).filled, wanted.filled)
        fitted = type(wanted.model)(max_steps=1).fit(scene.clone())
        found = fitted.predict().mean
    oracle.close(pickle.loads(pickle.dumps(fitted)).predict().mean, found)


@pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning", "ignore:Sparse invariant"
)
def test_tracing_and_grid_interpolation():
    x, y, new = torch.rand(30, 1), torch.randn(30), torch.rand(3)
    model = Model(x, y, markov()).eval().requires_grad_(False)
    oracle.close(
        torch.jit.trace(lambda points: model(points).mean, new)(new - 0.5), expected_at(model, new - 0.5)[0]
    )
    grids = [
        kernels.GridInterpolationKernel(k, 20, grid_bounds=[(-1, 2)]).double()
        for k in (kernels.MaternKernel(1.5), markov())
    ]
    oracle.close(*(objective(Model(x, y, kernel)) for kernel in grids))
