"""Counts and labels beside GPBoost, and how far the Gaussian approximations are from the exact posterior."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import gpytorch
import numpy as np
import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

import torch_golf as tg

from . import data
from .benchmarks import gp_model
from .measure import Rows, isolated, matern_draws, timed, warm_seconds

_HELD_OUT = 0.1
_CHAINS, _WARMUP, _LEAPS, _LONGEST_STEP = 200, 50, 25, 0.1  # of Hamiltonian Monte Carlo
_WAVES = 2000  # of a simulated field at scattered sites
# In their own order, points on a line have a banded factor, which is far quicker than GPBoost's default.
_ON_A_LINE = {"vecchia_ordering": "none", "matrix_inversion_method": "cholesky"}
_LIKELIHOODS = {"poisson": tg.likelihoods.Poisson, "bernoulli": tg.likelihoods.Binomial}


def _line(count: int) -> tuple[Tensor, Tensor, Tensor | None]:
    """Give ``[n, dims]`` sites, ``[n]`` observations, and the true field where it is known."""
    x = torch.arange(float(count))
    field = matern_draws(x, 1.5, torch.tensor([100.0]))[:, 0]
    return x[:, None], torch.poisson(field.exp()), field


def _trees(count: int) -> tuple[Tensor, Tensor, Tensor | None]:
    sites = torch.cartesian_prod(5 * torch.arange(200.0), 5 * torch.arange(100.0))
    return sites[:count], torch.from_numpy(data.trees()).flatten()[:count], None


def _labels(count: int) -> tuple[Tensor, Tensor, Tensor | None]:
    """The field is Matérn-3/2: a sum of waves whose frequencies follow Student's t with 3 degrees."""
    sites, spread = torch.rand(count, 2), torch.distributions.Chi2(3.0).sample((_WAVES,))
    frequencies, phases = (
        torch.randn(2, _WAVES) * (3 / spread).sqrt() / 0.05,
        2 * torch.pi * torch.rand(_WAVES),
    )
    field = torch.cat([(part @ frequencies + phases).cos().sum(1) for part in sites.split(5000)])
    field *= 1.5 * (2 / _WAVES) ** 0.5
    return sites, torch.bernoulli(field.sigmoid()), field


def _gpboost(sites: Tensor, y: Tensor, likelihood: str) -> tuple[Tensor, Tensor]:
    import gpboost

    seen, ones = ~y.isnan(), np.ones((len(y), 1))
    model = gpboost.GPModel(
        gp_coords=sites[seen].numpy(),
        cov_function="matern",
        cov_fct_shape=1.5,
        likelihood={"poisson": "poisson", "bernoulli": "bernoulli_logit"}[likelihood],
        gp_approx="vecchia",
        num_neighbors=20,
        **(_ON_A_LINE if sites.shape[1] == 1 else {}),
    )
    model.fit(y[seen].numpy(), ones[seen])
    found = model.predict(
        gp_coords_pred=sites[~seen].numpy(), X_pred=ones[~seen], predict_var=True, predict_response=False
    )
    return torch.from_numpy(found["mu"]), torch.from_numpy(found["var"])


def _in_gaps(model: Any, y: Tensor) -> tuple[Tensor, Tensor]:
    found = model.predict()
    return found.mean.flatten()[y.isnan()], found.variance.flatten()[y.isnan()]


def _oilmm(sites: Tensor, y: Tensor, likelihood: str) -> tuple[Tensor, Tensor]:
    return _in_gaps(tg.OILMM(nu=1.5, likelihood=likelihood).fit(y[:, None], sites), y)


def _golf(sites: Tensor, y: Tensor, likelihood: str) -> tuple[Tensor, Tensor]:
    return _in_gaps(tg.GOLF(likelihood=likelihood).fit(y.view(-1, 100)), y)


def _cox(sites: Tensor, y: Tensor, likelihood: str) -> tuple[Tensor, Tensor]:
    rate, variance = _in_gaps(tg.CoxProcess(nu=1.5, method="laplace").fit(y.view(-1, 100)), y)
    log_variance = (variance / rate.square()).log1p()
    return rate.log() - log_variance / 2, log_variance


def _kriging(sites: Tensor, y: Tensor, likelihood: str) -> tuple[Tensor, Tensor]:
    return _in_gaps(tg.Kriging(nu=1.5, anisotropy=False, likelihood=likelihood).fit(y[:, None], sites), y)


_PROBLEMS: dict[str, tuple[Any, str, dict[str, Any]]] = {
    "counts on a line": (_line, "poisson", {"OILMM": _oilmm}),
    "Barro Colorado trees": (_trees, "poisson", {"GOLF": _golf, "CoxProcess": _cox}),
    "scattered labels": (_labels, "bernoulli", {"Kriging": _kriging}),
}


def _scored(problem: str, cells: int, fit: Callable[..., tuple[Tensor, Tensor]]) -> dict[str, float]:
    make, likelihood, _ = _PROBLEMS[problem]
    sites, y, field = make(cells)
    hidden = torch.rand(len(y)) < _HELD_OUT
    gappy = y.masked_fill(hidden, torch.nan)
    with warnings.catch_warnings(action="ignore", category=tg.ApproximationWarning):
        if fit is not _gpboost:
            fit(sites[:4000], gappy[:4000], likelihood)  # loads the compiled loops
        (mean, variance), seconds = timed(fit, sites, gappy, likelihood)
    law = gpytorch.distributions.MultivariateNormal(mean, DiagLinearOperator(variance))
    row = {
        "seconds": seconds,
        "log density": float(_LIKELIHOODS[likelihood]().log_marginal(y[hidden], law).mean()),
    }
    if field is not None:
        errors = mean - field[hidden]
        row["field RMSE"] = float(errors.square().mean().sqrt())
        row["95% coverage"] = float((errors.abs() < 1.96 * variance.sqrt()).double().mean())
    return row


def beside_gpboost(problem: str, cells: int) -> Rows:
    """Fitting, parameters included, and predicting a held-out tenth. Log densities are per held-out cell.

    GPBoost has a Matérn-3/2 kernel, Vecchia's approximation with 20 neighbours, and Laplace's method.
    """
    for name, fit in {"GPBoost": _gpboost, **_PROBLEMS[problem][2]}.items():
        yield {"method": name, **isolated(_scored, problem, cells, fit)[0]}


def million(cells: int) -> Rows:
    """Seconds for `LatentGP`'s loss and gradient on Poisson counts, with a Matérn-3/2 kernel."""
    x, y, _ = _line(cells)
    for method in ("laplace", "variational"):
        kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5))

        def fresh(count: int, method: str = method, kernel: Any = kernel) -> Any:
            kernel.base_kernel.lengthscale = 100.0
            model = gp_model(tg.LatentGP, x[:count], y[:count], tg.likelihoods.Poisson(), kernel)
            model.method = method
            return model

        def step(model: Any) -> None:
            model.kernel.base_kernel.lengthscale = 1.02 * model.kernel.base_kernel.lengthscale.detach()
            objective = tg.LatentMarginalLogLikelihood(model.likelihood, model)
            objective(model(*model.train_inputs), model.train_targets).backward()

        step(fresh(5000))
        model = fresh(cells)
        first = timed(step, model)[1]
        yield {"method": method, "first step": first, "later steps": warm_seconds(step, model, repeats=3)}


def _sampled(prior: Any, likelihood: Any, y: Tensor, draws: int) -> Tensor:
    """Draw the field by Hamiltonian Monte Carlo on its white noise, in many chains at once."""
    root = torch.linalg.cholesky(prior)

    def potential(white: Tensor) -> Tensor:
        return white.square().sum(1) / 2 - likelihood(white @ root.T).log_prob(y).sum(1)

    def force(white: Tensor) -> Tensor:
        white = white.detach().requires_grad_()
        return -torch.autograd.grad(potential(white).sum(), white)[0].clamp(-1e3, 1e3)

    white, kept = torch.zeros(_CHAINS, len(y)), []
    for _ in range(_WARMUP + draws // _CHAINS):
        step, momentum = _LONGEST_STEP * torch.rand(_CHAINS, 1), torch.randn_like(white)
        moved, speed = white, momentum + step * force(white) / 2
        for leap in range(_LEAPS):
            moved = moved + step * speed
            speed = speed + step * force(moved) / (1 if leap < _LEAPS - 1 else 2)
        gain = potential(white) - potential(moved) + (momentum.square() - speed.square()).sum(1) / 2
        white = moved.where((torch.rand(_CHAINS).log() < gain)[:, None], white)
        kept.append(white)
    return torch.cat(kept[_WARMUP:]) @ root.T


def approximation_error(points: int, draws: int) -> Rows:
    """Each approximation against Hamiltonian Monte Carlo, at the true parameters.

    The field is Matérn-3/2 with a lengthscale of ten points. The mean's error is the root mean square over
    the points, in posterior standard deviations. The ratio is of the standard deviations, on average.
    """
    x, student = torch.arange(float(points))[:, None], gpytorch.likelihoods.StudentTLikelihood()
    cases = {
        "counts, mean 1.6": (tg.likelihoods.Poisson(), 1.0),
        "counts, mean 0.16": (tg.likelihoods.Poisson(0.1), 1.0),
        "labels, field sd 1": (tg.likelihoods.Binomial(), 1.0),
        "labels, field sd 3": (tg.likelihoods.Binomial(), 9.0),
        "half censored": (tg.likelihoods.Censored(lower=0).initialize(**{"gaussian.noise": 0.1}), 1.0),
        "Student's t, 3 degrees": (student.initialize(noise=0.1, deg_free=3.0), 1.0),
    }
    for name, (likelihood, variance) in cases.items():
        kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5).initialize(lengthscale=10.0))
        kernel.initialize(outputscale=variance).requires_grad_(False), likelihood.requires_grad_(False)
        prior = kernel(x).to_dense()
        y = likelihood(torch.linalg.cholesky(prior) @ torch.randn(points)).sample()
        spread, mean = torch.std_mean(_sampled(prior, likelihood, y, draws), 0)
        for method in ("laplace", "variational", *(["ep"] if "censored" in name else [])):
            model = gp_model(tg.LatentGP, x, y, likelihood, kernel).eval()
            model.method = method
            with warnings.catch_warnings(action="ignore", category=gpytorch.utils.warnings.GPInputWarning):
                found = model(x)
            yield {
                "data": name,
                "method": method,
                "mean's error": float(((found.mean - mean) / spread).square().mean().sqrt()),
                "sd ratio": float((found.stddev / spread).mean()),
            }
