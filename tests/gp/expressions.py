"""Kernel expressions, each beside its own dense formula. Inputs have a time, a task and a covariate."""

import math

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

import torch_golf as tg
from tests import oracle


class Model(tg.ExactGP):
    def __init__(self, x, y, kernel, likelihood=None, route="auto", **options):
        several = y.dim() > x.dim() - 1 and kernel.num_outputs_per_input(x, x) > 1
        plain = gpytorch.likelihoods.GaussianLikelihood
        likelihood = likelihood or (
            gpytorch.likelihoods.MultitaskGaussianLikelihood(y.shape[-1]) if several else plain()
        )
        super().__init__(x, y, likelihood, route, **options)
        self.kernel, self.tasks = kernel, y.shape[-1:] if several else ()

    def forward(self, x):
        mean = self.train_targets.new_zeros(*x.shape[:-1], *self.tasks)
        return (MultitaskMultivariateNormal if self.tasks else MultivariateNormal)(mean, self.kernel(x))


def objective(model):
    """The log density, not divided by the count."""
    targets = model.train_targets
    found = tg.ExactMarginalLogLikelihood(model.likelihood, model)(
        model.train()(*model.train_inputs), targets
    )
    return found * (~targets.isnan()).sum()


def inputs(n):
    x = torch.stack([6 * torch.rand(n), torch.randint(3, (n,)).double(), torch.randn(n)], 1)
    x[1, 0] = x[0, 0]
    return x


def _lags(x):
    return x[:, :1] - x[:, 0]


def leaf(name, choice):
    nu, time = choice([0.5, 1.5, 2.5]), {"active_dims": [0]}
    if name in ("matern", "ours"):
        k = (kernels.MaternKernel if name == "matern" else tg.kernels.StateSpaceMaternKernel)(nu, **time)
        return k, lambda x: oracle.matern(x[:, 0], x[:, 0], nu, k.lengthscale[0, 0])
    if name == "cosine":
        k = kernels.CosineKernel(**time)
        return k, lambda x: torch.cos(math.pi * _lags(x) / k.period_length)
    if name == "periodic":
        k = kernels.PeriodicKernel(**time).initialize(lengthscale=6.0)
        return k, lambda x: torch.exp(
            -2 * torch.sin(math.pi * _lags(x) / k.period_length) ** 2 / k.lengthscale
        )
    if name == "linear":
        k = kernels.LinearKernel(active_dims=[0, 2])
        return k, lambda x: k.variance * (x[:, ::2] @ x[:, ::2].T)
    if name == "polynomial":
        k = kernels.PolynomialKernel(2, active_dims=[2])
        return k, lambda x: (x[:, 2:] * x[:, 2] + k.offset) ** 2
    if name == "constant":
        k = kernels.ConstantKernel()
        return k, lambda x: k.constant * torch.ones(len(x), len(x))
    k = kernels.IndexKernel(3, active_dims=[1])
    return k, lambda x: (k.covar_factor @ k.covar_factor.T + k.var.diag())[x[:, 1].long()][:, x[:, 1].long()]


def expression(choice, depth=2):
    kind = choice(["sum", "product", "scale"][: 2 + (depth < 2)]) if depth else "leaf"
    if kind == "leaf":
        return leaf(
            choice(
                [
                    "matern",
                    "matern",
                    "ours",
                    "cosine",
                    "periodic",
                    "linear",
                    "polynomial",
                    "constant",
                    "index",
                ]
            ),
            choice,
        )
    (a, f), (b, g) = expression(choice, depth - 1), expression(choice, choice(range(depth)))
    if kind == "scale":
        k = kernels.ScaleKernel(a)
        return k, lambda x: k.outputscale * f(x)
    return (a + b, lambda x: f(x) + g(x)) if kind == "sum" else (a * b, lambda x: f(x) * g(x))


def agrees(model, dense, new, tolerance=1e-7, slopes=False):
    """In value, gradient, prediction and the prediction's gradient."""
    (x,), y, leaves = model.train_inputs, model.train_targets, list(model.parameters())
    noise = model.likelihood._shaped_noise_covar(y.shape).diagonal()
    found, expected = objective(model), oracle.log_density(dense(x) + noise.diag(), y)
    oracle.close(found, expected, tolerance)
    oracle.same_gradients(found, expected, leaves, 10 * tolerance)
    new, count = new.clone().requires_grad_(slopes), y.numel()
    prior, predicted = dense(torch.cat([x, new])), model.eval()(new)
    blanks = torch.full((len(prior) - count,), math.nan)
    mean, covariance = oracle.posterior(prior, torch.cat([noise, blanks]), torch.cat([y.flatten(), blanks]))
    mean, covariance = mean[count:], covariance[count:, count:]
    oracle.close(predicted.covariance_matrix, covariance, 10 * tolerance)
    for actual, wanted in (
        (predicted.mean.flatten(), mean),
        (predicted.variance.flatten(), covariance.diagonal()),
    ):
        oracle.close(actual, wanted, 10 * tolerance)
        oracle.same_gradients(actual, wanted, leaves + [new] * slopes, 100 * tolerance)
    return mean.detach(), covariance.detach()
