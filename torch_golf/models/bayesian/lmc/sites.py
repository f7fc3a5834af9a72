"""The LMC's latent correlations: dense on scattered sites, or Markov on a line.

Both add a small nugget, so that smooth kernels and repeated sites have a density. Methods take one
log lengthscale for each latent, or one for all, and latents ``[n, p]``.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ....fields.routes import Route
from ....fields.routes.base import only_gradient
from ....infer.tuning import State
from ....operators import LMCPrecisionLinearOperator, StateSpaceLinearOperator
from ....operators.core import condition
from ....operators.inverted import InvertedLinearOperator
from ....runtime.devices import distances
from ....runtime.random import normal
from ....statespace import StateSpace
from ....statespace.form import correlation, matern_form
from ....statespace.matrices import TensorOps
from ....statespace.process import matern_rates
from ....statespace.timeline import Timeline

NUGGET = 1e-6
NUDGE = 1e-4  # of a log lengthscale, for the slopes that steer its proposals


class DenseSites:
    def __init__(self, inputs: Tensor, nu: float, kernel: Any) -> None:
        self.inputs, self.nu, self.kernel, self._distance = inputs, nu, kernel, distances(inputs, inputs)

    def _correlation(self, log_lengthscale: Tensor, a: Tensor, b: Tensor) -> Tensor:
        rate = (-log_lengthscale).exp()[:, None, None]
        if self.kernel is not None:
            matrix = self.kernel(a * rate, b * rate).to_dense().clone()
        else:
            distance = self._distance if a is b is self.inputs else distances(a, b)
            matrix = correlation(
                TensorOps, matern_form(self.nu)[0], distance, math.sqrt(2 * self.nu) * rate, 0.0
            )
        if a is b:
            matrix = matrix.clone() if matrix.requires_grad else matrix
            matrix.diagonal(dim1=1, dim2=2).add_(NUGGET)
        return matrix

    def _root(self, log_lengthscale: Tensor) -> Tensor:
        return torch.linalg.cholesky(self._correlation(log_lengthscale, self.inputs, self.inputs))

    def prepare(self, log_lengthscale: Tensor) -> State:
        """What `terms` and `precision` need. The log determinant is infinite if there is no factor."""
        matrix = self._correlation(log_lengthscale, self.inputs, self.inputs)
        root, failed = torch.linalg.cholesky_ex(matrix.mT)
        diagonal = root.diagonal(dim1=1, dim2=2).masked_fill_(failed[:, None] > 0, torch.inf)
        return {
            "lengthscale": log_lengthscale,
            "_logdet": 2 * diagonal.log().sum(1),
            "_precision": torch.cholesky_inverse(root).mT,
            "_change": self._correlation(log_lengthscale + NUDGE, self.inputs, self.inputs).sub_(matrix),
        }

    def terms(self, prepared: State, latents: Tensor) -> tuple[Tensor, Tensor]:
        """The quadratic forms and log determinants: as they are, and (to first order) after a `NUDGE`."""
        rows, precision, change = latents.T[:, None], prepared["_precision"], prepared["_change"]
        solved = rows @ precision
        quad, logdet = (solved * rows).sum((1, 2)), prepared["_logdet"]
        nudged = quad - (solved @ change * solved).sum((1, 2))
        growth = torch.linalg.vecdot(precision.flatten(1), change.flatten(1))
        return torch.stack([quad, nudged]), torch.stack([logdet, logdet + growth])

    def precision(self, state: State) -> LMCPrecisionLinearOperator:
        p = len(state["mixing"])
        latents = InvertedLinearOperator(state["_precision"].expand(p, -1, -1), state["_logdet"].expand(p))
        return LMCPrecisionLinearOperator(state["mixing"], latents)

    def colour(self, log_lengthscale: Tensor, white: Tensor) -> Tensor:
        return (self._root(log_lengthscale) @ white.T[..., None])[..., 0].T

    def whiten(self, log_lengthscale: Tensor, latents: Tensor) -> Tensor:
        root = self._root(log_lengthscale)
        return torch.linalg.solve_triangular(root, latents.T[..., None], upper=False)[..., 0].T

    def _blocks(self, state: State) -> tuple[Tensor, Tensor]:
        """``[p * p, p]`` and ``[p, n * n]``, whose product holds the covariance of each pair of outputs."""
        mixing = state["mixing"]
        correlations = self._correlation(state["lengthscale"], self.inputs, self.inputs)
        return (mixing[:, None] * mixing).flatten(0, 1), correlations.flatten(1).expand(len(mixing), -1)

    @torch.no_grad()
    def _factor(
        self, pairs: Tensor, correlations: Tensor, noise: Tensor, seen: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The root of all cells' covariance, output by output. A gap is an independent unit variable."""
        n, p = seen.shape
        matrix = (pairs @ correlations).view(p, p, n, n).transpose(1, 2).reshape(p * n, p * n)
        gaps = (seen.T.flatten() == 0).nonzero()[:, 0]
        matrix.index_fill_(0, gaps, 0.0).index_fill_(1, gaps, 0.0)
        matrix.diagonal().add_(torch.where(seen > 0, noise, 1.0).T.flatten())
        return torch.linalg.cholesky_ex(matrix.T)

    def marginal_density(self, state: State, values: Tensor, seen: Tensor) -> Tensor:
        """With the field integrated out, less a constant.

        Only its first derivative is right: written out, it is far faster than reversing the factor.
        """
        (n, p), (pairs, correlations) = seen.shape, self._blocks(state)
        root, failed = self._factor(pairs, correlations, state["noise"], seen)
        if failed:
            return values.new_tensor(-math.inf)
        kept, column = seen.T.flatten(), (values * seen).T.reshape(-1, 1)
        solved = torch.cholesky_solve(column, root)
        value = -0.5 * (column * solved).sum() - root.diagonal().log().sum()
        slope = torch.cholesky_inverse(root).T.addr_(solved[:, 0], solved[:, 0], alpha=-1)
        own = slope.diagonal().mul_(kept).view(p, n).sum(1)
        slope = slope.reshape(p, n, p, n).transpose(1, 2).reshape(p * p, n * n)
        return value - 0.5 * only_gradient(((slope @ correlations.T) * pairs).sum() + own @ state["noise"])

    def draw_jointly(
        self, state: State, values: Tensor, seen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """All outputs at once, by Matheron's rule."""
        (n, p), (pairs, correlations), mixing = seen.shape, self._blocks(state), state["mixing"]
        root, _ = self._factor(pairs, correlations, state["noise"], seen)
        prior = self.colour(state["lengthscale"], normal(seen.shape, values, generator)) @ mixing.T
        surprise = seen * (values - prior - state["noise"].sqrt() * normal(seen.shape, values, generator))
        solved = torch.cholesky_solve(surprise.T.reshape(-1, 1), root).view(p, n)
        return prior + (correlations.view(p, n, n) @ (mixing.T @ solved)[..., None])[..., 0].T @ mixing.T

    def _conditional(self, log_lengthscale: Tensor, latents: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        root = self._root(log_lengthscale)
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
        factor = self._process(log_lengthscale, len(log_lengthscale)).factor(NUGGET)
        return {"lengthscale": log_lengthscale, "_logdet": factor.logdet().flatten()}

    def terms(self, prepared: State, latents: Tensor) -> tuple[Tensor, Tensor]:
        logs, p = prepared["lengthscale"], latents.shape[1]
        both = torch.cat([logs.expand(p), logs.expand(p) + NUDGE])
        quad, logdet = self._process(both, 2 * p).quad_logdet(latents.repeat(1, 2), NUGGET)
        return quad.view(2, p), logdet.view(2, p)[:, : len(logs)]

    def precision(self, state: State) -> LMCPrecisionLinearOperator:
        form, mixing = matern_form(self.nu), state["mixing"]
        rates = matern_rates(form, self.stretch * state["lengthscale"].exp().expand(len(mixing))[:, None])
        times, nugget = self.timeline.inputs[:, 0], rates.new_full((1,), NUGGET)
        latents = StateSpaceLinearOperator(times, rates, torch.ones_like(rates), noise=nugget, form=form)
        return LMCPrecisionLinearOperator(mixing, latents)

    def colour(self, log_lengthscale: Tensor, white: Tensor) -> Tensor:
        return self._process(log_lengthscale, white.shape[1]).factor(NUGGET).colour(white)

    def whiten(self, log_lengthscale: Tensor, latents: Tensor) -> Tensor:
        return self._process(log_lengthscale, latents.shape[1]).factor(NUGGET).whiten(latents)

    def _route(self, state: State, seen: Tensor) -> Route:
        covariance = self.precision(state).inverse().add_diagonal(state["noise"].repeat(len(seen)))
        return condition(covariance, seen.flatten() > 0, "joint")

    def marginal_density(self, state: State, values: Tensor, seen: Tensor) -> Tensor:
        return self._route(state, seen).log_likelihood(values.reshape(-1, 1))[0]

    def draw_jointly(
        self, state: State, values: Tensor, seen: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """All outputs at once, by Matheron's rule and the joint Kalman filter."""
        mixing, noise, covariance = state["mixing"], state["noise"], self.precision(state).inverse()
        prior = (
            self._process(state["lengthscale"], len(mixing)).factor(NUGGET).sample(1, generator)[0] @ mixing.T
        )
        surprise = values - prior - noise.sqrt() * normal(values.shape, values, generator)
        return prior + (covariance @ self._route(state, seen).solve(surprise.reshape(-1, 1))).view_as(prior)

    def predict(self, log_lengthscale: Tensor, latents: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        return self._process(log_lengthscale, latents.shape[1]).predict(latents, NUGGET, points[:, 0])

    def draw_new(
        self, log_lengthscale: Tensor, latents: Tensor, points: Tensor, generator: torch.Generator
    ) -> Tensor:
        return self._process(log_lengthscale, latents.shape[1]).sample_posterior(
            latents, NUGGET, 1, points[:, 0], generator
        )[0]
