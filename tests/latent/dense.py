"""Dense Laplace and variational fits, and each likelihood's density written out."""

import math

import gpytorch
import numpy as np
import torch
from gpytorch import likelihoods as stock
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from torch.nn.functional import softplus
from torch.special import log_ndtr

import torch_golf as tg


class Model(tg.LatentGP):
    def __init__(self, x, y, kernel, likelihood, **options):
        super().__init__(x, y, likelihood, **options)
        self.kernel, self.tasks = kernel, kernel.num_outputs_per_input(x, x)
        self.level = torch.nn.Parameter(torch.tensor(0.3))

    def forward(self, x):
        if self.tasks == 1:
            return MultivariateNormal(self.level.expand(x.shape[:-1]), self.kernel(x))
        return MultitaskMultivariateNormal(self.level.expand(*x.shape[:-1], self.tasks), self.kernel(x))


def evidence(model):
    y = model.train_targets
    found = tg.LatentMarginalLogLikelihood(model.likelihood, model)(model.train()(*model.train_inputs), y)
    return found * (~y.isnan()).flatten(-1 - (model.tasks > 1)).sum(-1)


def matern(nu=1.5, lengthscale=1.0, **options):
    return gpytorch.kernels.ScaleKernel(
        gpytorch.kernels.MaternKernel(nu, **options).initialize(lengthscale=lengthscale)
    )


class Waiting(stock._OneDimensionalLikelihood):
    """A user's own: exponential waiting times."""

    def forward(self, function_samples, **_):
        return torch.distributions.Exponential((-function_samples).exp())


def poisson(y, rate):
    return y * rate.log() - rate - (y + 1).lgamma()


def normal(y, f, noise):
    return -((y - f) ** 2) / (2 * noise) - (2 * math.pi * noise).log() / 2


def _negative_binomial(own, y, f):
    r = softplus(f) * (1 - own.probs) / own.probs
    return (y + r).lgamma() - r.lgamma() - (y + 1).lgamma() + r * (1 - own.probs).log() + y * own.probs.log()


def _student(own, y, f):
    nu = own.deg_free
    constant = ((nu + 1) / 2).lgamma() - (nu / 2).lgamma() - (nu * math.pi * own.noise).log() / 2
    return constant - (nu + 1) / 2 * ((y - f) ** 2 / (nu * own.noise)).log1p()


def _beta(own, y, f):
    a, b = f.sigmoid() * own.scale + 1, (1 - f.sigmoid()) * own.scale + 1
    return (a + b).lgamma() - a.lgamma() - b.lgamma() + (a - 1) * y.log() + (b - 1) * (1 - y).log()


def _censored(own, y, f):
    scale = own.gaussian.noise.sqrt()
    inside = torch.where(y >= 1, log_ndtr((f - 1) / scale), normal(y, f, scale**2))
    return torch.where(y <= 0, log_ndtr(-f / scale), inside)


def _rounded(own, y, f):
    cdf = lambda at: torch.special.ndtr((at - f) / own.gaussian.noise.sqrt())  # noqa: E731
    return (cdf(y + 0.5) - cdf(y - 0.5) + 1e-300).log()


LIKELIHOODS = {
    "poisson": (lambda: tg.likelihoods.Poisson(2.0), lambda _, y, f: poisson(y, 2 * f.exp())),
    "binomial": (
        lambda: tg.likelihoods.Binomial(3),
        lambda _, y, f: math.log(6) - (y + 1).lgamma() - (4 - y).lgamma() + y * f - 3 * f.exp().log1p(),
    ),
    "censored": (lambda: tg.likelihoods.Censored(lower=0, upper=1), _censored),
    "rounded": (lambda: tg.likelihoods.Censored(width=1).initialize(**{"gaussian.noise": 2.0}), _rounded),
    "bernoulli": (stock.BernoulliLikelihood, lambda _, y, f: log_ndtr((2 * y - 1) * f)),
    "softplus": (stock.PoissonLikelihood, lambda _, y, f: poisson(y, softplus(f))),
    "negative binomial": (stock.NegativeBinomialLikelihood, _negative_binomial),
    "student": (lambda: stock.StudentTLikelihood().initialize(deg_free=3.0), _student),
    "beta": (lambda: stock.BetaLikelihood().initialize(scale=6.0), _beta),
    "own": (Waiting, lambda _, y, f: -f - y * (-f).exp()),
    "gaussian": (stock.GaussianLikelihood, lambda own, y, f: normal(y, f, own.noise)),
}


def derivatives(log_density, f):
    f = f if f.requires_grad else f.clone().requires_grad_()
    (slope,) = torch.autograd.grad(log_density(f).sum(), f, create_graph=True)
    return slope, -torch.autograd.grad(slope.sum(), f, create_graph=True)[0]


def over_cells(density, y):
    """As a function of the flat field, with nothing from the gaps."""
    seen = ~y.isnan()
    values = torch.where(seen, y, y[seen][0])
    return lambda f: (density(values, f.unflatten(-1, y.shape)) * seen).flatten(-y.dim())


def laplace(prior, mean, log_density):
    """The log evidence, the mode and the covariance. Gradients come from two unrolled Newton steps."""
    eye, alpha = torch.eye(len(mean)), torch.zeros(len(mean))
    for step in range(82):
        slope, curvature = derivatives(log_density, mean + prior @ alpha)
        used, size = (curvature.clamp_min(0), 0.5) if step < 75 else (curvature, 1.0)
        alpha = alpha + size * torch.linalg.solve(eye + used[:, None] * prior, slope - alpha)
        alpha = alpha if step >= 80 else alpha.detach()
    mode = mean + prior @ alpha
    system = eye + prior * derivatives(log_density, mode)[1].clamp_min(0)
    value = log_density(mode).sum() - alpha @ prior @ alpha / 2 - system.logdet() / 2
    return value, mode.detach(), torch.linalg.solve(system, prior).detach()


def by_quadrature(log_density, nodes=20):
    points, weights = (torch.tensor(each)[:, None] for each in np.polynomial.hermite_e.hermegauss(nodes))
    return lambda mean, variance: (
        (weights * log_density(mean + variance.sqrt() * points)).sum(0) / weights.sum()
    )


def variational(prior, mean, expected):
    """The bound, the mean and the covariance of the best of all Gaussians, found by L-BFGS."""
    size, root = len(mean), torch.linalg.cholesky(prior)
    fixed = root.detach()
    shift, factor = torch.zeros(size, requires_grad=True), torch.eye(size).requires_grad_()

    def moments():
        return mean.detach() + fixed @ shift, fixed @ factor.tril()

    def bound():
        (centre, scale), normals = moments(), torch.distributions.MultivariateNormal
        scale = scale * scale.diagonal().sign()
        laws = normals(centre, scale_tril=scale), normals(mean, scale_tril=root)
        return expected(centre, scale.square().sum(1)).sum() - torch.distributions.kl_divergence(*laws)

    def closure():
        loss = -bound()
        shift.grad, factor.grad = (each.contiguous() for each in torch.autograd.grad(loss, [shift, factor]))
        return loss.detach()

    options = {"tolerance_grad": 1e-9, "tolerance_change": 0, "line_search_fn": "strong_wolfe"}
    torch.optim.LBFGS([shift, factor], max_iter=200, **options).step(closure)
    centre, scale = moments()
    return bound(), centre.detach(), (scale @ scale.T).detach()


def propagation(prior, mean, log_density):
    """The log evidence, the mean and the covariance, with one cell updated at a time, by sums over a grid."""
    size, scores = len(mean), torch.linspace(-9, 9, 721)[:, None]
    eye, precision, pull = torch.eye(size), torch.zeros(size), torch.zeros(size)

    def moments():
        covariance = torch.linalg.solve(eye + prior * precision, prior)
        centre = mean + covariance @ (pull - precision * mean)
        variance = 1 / (1 / covariance.diagonal() - precision)
        nodes = variance * (centre / covariance.diagonal() - pull) + variance.sqrt() * scores
        return centre, covariance, nodes

    weights = (-(scores**2) / 2).log_softmax(0)
    with torch.no_grad():
        for i in list(range(size)) * 15:
            centre, covariance, nodes = moments()
            tilted = (weights + log_density(nodes)).softmax(0)[:, i]
            first = tilted @ nodes[:, i]
            second = tilted @ (nodes[:, i] - first) ** 2
            precision[i] += 1 / second - 1 / covariance[i, i]
            pull[i] += first / second - centre[i] / covariance[i, i]
    centre, covariance, nodes = moments()

    def site(f):
        return pull * f - precision * f**2 / 2

    ratios = (weights + log_density(nodes)).logsumexp(0) - (weights + site(nodes)).logsumexp(0)
    slope = pull - precision * mean
    whole = site(mean).sum() + slope @ covariance @ slope / 2 - (eye + prior * precision).logdet() / 2
    return ratios.sum() + whole, centre.detach(), covariance.detach()
