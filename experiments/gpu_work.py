"""What the GPU check runs and times: training steps through `ExactGP`, and a fill."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import gpytorch
import numpy as np
import torch
from torch import Tensor

import torch_golf as tg
from torch_golf.statespace.compiled import engine as compiled
from torch_golf.statespace.fused import launch
from torch_golf.statespace.joint import JointFilter
from torch_golf.statespace.joint_scan import JointScan
from torch_golf.statespace.scan.engine import ScanEngine

from .measure import Rows, quiet_fill, timed, warm_seconds


class Problem(NamedTuple):
    """``kind`` is ``"series"``, for independent ones, or ``"coregionalization"``."""

    kind: str
    points: int
    outputs: int
    target: str = ""


PROBLEMS = [
    Problem("series", 10**4, 4096, "20 ms"),
    Problem("series", 10**7, 1, "20 ms"),
    Problem("series", 20_000, 1, "20 times GPyTorch"),
    Problem("coregionalization", 10**5, 3, "faster than the CPU"),
    Problem("series", 10**6, 1),
    Problem("series", 10**4, 500),
    Problem("coregionalization", 4096, 3),
]
SMALL_PROBLEMS = [Problem("series", 20, 2), Problem("coregionalization", 8, 3)]
_STOCK_CELLS = 20_000  # GPyTorch's matrices take the square of this
_SCAN_CELLS = 10**7  # the plain scan keeps about a kilobyte for each
_AGREEMENT = 1e-7  # with the CPU, relative to the largest entry of the loss and its gradient
# A call to any of these shows that its engine ran.
_ENGINES = [
    ("fused", launch, "launch"),
    *(("scan", ScanEngine, method) for method in vars(ScanEngine) if not method.startswith("_")),
    ("joint scan", JointScan, "__init__"),
    ("compiled", compiled, "recur"),
    ("joint filter", JointFilter, "__init__"),
]


@contextmanager
def engines_used() -> Iterator[list[str]]:
    """Collect the names of the engines that really run. A fused kernel that fails its trial only warns."""
    used: list[str] = []

    def watched(name: str, real: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            used.extend({name} - set(used))
            return real(*args, **kwargs)

        return call

    with ExitStack() as stack:
        for name, owner, attribute in _ENGINES:
            stack.enter_context(patch.object(owner, attribute, watched(name, getattr(owner, attribute))))
        yield used


class _Forward:
    def forward(self: Any, x: Tensor) -> Any:
        laws = gpytorch.distributions
        tasks = isinstance(self.likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
        law = laws.MultitaskMultivariateNormal if tasks else laws.MultivariateNormal
        return law(torch.zeros_like(self.train_targets), self.kernel(x))


class _Ours(_Forward, tg.ExactGP):
    pass


class _Stock(_Forward, gpytorch.models.ExactGP):
    pass


def _model(problem: Problem, engine: str | None, device: torch.device | str) -> Any:
    """Build a float64 Matérn-5/2 model, the same one each time. With no engine it is GPyTorch's own."""
    torch.manual_seed(0)
    x = problem.points / 10 * torch.rand(problem.points, 1, dtype=torch.float64).sort(0).values
    y = x.sin() + 0.3 * torch.randn(problem.points, problem.outputs, dtype=torch.float64)
    batch = torch.Size([problem.outputs if problem.kind == "series" else 2])
    kernel = tg.kernels.StateSpaceMaternKernel(2.5, engine=engine or "auto", batch_shape=batch)
    if problem.kind == "series":
        y, likelihood = y.T, gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch)
        stock = gpytorch.kernels.MaternKernel(batch_shape=batch)
    else:
        likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(problem.outputs)
        kernel = tg.kernels.CoregionalizationKernel(kernel, problem.outputs)
        stock = gpytorch.kernels.LCMKernel(
            [gpytorch.kernels.MaternKernel() for _ in range(2)], problem.outputs
        )
    model = (_Ours if engine else _Stock)(x, y, likelihood)
    model.kernel = kernel if engine else stock
    return model.double().to(device)


def _step(model: Any) -> Tensor:
    """Compute the loss and its gradient, as one vector on the model's device."""
    module = tg if isinstance(model, _Ours) else gpytorch.mlls
    objective = module.ExactMarginalLogLikelihood(model.likelihood, model)
    loss = objective(model(*model.train_inputs), model.train_targets).sum()
    gradients = torch.autograd.grad(loss, list(model.parameters()))
    return torch.cat([loss.detach()[None], *(each.flatten() for each in gradients)])


def _as_graph(model: Any) -> Callable[[], Tensor]:
    """Capture a step as a CUDA graph. GPyTorch's debugging checks would wait for the device."""
    graph, side = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with gpytorch.settings.debug(False):
        with torch.cuda.stream(side):
            _step(model)
        torch.cuda.current_stream().wait_stream(side)
        with torch.cuda.graph(graph):
            result = _step(model)
    return lambda: (graph.replay(), result)[1]


def _difference(found: Tensor, expected: Tensor) -> float:
    return float((found.cpu() - expected).abs().max() / expected.abs().max())


def _disagreement(difference: float) -> dict[str, str]:
    return {} if difference <= _AGREEMENT else {"error": "It disagrees with the CPU."}


def bandwidth(device: torch.device, size: int) -> float:
    """Measure the bytes a second, read and written, of a copy of so many bytes within the device."""
    source = torch.zeros(size // 8, dtype=torch.float64, device=device)
    return 2 * size / warm_seconds(torch.empty_like(source).copy_, source, repeats=5)


def training_step(device: torch.device, points: int) -> Rows:
    """Take one fused training step from cold, and compare its loss and gradient with the CPU's."""
    problem = Problem("series", points, 2)
    model = _model(problem, "auto", device)
    first = timed(_step, model)[1]
    with engines_used() as used:
        found = _step(model)
    difference = _difference(found, _step(_model(problem, "auto", "cpu")))
    row = {"points": points, "engine": ", ".join(used), "first call, s": first, "difference": difference}
    yield row | _disagreement(difference) | ({} if used == ["fused"] else {"error": "It was not all fused."})


def _timing(
    problem: Problem, engine: str | None, device: torch.device | str, graph: bool, repeats: int
) -> tuple[dict[str, Any], Tensor]:
    model = _model(problem, engine, device)
    _step(model)  # it compiles, and tries the fused kernels beside the scan
    with engines_used() as used:
        found = _step(model)
    step = _as_graph(model) if graph else partial(_step, model)
    milliseconds = 1e3 * warm_seconds(step, repeats=repeats)
    return {"engine": ", ".join(used), "ms": milliseconds}, (step() if graph else found).cpu()


def timings(device: torch.device, problems: Sequence[Problem], speed: float, repeats: int = 5) -> Rows:
    """Time a warm loss and gradient in float64, by each method. CUDA graphs come last, as the riskiest.

    The floor is the time to read the inputs and targets twice, once in each direction, at this ``speed``.
    """
    plan: list[tuple[Problem, str, str | None, Any]] = []
    for problem in problems:
        cells = problem.points * problem.outputs
        plan += [(problem, "CPU", "auto", "cpu"), (problem, "device", "auto", device)]
        if problem.kind == "series" and cells <= _SCAN_CELLS:
            plan.append((problem, "plain scan", "scan", device))
        if cells <= _STOCK_CELLS:
            plan.append((problem, "GPyTorch, estimated", None, device))
    if device.type == "cuda":
        plan += [(problem, "CUDA graph", "auto", device) for problem in problems if problem.kind == "series"]
    expected: dict[Problem, Tensor] = {}
    for problem, method, engine, where in plan:
        row: dict[str, Any] = problem._asdict() | {"method": method}
        try:
            measured, found = _timing(problem, engine, where, method == "CUDA graph", repeats)
        except Exception as error:  # one method's failure, such as a full memory, must not lose the others
            yield row | {"error": f"{type(error).__name__}: {error}"}
            continue
        finally:
            gc.collect()
            torch.cuda.empty_cache()
        if method == "CPU":
            expected[problem] = found
        elif engine and problem in expected:
            measured["floor, ms"] = 1e3 * 16 * problem.points * (problem.outputs + 1) / speed
            measured["difference"] = _difference(found, expected[problem])
            measured |= _disagreement(measured["difference"])
        yield row | measured


def fills(device: torch.device, cloudy: np.ndarray, truth: np.ndarray, speed: float, brief: bool) -> Rows:
    """Run the default fill of a scene on the device and on the CPU: from cold, and then warm.

    A ``brief`` run fills once. It asks for conjugate gradients, which a large scene would take by itself.
    The floor is the time to read the scene and write its means and standard deviations.
    """
    runs, options = (["first"], {"route": "pcg", "max_steps": 2}) if brief else (["first", "warm"], {})
    for where in (device, torch.device("cpu")):
        for run in runs:
            began = time.perf_counter()
            with engines_used() as used:
                result = quiet_fill(cloudy, device=where, **options)
            row = {"device": where.type, "run": run, "seconds": time.perf_counter() - began}
            row |= {"engine": ", ".join(used), "route": result.model.route_used}
            row |= {"floor, ms": 1e3 * 24 * cloudy.size / speed} if where == device else {}
            scores = tg.scores(truth, result.filled, result.std)
            yield row | {"rmse": scores["rmse"], "coverage": scores["coverage"]}
