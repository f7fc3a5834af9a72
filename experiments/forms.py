"""The cost of each kind of model that stays linear, in GPyTorch and in Pyro."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch import kernels, likelihoods

import torch_golf as tg

from .benchmarks import gp_model, training_step
from .measure import Rows, timed, warm_seconds

_PAIR = torch.Size([2])


def _times(count: int) -> torch.Tensor:
    return (0.05 + 0.1 * torch.rand(count)).cumsum(0)


def _multitask(nu: float) -> kernels.Kernel:
    return kernels.MultitaskKernel(kernels.MaternKernel(nu), 4)


def _oscillators(count: int) -> kernels.Kernel:
    terms = [
        tg.kernels.OscillatorKernel().initialize(period_length=1.0 + k, quality=3.0) for k in range(count)
    ]
    return kernels.AdditiveKernel(*map(kernels.ScaleKernel, terms))


def _forms(times: torch.Tensor) -> Iterator[tuple[str, kernels.Kernel, dict[str, Any]]]:
    """Give each form's name, its kernel, and the options of its likelihood and model."""
    matern, periodic = partial(kernels.MaternKernel, 1.5), kernels.PeriodicKernel(batch_shape=_PAIR)
    latents = matern(batch_shape=_PAIR) * periodic.initialize(lengthscale=4.0)
    yield "correlated task noise", _multitask(1.5), {"rank": 2}
    yield "a sum of multitask kernels", _multitask(0.5) + kernels.ScaleKernel(_multitask(1.5)), {}
    yield "periodic latents", tg.kernels.CoregionalizationKernel(latents, 4), {}
    yield "three oscillators", _oscillators(3), {}
    yield "CARMA(4, 2)", tg.kernels.CARMAKernel(4, 2), {}
    yield "a function and its derivative", tg.kernels.DerivativeKernel(kernels.MaternKernel(2.5)), {}
    yield "delayed tasks", tg.kernels.DelayKernel(_multitask(1.5), 4), {}
    yield (
        "a delayed response",
        tg.kernels.ResponseKernel(times, torch.rand(len(times), 2), [1, 9]) + matern(),
        {},
    )
    yield "RBF, approximated", kernels.RBFKernel(), {"approximate": True}
    yield "two spectral mixtures, approximated", kernels.SpectralMixtureKernel(2), {"approximate": True}


def _pyro_step(kernel: kernels.Kernel, x: torch.Tensor, y: torch.Tensor, approximate: bool) -> None:
    tg.distributions.GaussianProcess(kernel, x, 0.5, approximate=approximate).log_prob(y).backward()


def linear_forms(cells: int) -> Rows:
    """Seconds for a loss and gradient on so many cells, a tenth of them gaps."""
    times = _times(cells)
    warnings.simplefilter("ignore", tg.ApproximationWarning)
    for name, kernel, options in _forms(times):
        tasks, approximate = kernel.num_outputs_per_input(times, times), options.get("approximate", False)
        x, y = times[: cells // tasks], torch.randn(cells // tasks, tasks).squeeze(1)
        gappy = y.masked_fill(torch.rand(y.shape) < 0.1, torch.nan)
        likelihood = (
            likelihoods.MultitaskGaussianLikelihood(tasks, rank=options.get("rank", 0))
            if tasks > 1
            else likelihoods.GaussianLikelihood()
        )
        ours = gp_model(tg.ExactGP, x, gappy, likelihood, kernel)
        ours.approximate = approximate
        row = {"form": name, "ExactGP": warm_seconds(training_step, ours, repeats=3)}
        step = partial(_pyro_step, kernel, x, gappy, approximate)
        row["GaussianProcess"] = None if "rank" in options else warm_seconds(step, repeats=3)
        stock = gp_model(gpytorch.models.ExactGP, x[: 2000 // tasks], y[: 2000 // tasks], likelihood, kernel)
        yield row | {"stock class on 2,000": warm_seconds(training_step, stock, repeats=1)}


def _celerite(x: torch.Tensor, y: torch.Tensor, count: int) -> float:
    import celerite2

    terms = [celerite2.terms.SHOTerm(sigma=1.0, rho=1.0 + k, Q=3.0) for k in range(count)]
    process = celerite2.GaussianProcess(sum(terms[1:], terms[0]))
    process.compute(x.numpy(), diag=0.5, check_sorted=False)
    return process.log_likelihood(y.numpy())


def oscillators(points: int, counts: list[int]) -> Rows:
    """Milliseconds for a log likelihood from scratch, beside celerite2, which has no gradient in NumPy."""
    x, y = _times(points), torch.randn(points)
    for count in counts:
        kernel = _oscillators(count)
        for term in kernel.kernels:
            term.outputscale = 1.0

        def density(kernel: kernels.Kernel = kernel) -> torch.Tensor:
            return tg.distributions.GaussianProcess(kernel, x, 0.5).log_prob(y)

        with torch.no_grad():
            ours, difference = warm_seconds(density), abs(float(density()) / _celerite(x, y, count) - 1)
        yield {
            "oscillators": count,
            "celerite2, ms": 1e3 * warm_seconds(_celerite, x, y, count),
            "ours, ms": 1e3 * ours,
            "with the gradient, ms": 1e3 * warm_seconds(lambda: density().backward()),
            "relative difference": difference,
        }


def space_time(sites: list[int], times: int, share: float) -> Rows:
    """Seconds for a loss and gradient with a Matérn-5/2 in space times a Matérn-3/2 in time."""
    warnings.simplefilter("ignore", tg.ApproximationWarning)
    for count in sites:
        when, where = (torch.rand(times, count) < share).nonzero().T
        x = torch.cat([when[:, None] / 10, torch.rand(count, 2)[where]], 1)
        kernel = kernels.MaternKernel(2.5, active_dims=[1, 2]) * kernels.MaternKernel(1.5, active_dims=[0])
        model = gp_model(tg.ExactGP, x, torch.randn(len(x)), likelihoods.GaussianLikelihood(), kernel)
        seconds = warm_seconds(training_step, model, repeats=1)
        found = {"sites": count, "values": len(x), "seconds": seconds, "route": model.route_used}
        yield found | {"stated error": model.approximation_error}


@torch.no_grad()
def one_more_point(lengths: list[int]) -> Rows:
    """Milliseconds to add a later point and predict the next, beside conditioning from scratch."""
    for length in lengths:
        x, y = _times(length + 21), torch.randn(length + 21)
        likelihood, kernel = likelihoods.GaussianLikelihood(), kernels.MaternKernel(1.5)
        model = gp_model(tg.ExactGP, x[:length], y[:length], likelihood, kernel).eval()

        def predict(model: Any, end: int, x: torch.Tensor = x) -> torch.Tensor:
            return model(x[end : end + 1]).variance

        scratch = warm_seconds(lambda m=model, n=length: predict(m.train().eval(), n), repeats=3)
        fantasies, streams = [], []
        for end in range(length, length + 10):
            later, seconds = timed(model.get_fantasy_model, x[length : length + 1], y[length : length + 1])
            fantasies.append(seconds + timed(predict, later, end + 1)[1])
        for end in range(length + 1, length + 11):
            seconds = timed(model.set_train_data, x[:end], y[:end], strict=False)[1]
            streams.append(seconds + timed(predict, model, end)[1])
        yield {
            "history": length,
            "from scratch, ms": 1e3 * scratch,
            "fantasy, ms": 1e3 * min(fantasies),
            "set_train_data, ms": 1e3 * min(streams),
        }
