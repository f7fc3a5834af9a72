"""Latents under any mixing matrix, and latents that are not mixed at all."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..statespace import StateSpace
from ..statespace.joint import JointFilter, LoneFilter
from ..statespace.joint_scan import JointScan
from .latents import Latents, length_of


def sandwich(left: Tensor, middle: Callable[[Tensor], Tensor], columns: Tensor) -> Tensor:
    """``sum_l middle_l (x) left_l left_l'`` times interleaved columns; ``middle`` maps ``[..., m, n, k]``."""
    grid = columns.unflatten(-2, (-1, left.shape[-2]))
    inner = middle(torch.einsum("...pm,...npk->...mnk", left, grid))
    return torch.einsum("...pm,...mnk->...npk", left, inner).flatten(-3, -2)


@dataclass(frozen=True)
class SeriesField:
    """A ``batch`` of independent series, flattened into ``latents``, with ``[n or 1, B]`` noise variances."""

    latents: Latents
    noise: Tensor
    batch: torch.Size


@dataclass(frozen=True)
class MixedField:
    """The law of ``(latents + white) @ mixing.T + noise``: the linear model of coregionalization.

    Attributes:
        mixing: ``[p, m]``.
        latents: batches of processes, ``m`` in all.
        noise: variances that broadcast to ``[n, p]``.
        white: ``[m]`` variances of white noise on the latents.
    """

    mixing: Tensor
    latents: tuple[Latents, ...]
    noise: Tensor
    white: Tensor | None = None

    @property
    def rows(self) -> int:
        return length_of(self.latents[0])

    @property
    def outputs(self) -> int:
        return len(self.mixing)

    def matmul(self, data: Tensor) -> Tensor:
        """The covariance, noise included, times the data."""
        unmixed = data @ self.mixing
        shares = unmixed.split([batch.series for batch in self.latents], -1)
        product = torch.cat(
            [batch.matmul(share) for batch, share in zip(self.latents, shares, strict=True)], -1
        )
        if self.white is not None:
            product = torch.addcmul(product, self.white, unmixed)
        return torch.addcmul(product @ self.mixing.T, self.noise, data)

    def joint_filter(self, seen: Tensor) -> JointFilter | JointScan | LoneFilter:
        """One Kalman filter over all latents, given the ``[n, p]`` cells that are ``seen``."""
        processes = [batch for batch in self.latents if isinstance(batch, StateSpace)]
        if seen.is_cpu and self.mixing.shape == (1, 1) and self.white is None and self.mixing != 0:
            return LoneFilter(processes[0], self.mixing, self.noise, seen)
        kind = JointFilter if seen.is_cpu else JointScan
        return kind(processes, self.mixing, self.noise, seen, self.white)
