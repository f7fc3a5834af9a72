"""Experiments of the OILMM paper."""

from __future__ import annotations

import itertools

import pandas as pd
import torch
from linear_operator.operators import LinearOperator

import torch_golf as tg
from torch_golf.models.correlations import kernel_basis, product_matern
from torch_golf.operators import (
    LMCLinearOperator,
    ObservedLinearOperator,
    OrthogonalMixingLinearOperator,
    StateSpaceLinearOperator,
)

from . import data
from .measure import Rows, isolated, matern_draws, timed, warm_seconds


def table(name: str, paper_model: dict[str, object]) -> Rows:
    """SMSE over the hidden stretches, against the error of the training mean and against the test
    variance.
    """
    train, truth = getattr(data, name)()
    hidden = (train.isna() & truth.notna()).loc[:, lambda frame: frame.any()]
    fills = {
        "paper's OILMM": tg.fill(train, tg.OILMM(standardise=True, **paper_model)).filled,
        "default fill": tg.fill(train).filled,
        "independent GPs": pd.concat(
            [tg.fill(train[column], tg.OILMM(nu=paper_model["nu"])).filled for column in hidden], axis=1
        ),
    }
    test = truth[hidden.columns].where(hidden)
    for method, filled in fills.items():
        error = ((filled[hidden.columns] - test) ** 2).mean()
        yield {
            "method": method,
            "SMSE (training mean)": (error / ((test - train[hidden.columns].mean()) ** 2).mean()).mean(),
            "SMSE (test variance)": (error / test.var(ddof=0)).mean(),
        }


def _markov(x: torch.Tensor, variances: torch.Tensor) -> StateSpaceLinearOperator:
    return StateSpaceLinearOperator(
        x, torch.full((1,), 0.1), variances[:, None], form=(tg.statespace.Term(3),)
    )


def _evidence_seconds(model: str, m: int) -> float:
    x, y = torch.arange(1500.0), torch.randn(1500 * 200, 1)
    latents: LinearOperator | torch.Tensor = _markov(x, torch.ones(m))
    if "dense" in model:
        latents = product_matern(x[:, None], x[:, None], 2.5, torch.full((m, 1), 22.0))
    covariance = (OrthogonalMixingLinearOperator if "OILMM" in model else LMCLinearOperator)(
        torch.randn(200, m), latents
    ).add_jitter(0.1)
    route = "orthogonal" if "OILMM" in model else "projected" if "dense" in model else "joint"
    return warm_seconds(
        ObservedLinearOperator(covariance, torch.ones(len(y), dtype=torch.bool), route).inv_quad_logdet,
        y,
        True,
        repeats=1,
    )


def scaling(latents: dict[str, list[int]]) -> Rows:
    """The evidence at n = 1,500 and p = 200, against the number of latents."""
    for model, counts in latents.items():
        for m in counts:
            seconds, peak = isolated(_evidence_seconds, model, m)
            yield {"model": model, "latents": m, "seconds": seconds, "peak GB": peak}


def kronecker(sizes: list[int]) -> Rows:
    """Figure 4: the time of the Kronecker eigendecomposition over ours, on n x n/2 grids."""
    for n in sizes:
        axes, y = [torch.arange(float(size))[:, None] for size in (n, n // 2)], torch.randn(n, n // 2)

        def spectrum(axis: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
            return kernel_basis(axis, 2.5, torch.tensor([22.0]), len(axis))

        def both_axes(draw: bool, axes: list[torch.Tensor] = axes, y: torch.Tensor = y) -> torch.Tensor:
            (a, u), (b, v) = map(spectrum, axes)
            variances = torch.outer(a, b) + 0.1
            return (
                u @ (variances.sqrt() * torch.randn_like(y)) @ v.T
                if draw
                else ((u.T @ y @ v).square() / variances + variances.log()).sum()
            )

        def one_axis(draw: bool, axes: list[torch.Tensor] = axes, y: torch.Tensor = y) -> torch.Tensor:
            b, v = spectrum(axes[1])
            process = tg.statespace.StateSpace.matern(axes[0][:, 0], 2.5, torch.tensor(22.0), b)
            return process.factor(0.1).sample(1) @ v.T if draw else process.log_likelihood(y @ v, 0.1).sum()

        yield {"n": n} | {
            name: warm_seconds(both_axes, draw, repeats=3) / warm_seconds(one_axis, draw, repeats=3)
            for name, draw in (("likelihood", False), ("draw", True))
        }


def extrapolation(months: int) -> Rows:
    """Forecasts of a complete 13 x 19 block of NOAA anomalies, with quasi-periodic latents.

    Densities are per value.
    """
    grid = data.noaa()[1]
    corners = itertools.product(range(28 - 12), range(36 - 18))
    block = min(
        (grid[:, a : a + 13, b : b + 19] for a, b in corners), key=lambda each: int(each.isnull().sum())
    )
    values = torch.from_numpy(block.interpolate_na("time", fill_value="extrapolate").values)
    train, test, x = values[:months], values[months:], torch.arange(240.0)
    options = {"nu": 0.5, "period": 12, "harmonics": 1, "max_steps": 20}
    joint = tg.OILMM(latents=(13, 19), **options).fit(train, x[:months], [block.lat.values, block.lon.values])
    separate = [tg.OILMM(**options).fit(series[:, None], x[:months]) for series in train.flatten(1).T]
    for name, models, wholes in (
        ("OILMM", [joint], [values]),
        ("independent GPs", separate, values.flatten(1).T[..., None]),
    ):
        fitted = sum(model.log_likelihood().value for model in models)
        everything = sum(
            model.condition(whole, x).log_likelihood().value
            for model, whole in zip(models, wholes, strict=True)
        )
        mean = torch.cat([model.predict(x[months:]).mean.flatten(1) for model in models], 1)
        yield {
            "method": name,
            "LML": fitted / train.numel(),
            "PPLP": (everything - fitted) / test.numel(),
            "rmse": float((mean - test.flatten(1)).square().mean().sqrt()),
        }


def climate(times: int) -> Rows:
    """28 simulators x 247 places with 5 x 10 latents, simulated, and fitted exactly."""
    places = torch.cartesian_prod(torch.linspace(35, 70, 13), torch.linspace(-10, 40, 19))
    values, spatial = kernel_basis(places, 2.5, torch.tensor([23.3, 43.6]), 10)
    families = torch.eye(5)[torch.arange(28) % 5] + 0.4 + 0.3 * torch.randn(28, 5)
    latents = matern_draws(torch.arange(float(times)), 2.5, torch.full((50,), 30.0)).view(times, 5, 10)
    y = torch.randn(times, 28, 247).baddbmm_(
        families @ latents, (spatial * values.sqrt()).T.expand(times, -1, -1)
    )
    model, seconds = timed(tg.OILMM(latents=(5, 10), kernels="shared").fit, y, None, [None, places])
    found = model.hyperparameters
    true, learned = (
        matrix / torch.outer(*[matrix.diagonal().sqrt()] * 2)
        for matrix in (families @ families.T, found["output_covariance.1"])
    )
    lat, lon = found["output_lengthscale.2"].tolist()
    yield {
        "seconds": seconds,
        "largest correlation error": float((true - learned).abs().max()),
        "lengthscale (30)": float(found["lengthscale"][0]),
        "lat (23.3)": lat,
        "lon (43.6)": lon,
    }
