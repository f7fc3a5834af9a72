"""Oscillators, derivatives, delays, sums over tasks and products with space, each beside dense algebra."""

import math

import gpytorch
import numpy as np
import pytest
import scipy.linalg
import torch
from gpytorch import kernels
from gpytorch.likelihoods import MultitaskGaussianLikelihood

import torch_golf as tg
from tests import oracle
from tests.gp.expressions import Model, agrees, objective
from torch_golf.statespace.modulated import anchored

TWO = torch.Size([2])


@pytest.fixture(params=["plain", "compiled"])
def sweeps(request, monkeypatch):
    monkeypatch.setattr(anchored, "_COMPILED_FROM", 0 if request.param == "compiled" else 1000)


def line(n, length=6.0):
    return length * torch.rand(n, 1)


def gappy(*shape):
    return oracle.with_gaps(torch.randn(shape))


def shaken(model):
    for parameter in model.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    return model


def matern_at(kernel, x):
    return oracle.matern(x[:, 0], x[:, 0], kernel.nu, kernel.lengthscale[0, 0])


def carma(ascending, numerator, x):
    """The correlation of a CARMA process, from its companion matrix and a Lyapunov equation."""
    p, eye = len(ascending), torch.eye(len(ascending))
    drift = torch.cat([eye[1:], -ascending[None]])
    lyapunov = torch.kron(drift, eye) + torch.kron(eye, drift)
    steady = torch.linalg.solve(lyapunov, -torch.outer(eye[-1], eye[-1]).flatten()).view(p, p)
    reading = torch.nn.functional.pad(numerator, (0, p - len(numerator)))
    moved = torch.matrix_exp((x - x.T).abs()[..., None, None] * drift)
    return moved @ steady @ reading @ reading / (reading @ steady @ reading)


def test_the_oracle_for_carma_solves_its_lyapunov_equation():
    drift = np.array([[0, 1.0], [-2.0, -0.7]])
    steady = scipy.linalg.solve_continuous_lyapunov(drift, -np.diag([0, 1.0]))
    expected = (scipy.linalg.expm(1.3 * drift) @ steady)[0, 0] / steady[0, 0]
    found = carma(torch.tensor([2.0, 0.7]), torch.ones(1), torch.tensor([[0.0], [1.3]]))
    assert found[0, 1].item() == pytest.approx(expected)


@pytest.mark.parametrize("quality", [0.1, 0.49999, 0.5, 0.5001, 0.7, 20.0])
def test_an_oscillator_at_any_damping(quality, sweeps):
    kernel = tg.kernels.OscillatorKernel().initialize(period_length=2.0, quality=quality)

    def dense(x):
        frequency = 2 * math.pi / kernel.period_length[0]
        return carma(torch.cat([frequency**2, frequency / kernel.quality[0]]), torch.ones(1), x)

    model = Model(line(25), gappy(25), kernel)
    agrees(model, dense, line(4))
    assert model.route_used == "kalman"


@pytest.mark.parametrize("p, q", [(1, 0), (2, 1), (3, 0), (3, 2), (4, 1), (5, 3)])
def test_carma(p, q, device):
    kernel = tg.kernels.CARMAKernel(p, q)

    def dense(x):
        product = torch.ones(1)
        for factor in kernel.autoregressive.split(2):
            shifted = [
                each * torch.nn.functional.pad(product, (k, len(factor) - k))
                for k, each in enumerate([*factor, 1.0])
            ]
            product = sum(shifted)
        numerator = torch.cat([torch.ones(1), kernel.moving_average]) if q else torch.ones(1)
        return carma(product[:-1], numerator, x)

    agrees(shaken(Model(line(25, 20.0), gappy(25), kernel)), dense, line(4, 20.0), 1e-6)


def test_carma_refuses_what_it_cannot_compute():
    with pytest.raises(ValueError, match="q < p"):
        tg.kernels.CARMAKernel(2, 2)
    twice = tg.kernels.CARMAKernel(4).initialize(autoregressive=torch.tensor([1.0, 0.3, 1.0, 0.3]))
    with pytest.raises(ValueError, match="share a root"):
        twice(line(3)).to_dense()


def with_slopes(formula, x):
    """Interleave a stationary kernel's values with its derivatives, which are taken at positive lags."""
    lags = x - x.T
    sizes = lags.abs().detach().requires_grad_()
    value = formula(sizes)
    (first,) = torch.autograd.grad(value.sum(), sizes, create_graph=True)
    (second,) = torch.autograd.grad(first.sum(), sizes, create_graph=True)
    first = first * lags.sign()
    blocks = torch.stack([torch.stack([value, -first], -1), torch.stack([first, -second], -1)], 1)
    return blocks.reshape(2 * len(x), -1)


@pytest.mark.parametrize("name", ["ours", "product", "stock"])
def test_observations_of_a_derivative(name, sweeps):
    matern = kernels.Matern52KernelGrad() if name == "stock" else kernels.MaternKernel(2.5)
    cosine = kernels.CosineKernel().initialize(period_length=2.0)
    base = matern * cosine if name == "product" else matern

    def formula(lags):
        scaled = math.sqrt(5) * lags / matern.lengthscale
        wave = torch.cos(math.pi * lags / cosine.period_length) if name == "product" else 1
        return (1 + scaled + scaled**2 / 3) * torch.exp(-scaled) * wave

    model = Model(line(20), gappy(20, 2), base if name == "stock" else tg.kernels.DerivativeKernel(base))
    agrees(model, lambda x: with_slopes(formula, x), line(3))
    assert model.route_used == "kalman"


def test_a_rough_function_has_no_derivative():
    with pytest.raises(ValueError, match="no derivative"):
        tg.kernels.DerivativeKernel(kernels.MaternKernel(0.5))(line(4)).to_dense()


def test_delayed_tasks(sweeps):
    base = kernels.MultitaskKernel(kernels.MaternKernel(1.5), 3)
    kernel = tg.kernels.DelayKernel(base, 3)
    kernel.delays = torch.tensor([0.0, 0.8, -0.4])

    def dense(x):
        tasks = base.task_covar_module.covar_matrix.to_dense().tile(len(x), len(x))
        return tasks * matern_at(base.data_covar_module, (x - kernel.delays).view(-1, 1))

    agrees(Model(line(15), gappy(15, 3), kernel), dense, line(3))


def test_a_delayed_response():
    days, rain = torch.arange(40.0), torch.rand(40, 2)
    response, matern = tg.kernels.ResponseKernel(days, rain, [2.0, 9.0]), kernels.MaternKernel(0.5)

    def dense(x):
        lags, drivers, features = (days[:, None] - days).clamp_min(0), (rain - rain.mean(0)) / rain.std(0), []
        for constant in response.time_constants:
            kept = torch.exp(-1 / constant)
            features.append(((1 - kept) * kept**lags).tril() @ drivers * ((1 + kept) / (1 - kept)).sqrt())
        features = torch.cat(features, 1)[x[:, 0].long()]
        return features @ features.T + matern_at(matern, x)

    agrees(Model(days[:30, None], gappy(30), response + matern), dense, days[33:36, None])
    with pytest.raises(ValueError, match="outside the drivers"):
        response(days + 5).to_dense()


def multitask(nu):
    kernel = kernels.MultitaskKernel(kernels.MaternKernel(nu), 3)
    among = kernel.task_covar_module
    return kernel, lambda x: torch.kron(matern_at(kernel.data_covar_module, x), among.covar_matrix.to_dense())


def test_sums_and_scalings_of_multitask_kernels(sweeps):
    (a, first), (b, second) = multitask(0.5), multitask(2.5)
    scaled = kernels.ScaleKernel(b)
    model = shaken(Model(line(15), gappy(15, 3), a + scaled))
    agrees(model, lambda x: first(x) + scaled.outputscale * second(x), line(3))
    assert model.route_used == "kalman"


@pytest.mark.parametrize("kind", [tg.kernels.OrthogonalMixingKernel, tg.kernels.CoregionalizationKernel])
@pytest.mark.parametrize("gaps", [False, True])
def test_periodic_latents(kind, gaps):
    matern = kernels.MaternKernel(1.5, batch_shape=TWO)
    periodic = kernels.PeriodicKernel(batch_shape=TWO).initialize(lengthscale=6.0)
    kernel = kind(matern * periodic, 3)

    def dense(x):
        decays = [oracle.matern(x[:, 0], x[:, 0], 1.5, each) for each in matern.lengthscale]
        cycles = torch.exp(
            -2 * torch.sin(math.pi * (x - x.T) / periodic.period_length) ** 2 / periodic.lengthscale
        )
        return oracle.mixed(kernel.mixing, torch.stack(decays) * cycles)

    likelihood = MultitaskGaussianLikelihood(3, has_task_noise=False)
    model = shaken(Model(line(15), gappy(15, 3) if gaps else torch.randn(15, 3), kernel, likelihood))
    agrees(model, dense, line(3))
    assert model.route_used != "dense"


@pytest.mark.parametrize("gaps", [False, True])
def test_correlated_task_noise(gaps, sweeps):
    (kernel, dense), likelihood = multitask(1.5), MultitaskGaussianLikelihood(3, rank=2)
    x, new, y = line(20), line(4), gappy(20, 3) if gaps else torch.randn(20, 3)
    model, factor = Model(x, y, kernel, likelihood), likelihood.task_noise_covar_factor
    prior, leaves = dense(torch.cat([x, new])), list(model.parameters())
    noisy = prior[:60, :60] + torch.kron(torch.eye(20), factor @ factor.T + likelihood.noise * torch.eye(3))
    oracle.close(objective(model), oracle.log_density(noisy, y))
    oracle.same_gradients(objective(model), oracle.log_density(noisy, y), leaves)
    seen, found = ~y.flatten().isnan(), model.eval()(new)
    cross = prior[:60][seen][:, 60:]
    weights = torch.linalg.solve(noisy[seen][:, seen], cross).T
    oracle.close(found.mean.flatten(), weights @ y.flatten()[seen])
    oracle.close(found.variance.flatten(), (prior[60:, 60:] - weights @ cross).diagonal())
    assert model.route_used == "kalman"


def space_time(sites, rows, **options):
    space = kernels.MaternKernel(2.5, active_dims=[1, 2]).initialize(lengthscale=1.0)
    time = kernels.MaternKernel(1.5, active_dims=[0])
    x = torch.cat([line(rows + 4), torch.rand(sites, 2)[torch.randint(sites, (rows + 4,))]], 1)
    model = Model(x[:rows], gappy(rows), space * time, **options)

    def dense(x):
        return oracle.isotropic(x[:, 1:], x[:, 1:], 2.5, space.lengthscale[0, 0]) * matern_at(time, x)

    return model, dense, x[rows:]


def test_a_few_sites_that_report_sparsely_are_exact(sweeps):
    model, dense, new = space_time(7, 60)
    agrees(model, dense, torch.cat([new, torch.rand(1, 3)]), 1e-6)
    assert (model.route_used, model.approximation_error) == ("kalman", 0)


def test_many_sites_are_approximated_on_request_and_more_inducing_sites_come_closer():
    model, dense, new = space_time(300, 300, approximate=True)
    x, y = model.train_inputs[0], model.train_targets
    blanks = torch.full((4,), math.nan)
    exact = oracle.posterior(dense(torch.cat([x, new])), model.likelihood.noise, torch.cat([y, blanks]))[0]
    stated, errors = [], []
    for model.inducing_sites in (5, 60):
        with pytest.warns(tg.ApproximationWarning, match=f"{model.inducing_sites} inducing sites"):
            errors.append((model.train().eval()(new).mean - exact[300:]).abs().max())
        stated.append(model.approximation_error)
    assert model.route_used == "kalman, approximate"
    assert errors[1] < min(errors[0] / 10, 0.003) and 0 < stated[1] < stated[0] / 10


@pytest.mark.parametrize("name", ["rbf", "mixture"])
def test_one_keyword_approximates_a_stock_kernel_and_states_the_error(name):
    kernel = kernels.RBFKernel() if name == "rbf" else shaken(kernels.SpectralMixtureKernel(2))
    x, new = line(80), line(5)
    y = x[:, 0].sin() + 0.3 * torch.randn(80)
    exact, model = Model(x, y, kernel), Model(x, y, kernel, approximate=True)
    with pytest.warns(tg.ApproximationWarning, match=type(kernel).__name__):
        assert objective(model).item() == pytest.approx(objective(exact).item(), abs=0.05)
    assert (model.route_used, exact.route_used) == ("kalman, approximate", "dense")
    oracle.close(model.eval()(new).mean, exact.eval()(new).mean, 0.01)
    with gpytorch.settings.prior_mode(True):
        change = (model(x).covariance_matrix - kernel(x).to_dense()).abs().max()
    assert 0 < change <= 1.001 * model.approximation_error * kernel(x).diagonal()[0] < 0.01


@pytest.mark.parametrize("tasks", [1, 3])
@pytest.mark.parametrize("how", ["fantasy", "set_train_data"])
@torch.no_grad()
def test_a_later_point_does_not_refilter_the_history(tasks, how, monkeypatch):
    kernel, dense = multitask(1.5) if tasks > 1 else (kernels.MaternKernel(1.5), None)
    dense = dense or (lambda x: matern_at(kernel, x))
    x, y = line(1105, 300.0).sort(0).values, gappy(1105, tasks).squeeze(1)
    model = Model(x[:1100], y[:1100], kernel).eval()
    for end in range(1101, 1105):
        if how == "fantasy":
            model = model.get_fantasy_model(x[end - 1 : end], y[end - 1 : end])
        else:
            model.set_train_data(x[:end], y[:end], strict=False)
            model(x[end:])  # the first prediction filters once
        monkeypatch.setattr("torch_golf.gp.frontier.ModulatedFactor", None)
        monkeypatch.setattr(tg.ExactGP, "_train", None)
        found = model(x[end:] + 0.1)
    noise = model.likelihood._shaped_noise_covar(y[-300:].shape).diagonal()
    x[-1], y[-1] = x[-1] + 0.1, math.nan
    mean, covariance = oracle.posterior(dense(x[-300:]), noise, y[-300:].flatten())
    oracle.close(found.mean.flatten(), mean[-tasks:])
    oracle.close(found.covariance_matrix, covariance[-tasks:, -tasks:])


@torch.no_grad()
def test_the_last_state_is_dropped_when_anything_else_changes():
    x, y = line(1103, 300.0).sort(0).values, torch.randn(1103)
    model = Model(x[:1100], y[:1100], kernels.MaternKernel(1.5)).eval()
    model.set_train_data(x[:1101], y[:1101], strict=False)
    model(x[1102:])
    for change in (lambda: model.kernel.initialize(lengthscale=2.0), lambda: y[1099:1100].add_(3)):
        change()
        model.set_train_data(x[:1102], y[:1102].clone(), strict=False)
        oracle.close(model(x[1102:]).mean, Model(x[:1102], y[:1102], model.kernel).eval()(x[1102:]).mean)
