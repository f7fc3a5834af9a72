"""BCKL's global part: a CP decomposition whose factors have GP or Wishart priors."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ....distributions import Wishart
from ....fields.latents import Latents
from ....infer.chains import State
from ....infer.moves import slice_step, uniforms
from ....linalg.random import from_precision, normal
from .axes import Axis

_WINDOW = math.log(10)


def _contract(values: Tensor, matrices: Sequence[Tensor], keep: int) -> Tensor:
    """``[size of keep, k]``: sum the array against matching columns of every other axis's matrix."""
    others = sorted(
        (axis for axis in range(values.dim()) if axis != keep), key=lambda axis: values.shape[axis]
    )
    result = values.permute(keep, *others) @ matrices[others[-1]]
    for axis in reversed(others[:-1]):
        result = (result * matrices[axis]).sum(-2)
    return result


class GlobalPart:
    """State: ``factor.k`` ``[size, rank]``, and ``lengthscale.k`` ``[rank]`` (logs) or ``precision.k``.

    Args:
        axes: None for an axis with a Wishart prior. Those carry the magnitude; the rest have unit variance.
    """

    def __init__(self, axes: Sequence[Axis | None], shape: Sequence[int], rank: int) -> None:
        self.axes, self.shape, self.rank = axes, shape, rank

    def prior_mean(self, axis: int) -> float:
        """Of a log lengthscale, whose prior variance is 1."""
        return math.log(max(1.0, min(10.0, self.shape[axis] / 4)))

    def start(self, like: Tensor, generator: torch.Generator) -> State:
        state = {}
        for k, (axis, size) in enumerate(zip(self.axes, self.shape, strict=True)):
            state[f"factor.{k}"] = 0.3 * normal((size, self.rank), like, generator)
            if axis is None:
                state[f"precision.{k}"] = torch.eye(size).to(like)
            else:
                state[f"lengthscale.{k}"] = like.new_full((self.rank,), self.prior_mean(k) - 1)
        return state

    def field(self, state: State) -> Tensor:
        first, *others = (state[f"factor.{k}"] for k in range(len(self.shape)))
        columns = others[0]
        for factor in others[1:]:
            columns = (columns[:, None] * factor).flatten(0, 1)
        return (first @ columns.T).view(*self.shape)

    def update(
        self, state: State, residual: Tensor, weights: Tensor, generator: torch.Generator, frozen: bool
    ) -> None:
        """``weights`` are the noise precisions, zero in the gaps."""
        weighted, (rows, columns) = (
            residual * weights,
            torch.triu_indices(self.rank, self.rank, device=residual.device),
        )
        for k in range(len(self.axes)):
            factors = [state[f"factor.{j}"] for j in range(len(self.axes))]
            # Two passes over the data serve every column's conditional.
            linear = _contract(weighted, factors, k)
            grams = linear.new_empty(len(linear), self.rank, self.rank)
            grams[:, rows, columns] = grams[:, columns, rows] = _contract(
                weights, [f[:, rows] * f[:, columns] for f in factors], k
            )
            self._update_axis(state, k, linear, grams, generator, frozen)

    def _update_axis(
        self, state: State, k: int, linear: Tensor, grams: Tensor, generator: torch.Generator, frozen: bool
    ) -> None:
        axis, factor, uniform = self.axes[k], state[f"factor.{k}"].clone(), uniforms(generator).random
        logs = [] if axis is None else state[f"lengthscale.{k}"].tolist()
        for d in range(self.rank):
            factor[:, d] = 0
            precision, pull = grams[:, d, d], linear[:, d] - (grams[:, d] * factor).sum(1)
            if axis is None:
                factor[:, d] = from_precision(
                    torch.linalg.cholesky(state[f"precision.{k}"] + precision.diag()), pull, generator
                )
                continue
            seen = precision > 1e-100
            pseudo, noise = (
                torch.where(seen, pull / precision, 0.0)[None, :, None],
                torch.where(seen, 1 / precision, math.inf)[:, None],
            )

            def density(
                value: float, axis: Axis = axis, pseudo: Tensor = pseudo, noise: Tensor = noise
            ) -> float:
                return -0.5 * (
                    float(torch.add(*axis.process(value).quad_logdet(pseudo, noise)))
                    + (value - self.prior_mean(k)) ** 2
                )

            if (
                not frozen
            ):  # the column is integrated out here, so it must be redrawn before anything else uses it
                logs[d] = slice_step(density, logs[d], _WINDOW, uniform, step_out=False)[0]
            factor[:, d] = _posterior_draw(axis.process(logs[d]), pseudo, noise, generator)
        state[f"factor.{k}"] = factor
        if axis is not None:
            state[f"lengthscale.{k}"] = factor.new_tensor(logs)
        elif not frozen:
            degrees = len(factor) + 2
            prior = Wishart(degrees, torch.eye(len(factor)).to(factor) / degrees, validate_args=False)
            state[f"precision.{k}"] = prior.posterior(factor.T).rsample(generator=generator)


def _posterior_draw(process: Latents, values: Tensor, noise: Tensor, generator: torch.Generator) -> Tensor:
    prior = process.sample(1, generator)
    errors = noise.nan_to_num(posinf=0.0).sqrt() * normal(prior.shape, prior, generator)
    return (prior + process.factor(noise).smooth(values - prior - errors)).flatten()
