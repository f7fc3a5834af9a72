"""Kernel expressions keep linear time, and agree with dense algebra."""

import random

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal

import torch_golf as tg
from tests import oracle
from tests.gp.expressions import Model, agrees, expression, inputs, leaf, objective
from torch_golf.operators.core.base import RoutedOperator
from torch_golf.statespace.modulated import Modulated, anchored, blocked


def gappy(*shape):
    return oracle.with_gaps(torch.randn(shape), 0.15)


def first(options):
    return options[min(1, len(options) - 1)]


@pytest.mark.parametrize("seed", range(30))
def test_random_expressions(seed, monkeypatch, device):
    monkeypatch.setattr(blocked, "_ROWS", 16)
    monkeypatch.setattr(blocked, "_GROUP", 3)
    monkeypatch.setattr(anchored, "_COMPILED_FROM", 1000 * (seed % 3 == 2))
    torch.manual_seed(seed)
    kernel, dense = expression(random.Random(seed).choice)
    x = inputs(104)
    model = Model(x[:100], gappy(100), kernel)
    assert model.route_used in ("kalman", "woodbury")
    mean, covariance = agrees(model, dense, x[100:], slopes=seed % 2 == 0)
    with torch.no_grad():
        oracle.assert_gaussian(model(x[100:]).sample(torch.Size([500])), mean, covariance)


def test_large_models_never_go_dense(monkeypatch):
    (a, _), (b, _), (c, _), (d, _) = (leaf(name, first) for name in ("matern", "linear", "ours", "periodic"))
    x = inputs(2000)
    monkeypatch.setattr(Modulated, "dense", None)
    monkeypatch.setattr(RoutedOperator, "to_dense", None)
    monkeypatch.setattr(kernels.MaternKernel, "covar_dist", None)
    model = Model(x[:1100], gappy(1100), a + b + c * d)
    objective(model).backward()
    with torch.no_grad():
        found = model.eval()(x[1100:])
        assert (found.sample(torch.Size([200])).var(0) / found.variance).mean() == pytest.approx(1, abs=0.1)


class Hadamard(tg.ExactGP):
    """As in GPyTorch's tutorial."""

    def __init__(self, x, tasks, y):
        super().__init__((x, tasks), y, gpytorch.likelihoods.GaussianLikelihood())
        self.time, self.tasks = kernels.MaternKernel(1.5), kernels.IndexKernel(3)

    def forward(self, x, tasks):
        return MultivariateNormal(torch.zeros(len(x)), self.time(x).mul(self.tasks(tasks)) + self.time(x))


def test_products_written_in_forward():
    x, tasks, y = torch.rand(33), torch.randint(3, (33, 1)), gappy(30)
    model = Hadamard(x[:30], tasks[:30], y)
    between = model.tasks.covar_matrix.to_dense()[tasks, tasks.T]
    prior, noise = oracle.matern(x, x, 1.5, model.time.lengthscale) * (between + 1), model.likelihood.noise
    expected = oracle.log_density(prior[:30, :30] + noise * torch.eye(30), y)
    oracle.same_gradients(objective(model), expected, list(model.parameters()))
    assert model.route_used == "kalman" and type(model.time) is kernels.MaternKernel
    mean, covariance = oracle.posterior(prior, noise, torch.cat([y, torch.full((3,), torch.nan)]))
    found = model.eval()(x[30:], tasks[30:])
    oracle.close(found.mean, mean[30:])
    oracle.close(found.variance, covariance.diagonal()[30:])
    model.route = "dense"
    oracle.close(objective(model), expected)


@pytest.mark.parametrize(("terms", "route"), [(1, "joint"), (2, "kalman")])
def test_multitask_kernels_on_stock_materns(terms, route):
    bases = [kernels.MaternKernel(nu) for nu in (1.5, 2.5)[:terms]]
    kernel = kernels.LCMKernel(bases, 3) if terms > 1 else kernels.MultitaskKernel(bases[0], 3)
    parts = kernel.covar_module_list if terms > 1 else [kernel]

    def dense(x):
        tasks = [each.task_covar_module.covar_matrix.to_dense() for each in parts]
        return sum(
            torch.kron(oracle.matern(x[:, 0], x[:, 0], k.nu, k.lengthscale), b)
            for k, b in zip(bases, tasks, strict=True)
        )

    model = Model(4 * torch.rand(25, 1), gappy(25, 3), kernel)
    assert model.route_used == route
    agrees(model, dense, torch.rand(3, 1), slopes=True)


@pytest.mark.parametrize(
    ("columns", "absent", "route"), [(5, 4, "kalman"), (18, 0, "orthogonal"), (18, 4, "direct")]
)
def test_products_over_a_grid(columns, absent, route):
    x = torch.cartesian_prod(4 * torch.rand(20), torch.arange(columns) / 2.0)
    x = x[torch.randperm(len(x))[absent:]]
    a, b = kernels.MaternKernel(1.5, active_dims=[0]), kernels.RBFKernel(active_dims=[1])
    kernel = kernels.ScaleKernel(a * b)

    def dense(x):
        across = torch.exp(-((x[:, 1:] - x[:, 1]) ** 2) / 2 / b.lengthscale**2)
        return kernel.outputscale * oracle.matern(x[:, 0], x[:, 0], 1.5, a.lengthscale) * across

    model = Model(x, torch.randn(len(x)), kernel)
    assert model.route_used == route
    agrees(model, dense, torch.rand(3, 2))
    agrees(model, dense, x[:3] + torch.tensor([0.1, 0]))


def test_a_batch_of_expressions():
    two = {"batch_shape": torch.Size([2])}
    a, b = kernels.MaternKernel(1.5, **two), kernels.LinearKernel(**two)
    a.lengthscale, x, y = torch.tensor([0.5, 2.0]), torch.rand(23, 1), gappy(2, 20)
    for kernel, combine in ((a + b, torch.add), (a * b, torch.mul)):
        model = Model(x[:20].expand(2, 20, 1), y, kernel)
        found = model.eval()(x[20:])
        assert model.route_used == "kalman"
        for k in range(2):
            prior = combine(oracle.matern(x[:, 0], x[:, 0], 1.5, a.lengthscale[k]), b.variance[k] * x * x.T)
            mean, covariance = oracle.posterior(
                prior, model.likelihood.noise, torch.cat([y[k], torch.full((3,), torch.nan)])
            )
            oracle.close(found.mean[k], mean[20:])
            oracle.close(found.variance[k], covariance.diagonal()[20:])


@pytest.mark.parametrize("order", [4, 10, 16])
def test_the_approximate_kernels_are_within_their_stated_error(order):
    x = 5 * torch.rand(43, 1)
    mixture = tg.kernels.StateSpaceSpectralMixtureKernel(2, order)
    for ours, stock in (
        (tg.kernels.StateSpaceRBFKernel(order), kernels.RBFKernel()),
        (mixture, kernels.SpectralMixtureKernel(2)),
    ):
        for each in ours.parameters():
            each.data.normal_(-1, 0.3)
        stock.load_state_dict(ours.state_dict())
        exact = stock(x).to_dense()
        error = (ours(x).to_dense() - exact).abs().max() / exact.max()
        assert (
            0.2 * ours.approximation_error < error < 1.01 * ours.approximation_error < 0.1 / 2 ** (order / 2)
        )
        agrees(Model(x[:40], gappy(40), ours), lambda x, kernel=ours: kernel(x).to_dense(), x[40:])


class Squared(kernels.MaternKernel):
    def forward(self, *args, **kwargs):
        return super().forward(*args, **kwargs) ** 2


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.RBFKernel(),
        Squared(active_dims=[0]),
        tg.kernels.StateSpaceMaternKernel(active_dims=[0]) * kernels.RQKernel(),
        kernels.MaternKernel(active_dims=[0]) + kernels.MaternKernel(active_dims=[1]),
    ],
)
def test_whatever_goes_dense_warns(kernel):
    with pytest.warns(tg.ApproximationWarning, match="dense matrix"):
        assert Model(torch.rand(810, 2), torch.randn(810), kernel.double()).route_used == "dense"


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-7), (torch.float32, 3e-3)])
@pytest.mark.parametrize("wanders", [True, False])
def test_a_trend_in_years_loses_no_digits(wanders, dtype, tolerance):
    """The oracle puts the slope among the unknowns, where its huge prior variance does no harm."""
    x = (1990 + 30 * torch.rand(306, 1)).float().double()
    y = oracle.with_gaps(0.1 * (x[:300, 0] - 2000) + torch.randn(300), 0.1)
    line, matern = kernels.LinearKernel(), kernels.MaternKernel(1.5)
    model = Model(x[:300].to(dtype), y.to(dtype), matern + line if wanders else line).to(dtype).eval()
    with torch.no_grad():
        seen, noise = (~y.isnan()).nonzero()[:, 0], model.likelihood.noise.double()
        scaled = x / matern.lengthscale.double()
        rest = oracle.isotropic(scaled, scaled, 1.5, 1.0) * wanders
        inverse = torch.linalg.inv(rest[seen][:, seen] + noise * torch.eye(len(seen)))
        weights = rest[300:, seen] @ inverse
        left = x[300:] - weights @ x[seen]
        spread = 1 / (1 / line.variance.double() + x[seen].T @ inverse @ x[seen])
        mean = weights @ y[seen] + (left * spread) @ x[seen].T @ inverse @ y[seen]
        covariance = rest[300:, 300:] - weights @ rest[seen, 300:] + spread * left @ left.T
        found, in_sets = model(x[300:].to(dtype)), model(x[300:].to(dtype).view(2, 3, 1))
        oracle.close(found.mean.double(), mean, tolerance)
        oracle.close(found.covariance_matrix.double(), covariance, tolerance)
        oracle.close(in_sets.covariance_matrix[1].double(), covariance[3:, 3:], tolerance)
        oracle.assert_gaussian(found.sample(torch.Size([500])).double(), mean, covariance)


def test_random_features_keep_linear_time():
    features, matern, x = kernels.RFFKernel(4), kernels.MaternKernel(1.5), 5 * torch.rand(64, 1)
    model = Model(x[:60], gappy(60), matern + features)
    assert model.route_used == "kalman"

    def dense(a):
        lags = (a[:, None] - a) @ (features.randn_weights / features.lengthscale)
        return lags.cos().mean(-1) + oracle.matern(a[:, 0], a[:, 0], 1.5, matern.lengthscale[0, 0])

    agrees(model, dense, x[60:])
