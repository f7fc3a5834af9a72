"""Gaussian orthogonal latent factor processes (Gu and Li, 2022)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..linalg.neighbours import NeighbourPreconditioner, coarse_to_fine
from ..linalg.pcg import Map
from ..operators.fields.orthogonal import OrthogonalField
from ..operators.fields.trend import Trend
from ..statespace import StateSpace
from ..statespace.form import matern_form
from . import spectrum
from .base import check_choice
from .bases import kernel_basis, outer_sum, ranks_for
from .data import Data, location_and_scale, roughness
from .optimise import Parameters, bounded
from .orthogonal import NOISE_FLOOR, OrthogonalModel


@dataclass(eq=False, kw_only=True)
class GOLF(OrthogonalModel):
    """A grid as orthogonal factors along its first axis, with loadings from a kernel over the others.

    Args:
        nu: Matérn smoothness of the factors; a sequence gives a sum.
        kernels: ``"shared"`` for a separable covariance, ``"distinct"`` for free parameters in each
            factor, or ``"smooth"`` for parameters that vary smoothly with the factor's frequency.
        rank: factors per output axis, the paper's d. Default: all.
        output_nu: smoothness of the kernel whose eigenvectors are the loadings.
        mean: ``"zero"``, ``"constant"``, ``"row"`` (each input has an intercept and coefficients for
            ``output_covariates``), ``"column"`` (each output has them for ``input_covariates``) or
            ``"mixed"`` (both). Coefficients have flat priors and are integrated out.
        max_fit_cells: on a larger grid, smooth or shared kernels are learned from windows that
            total this many cells. Predictions always condition on everything.

    See `OrthogonalModel` for the options that control fitting.
    """

    nu: float | Sequence[float] = (0.5, 1.5)
    kernels: str = "smooth"
    rank: int | Sequence[int] | None = None
    output_nu: float = 0.5
    mean: str = "constant"
    max_fit_cells: int = 1_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        matern_form(self.nu), matern_form(self.output_nu)
        check_choice("kernels", self.kernels, ("smooth", "shared", "distinct"))
        check_choice("mean", self.mean, ("zero", "constant", "row", "column", "mixed"))

    def _extras(self) -> tuple[str, ...]:
        row, column = ("output_covariates",), ("input_covariates",)
        return {"row": row, "column": column, "mixed": row + column}.get(self.mean, ())

    def _standardising(self) -> tuple[str, str]:
        return "none" if self.mean == "zero" else "all", "all"

    def _check(self, data: Data) -> None:
        if data.inputs.shape[1] != 1:
            raise ValueError(
                "GOLF filters along one-dimensional inputs. For more dimensions use GPPCA, OILMM or LMC."
            )
        ranks_for(self.rank, data.values.shape[1:], "rank")
        super()._check(data)

    def _memory(self, data: Data) -> float:
        return super()._memory(data) + 100 * sum(size**2 for size in data.values.shape[1:])

    def _resizable(self, data: Data) -> bool:
        return (
            self.kernels != "distinct" and self.rank is None and data.values.dim() == self._data.values.dim()
        )

    @property
    def _sizes(self) -> torch.Size:
        return self._data.values.shape[1:]

    @property
    def _ranks(self) -> list[int]:
        return ranks_for(self.rank, self._sizes, "rank")

    @property
    def _waves(self) -> list[Tensor]:
        return [
            spectrum.frequencies(*pair, self._values) for pair in zip(self._sizes, self._ranks, strict=True)
        ]

    @cached_property
    def _cells(self) -> Tensor:
        return coarse_to_fine(self._data.values.isnan())

    def _with_intercept(self, covariates: Tensor | None, size: int, name: str) -> Tensor:
        ones = self._values.new_ones(size, 1)
        if covariates is not None and len(covariates) != size:
            raise ValueError(f"{name} must have {size} rows; got {len(covariates)}.")
        return ones if covariates is None else torch.cat([ones, covariates.reshape(size, -1)], 1)

    @cached_property
    def _mean(self) -> Trend:
        (n, p), given = self._data.shape, self._data.extras
        of_outputs, of_inputs = [
            self._with_intercept(given.get(name), size, name) if name in self._extras() else None
            for name, size in (("output_covariates", p), ("input_covariates", n))
        ]
        trend = Trend((n, p), of_outputs, of_inputs, self.mean == "constant")
        trend.check(~self._values.isnan())
        return trend

    def _trend(self) -> Trend | None:
        return None if self.mean == "zero" else self._mean

    def _trend_covariates(self, points: Tensor) -> Tensor | None:
        if self.mean in ("row", "mixed"):
            raise ValueError(
                f"mean={self.mean!r} has free coefficients at each input, so it cannot predict at new ones."
            )
        given = self._data.extras.get("input_covariates")
        wanted = 0 if given is None else given.reshape(len(given), -1).shape[1]
        if points.shape[1] - 1 != wanted:
            raise ValueError(f"Pass covariates= with {wanted} column(s) for the new inputs.")
        return self._with_intercept(points[:, 1:], len(points), "covariates")

    def _fit_tiles(self, tiles: list[Data], generator: torch.Generator, progress: bool | None) -> None:
        """Learn from pieces of an array that is too large to hold."""
        self._adopt(tiles[0])
        pooled = torch.cat([tile.values.reshape(-1, 1) for tile in tiles])
        self._state["location"], self._state["scale"] = location_and_scale(pooled, *self._standardising())
        with torch.no_grad():
            self._fit_parts([self._with_data(tile) for tile in tiles], generator, progress)

    def _parts(self) -> list[Self]:
        data = self._data
        if data.values.numel() <= self.max_fit_cells or not self._resizable(data) or self._extras():
            return [self]
        shape = list(data.values.shape)
        while math.prod(shape) > self.max_fit_cells / 4:
            longest = shape.index(max(shape))
            shape[longest] = shape[longest] * 9 // 10
        corners = itertools.product(
            *(range(0, whole - size + 1, size) for whole, size in zip(data.values.shape, shape, strict=True))
        )
        windows = [
            tuple(slice(at, at + size) for at, size in zip(corner, shape, strict=True)) for corner in corners
        ]
        seen = [int((~data.values[window].isnan()).sum()) for window in windows]
        useful = [window for window, count in zip(windows, seen, strict=True) if 2 * count >= max(seen)]
        picks = sorted({int((k + 0.5) / 4 * len(useful)) for k in range(4)})
        return [self._with_data(data.crop(useful[k])) for k in picks]

    def _weights(self, parameters: Parameters) -> Tensor | None:
        """Maps knot values to factors; None if each factor has its own."""
        if self.kernels == "distinct":
            return None
        return spectrum.knot_weights(self._waves, list(parameters["variance"].shape[:-1]))

    def _start(self) -> tuple[Parameters, dict[str, Tensor | float]]:
        grid, like = self._values.view_as(self._data.values), self._values
        grid = grid[self._data.inputs[:, 0].argsort(stable=True)]
        jumps = [roughness(grid, axis) for axis in range(grid.dim())]
        jumps = [0.5 if math.isnan(jump) else min(max(jump, 1e-4), 1.0) for jump in jumps]
        reach = [min(1 / jump, size) for jump, size in zip(jumps, grid.shape, strict=True)]
        terms, axes = len(matern_form(self.nu)), len(self._sizes)
        counts = {"smooth": spectrum.knot_counts(self._sizes), "shared": [1] * axes, "distinct": self._ranks}[
            self.kernels
        ]
        start = {
            "noise": like.new_tensor(math.log(min(jumps) / 4)),
            "variance": like.new_full((*counts, terms), -math.log(terms)),
            "lengthscale": like.new_zeros(*counts, terms) + math.log(reach[0]) - torch.arange(terms).to(like),
            # In an isotropic field, finer factors also decorrelate faster along the inputs.
            "slant": like.new_tensor(reach[1:]) * (self.kernels != "shared"),
        }
        weights = self._weights(start)
        share = 1 / math.prod(counts) if weights is None else weights.mean(0).view(*counts, 1)
        scale = (share + 1 / len(like) / like.shape[1]) ** -0.5
        scales: dict[str, Tensor | float] = {"noise": 1.0, "variance": scale, "lengthscale": scale}
        for axis in range(1, grid.dim()):
            start[f"range.{axis}"] = torch.full_like(self._state[f"unit.{axis}"], math.log(reach[axis]))
            scales[f"range.{axis}"] = 1.0
        return start, scales

    def _penalty(self, parameters: Parameters) -> Tensor | float:
        """A weak prior: it settles the parameters about which small data says nothing."""
        if self.kernels != "smooth":
            return 0.0
        return sum(
            0.5 * spectrum.bending(parameters[name], len(self._sizes)) for name in ("variance", "lengthscale")
        )

    def _ranges(self, parameters: Parameters) -> list[Tensor]:
        return [
            bounded(parameters[f"range.{axis}"], 0.2, 1e5) * self._state[f"unit.{axis}"]
            for axis in range(1, len(self._sizes) + 1)
        ]

    def _bases(self, parameters: Parameters) -> list[tuple[Tensor, Tensor]]:
        return [
            kernel_basis(self._data.coordinates(axis), self.output_nu, reach, rank)
            for axis, (reach, rank) in enumerate(zip(self._ranges(parameters), self._ranks, strict=True), 1)
        ]

    def _kernels(self, parameters: Parameters, eigenvalues: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """``[factors, terms]`` lengthscales and variances."""
        weights = self._weights(parameters)
        lengthscale, variance = (parameters[name].flatten(0, -2) for name in ("lengthscale", "variance"))
        if weights is not None:
            lengthscale, variance = weights @ lengthscale, weights @ variance
        slant = outer_sum(
            [(wave * reach).square() for wave, reach in zip(self._waves, parameters["slant"], strict=True)]
        )
        lengthscale = bounded(lengthscale - 0.5 * slant.log1p()[:, None], 1e-2, 1e7) * self._state["unit.0"]
        size = outer_sum([values.log() for values in eigenvalues])
        return lengthscale, bounded(variance + size[:, None], 1e-14, 1e5 * self._data.shape[1])

    def _field(self, parameters: Parameters, inputs: Tensor) -> OrthogonalField:
        eigenvalues, bases = zip(*self._bases(parameters), strict=True)
        latents = StateSpace.matern(
            inputs[:, 0], self.nu, *self._kernels(parameters, eigenvalues), self.engine
        )
        return OrthogonalField(bases, latents, bounded(parameters["noise"], NOISE_FLOOR, 1e6))

    def _preconditioner(self, field: OrthogonalField) -> Map | None:
        axes = [self._data.coordinates(axis) for axis in range(self._data.values.dim())]
        steps = [axis[:, 0].diff() for axis in axes]
        ordered = all(
            axis.shape[1] == 1 and bool((step >= 0).all() | (step <= 0).all())
            for axis, step in zip(axes, steps, strict=True)
        )
        if not ordered or not self._values.is_cpu:
            return None
        table = spectrum.lag_covariance(field, float(steps[0].abs().median()) if len(steps[0]) else 1.0)
        return NeighbourPreconditioner(table, self._cells)

    def _describe(self, parameters: Parameters) -> dict[str, Any]:
        lengthscale, variance = self._kernels(parameters, [values for values, _ in self._bases(parameters)])
        return {
            "lengthscale": lengthscale,
            "variance": variance,
            "output_lengthscale": torch.cat(self._ranges(parameters)),
        }
