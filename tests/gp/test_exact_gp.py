import copy
import math

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import InducingPointKernel, MultitaskKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, MultitaskGaussianLikelihood
from linear_operator.operators import LinearOperator

import torch_golf as tg
from tests import oracle
from tests.oracle import close, same_gradients
from torch_golf.kernels import CoregionalizationKernel, OrthogonalMixingKernel, StateSpaceMaternKernel

TWO = torch.Size([2])


class Forward:
    def forward(self, x):
        covariance = self.kernel(x)
        tasks = covariance.shape[-1] // x.shape[-2]
        mean = self.level.expand(*covariance.batch_shape, x.shape[-2], tasks)
        return (
            MultitaskMultivariateNormal(mean, covariance)
            if tasks > 1
            else MultivariateNormal(mean[..., 0], covariance)
        )


class Ours(Forward, tg.ExactGP):
    pass


class Stock(Forward, gpytorch.models.ExactGP):
    pass


def make(x, y, kernel, likelihood, kind=Ours, **options):
    model = kind(x, y, likelihood, **options)
    model.kernel, model.level = kernel, torch.nn.Parameter(torch.tensor(0.3))
    for name, parameter in model.named_parameters():
        if "inducing" not in name:
            parameter.data += 0.3 * torch.randn_like(parameter)
    return model


def prior_matrix(kernel, x):
    """From the kernels' parameters alone."""
    if isinstance(kernel, ScaleKernel):
        return kernel.outputscale[..., None, None] * prior_matrix(kernel.base_kernel, x)
    if isinstance(kernel, StateSpaceMaternKernel):
        return oracle.matern(x[:, 0], x[:, 0], kernel.nu, kernel.lengthscale)
    if isinstance(kernel, RBFKernel):
        return torch.exp(-0.5 * (x[:, None] - x).square().sum(-1) / kernel.lengthscale**2)
    if isinstance(kernel, MultitaskKernel):
        return torch.kron(
            prior_matrix(kernel.data_covar_module, x), kernel.task_covar_module.covar_matrix.to_dense()
        )
    if isinstance(kernel, gpytorch.kernels.AdditiveKernel):
        return sum(prior_matrix(part, x) for part in kernel.kernels)
    return oracle.mixed(kernel.mixing, prior_matrix(kernel.latent_kernel, x))


def noise_of(likelihood, y):
    noise = likelihood.noise + (likelihood.task_noises if getattr(likelihood, "has_task_noise", False) else 0)
    return noise.expand(y.shape)


def check(model, new, route=None):
    (x,), y = model.train_inputs, model.train_targets
    noise = noise_of(model.likelihood, y)
    loss = tg.ExactMarginalLogLikelihood(model.likelihood, model.train())
    expected = (
        oracle.log_density(prior_matrix(model.kernel, x) + noise.flatten().diag(), y - model.level)
        / (~y.isnan()).sum()
    )
    found = loss(model(x), y)
    close(found, expected)
    assert found == loss(model(x), y)
    same_gradients(found, expected, list(model.parameters()))
    assert route in (None, model.route_used)
    blank = torch.full((len(new), *y.shape[1:]), math.nan)
    prior = prior_matrix(model.kernel, torch.cat([x, new]))
    mean, covariance = oracle.posterior(prior, torch.cat([noise, blank]), torch.cat([y - model.level, blank]))
    mean, covariance = mean[y.numel() :] + model.level, covariance[y.numel() :, y.numel() :]
    with torch.no_grad():
        posterior = model.eval()(new)
        close(posterior.mean.flatten(), mean)
        close(posterior.variance.flatten(), covariance.diagonal())
        close(posterior.covariance_matrix, covariance)
    return posterior, mean.detach(), covariance.detach()


def markov():
    return StateSpaceMaternKernel(1.5, batch_shape=TWO)


def shared():
    return MultitaskGaussianLikelihood(3, has_task_noise=False)


def separate():
    return MultitaskGaussianLikelihood(3)


CASES = {
    "matern": (lambda: ScaleKernel(StateSpaceMaternKernel()), GaussianLikelihood, "kalman", "kalman"),
    "sum": (
        lambda: ScaleKernel(StateSpaceMaternKernel(0.5)) + ScaleKernel(StateSpaceMaternKernel(1.5)),
        lambda: FixedNoiseGaussianLikelihood(0.1 + torch.rand(30)),
        "kalman",
        "kalman",
    ),
    "rbf": (lambda: ScaleKernel(RBFKernel()), GaussianLikelihood, "dense", "dense"),
    "matern plus rbf": (lambda: StateSpaceMaternKernel() + RBFKernel(), GaussianLikelihood, "dense", "dense"),
    "multitask": (lambda: MultitaskKernel(RBFKernel(), 3), separate, "dense", "dense"),
    "multitask matern": (lambda: MultitaskKernel(StateSpaceMaternKernel(1.5), 3), separate, "joint", "joint"),
    "orthogonal": (lambda: ScaleKernel(OrthogonalMixingKernel(markov(), 3)), shared, "orthogonal", "joint"),
    "task noise": (lambda: OrthogonalMixingKernel(markov(), 3), separate, "joint", "joint"),
    "lmc": (lambda: CoregionalizationKernel(markov(), 3), separate, "joint", "joint"),
    "orthogonal rbf": (
        lambda: OrthogonalMixingKernel(RBFKernel(batch_shape=TWO), 3),
        shared,
        "orthogonal",
        None,
    ),
    "lmc rbf": (lambda: CoregionalizationKernel(RBFKernel(batch_shape=TWO), 3), separate, None, None),
}


def case(name, gaps, **options):
    kernel, likelihood = (build() for build in CASES[name][:2])
    x = (
        6
        * torch.rand(30, 5 if name.endswith(" rbf") and "plus" not in name else 1)
        / (3 if name.endswith(" rbf") else 1)
    )
    y = oracle.with_gaps(torch.randn((30, 3) if hasattr(likelihood, "num_tasks") else 30), 0.3 * gaps)
    return make(x, y, kernel, likelihood, **options), torch.cat([x[:2], x[:2] + 0.4])


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_likelihood_predictions_and_draws_match_dense(name, gaps, device):
    model, new = case(name, gaps)
    posterior, mean, covariance = check(model, new, CASES[name][2 + gaps] if device.type == "cpu" else None)
    with torch.no_grad():
        oracle.assert_gaussian(posterior.sample(torch.Size([3000])), mean, covariance)


@pytest.mark.parametrize("route", ["direct", "joint", "dense"])
def test_a_route_can_be_forced(route):
    check(*case("orthogonal", True, route=route), route)


@pytest.mark.parametrize("name", ["matern", "sum", "orthogonal", "task noise", "lmc", "orthogonal rbf"])
def test_stock_gpytorch_trains_and_predicts_exactly(name, monkeypatch):
    model, new = case(name, False, kind=Stock)
    (x,), y = model.train_inputs, model.train_targets
    noisy = prior_matrix(model.kernel, x) + noise_of(model.likelihood, y).flatten().diag()
    expected = oracle.log_density(noisy, y - model.level) / y.numel()
    with monkeypatch.context() as patch, gpytorch.settings.max_cholesky_size(0):
        patch.setattr(LinearOperator, "to_dense", lambda self: pytest.fail("went dense"))
        found = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    close(found, expected)
    same_gradients(found, expected, list(model.parameters()))
    twin = make(x, y, copy.deepcopy(model.kernel), copy.deepcopy(model.likelihood))
    twin.load_state_dict(model.state_dict())
    close(model.eval()(new).variance, twin.eval()(new).variance, 1e-6)
    close(model(new).mean, twin(new).mean, 1e-6)


@pytest.mark.parametrize("pattern", ["different rates", "never together", "long gap", "repeated times"])
def test_reported_gap_patterns(pattern):
    x, y = torch.linspace(0, 8, 40)[:, None], torch.randn(40, 2)
    if pattern == "different rates":
        y[torch.arange(40) % 5 > 0, 1] = math.nan
    elif pattern == "never together":
        y[::2, 0] = y[1::2, 1] = math.nan
    elif pattern == "long gap":
        y[10:30] = math.nan
    else:
        x, y = x.round(), oracle.with_gaps(y)
    order = torch.randperm(40)
    model = make(x[order], y[order], CoregionalizationKernel(markov(), 2), MultitaskGaussianLikelihood(2))
    check(model, torch.tensor([[4.1], [0.0], [9.0], [3.0]]))


@pytest.mark.parametrize("n", [800, 801])
def test_800_against_801_rows(n):
    x = 50 * torch.rand(n, 1)
    check(
        make(x, torch.randn(n), ScaleKernel(StateSpaceMaternKernel()), GaussianLikelihood()),
        x[:3] + 0.01,
        "kalman",
    )


@pytest.mark.parametrize(
    "kind", [tg.operators.LMCLinearOperator, tg.operators.OrthogonalMixingLinearOperator]
)
def test_identity_task_covariance_under_gradcheck(kind):
    x, y, seen = torch.arange(6.0), torch.randn(9, 1), torch.arange(12) % 4 > 0

    def loss(mixing, rates):
        latents = tg.operators.StateSpaceLinearOperator(
            x, rates, torch.ones(2, 1), form=(tg.statespace.Term(2),)
        )
        return sum(
            tg.operators.ObservedLinearOperator(kind(mixing, latents).add_jitter(0.1), seen).inv_quad_logdet(
                y, True
            )
        )

    assert torch.autograd.gradcheck(
        loss, (torch.eye(2, requires_grad=True), torch.ones(2, 1, requires_grad=True))
    )


def test_float32_with_a_long_lengthscale_is_accurate():
    x = torch.arange(500.0)[:, None]
    model = make(
        x, oracle.with_gaps(torch.sin(x[:, 0] / 300)), StateSpaceMaternKernel(), GaussianLikelihood()
    )
    model.kernel.lengthscale, model.likelihood.noise = 1e4, 1e-3
    model.float()
    low = model.eval()(x[:5].float() + 0.5)
    high = model.double()(x[:5] + 0.5)
    assert low.mean.dtype == torch.float32
    close(low.variance.double(), high.variance, 1e-6)
    close(low.mean.double(), high.mean, 1e-2)


def test_new_data_fantasies_and_copies():
    model, new = case("lmc", True)
    (x,), y = model.train_inputs, model.train_targets
    before = model.eval()(new).mean
    close(copy.deepcopy(model)(new).mean, before)
    model.set_train_data(x[:20], y[:20], strict=False)
    assert not torch.allclose(model(new).mean, before)
    close(model.get_fantasy_model(x[20:], y[20:])(new).mean, before)
    fantasies = model.get_fantasy_model(x[20:], torch.stack([y[20:], oracle.with_gaps(y[20:])]))
    close(fantasies(new).mean[0], before)
    assert fantasies(new).variance.shape == (2, 4, 3)


def test_fixed_noise_fantasy():
    model, new = case("sum", True)
    check(model.eval().get_fantasy_model(new[2:], torch.randn(2), noise=torch.tensor([0.1, 0.2])), new)


@pytest.mark.parametrize("kind", [StateSpaceMaternKernel, RBFKernel])
def test_batches_with_their_own_gaps_and_batches_of_test_sets(kind):
    x, y, new = 5 * torch.rand(20, 1), oracle.with_gaps(torch.randn(2, 20)), 5 * torch.rand(3, 1, 4, 1)
    model = make(x, y, kind(batch_shape=TWO), GaussianLikelihood(batch_shape=TWO))
    found = tg.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    posterior = model.eval()(new)
    for b in range(2):
        noise, prior = model.likelihood.noise[b], prior_matrix(model.kernel, torch.cat([x, new[2, 0]]))[b]
        close(
            found[b],
            oracle.log_density(prior[:20, :20] + noise * torch.eye(20), y[b] - model.level)
            / (~y[b].isnan()).sum(),
        )
        mean, covariance = oracle.posterior(
            prior, noise, torch.cat([y[b] - model.level, torch.full((4,), math.nan)])
        )
        close(posterior.mean[2, b], mean[20:] + model.level)
        close(posterior.variance[2, b], covariance.diagonal()[20:])


@pytest.mark.parametrize("name", ["matern", "lmc", "rbf"])
def test_predictions_are_differentiable_in_the_new_inputs(name):
    model, new = case(name, True)
    model.eval()
    assert torch.autograd.gradcheck(
        lambda x: model(x).mean + model(x).variance, new[2:].clone().requires_grad_()
    )


@pytest.mark.parametrize("gaps", [False, True])
def test_inducing_point_latents_give_titsias_bound_and_variances(gaps):
    x, z, new, likelihood = torch.rand(40, 2), torch.rand(6, 2), 2 * torch.rand(3, 2), shared()
    y, base = oracle.with_gaps(torch.randn(40, 3), 0.2 * gaps), RBFKernel(batch_shape=TWO)
    model = make(x, y, OrthogonalMixingKernel(InducingPointKernel(base, z, likelihood), 3), likelihood)
    whole = prior_matrix(base, torch.cat([x, new, z]))
    low = whole[:, :43, 43:] @ whole[:, 43:, 43:].inverse() @ whole[:, 43:, :43]
    prior, lost = (
        oracle.mixed(model.kernel.mixing, low),
        oracle.mixed(model.kernel.mixing, whole[:, :43, :43] - low).diagonal(),
    )
    bound = oracle.log_density(prior[:120, :120] + likelihood.noise * torch.eye(120), y - model.level)
    expected = (bound - 0.5 * lost[:120][~y.isnan().flatten()].sum() / likelihood.noise[0]) / (
        ~y.isnan()
    ).sum()
    close(tg.ExactMarginalLogLikelihood(likelihood, model)(model(x), y), expected, 1e-7)
    _, covariance = oracle.posterior(prior, likelihood.noise, torch.cat([y, torch.full((3, 3), math.nan)]))
    close(model.eval()(new).variance.flatten(), (covariance.diagonal() + lost)[120:], 1e-7)


def test_independent_outputs_from_a_batch_keep_the_fast_path():
    class Independent(tg.ExactGP):
        def forward(self, x):
            return MultitaskMultivariateNormal.from_batch_mvn(
                MultivariateNormal(torch.zeros(2, len(x)), self.kernel(x))
            )

    x, y = 5 * torch.rand(23, 1), oracle.with_gaps(torch.randn(20, 2))
    model = make(
        x[:20], y, markov(), MultitaskGaussianLikelihood(2, has_task_noise=False), Independent
    ).eval()
    prior = oracle.mixed(torch.eye(2), prior_matrix(model.kernel, x))
    mean, covariance = oracle.posterior(
        prior, model.likelihood.noise, torch.cat([y, torch.full((3, 2), math.nan)])
    )
    assert model.route_used == "joint"
    close(model(x[20:]).mean.flatten(), mean[40:])
    close(model(x[20:]).variance.flatten(), covariance.diagonal()[40:])


def test_a_deep_kernel_trains_its_features():
    class Deep(Ours):
        def forward(self, x):
            return super().forward(self.features(x))

    model = make(
        torch.randn(25, 5),
        oracle.with_gaps(torch.randn(25, 3)),
        OrthogonalMixingKernel(markov(), 3),
        shared(),
        Deep,
    )
    model.features = torch.nn.Linear(5, 1, bias=False)
    (x,), y = model.train_inputs, model.train_targets
    noisy = prior_matrix(model.kernel, model.features(x)) + model.likelihood.noise * torch.eye(75)
    found = tg.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    same_gradients(
        found, oracle.log_density(noisy, y - model.level) / (~y.isnan()).sum(), [model.features.weight]
    )


def test_predictions_at_many_points_never_go_dense(monkeypatch):
    monkeypatch.setattr(LinearOperator, "to_dense", lambda self: pytest.fail("went dense"))
    x = torch.linspace(0, 500, 5000)
    model = make(
        x,
        oracle.with_gaps(torch.sin(x)[:, None].repeat(1, 3)),
        CoregionalizationKernel(markov(), 3),
        separate(),
    )
    with torch.no_grad():
        noisy = model.likelihood(model.eval()(x + 0.05))
        assert (noisy.variance > model.likelihood.noise).all()
        assert noisy.sample().isfinite().all()
