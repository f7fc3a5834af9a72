"""Examples 1 to 5 of the GPPCA paper."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from scipy.linalg import subspace_angles

import torch_golf as tg

from .measure import Rows, matern_draws, warm_seconds


def simulate(
    kind: str, n: int, k: int, d: int, noise: float
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Loadings, the mean, and the data."""
    x = torch.arange(1.0, n + 1)
    loadings = torch.linalg.qr(torch.randn(k, d)).Q if kind in ("shared", "distinct") else torch.rand(k, d)
    if kind == "cosine":
        factors = torch.cos(0.05 * torch.pi * torch.rand(d) * x[:, None])
    elif kind == "gaussian":
        factors = torch.linalg.cholesky(
            torch.exp(-(((x[:, None] - x) / 100) ** 2)) + 1e-8 * torch.eye(n)
        ) @ torch.randn(n, d)
    else:
        ranges = 10 + 990 * torch.rand(d) if kind == "distinct" else torch.full((d,), 100.0)
        factors = matern_draws(x, 0.5 if kind == "exponential" else 2.5, ranges)
    mean = factors @ loadings.T
    return loadings, mean, mean + noise**0.5 * torch.randn(n, k)


def _baselines(y: torch.Tensor, d: int) -> dict[str, torch.Tensor]:
    centred = y - y.mean(0)
    lagged = [(lag := centred[q:].T @ centred[:-q]) @ lag.T for q in range(1, 6)]
    return {
        name: torch.linalg.eigh(matrix)[1][:, -d:]
        for name, matrix in (("PCA", y.T @ y), ("LY1", lagged[0]), ("LY5", sum(lagged)))
    }


def example(kind: str, repetitions: int, scenarios: list[list[Any]]) -> Rows:
    """AvgMSE (GPPCA's with its standard error) and median largest principal angles."""
    for noise, k, d, n, paper in scenarios:
        errors, angles = {}, {}
        for _ in range(repetitions):
            loadings, mean, y = simulate(kind, n, k, d, noise)
            model = tg.GPPCA(
                factors=d, kernels="distinct" if kind == "distinct" else "shared", centre=False
            ).fit(y)
            for name, basis in ({"GPPCA": model.loadings} | _baselines(y, d)).items():
                estimate = model.predict().mean if name == "GPPCA" else y @ basis @ basis.T
                errors.setdefault(name, []).append(float((estimate - mean).square().mean()))
                angles.setdefault(f"angle {name}", []).append(
                    subspace_angles(basis.numpy(), loadings.numpy()).max()
                )
        row = {
            "noise": noise,
            "k": k,
            "d": d,
            "n": n,
            "paper": paper,
            "se": np.std(errors["GPPCA"], ddof=1) / repetitions**0.5,
        }
        yield (
            row
            | {name: np.mean(each) for name, each in errors.items()}
            | {name: np.median(each) for name, each in angles.items()}
        )


def speed() -> Rows:
    """A fit with a shared kernel at k = 40, d = 4, n = 400."""
    yield {
        "seconds": warm_seconds(
            tg.GPPCA(factors=4, centre=False).fit, simulate("shared", 400, 40, 4, 0.01)[2]
        )
    }
