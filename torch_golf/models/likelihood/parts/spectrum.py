"""GOLF's factors as spatial frequencies: factor ``l`` of an axis is close to a cosine with ``l`` zeros."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ....fields.orthogonal import OrthogonalField
from ....linalg.kronecker import kron, mode_product
from ....statespace import StateSpace
from ....statespace.form import correlation
from ....statespace.matrices import TensorOps
from ...correlations import outer_sum
from .matern import MaternSum, smoothnesses
from .parameter import Parameter, bounded
from .terms import Factors

_LEAST_VARIANCE = 1e-14
_MOST_VARIANCE = 1e5  # times the outputs, all of whose variance the first factor may carry
_AMPLE_VARIANCE, _EXCESS_WEIGHT = (
    3.0,
    100.0,
)  # in units of the data's; the prior's strength above that


def frequencies(size: int, rank: int, like: Tensor, wraps: bool = False) -> Tensor:
    """Radians per cell. Round a circle they come in pairs, a cosine and a sine."""
    zeros = torch.arange(rank, dtype=like.dtype, device=like.device)
    return math.pi * (zeros + zeros % 2 * wraps + 0.5) / size


def _knot_ratio(axes: int) -> float:
    return {1: 2.0, 2: 3.0}.get(axes, 6.0)


def knot_counts(sizes: Sequence[int]) -> list[int]:
    return [
        1 + max(0, round(math.log(size / 2, _knot_ratio(len(sizes))))) + (size in (2, 3)) for size in sizes
    ]


def knot_weights(waves: list[Tensor], counts: list[int]) -> Tensor:
    """``[factors, knots]``: multilinear interpolation in log frequency, flat past the lowest knot.

    Knots sit at fixed frequencies, so values learned on one grid serve a larger one.
    """
    weights = []
    for wave, count in zip(waves, counts, strict=True):
        position = ((math.pi / wave).log() / math.log(_knot_ratio(len(waves)))).clamp(0, count - 1)
        weights.append((1 - (position[:, None] - torch.arange(count).to(wave)).abs()).clamp_min(0))
    return kron(weights)


def bending(knots: Tensor, axes: int) -> Tensor:
    """The sum of squared second differences over the first ``axes`` dimensions."""
    return torch.stack([knots.diff(n=2, dim=axis).square().sum() for axis in range(axes)]).sum()


@dataclass(frozen=True)
class SpectralMatern(MaternSum, tag="spectral_matern"):
    """Kernels whose parameters depend on each factor's frequency.

    Attributes:
        kernels: ``"smooth"`` interpolates between knots, ``"shared"`` has one knot, and ``"distinct"``
            has one for each factor.
        log_lengthscale, log_variance: ``[*knots, terms]``.
        slant: for each output axis, a reach in cells. In an isotropic field, factors finer than it also
            decorrelate faster along the inputs.
        circles: the output axes that wrap round, counted from 0.
    """

    kernels: str
    log_lengthscale: Parameter
    log_variance: Parameter
    slant: Tensor
    circles: tuple[int, ...] = ()

    @classmethod
    def start(
        cls,
        nu: float | Sequence[float],
        unit: Tensor,
        kernels: str,
        shape: Sequence[int],
        ranks: list[int],
        reach: list[float],
    ) -> SpectralMatern:
        """``reach`` is a rough lengthscale, in cells, along each axis of a grid of this ``shape``."""
        nu, sizes = smoothnesses(nu), shape[1:]
        counts = {"smooth": knot_counts(sizes), "shared": [1] * len(sizes), "distinct": ranks}[kernels]
        share: Tensor | float = 1 / math.prod(counts)  # of the factors that inform a knot
        if kernels != "distinct":
            waves = [frequencies(size, rank, unit) for size, rank in zip(sizes, ranks, strict=True)]
            share = knot_weights(waves, counts).mean(0).view(*counts, 1)
        step = (share + 1 / math.prod(shape)) ** -0.5
        variance = unit.new_full((*counts, len(nu)), -math.log(len(nu)))
        lengthscale = torch.zeros_like(variance) + math.log(reach[0]) - torch.arange(len(nu)).to(unit)
        slant = unit.new_tensor(reach[1:]) * (kernels != "shared")
        return cls(nu, unit, kernels, Parameter(lengthscale, step), Parameter(variance, step), slant)

    def scales(self, factors: Factors) -> tuple[Tensor, Tensor]:
        waves = [
            frequencies(*shape, self.unit, axis in self.circles) for axis, shape in enumerate(factors.shapes)
        ]
        lengthscale, variance = (
            each.value.flatten(0, -2) for each in (self.log_lengthscale, self.log_variance)
        )
        if self.kernels != "distinct":
            weights = knot_weights(waves, list(self.log_variance.value.shape[:-1]))
            lengthscale, variance = weights @ lengthscale, weights @ variance
        fineness = outer_sum([(wave * reach).square() for wave, reach in zip(waves, self.slant, strict=True)])
        lengthscale = lengthscale - 0.5 * fineness.log1p()[:, None]
        most = _MOST_VARIANCE * math.prod(size for size, _ in factors.shapes)
        variance = bounded(variance + factors.log_sizes[:, None], _LEAST_VARIANCE, most)
        return self._lengthscales(lengthscale[..., None], factors), variance

    def penalty(self) -> Tensor | float:
        """A weak prior: it settles the parameters about which small data says nothing."""
        if self.kernels != "smooth":
            return 0.0
        return sum(
            0.5 * bending(each.value, len(self.slant)) for each in (self.log_variance, self.log_lengthscale)
        )

    def excess(self, field: OrthogonalField) -> Tensor | float:
        """A prior against a variance far above the data's.

        A very smooth field has a steep spectrum, which the knots carry on to the lowest frequencies. The
        fill gains little by it, and its solves take a hundred times the iterations.
        """
        if self.kernels != "smooth":
            return 0.0
        assert isinstance(field.latents, StateSpace)
        variance = field.latents.parameters[1].sum() / field.outputs
        return _EXCESS_WEIGHT * (variance / _AMPLE_VARIANCE).log().clamp_min(0).square()

    def describe(self, factors: Factors) -> dict[str, Tensor]:
        lengthscale, variance = self.scales(factors)
        return {"lengthscale": lengthscale[..., 0], "variance": variance}


def lag_covariance(field: OrthogonalField, step: float) -> Tensor:
    """The covariance at each lag of the stationary field with the same spectrum; ``[n, p1, ...]``."""
    process = field.latents
    assert isinstance(process, StateSpace)
    parameters = process.chain.parameters
    lags = step * torch.arange(field.rows).to(parameters)[:, None]
    table = torch.stack(
        [
            parameters[3 * k + 1]
            * correlation(TensorOps, term, lags.minimum(50 / parameters[3 * k]), parameters[3 * k], 0.0)
            for k, term in enumerate(process.form)
        ]
    ).sum(0)
    table = table.unflatten(1, [basis.shape[1] for basis in field.bases])
    for axis, basis in enumerate(field.bases, 1):
        size, rank = basis.shape
        waves = frequencies(size, rank, table) - math.pi / (2 * size)
        weights = torch.cos(torch.arange(size).to(table)[:, None] * waves) / size
        table = mode_product(table, weights, axis)
    table.view(-1)[0] += field.noise
    return table
