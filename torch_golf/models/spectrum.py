"""GOLF's factors as spatial frequencies: factor ``l`` of an axis is close to a cosine with ``l`` zeros."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..linalg.kronecker import kron, mode_product
from ..operators.fields.orthogonal import OrthogonalField
from ..statespace import StateSpace
from ..statespace.form import correlation
from ..statespace.matrices import TensorOps


def frequencies(size: int, rank: int, like: Tensor) -> Tensor:
    """Radians per cell."""
    return math.pi * (torch.arange(rank, dtype=like.dtype, device=like.device) + 0.5) / size


def _knot_ratio(axes: int) -> float:
    return {1: 2.0, 2: 3.0}.get(axes, 6.0)


def knot_counts(sizes: torch.Size) -> list[int]:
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
