"""Gaussian orthogonal latent factor processes (Gu and Li, 2022)."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ...errors import check_choice
from ...fields.orthogonal import OrthogonalField
from ...fields.pooling import Guide, levels
from ...fields.posterior import FieldPosterior
from ...linalg.grid_preconditioner import NeighbourPreconditioner, StagedPreconditioner, coarse_to_fine
from ...linalg.pcg import Map
from ...runtime.random import Seed, as_generator
from ...statespace.form import matern_form
from ..correlations import ranks_for
from ..data import Data, Units, roughness
from .latent.orthogonal import OrthogonalModelWithLikelihood
from .parts import CircleBasis, KernelBasis, LinearMean, Noise, Parts, SpectralMatern
from .parts.spectrum import lag_covariance

_WINDOWS = 4  # of a large grid, to learn from
_LEAST_SIDE = 8  # of a window, which must keep a circle whole
_JUMP_RANGE = (1e-4, 1.0)  # of the variance, between neighbouring cells
_NOISE_SHARE = 0.25  # of the smallest jump, at the start


def _neighbour_preconditioner(field: OrthogonalField, data: Data, cells: Tensor) -> Map | None:
    axes = [data.coordinates(axis) for axis in range(data.values.dim())]
    steps = [axis[:, 0].diff() for axis in axes]
    ordered = all(
        axis.shape[1] == 1 and bool((step >= 0).all() | (step <= 0).all())
        for axis, step in zip(axes, steps, strict=True)
    )
    if not ordered:
        return None
    step = float(steps[0].abs().median()) if len(steps[0]) else 1.0
    return (NeighbourPreconditioner if cells.is_cpu else StagedPreconditioner)(
        lag_covariance(field, step), cells
    )


@dataclass(eq=False, kw_only=True)
class GOLF(OrthogonalModelWithLikelihood, tag="golf"):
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
        wrap: for each output axis, whether its even steps go round a circle, as longitudes do.

    See `OrthogonalModel` for the options that control fitting, and `ModelWithLikelihood` for data that is
    not Gaussian.

    >>> import torch, torch_golf as tg
    >>> scene = torch.linspace(0, 3, 30).sin()[:, None] * torch.linspace(0, 4, 20).cos()
    >>> cloudy = scene + 0.02 * torch.randn(30, 20)
    >>> cloudy[10:15, 5:10] = torch.nan
    >>> bool((tg.GOLF().fit(cloudy).predict().filled - scene).abs().max() < 0.2)
    True
    """

    nu: float | Sequence[float] = (0.5, 1.5)
    kernels: str = "smooth"
    rank: int | Sequence[int] | None = None
    output_nu: float = 0.5
    mean: str = "constant"
    max_fit_cells: int = 1_000_000
    wrap: Sequence[bool] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        matern_form(self.nu), matern_form(self.output_nu)
        check_choice("kernels", self.kernels, ("smooth", "shared", "distinct"))
        check_choice("mean", self.mean, ("zero", "constant", "row", "column", "mixed"))

    def _extras(self) -> tuple[str, ...]:
        return self._start_mean().covariates

    def _standardising(self) -> tuple[str, str]:
        return "none" if self.mean == "zero" else "all", "all"

    def _needing_gaussian_noise(self) -> dict[str, bool]:
        return super()._needing_gaussian_noise() | {f"mean={self.mean!r}": bool(self._extras())}

    def _check(self, data: Data) -> None:
        if data.inputs.shape[1] != 1:
            raise ValueError(
                "GOLF filters along one-dimensional inputs. For more dimensions use GPPCA, OILMM or LMC."
            )
        ranks_for(self.rank, data.values.shape[1:], "rank")
        if self.wrap is not None and np.shape(self.wrap) != (data.values.dim() - 1,):
            raise ValueError(
                f"wrap must list true or false for each of the {data.values.dim() - 1} output axes."
            )
        for axis in self._circles:
            steps = data.coordinates(axis + 1).diff(dim=0)
            if steps.shape[1] > 1 or not torch.allclose(steps, steps[:1], rtol=0.02, atol=0):
                raise ValueError("An axis that wraps round needs evenly spaced coordinates, in order.")
        super()._check(data)

    def _memory(self, data: Data) -> float:
        return super()._memory(data) + 100 * sum(size**2 for size in data.values.shape[1:])

    def _resizable(self, data: Data) -> bool:
        old, new = self.data.values.shape[1:], data.values.shape[1:]
        free = self.kernels != "distinct" and self.rank is None
        return free and len(new) == len(old) and all(new[axis] == old[axis] for axis in self._circles)

    @property
    def _circles(self) -> tuple[int, ...]:
        return tuple(axis for axis, wraps in enumerate(self.wrap or ()) if wraps)

    @property
    def _ranks(self) -> list[int]:
        return ranks_for(self.rank, self.data.values.shape[1:], "rank")

    def _gap_order(self) -> Tensor:
        return coarse_to_fine(self.data.values.isnan())

    def fit_tiles(self, tiles: Sequence[Data], *, seed: Seed = 0, progress: bool | None = False) -> Self:
        """Learn one set of parameters from several pieces of a grid that is too large to hold.

        Args:
            tiles: the pieces, each with its values and coordinates.

        Returns:
            The model itself, conditioned on the first piece.
        """
        if self.likelihood is not None:
            raise ValueError("fit_tiles needs Gaussian noise. Fit one tile, and condition on the others.")
        self._adopt(tiles[0])
        pooled = torch.cat([tile.values.reshape(-1, 1) for tile in tiles])
        self._state |= Units.of(pooled, *self._standardising())._asdict()
        with torch.no_grad():
            generator = as_generator(seed, pooled.device)
            self._fit_pieces([self._with_data(tile) for tile in tiles], generator, progress)
        return self

    def _pieces(self) -> list[Self]:
        data = self.data
        if data.values.numel() <= self.max_fit_cells or not self._resizable(data) or self._extras():
            return [self]
        shape = list(data.values.shape)
        cuttable = [axis for axis in range(len(shape)) if axis - 1 not in self._circles]
        while math.prod(shape) > self.max_fit_cells / _WINDOWS:
            longest = max(cuttable, key=shape.__getitem__)
            if shape[longest] <= _LEAST_SIDE and self._circles:
                break
            shape[longest] = shape[longest] * 9 // 10
        corners = itertools.product(
            *(range(0, whole - size + 1, size) for whole, size in zip(data.values.shape, shape, strict=True))
        )
        windows = [
            tuple(slice(at, at + size) for at, size in zip(corner, shape, strict=True)) for corner in corners
        ]
        seen = [int((~data.values[window].isnan()).sum()) for window in windows]
        useful = [window for window, count in zip(windows, seen, strict=True) if 2 * count >= max(seen)]
        picks = sorted({int((k + 0.5) / _WINDOWS * len(useful)) for k in range(_WINDOWS)})
        return [self._with_data(data.crop(useful[k])) for k in picks]

    def _jumps(self) -> list[float]:
        """Along each axis, the share of the variance that is lost from one cell to the next."""
        grid = self._values.view_as(self.data.values)[self.data.inputs[:, 0].argsort(stable=True)]
        jumps = [roughness(grid, axis) for axis in range(grid.dim())]
        return [0.5 if math.isnan(jump) else min(max(jump, _JUMP_RANGE[0]), _JUMP_RANGE[1]) for jump in jumps]

    def _start_basis(self, axis: int, reach: float) -> KernelBasis:
        unit, rank = self._state[f"unit.{axis}"], None if self.rank is None else self._ranks[axis - 1]
        kind = CircleBasis if axis - 1 in self._circles else KernelBasis
        return kind.start(axis, self.output_nu, rank, unit, torch.full_like(unit, reach))

    def _start_mean(self) -> LinearMean:
        return LinearMean(self.mean)

    def _start(self) -> Parts:
        shape, jumps = self.data.values.shape, self._jumps()
        reach = [min(1 / jump, size) for jump, size in zip(jumps, shape, strict=True)]
        latents = SpectralMatern.start(
            self.nu, self._state["unit.0"], self.kernels, shape, self._ranks, reach
        )
        return Parts(
            bases=tuple(self._start_basis(axis, reach[axis]) for axis in range(1, len(shape))),
            latents=replace(latents, circles=self._circles),
            noise=Noise.start(_NOISE_SHARE * min(jumps), self._values),
            mean=self._start_mean(),
        )

    def _preconditioning(self) -> Callable[[OrthogonalField], Map | None]:
        return partial(_neighbour_preconditioner, data=self.data, cells=self._cells)

    def _guide(self, posterior: FieldPosterior, alone: Tensor) -> Guide:
        neighbours = posterior.solver.preconditioner
        if not isinstance(neighbours, NeighbourPreconditioner | StagedPreconditioner):
            return super()._guide(posterior, alone)
        variance, shape = neighbours.diagonal(), self.data.values.shape
        places = [
            (self._cells // math.prod(shape[k + 1 :]) % shape[k], shape[k]) for k in range(1, len(shape))
        ]
        return Guide(variance, (levels(variance), *places))

    def _describe(self) -> dict[str, Tensor]:
        lengthscales = [basis.lengthscale for basis in self._parts.bases if isinstance(basis, KernelBasis)]
        return super()._describe() | {"output_lengthscale": torch.cat(lengthscales)}
