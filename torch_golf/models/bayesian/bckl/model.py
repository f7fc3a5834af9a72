"""Bayesian complementary kernelized learning (Lei, Labbe and Sun, 2022)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ....errors import check_choice
from ....infer.chains import State
from ....kernels.graph import checked_adjacency
from ....linalg.random import gamma
from ...data import Data
from ..sampled import SampledModel
from .axes import Axis, GraphAxis, PointAxis
from .global_part import GlobalPart
from .local_part import LocalPart

_HEAD_START = 15  # sweeps of the global part alone, so that the local one starts on its residual
_LONGEST_AXIS = 5000


@dataclass(eq=False, kw_only=True)
class BCKL(SampledModel):
    """A tensor as a low-rank global part, plus short-range local processes, plus noise.

    An axis with coordinates or a graph gets kernels. One with neither gets a Wishart prior in the
    global part; the last such axis is the variable axis.

    Args:
        rank: of the CP decomposition, the paper's D. Zero leaves tapering alone.
        components: local processes, the paper's Q. Zero gives BKTF.
        kernelized: if false, every global factor has a Wishart prior; with no components, that is BPTF.
        nu: Matérn smoothness, or ``math.inf`` for the squared exponential.
        taper: ``"wendland"``, or ``"bohman"`` on axes with one coordinate.
        taper_range: in typical steps along an axis, or in edges; one number or one for each axis.
        graph_kernel: ``"diffusion"`` or ``"laplacian"``.
        cross_covariance: of the local part along the variable axis: ``"diagonal"`` or ``"wishart"``.
        noise: ``"shared"``, or ``"per_variable"`` along the variable axis (or else the last).
        noise_prior: shape and scale of the inverse gamma prior on the standardised noise variance.
        standardise: centre and scale each output separately.

    See `SampledModel` for the options that control the chains.
    """

    rank: int = 10
    components: int = 2
    kernelized: bool = True
    nu: float = 1.5
    taper: str = "wendland"
    taper_range: float | Sequence[float] = 30.0
    graph_kernel: str = "diffusion"
    cross_covariance: str = "diagonal"
    noise: str = "shared"
    noise_prior: Sequence[float] = (1e-3, 1e-3)
    standardise: bool = False
    chains: int = 1
    warmup: int = 300
    samples: int = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("nu", self.nu, (0.5, 1.5, 2.5, math.inf))
        check_choice("graph_kernel", self.graph_kernel, ("diffusion", "laplacian"))
        check_choice("cross_covariance", self.cross_covariance, ("diagonal", "wishart"))
        check_choice("noise", self.noise, ("shared", "per_variable"))
        if min(self.rank, self.components) < 0 or not self.rank + self.components:
            raise ValueError("rank and components must not be negative, and one of them must be positive.")

    def fit(
        self,
        values: Any,
        inputs: Any = None,
        outputs: Any = None,
        *,
        graphs: Mapping[int, Any] | None = None,
        **options: Any,
    ) -> Self:
        """As `Model.fit`. ``graphs`` maps an axis to its adjacency matrix."""
        named: dict[str, Any] = {
            f"graph_{axis}": checked_adjacency(matrix) for axis, matrix in (graphs or {}).items()
        }
        return super().fit(values, inputs, outputs, **named, **options)

    def _extras(self) -> tuple[str, ...]:
        return tuple(f"graph_{axis}" for axis in range(8))

    def _standardising(self) -> tuple[str, str]:
        return ("each", "each") if self.standardise else ("all", "all")

    def _memory(self, data: Data) -> float:
        shape = data.values.shape
        return (
            (300 + 60 * self.components) * shape.numel()
            + 200 * sum(size**2 for size in shape)
            + 24 * self.rank**2 * shape.numel() / max(shape)
        )

    def _check(self, data: Data) -> None:
        shape = data.values.shape
        for name, matrix in data.extras.items():
            axis = int(name.removeprefix("graph_"))
            if axis >= len(shape) or len(matrix) != shape[axis]:
                raise ValueError(
                    f"The graph for axis {axis} has {len(matrix)} nodes, and the "
                    f"data has shape {list(shape)}."
                )
        if self.components and max(shape) > _LONGEST_AXIS:
            raise ValueError(
                f"BCKL factors a matrix for each axis, so an axis may have {_LONGEST_AXIS} "
                f"points; one has {max(shape)}. "
                "Fold it, such as hours by days, or use GOLF or OILMM."
            )
        if isinstance(self.taper_range, Sequence) and len(self.taper_range) != len(shape):
            raise ValueError(f"taper_range needs one value for each of the {len(shape)} axes.")
        super()._check(data)

    def _axis(self, k: int) -> Axis | None:
        data = self._data
        reach = self.taper_range[k] if isinstance(self.taper_range, Sequence) else self.taper_range
        if f"graph_{k}" in data.extras:
            return GraphAxis(data.extras[f"graph_{k}"], self.graph_kernel, reach)
        if k and data.outputs[k - 1] is None:
            return None
        return PointAxis(data.coordinates(k) / self._state[f"unit.{k}"].mean(), self.nu, reach, self.taper)

    @cached_property
    def _parts(self) -> tuple[GlobalPart, LocalPart]:
        axes, shape = [self._axis(k) for k in range(self._data.values.dim())], list(self._data.values.shape)
        if None not in axes:  # some axis must carry the magnitudes
            axes, shape = [*axes, None], [*shape, 1]
        whole = GlobalPart(axes if self.kernelized else [None] * len(axes), shape, self.rank)
        return whole, LocalPart(axes, shape, self.components, self.cross_covariance == "wishart")

    @cached_property
    def _grid(self) -> tuple[Tensor, Tensor]:
        grid = self._values.view(*self._parts[0].shape)
        return grid.nan_to_num(0.0), ~grid.isnan()

    def _start(self, generator: torch.Generator, learned: State | None = None) -> State:
        (whole, local), (values, seen) = self._parts, self._grid
        noisy = min(local.variable, self._data.values.dim() - 1) if self.noise == "per_variable" else None
        state = {
            "noise": values.new_full([size if k == noisy else 1 for k, size in enumerate(values.shape)], 0.3)
        }
        state |= {"sweep": values.new_zeros(())} | (whole.start(values, generator) if self.rank else {})
        state |= local.start(values, generator) if self.components else {}
        if learned is not None:
            state |= {
                name: learned[name] for name, value in state.items() if learned[name].shape == value.shape
            }
        for _ in range(_HEAD_START if self.rank else 0):
            whole.update(state, values, seen / state["noise"].clamp_min(0.05), generator, True)
        residual = values - whole.field(state) if self.rank else values
        if self.components:
            if learned is None:
                left = (residual * seen).square().sum() / seen.sum() + 1e-6
                state |= {"noise": state["noise"] * left, "cross": state["cross"] * 2 * left}
            local.draw(state, residual, seen, generator, 0)
        return state

    def _step(self, state: State, generator: torch.Generator, warming: int, frozen: bool = False) -> None:
        (whole, local), (values, seen) = self._parts, self._grid
        weights, residual = seen / state["noise"], values
        if self.rank:
            whole.update(
                state,
                values - state["local"].sum(0) if self.components else values,
                weights,
                generator,
                frozen,
            )
            residual = values - whole.field(state)
        if self.components:
            if not frozen:
                local.update_kernels(state, residual, weights, generator, warming)
            local.draw(state, residual, seen, generator, 0 if frozen else warming)
            residual = residual - state["local"].sum(0)
        if not frozen:
            squares, count = (
                part.sum_to_size(state["noise"].shape) for part in (residual.square() * seen, seen.to(values))
            )
            # A variable with no data would draw from the vague prior alone, and overflow.
            shape = torch.where(count > 0, self.noise_prior[0] + count / 2, max(self.noise_prior[0], 1.0))
            state["noise"] = (self.noise_prior[1] + squares / 2) / gamma(shape, generator)
        state["sweep"] = state["sweep"] + 1

    def _traced(self, state: State) -> State:
        """Components can swap, so their parameters are sorted."""
        square = 1.0 if self.standardise else self._state["scale"] ** 2
        traced = {"noise": state["noise"].flatten() * square}
        if self.components:
            traced["local_variance"] = state["cross"].diagonal(dim1=1, dim2=2).mean(1).sort().values * square
            traced["local_lengthscale"] = state["reach"].exp().sort(0).values
        logs = [value for name, value in sorted(state.items()) if name.startswith("lengthscale.")]
        return traced | ({"global_lengthscale": torch.stack(logs).mean(1).exp()} if logs else {})

    def _fields(self, state: State) -> State:
        zero, shape = self._values.new_zeros(()).expand_as(self._values), self._parts[0].shape
        whole = self._parts[0].field(state).view_as(zero) if self.rank else zero
        signal = whole + state["local"].sum(0).view_as(zero) if self.components else whole
        noise = state["noise"]
        noise = noise.expand(len(noise), *shape[1:]).flatten(1)
        return {"signal": signal, "noise": noise, "global": whole}

    @property
    def global_part(self) -> Tensor:
        """The posterior mean of the low-rank part, which includes the data's mean."""
        return self._restore(self._state["mean.global"])

    @property
    def local_part(self) -> Tensor:
        """The posterior mean of the local processes' sum."""
        return self._restore(self._state["mean.signal"]) - self.global_part

    def _with_new_rows(self, points: Tensor, generator: torch.Generator) -> Self:
        if "graph_0" in self._data.extras or not self.kernelized:
            raise ValueError(
                "The first axis has no kernel over coordinates, so there are no new inputs to predict at."
            )
        return super()._with_new_rows(points, generator)
