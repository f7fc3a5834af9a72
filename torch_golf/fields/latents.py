"""Independent latent processes that are not sums of Matérn terms, with the interface of `StateSpace`."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ..runtime.random import normal
from ..statespace import StateSpace
from ..statespace.modulated import Modulated
from ..statespace.modulated.factor import ModulatedFactor, draws, product


def _columns(data: Tensor) -> Tensor:
    """``[R, n, m]`` to ``[m, n, R]``, and back."""
    return data.transpose(0, 2)


class _Factor:
    """Of ``K + noise``, written through ``B = I + W K W`` with ``W = noise^-1/2``, so gaps are zeros."""

    def __init__(self, latents: MatrixLatents, noise: Tensor) -> None:
        self.latents = latents
        noise = noise.expand(latents.diagonal.shape)
        self._missing = noise.isinf()
        self._noise = torch.where(self._missing, 1.0, noise)
        self._weight = (self._noise.rsqrt() * ~self._missing).T[..., None]
        scaled = self._weight * latents.matrix
        inner = scaled.mT @ scaled if latents.is_root else scaled * self._weight.mT
        eye = torch.eye(inner.shape[-1], dtype=inner.dtype, device=inner.device)
        self._root, self._scaled = torch.linalg.cholesky(inner + eye), scaled

    def logdet(self) -> Tensor:
        return 2 * self._root.diagonal(dim1=1, dim2=2).log().sum(1) + self._noise.log().sum(0)

    def solve(self, data: Tensor) -> Tensor:
        white = self._weight * _columns(data)
        if self.latents.is_root:
            solved = white - self._scaled @ torch.cholesky_solve(self._scaled.mT @ white, self._root)
        else:
            solved = torch.cholesky_solve(white, self._root)
        return _columns(self._weight * solved)

    def smooth(self, data: Tensor) -> Tensor:
        return self.latents.matmul(self.solve(data))

    def variance(self) -> Tensor:
        if self.latents.is_root:
            return (
                torch.linalg.solve_triangular(self._root, self.latents.matrix.mT, upper=False)
                .square()
                .sum(1)
                .T
            )
        explained = torch.linalg.solve_triangular(self._root, self._scaled, upper=False).square().sum(1)
        return (self.latents.diagonal - explained.T).clamp_min(0)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        clean = self.latents.sample(count, generator)
        return clean + self._noise.sqrt() * normal(clean.shape, clean, generator)


class MatrixLatents:
    """Latents given by ``[m, n, n]`` covariances or, with ``is_root``, by ``[m, n, k]`` roots.

    A root, as from inducing points, costs O(n k^2) per latent instead of O(n^3).
    """

    def __init__(self, matrix: Tensor, is_root: bool = False) -> None:
        self.matrix, self.is_root, self.series = matrix, is_root, len(matrix)

    @property
    def diagonal(self) -> Tensor:
        return (self.matrix.square().sum(2) if self.is_root else self.matrix.diagonal(dim1=1, dim2=2)).T

    def dense(self) -> Tensor:
        return self.matrix @ self.matrix.mT if self.is_root else self.matrix

    def matmul(self, data: Tensor) -> Tensor:
        columns = _columns(data)
        return _columns(self.matrix @ (self.matrix.mT @ columns if self.is_root else columns))

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        root = self.matrix if self.is_root else psd_safe_cholesky(self.matrix)
        return _columns(root @ normal((self.series, root.shape[-1], count), root, generator))

    def factor(self, noise: Tensor) -> _Factor:
        return _Factor(self, noise)

    def quad_logdet(self, data: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        factor = self.factor(noise)
        return (data * factor.solve(data)).sum(1), factor.logdet().expand(len(data), -1)


class _ModulatedFactors:
    def __init__(self, latents: ModulatedLatents, noise: Tensor) -> None:
        noise = noise.expand(length_of(latents), latents.series)
        self.latents, self._seen = latents, ~noise.isinf()
        self._noise = torch.where(self._seen, noise, 1.0)
        parts = zip(latents.covariances, self._noise.T, self._seen.T, strict=True)
        self._factors = [ModulatedFactor(*each) for each in parts]

    def quad_logdet(self, data: Tensor) -> tuple[Tensor, Tensor]:
        found = [each.gram_logdet(own) for each, own in zip(self._factors, _columns(data), strict=True)]
        quads, logdets = [gram.diagonal() for gram, _ in found], [logdet for _, logdet in found]
        return torch.stack(quads, 1).to(data.dtype), torch.stack(logdets).to(data.dtype)

    def logdet(self) -> Tensor:
        return self.quad_logdet(torch.zeros_like(self._noise)[None])[1]

    def solve(self, data: Tensor) -> Tensor:
        solved = [each.solve(own) for each, own in zip(self._factors, _columns(data), strict=True)]
        return _columns(torch.stack(solved)).to(data.dtype)

    def smooth(self, data: Tensor) -> Tensor:
        return self.latents.matmul(self.solve(data))

    def variance(self) -> Tensor:
        return torch.stack([each.variance() for each in self._factors], 1).to(self.latents.dtype)

    def sample(self, count: int, generator: torch.Generator | None) -> Tensor:
        clean = self.latents.sample(count, generator)
        return clean + self._noise.sqrt() * normal(clean.shape, clean, generator)


class ModulatedLatents:
    """Latents whose kernels are any expressions with a state-space form, at the same times."""

    def __init__(self, covariances: Sequence[Modulated], dtype: torch.dtype) -> None:
        self.covariances, self.dtype, self.series = covariances, dtype, len(covariances)

    def matmul(self, data: Tensor) -> Tensor:
        products = [product(*each) for each in zip(self.covariances, _columns(data), strict=True)]
        return _columns(torch.stack(products)).to(data.dtype)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        drawn = torch.stack([draws(each, 0.0, count, generator) for each in self.covariances])
        return _columns(drawn).to(self.dtype)

    def factor(self, noise: Tensor) -> _ModulatedFactors:
        return _ModulatedFactors(self, noise)

    def quad_logdet(self, data: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        quad, logdet = self.factor(noise).quad_logdet(data)
        return quad, logdet.expand(len(data), -1)


Latents = StateSpace | MatrixLatents | ModulatedLatents


def length_of(latents: Latents) -> int:
    """The number of inputs."""
    if isinstance(latents, ModulatedLatents):
        return latents.covariances[0].times.shape[0]
    return len(latents.timeline) if isinstance(latents, StateSpace) else latents.matrix.shape[1]


def to_series(columns: Tensor) -> Tensor:
    """``[..., n, k]`` to ``[k, n, B]``."""
    return columns.reshape(-1, *columns.shape[-2:]).transpose(0, 2)


def from_series(series: Tensor, batch: torch.Size) -> Tensor:
    return series.transpose(0, 2).reshape(*batch, series.shape[1], len(series))
