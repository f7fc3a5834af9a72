"""A prior of so few cells that its covariance is held whole."""

from __future__ import annotations

import torch
from torch import Tensor

from ..fields.routes.choice import EXACT_LOGDET_ROWS
from ..linalg.eigen import safe_eigh
from ..runtime.random import normal
from .iterative import OrthogonalPrior
from .prior import Move, Prior, System

SEARCHED_CELLS = 600  # with more, a dense prior is too slow to search its parameters


class DensePrior(Prior):
    """An ``[N, N]`` covariance, which may be singular."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.variance = matrix, matrix.detach().diagonal()

    def product(self, rows: Tensor) -> Tensor:
        return rows @ self.matrix

    def draws(self, count: int, generator: torch.Generator | None) -> Tensor:
        spectrum, axes = safe_eigh(self.matrix.detach())
        return normal((count, len(spectrum)), spectrum, generator) * spectrum.clamp_min(0).sqrt() @ axes.T

    def given(self, precision: Tensor) -> System:
        return _DenseSystem(self, precision)


class _DenseSystem(System):
    """It factors ``I + W^(1/2) K W^(1/2)`` at the observed cells (Rasmussen and Williams, eq. 3.26)."""

    name = "dense"

    def __init__(self, prior: DensePrior, precision: Tensor) -> None:
        super().__init__(prior, precision)
        self._seen = precision.nonzero()[:, 0]
        self._spread, self._cross = precision[self._seen].sqrt(), prior.matrix[self._seen]
        scaled = self._spread[:, None] * self._cross[:, self._seen] * self._spread
        self._root = torch.linalg.cholesky(scaled + torch.ones_like(self._spread).diag())

    def precondition(self, rows: Tensor) -> Move:
        """The rows must be zero in the gaps."""
        weights = self._spread * torch.cholesky_solve((rows[:, self._seen] / self._spread).T, self._root).T
        return Move(weights @ self._cross, torch.zeros_like(rows).index_copy(1, self._seen, weights))

    def logdet(self) -> Tensor:
        return 2 * self._root.diagonal().log().sum()

    def variance(self) -> Tensor:
        white = torch.linalg.solve_triangular(self._root, self._spread[:, None] * self._cross, upper=False)
        return (self.prior.variance - white.square().sum(0)).clamp_min(0)


def dense_if_few(prior: Prior, searching: bool) -> Prior:
    """Replace conjugate gradients, whose variances are estimates, where dense algebra is cheap.

    ``searching`` says that many such priors will be needed, so that fewer cells are affordable.
    """
    most = SEARCHED_CELLS if searching else EXACT_LOGDET_ROWS
    if not isinstance(prior, OrthogonalPrior) or len(prior.variance) > most:
        return prior
    return DensePrior(prior.product(torch.ones_like(prior.variance).diag()))
