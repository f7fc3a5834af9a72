"""A covariance between places: Matérn terms at one or two scales, a shared anisotropy, and a nugget."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ...fields.local import Covariance, Sets
from ...runtime.devices import distances
from ...saving.records import Record
from ..likelihood.parts import Parameter

EARTH_RADIUS = 6371.0  # km
_LEVEL_VARIANCE = 1.0  # of each standardised output's unknown mean
_NOISE_FLOOR = 1e-6
_JITTER = 1e-9  # keeps noise-free cells at one place from making a matrix singular
_MOST_LOG = 12.0

# Standard deviations of weak priors. They settle what a few sites say nothing about.
_LOG_REACH_SD, _LOG_SIZE_SD, _LOADING_SD, _STRETCH_SD = 2.5, 3.0, 3.0, 0.7


def on_sphere(inputs: Tensor) -> Tensor:
    """Longitude and latitude in degrees become three coordinates in km. Further columns are kept.

    Distances are then chords, on which every Matérn kernel is valid.
    """
    longitude, latitude = inputs[:, :2].deg2rad().T
    ball = [latitude.cos() * longitude.cos(), latitude.cos() * longitude.sin(), latitude.sin()]
    return torch.cat([EARTH_RADIUS * torch.stack(ball, 1), inputs[:, 2:]], 1)


class _Decay(torch.autograd.Function):
    """A Matérn correlation of ``-sqrt(2 nu) distance / lengthscale``, in few passes over memory."""

    @staticmethod
    def forward(ctx: Any, r: Tensor, nu: float) -> Tensor:
        decay = r.exp()
        if nu < 1:
            ctx.save_for_backward(decay)
            return decay
        product = r * decay
        first = decay.sub_(product)
        if ctx.needs_input_grad[0]:
            ctx.save_for_backward(-product if nu < 2 else first * r / -3)
        return first if nu < 2 else first.addcmul_(product, r, value=1 / 3)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient * ctx.saved_tensors[0], None


def matern(distance: Tensor, nu: float, lengthscale: Tensor) -> Tensor:
    return _Decay.apply(distance * (-((2 * nu) ** 0.5) / lengthscale), nu)


@dataclass(frozen=True)
class Coregion(Record, tag="coregion"):
    """A covariance between outputs, by its Cholesky factor: ``exp(log_size)`` on the diagonal."""

    log_size: Parameter
    lower: Parameter

    @classmethod
    def start(cls, matrix: Tensor) -> Coregion:
        root = torch.linalg.cholesky(matrix)
        step = len(root) ** 0.5
        return cls(
            Parameter(root.diagonal().log(), step),
            Parameter(
                root.tril(-1), step * root.diagonal()[:, None].expand_as(root) if len(root) > 1 else None
            ),
        )

    @property
    def matrix(self) -> Tensor:
        root = self.lower.value.tril(-1) + self.log_size.value.clamp(-_MOST_LOG, _MOST_LOG).exp().diag()
        return root @ root.T

    def penalty(self) -> Tensor:
        return ((self.log_size.value + 1) / _LOG_SIZE_SD).square().sum() + (
            self.lower.value / _LOADING_SD
        ).square().sum()


@dataclass(frozen=True)
class Scale(Record, tag="spatial_term"):
    """One Matérn term. Its lengthscale is in units of the sites' spread."""

    nu: float
    log_lengthscale: Parameter
    outputs: Coregion

    @classmethod
    def start(cls, nu: float, lengthscale: float, matrix: Tensor) -> Scale:
        return cls(nu, Parameter(matrix.new_tensor(lengthscale).log(), 2.0), Coregion.start(matrix))

    @property
    def lengthscale(self) -> Tensor:
        return self.log_lengthscale.value.clamp(-2 * _MOST_LOG, _MOST_LOG).exp()


@dataclass(frozen=True)
class SpatialCovariance(Record, tag="spatial_covariance"):
    """The linear model of coregionalisation, on places that are first centred, scaled and stretched.

    Attributes:
        stretch: the logarithm of the anisotropy's matrix, once it is made symmetric and traceless.
    """

    centre: Tensor
    unit: Tensor
    scales: tuple[Scale, ...]
    nugget: Coregion
    stretch: Parameter | None = None

    def stretchable(self) -> SpatialCovariance:
        return replace(self, stretch=Parameter(self.unit.new_zeros(len(self.unit), len(self.unit)), 1.5))

    @property
    def _log_metric(self) -> Tensor:
        if self.stretch is None:
            return torch.zeros_like(self.unit).diag()
        both = (self.stretch.value + self.stretch.value.T) / 2
        return both - both.diagonal().mean().expand(len(both)).diag()

    @property
    def metric(self) -> Tensor:
        """Distances are those of ``points @ metric``."""
        return (self._log_metric.clamp(-_MOST_LOG, _MOST_LOG).matrix_exp()) / self.unit[:, None]

    def placed(self, points: Tensor) -> Tensor:
        return (points - self.centre) @ self.metric

    @property
    def noise(self) -> Tensor:
        matrix = self.nugget.matrix
        return matrix + _NOISE_FLOOR * torch.eye(len(matrix)).to(matrix)

    def penalty(self) -> Tensor:
        total = self.nugget.penalty() + (self._log_metric / _STRETCH_SD).square().sum()
        for scale in self.scales:
            total = (
                total + scale.outputs.penalty() + ((scale.log_lengthscale.value + 1) / _LOG_REACH_SD).square()
            )
        return total / 2

    def among(self, points: Tensor, noisy: int | None = None) -> Covariance:
        """For sets of these sites, of which only the first ``noisy`` have noise."""
        places, noise = self.placed(points), self.noise
        terms = [(scale.nu, scale.lengthscale, scale.outputs.matrix) for scale in self.scales]

        def covariance(a: Sets, b: Sets) -> Tensor:
            pair = (a.outputs[:, None], b.outputs)
            apart = distances(places[a.sites], places[b.sites])
            alike = (pair[0] == pair[1]).to(places)
            total = _LEVEL_VARIANCE * alike + (_JITTER * torch.eye(len(alike)).to(alike) if a is b else 0.0)
            rows = a.sites if noisy is None else a.sites.masked_fill(a.sites >= noisy, -2)
            total = torch.where(rows[:, :, None] == b.sites[:, None], total + noise[pair], total)
            for nu, lengthscale, matrix in terms:
                total.addcmul_(matern(apart, nu, lengthscale), matrix[pair])
            return total

        return covariance
