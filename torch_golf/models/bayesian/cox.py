"""The log-Gaussian Cox process on a grid."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...errors import check_choice
from ...infer.chains import State
from ...infer.moves import accept, elliptical_angle, slice_step, tuned, uniforms
from ...linalg.kronecker import kron_matmul
from ...linalg.random import normal
from ...statespace import StateSpace
from ...statespace.timeline import Timeline
from ..correlations import product_matern
from ..data import Data
from ..preparation import Preparation
from .sampled import SampledModel

_NUGGET = 1e-6
_LEVEL_SD = 3.0


@dataclass(eq=False, kw_only=True)
class CoxProcess(SampledModel):
    """Poisson counts whose log rate is a separable Matérn process, by elliptical slice sampling.

    NaN marks a bin that was not surveyed. Predictions are of the rate per bin. The logs of the
    lengthscales and of the standard deviation have unit normal priors, centred on a tenth of each
    axis and on 1. Iterations are cheap and move little, so chains must be long.

    Args:
        nu: Matérn smoothness.

    See `SampledModel` for the options that control the chains.
    """

    nu: float = 2.5
    warmup: int = 5000
    samples: int = 5000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("nu", self.nu, (0.5, 1.5, 2.5))

    def _standardising(self) -> tuple[str, str]:
        return "none", "none"

    def _check(self, data: Data) -> None:
        counts = data.values.nan_to_num(0.0)
        if bool(((counts < 0) | (counts != counts.round())).any()):
            raise ValueError("CoxProcess needs counts: whole numbers, none negative.")
        if any(data.coordinates(axis).shape[1] != 1 for axis in range(counts.dim())):
            raise ValueError("CoxProcess needs a grid: one coordinate for each axis.")
        super()._check(data)

    def _adopt(self, data: Data, preparation: Preparation | None = None) -> None:
        super()._adopt(data, preparation)
        spans = [
            self._state[f"unit.{axis}"] * max(size / 10, 1) for axis, size in enumerate(data.values.shape)
        ]
        self._state["centre"] = torch.cat([*spans, spans[0].new_ones(1)]).log()

    @cached_property
    def _counts(self) -> tuple[Tensor, Tensor]:
        return (~self._values.isnan()).to(self._values).flatten(), self._values.nan_to_num(0.0).flatten()

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self._data.inputs[:, 0])

    @cached_property
    def _roots(self) -> dict[tuple[float, ...], Callable[[Tensor], Tensor]]:
        return {}

    def _root(self, kernel: Tensor) -> Callable[[Tensor], Tensor]:
        """Maps white noise to the field: a Kalman pass along the first axis, Cholesky factors along
        the rest.
        """
        key = tuple(kernel.tolist())
        if key not in self._roots:
            scales, roots = (kernel + self._state["centre"]).exp(), []
            factor = StateSpace.matern(
                self._timeline, self.nu, scales[0].expand(self._values.shape[1])
            ).factor(_NUGGET)
            for axis in range(1, len(scales) - 1):
                points = self._data.coordinates(axis)
                matrix = product_matern(points, points, self.nu, scales[axis, None])
                matrix.diagonal().add_(_NUGGET)
                roots.append(torch.linalg.cholesky(matrix))
            self._roots[key] = lambda white: scales[-1] * kron_matmul(roots, factor.colour(white))
        self._roots[key] = self._roots.pop(key)
        if len(self._roots) > 2:  # the current kernel and one proposal
            del self._roots[next(iter(self._roots))]
        return self._roots[key]

    def _log_likelihood(self, field: Tensor, level: float) -> float:
        seen, counts = self._counts
        return float(counts @ field.view(-1)) - math.exp(level) * float(seen @ field.exp().view(-1))

    def _start(self, generator: torch.Generator, learned: State | None = None) -> State:
        (seen, counts), like = self._counts, self._state["centre"]
        state = {
            "kernel": 0.2 * normal(like.shape, like, generator),
            "level": ((counts.sum() + 0.5) / seen.sum()).log(),
        }
        state = learned or state | {"step": torch.full_like(like, 0.1)}
        return state | {"white": torch.zeros_like(self._values), "field": torch.zeros_like(self._values)}

    def _step(self, state: State, generator: torch.Generator, warming: int, frozen: bool = False) -> None:
        stream, level, field = uniforms(generator), float(state["level"]), state["field"]
        white = normal(field.shape, field, generator)
        draw = self._root(state["kernel"])(white)

        def turned(old: Tensor, new: Tensor, angle: float) -> Tensor:
            return torch.add(old * math.cos(angle), new, alpha=math.sin(angle))

        angle, current = elliptical_angle(
            lambda angle: self._log_likelihood(turned(field, draw, angle), level),
            self._log_likelihood(field, level),
            stream.random,
        )
        state |= {"field": turned(field, draw, angle), "white": turned(state["white"], white, angle)}
        if frozen:
            return
        which, kernel, steps = (
            int(stream.integers(len(state["kernel"]))),
            state["kernel"].clone(),
            state["step"].clone(),
        )
        kernel[which] += steps[which] * stream.standard_normal()
        moved = self._root(kernel)(state["white"])
        ratio = (
            self._log_likelihood(moved, level)
            - current
            - 0.5 * (kernel.square() - state["kernel"].square()).sum()
        )
        state |= {"kernel": kernel, "field": moved} if accept(ratio, generator) else {}
        steps[which] = tuned(steps[which], ratio, warming).clamp_max(3)
        seen, counts = self._counts
        total, exposure = float(counts.sum()), float(seen @ state["field"].exp().view(-1))

        def density(value: float) -> float:
            return total * value - math.exp(min(value, 500)) * exposure - 0.5 * (value / _LEVEL_SD) ** 2

        state |= {"step": steps, "level": field.new_tensor(slice_step(density, level, 1.0, stream.random)[0])}

    def _traced(self, state: State) -> State:
        scales = (state["kernel"] + self._state["centre"]).exp()
        return {"lengthscale": scales[:-1], "variance": scales[-1].square(), "level": state["level"]}

    def _fields(self, state: State) -> State:
        rate = (state["field"] + state["level"]).exp()
        return {"signal": rate, "noise": rate}

    def _observe(self, signal: Tensor, noise: Tensor, generator: torch.Generator) -> Tensor:
        return torch.poisson(signal, generator)
