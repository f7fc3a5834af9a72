"""Routes for batches of single-output covariances."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from linear_operator.operators import LinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.errors import NotPSDError
from torch import Tensor
from torch.nn.functional import pad

from ..fields.latents import Latents
from ..lmc import as_latents
from ..state_space import from_series, to_series
from .base import Route


class SeriesRoute(Route):
    """A Kalman filter, or the Woodbury identity for a low-rank root. Gaps get infinite noise."""

    def __init__(
        self, covariance: LinearOperator, observed: Tensor | None, latents: Latents, noise: Tensor, name: str
    ) -> None:
        super().__init__(covariance, observed)
        if observed is not None:
            noise = torch.where(
                to_series(observed.expand(covariance.shape[:-1])[..., None])[0], noise, math.inf
            )
        self.latents, self.noise, self.name, self._batch = latents, noise, name, covariance.batch_shape

    @cached_property
    def _factor(self) -> Any:
        return self.latents.factor(self.noise)

    def _checked(self, result: Tensor) -> Tensor:
        if result.is_cpu and not torch.compiler.is_compiling() and bool(result.detach().sum().isnan()):
            raise NotPSDError(
                "The result is NaN: the covariance is singular (add noise), or the data holds NaN "
                "(use torch_golf.ExactMarginalLogLikelihood for targets with gaps)."
            )
        return result

    def _series(self, columns: Tensor) -> Tensor:
        return to_series(self._masked(columns).expand(*self._batch, *columns.shape[-2:]))

    def solve(self, columns: Tensor) -> Tensor:
        return from_series(self._checked(self._factor.solve(self._series(columns))), self._batch)

    def logdet(self) -> Tensor:
        return self._checked(self._factor.logdet()).view(self._batch)

    def quad_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        quad, logdet = self.latents.quad_logdet(self._checked(self._series(columns)), self.noise)
        return quad.T.reshape(*self._batch, -1), self._checked(logdet[0]).view(self._batch)

    def variance_beyond(self, prior: LinearOperator) -> Tensor | None:
        n, latents = self.covariance.shape[-1], as_latents(prior)
        if type(latents) is not type(self.latents):
            return None
        noise = pad(self.noise.expand(n, -1), (0, 0, 0, prior.shape[-1] - n), value=math.inf)
        return latents.factor(noise).variance()[n:].T.reshape(*self._batch, -1)


class DenseRoute(Route):
    """A Cholesky factor of the observed block."""

    name = "dense"

    def __init__(self, covariance: LinearOperator, observed: Tensor | None) -> None:
        super().__init__(covariance, observed)
        self._kept = None if observed is None or observed.dim() > 1 else observed.nonzero()[:, 0]

    @cached_property
    def _root(self) -> Tensor:
        matrix = self.covariance.to_dense()
        if self._kept is not None:
            matrix = matrix[..., self._kept[:, None], self._kept]
        elif (
            self.observed is not None
        ):  # gaps differ across the batch: make each an independent unit variable
            both = self.observed[..., None] & self.observed[..., None, :]
            matrix = torch.where(both, matrix, 0.0) + torch.diag_embed(~self.observed)
        return psd_safe_cholesky(matrix) if matrix.numel() else matrix

    def solve(self, columns: Tensor) -> Tensor:
        if self._kept is None:
            return torch.cholesky_solve(self._masked(columns), self._root)
        solved = torch.cholesky_solve(columns.index_select(-2, self._kept), self._root)
        return solved.new_zeros(*solved.shape[:-2], *columns.shape[-2:]).index_copy(-2, self._kept, solved)

    def logdet(self) -> Tensor:
        return 2 * self._root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
