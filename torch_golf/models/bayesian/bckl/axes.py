"""The correlations along one axis of a BCKL tensor, as functions of a log lengthscale."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import torch
from torch import Tensor

from ....fields.latents import Latents, MatrixLatents
from ....kernels.graph import graph_spectrum, laplacian_spectrum, normalised_adjacency
from ....kernels.tapered import check_taper, taper_weights
from ....statespace import StateSpace
from ....statespace.form import correlation, matern_form
from ....statespace.matrices import TensorOps
from ....statespace.timeline import Timeline

_JITTER = 1e-6
_KALMAN_FROM = 120  # points; below this a dense factor is quicker


class Axis(ABC):
    """Lengthscales and ``reach``, the taper's range, are in steps along the axis."""

    size: int

    @abstractmethod
    def _matrix(self, lengthscale: float) -> Tensor: ...

    @property
    @abstractmethod
    def _taper(self) -> Tensor: ...

    def correlation(self, log_lengthscale: float, tapered: bool = False) -> Tensor:
        matrix = self._matrix(math.exp(min(max(log_lengthscale, -8), 12)))
        matrix = matrix * self._taper if tapered else matrix
        matrix.diagonal().add_(_JITTER)
        return matrix

    def process(self, log_lengthscale: float) -> Latents:
        return MatrixLatents(self.correlation(log_lengthscale)[None])


class PointAxis(Axis):
    """Matérn, or squared exponential if ``nu`` is infinite."""

    def __init__(self, points: Tensor, nu: float, reach: float, taper: str) -> None:
        check_taper(taper, points.shape[1] if math.isfinite(reach) else 1)
        self.points, self.nu, self.reach, self.taper, self.size = points, nu, reach, taper, len(points)

    @cached_property
    def _distance(self) -> Tensor:
        return torch.cdist(self.points, self.points, compute_mode="donot_use_mm_for_euclid_dist")

    @cached_property
    def _taper(self) -> Tensor:
        return taper_weights(self.taper, self._distance / self.reach)

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self.points[:, 0])

    def _matrix(self, lengthscale: float) -> Tensor:
        # The cap keeps denormal numbers, which are slow, out of the products.
        scaled = (self._distance / lengthscale).clamp_max(
            8 if math.isinf(self.nu) else 30 / math.sqrt(2 * self.nu)
        )
        if math.isinf(self.nu):
            return torch.exp(-0.5 * scaled.square())
        return correlation(TensorOps, matern_form(self.nu)[0], scaled, math.sqrt(2 * self.nu), 0.0)

    def process(self, log_lengthscale: float) -> Latents:
        if self.points.shape[1] > 1 or math.isinf(self.nu) or self.size < _KALMAN_FROM:
            return super().process(log_lengthscale)
        return StateSpace.matern(
            self._timeline, self.nu, self.points.new_full((1,), math.exp(log_lengthscale))
        )


def _unit_diagonal(matrix: Tensor) -> Tensor:
    scale = matrix.diagonal().rsqrt()
    return scale[:, None] * matrix * scale


class GraphAxis(Axis):
    """A graph kernel at diffusion time ``lengthscale^2 / 2``, so that a lengthscale counts edges."""

    def __init__(self, weights: Tensor, kind: str, reach: float) -> None:
        self.weights, self.kind, self.reach, self.size = weights, kind, reach, len(weights)
        self._eigenvalues, self._eigenvectors = laplacian_spectrum(weights)

    def _matrix(self, lengthscale: float) -> Tensor:
        spectrum = graph_spectrum(self.kind, self._eigenvalues, self.weights.new_tensor(lengthscale**2 / 2))
        return _unit_diagonal(self._eigenvectors * spectrum.clamp_min(1e-14) @ self._eigenvectors.T)

    @cached_property
    def _taper(self) -> Tensor:
        """A lazy random walk of ``reach`` steps.

        Unlike a taper of path lengths, it is positive semi-definite on any graph.
        """
        step = (normalised_adjacency(self.weights) + torch.eye(self.size).to(self.weights)) / 2
        return _unit_diagonal(torch.linalg.matrix_power(step, math.ceil(self.reach)))
