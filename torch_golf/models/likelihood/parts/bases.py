"""Orthonormal loadings along one output axis: GOLF's and GPPCA's A, and OILMM's U."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ....linalg.eigen import orthonormalise
from ....saving.records import Record
from ...correlations import kernel_basis, product_matern
from ...data import Data
from .parameter import Parameter, bounded

_LENGTHSCALE_RANGE = (0.2, 1e5)  # in steps; below it the outputs are independent and any basis would do


class Basis(Record):
    def decompose(self, data: Data) -> tuple[Tensor, Tensor]:
        """``[outputs, rank]`` orthonormal columns, and the log of the variance along each."""
        raise NotImplementedError


@dataclass(frozen=True)
class KernelBasis(Basis, tag="kernel_basis"):
    """The leading eigenvectors of a Matérn kernel over the coordinates of an ``axis`` of the data.

    Attributes:
        rank: None for all of them, on a grid of any size.
        unit: ``[dims]`` typical steps along the axis.
    """

    axis: int
    nu: float
    rank: int | None
    unit: Tensor
    log_lengthscale: Parameter

    @classmethod
    def start(cls, axis: int, nu: float, rank: int | None, unit: Tensor, steps: Tensor) -> KernelBasis:
        """With a lengthscale of so many ``steps``."""
        return cls(axis, nu, rank, unit, Parameter(steps.log(), 1.0))

    @property
    def lengthscale(self) -> Tensor:
        return bounded(self.log_lengthscale.value, *_LENGTHSCALE_RANGE) * self.unit

    def decompose(self, data: Data) -> tuple[Tensor, Tensor]:
        points = data.coordinates(self.axis)
        values, vectors = kernel_basis(points, self.nu, self.lengthscale, self.rank or len(points))
        return vectors, values.log()


@dataclass(frozen=True)
class CircleBasis(KernelBasis, tag="circle_basis"):
    """For even steps round a circle, with distances along its chords: the eigenvectors are waves."""

    def decompose(self, data: Data) -> tuple[Tensor, Tensor]:
        points = data.coordinates(self.axis)
        size = len(points)
        places = torch.arange(size).to(points)
        angles, waves = 2 * math.pi * places / size, (places[: self.rank] + 1) // 2
        chords = self.unit * size / math.pi * (angles[:, None] / 2).sin()
        phases = angles[:, None] * waves
        values = product_matern(chords[:1], chords, self.nu, self.lengthscale)[0] @ phases.cos()
        sines = (places[: self.rank] % 2 == 0) & (waves > 0)
        vectors = torch.where(sines, phases.sin(), phases.cos())
        return vectors / vectors.norm(dim=0), (values.clamp_min(0) + 1e-13 * size).log()


@dataclass(frozen=True)
class FreeBasis(Basis, tag="free_basis"):
    """Starting ``axes``, which ``turn`` within their span and ``tilt`` out of it."""

    axes: Tensor  # [outputs, rank]
    turn: Parameter
    tilt: Parameter
    log_sizes: Parameter

    @classmethod
    def start(cls, axes: Tensor, spectrum: Tensor, rest: float) -> FreeBasis:
        """Steps follow how well the data fixes each move, given the variance along and off the axes."""
        p, m = axes.shape
        turn = Parameter(axes.new_zeros(m, m), (p * spectrum[:, None] / spectrum).sqrt().tril(-1))
        tilt = Parameter(
            torch.zeros_like(axes), (p * (rest / spectrum).clamp(1e-8, 1)).sqrt() if m < p else None
        )
        return cls(axes.contiguous(), turn, tilt, Parameter(axes.new_zeros(m)))

    def sized(self, log_sizes: Tensor, learn: bool) -> FreeBasis:
        return replace(self, log_sizes=Parameter(log_sizes, len(self.axes) ** 0.5 if learn else None))

    def decompose(self, data: Data) -> tuple[Tensor, Tensor]:
        axes, tilt = self.axes, self.tilt.value
        return orthonormalise(axes + tilt + axes @ (self.turn.value - axes.T @ tilt)), self.log_sizes.value
