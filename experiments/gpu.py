"""``make gpu-check``: the device tests on CUDA, then timings beside our CPU engine and stock GPyTorch."""

from __future__ import annotations

import copy
import subprocess
import sys
from typing import Any

import gpytorch
import pandas as pd
import torch

import torch_golf as tg

from .measure import Rows, warm_seconds

CASES = [("series", 4096, 1), ("series", 10**6, 1), ("series", 4096, 4), ("series", 10**4, 500)]
CASES += [("coregionalization", 4096, 3), ("coregionalization", 10**5, 3)]
_STOCK_CELLS = 20_000  # its matrices take the square of this


class _Forward:
    def forward(self: Any, x: torch.Tensor) -> Any:
        laws = gpytorch.distributions
        tasks = isinstance(self.likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
        law = laws.MultitaskMultivariateNormal if tasks else laws.MultivariateNormal
        return law(torch.zeros_like(self.train_targets), self.kernel(x))


class _Ours(_Forward, tg.ExactGP):
    pass


class _Stock(_Forward, gpytorch.models.ExactGP):
    pass


def _model(kind: str, x: torch.Tensor, y: torch.Tensor, engine: str | None) -> Any:
    """``y`` is ``[n, width]``. With no engine, the model is GPyTorch's own."""
    width, stock = y.shape[1], gpytorch.kernels
    batch = torch.Size([width if kind == "series" else 2])
    latents = tg.kernels.StateSpaceMaternKernel(2.5, engine=engine or "auto", batch_shape=batch)
    if kind == "series":
        y, likelihood = y.T, gpytorch.likelihoods.GaussianLikelihood(batch_shape=batch)
        kernel = latents if engine else stock.MaternKernel(batch_shape=batch)
    else:
        likelihood, peers = (
            gpytorch.likelihoods.MultitaskGaussianLikelihood(width),
            [stock.MaternKernel() for _ in range(2)],
        )
        kernel = (
            tg.kernels.CoregionalizationKernel(latents, width) if engine else stock.LCMKernel(peers, width)
        )
    model = (_Ours if engine else _Stock)(x, y, likelihood)
    model.kernel = kernel
    return model.double()


def _step(model: Any) -> torch.Tensor:
    objective = (
        tg.ExactMarginalLogLikelihood
        if isinstance(model, _Ours)
        else gpytorch.mlls.ExactMarginalLogLikelihood
    )
    model.zero_grad()
    loss = objective(model.likelihood, model)(model(*model.train_inputs), model.train_targets).sum()
    loss.backward()
    return torch.cat([loss.detach()[None], *(each.grad.flatten() for each in model.parameters())]).cpu()


def timings(device: str, cases: list[tuple[str, int, int]], repeats: int = 5) -> Rows:
    """Milliseconds for one loss and gradient in float64, and the largest difference from the CPU's."""
    for kind, n, width in cases:
        generator = torch.Generator().manual_seed(0)
        x = n / 10 * torch.rand(n, 1, generator=generator, dtype=torch.float64).sort(0).values
        y = x.sin() + 0.3 * torch.randn(n, width, generator=generator, dtype=torch.float64)
        host = _model(kind, x, y, "auto")
        models = {
            "CPU": host,
            "device": copy.deepcopy(host).to(device),
            "plain scan": _model(kind, x, y, "scan").to(device),
        }
        if n * width <= _STOCK_CELLS:
            models["GPyTorch, estimated"] = _model(kind, x, y, None).to(device)
        row = {"kernel": kind, "points": n, "outputs": width}
        row |= {name: 1e3 * warm_seconds(_step, model, repeats=repeats) for name, model in models.items()}
        yield row | {"difference": float((_step(models["device"]) - _step(host)).abs().max())}


def main() -> None:
    if not torch.cuda.is_available():
        sys.exit(f"There is no GPU that torch {torch.__version__} can use here, so nothing was checked.")
    failed = subprocess.run([sys.executable, "-m", "pytest", "-q", "-k", "cuda"], check=False).returncode
    print(f"\n{torch.cuda.get_device_name()}, torch {torch.__version__}. {timings.__doc__}")
    print(
        pd.DataFrame(timings("cuda", CASES)).to_string(index=False, na_rep="", float_format="{:.3g}".format)
    )
    sys.exit("Some device tests failed; see above." if failed else 0)


if __name__ == "__main__":
    main()
