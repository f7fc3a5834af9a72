"""The LMC's latent correlations: dense on scattered sites, or Markov on a line.

Both add a small nugget, so that smooth kernels and repeated sites have a density. Methods take one
log lengthscale for each latent, or one for all, and latents ``[n, p]``.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ....infer.chains import State
from ....linalg.random import from_precision, normal
from ....operators import LMCPrecisionLinearOperator, StateSpaceLinearOperator
from ....operators.core import condition
from ....operators.inverted import InvertedLinearOperator
from ....statespace import StateSpace
from ....statespace.form import correlation, matern_form
from ....statespace.matrices import TensorOps
from ....statespace.process import matern_rates
from ....statespace.timeline import Timeline

NUGGET = 1e-6


def _distances(a: Tensor, b: Tensor) -> Tensor:
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


class DenseSites:
    def __init__(self, inputs: Tensor, nu: float, kernel: Any) -> None:
        self.inputs, self.nu, self.kernel, self._distance = inputs, nu, kernel, _distances(inputs, inputs)

    def _correlation(self, log_lengthscale: Tensor, a: Tensor, b: Tensor) -> Tensor:
        rate = (-log_lengthscale).exp()[:, None, None]
        if self.kernel is not None:
            matrix = self.kernel(a * rate, b * rate).to_dense().clone()
        else:
            distance = self._distance if a is b is self.inputs else _distances(a, b)
            matrix = correlation(
                TensorOps, matern_form(self.nu)[0], distance, math.sqrt(2 * self.nu) * rate, 0.0
            )
        if a is b:
            matrix.diagonal(dim1=1, dim2=2).add_(NUGGET)
        return matrix

    def prepare(self, log_lengthscale: Tensor) -> State:
        root, failed = torch.linalg.cholesky_ex(self._correlation(log_lengthscale, self.inputs, self.inputs))
        logdet = torch.where(failed > 0, torch.inf, 2 * root.diagonal(dim1=1, dim2=2).log().sum(1))
        return {"lengthscale": log_lengthscale, "_root": root, "_logdet": logdet}

    def merge(self, state: State, proposal: State, taken: Tensor) -> State:
        """Only accepted proposals are worth inverting."""
        precision = state.get("_precision", proposal["_root"]).clone()
        precision[taken] = torch.cholesky_inverse(proposal["_root"][taken])
        return {
            name: torch.where(taken, proposal[name], state[name]) for name in ("lengthscale", "_logdet")
        } | {"_precision": precision}

    def log_density(self, prepared: State, latents: Tensor) -> Tensor:
        columns = latents.T[..., None]
        if "_root" in prepared:
            quad = torch.linalg.solve_triangular(prepared["_root"], columns, upper=False).square()
        else:
            quad = columns * (prepared["_precision"] @ columns)
        return -0.5 * (quad.sum((1, 2)) + prepared["_logdet"])

    def precision(self, state: State) -> LMCPrecisionLinearOperator:
        p = len(state["mixing"])
        latents = InvertedLinearOperator(state["_precision"].expand(p, -1, -1), state["_logdet"].expand(p))
        return LMCPrecisionLinearOperator(state["mixing"], latents)

    def draw_field(self, state: State, values: Tensor, seen: Tensor, generator: torch.Generator) -> Tensor:
        """Each output in turn, given the others (the paper's Appendix F)."""
        precision, field, weights = self.precision(state), state["field"].clone(), seen / state["noise"]
        blocks = precision.output_blocks()
        blocks.diagonal(dim1=1, dim2=2).add_(weights.T)
        misfit = weights * (values - field)
        for i, root in enumerate(torch.linalg.cholesky(blocks)):
            pull = precision.output_product(field, i)
            field[:, i] += from_precision(root, misfit[:, i] - pull, generator)
        return field

    def _conditional(self, log_lengthscale: Tensor, latents: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        root = self.prepare(log_lengthscale)["_root"]
        cross = torch.linalg.solve_triangular(
            root, self._correlation(log_lengthscale, self.inputs, points), upper=False
        )
        return (cross.mT @ torch.linalg.solve_triangular(root, latents.T[..., None], upper=False))[
            ..., 0
        ].T, cross

    def predict(self, log_lengthscale: Tensor, latents: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        mean, cross = self._conditional(log_lengthscale, latents, points)
        prior = (
            1.0
            if self.kernel is None
            else self.kernel(points * (-log_lengthscale).exp()[:, None, None], diag=True)
        )
        return mean, (prior + NUGGET - cross.square().sum(1)).T.expand_as(mean)

    def draw_new(
        self, log_lengthscale: Tensor, latents: Tensor, points: Tensor, generator: torch.Generator
    ) -> Tensor:
        mean, cross = self._conditional(log_lengthscale, latents, points)
        root = torch.linalg.cholesky(self._correlation(log_lengthscale, points, points) - cross.mT @ cross)
        return mean + (root @ normal((*mean.T.shape, 1), mean, generator))[..., 0].T


class MarkovSites:
    def __init__(self, inputs: Tensor, nu: float, stretch: float) -> None:
        self.timeline, self.nu, self.stretch = Timeline(inputs[:, 0]), nu, stretch

    def _process(self, log_lengthscale: Tensor, series: int) -> StateSpace:
        return StateSpace.matern(self.timeline, self.nu, self.stretch * log_lengthscale.exp().expand(series))

    def prepare(self, log_lengthscale: Tensor) -> State:
        return {"lengthscale": log_lengthscale}

    def merge(self, state: State, proposal: State, taken: Tensor) -> State:
        return {"lengthscale": torch.where(taken, proposal["lengthscale"], state["lengthscale"])}

    def log_density(self, prepared: State, latents: Tensor) -> Tensor:
        return -0.5 * torch.add(
            *self._process(prepared["lengthscale"], latents.shape[1]).quad_logdet(latents, NUGGET)
        )

    def precision(self, state: State) -> LMCPrecisionLinearOperator:
        form, mixing = matern_form(self.nu), state["mixing"]
        rates = matern_rates(form, self.stretch * state["lengthscale"].exp().expand(len(mixing))[:, None])
        times, nugget = self.timeline.inputs[:, 0], rates.new_full((1,), NUGGET)
        latents = StateSpaceLinearOperator(times, rates, torch.ones_like(rates), noise=nugget, form=form)
        return LMCPrecisionLinearOperator(mixing, latents)

    def draw_field(self, state: State, values: Tensor, seen: Tensor, generator: torch.Generator) -> Tensor:
        """All outputs at once, by Matheron's rule and the joint Kalman filter."""
        mixing, noise, covariance = state["mixing"], state["noise"], self.precision(state).inverse()
        prior = (
            self._process(state["lengthscale"], len(mixing)).factor(NUGGET).sample(1, generator)[0] @ mixing.T
        )
        surprise = values - prior - noise.sqrt() * normal(values.shape, values, generator)
        route = condition(covariance.add_diagonal(noise.repeat(len(values))), seen.flatten() > 0, "joint")
        return prior + (covariance @ route.solve(surprise.reshape(-1, 1))).view_as(prior)

    def predict(self, log_lengthscale: Tensor, latents: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._process(log_lengthscale, latents.shape[1]).predict(latents, NUGGET, points[:, 0])

    def draw_new(
        self, log_lengthscale: Tensor, latents: Tensor, points: Tensor, generator: torch.Generator
    ) -> Tensor:
        return self._process(log_lengthscale, latents.shape[1]).sample_posterior(
            latents, NUGGET, 1, points[:, 0], generator
        )[0]
