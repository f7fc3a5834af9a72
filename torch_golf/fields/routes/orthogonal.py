"""Routes that complete the grid, so that one projection splits the covariance."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..gaps import GapSolver
from ..latents import Latents
from ..observations import Observations
from ..orthogonal import OrthogonalField
from .base import PROBES, ImplicitRoute, Route, only_gradient, probe_generator, through_rows

# Root-mean-square errors, in posterior standard deviations.
_SOLVE_TOLERANCE = 1e-11
_PROBE_TOLERANCE = 1e-4


class CompletingRoute(Route):
    """``log|K_oo| = log|K| + log|Q_mm|``, for the missing block ``Q_mm`` of the complete grid's precision.

    The quadratic form is that of the grid completed by its posterior mean. A trend's coefficients are
    further unknowns in the same block, so they are integrated out under a flat prior. This route
    factors the block.
    """

    def __init__(self, field: OrthogonalField, observations: Observations, name: str) -> None:
        super().__init__(observations.observed)
        self.field, self.name = field, name
        self.solver = self._solver(observations)

    def _solver(self, observations: Observations) -> GapSolver:
        return GapSolver(
            self.field, observations.gaps(self.field.noise.device), observations.trend, direct=True
        )

    def shard(self) -> None:
        """Split the complete grid's likelihood over the ranks of ``torch.distributed``."""
        self.field = replace(self.field, distributed=True)

    def _completed(self, rows: Tensor) -> Tensor:
        grid, solver = rows.reshape(-1, *self.solver.shape), self.solver
        return grid + solver.residual(solver.solve(grid, _SOLVE_TOLERANCE)) if solver.size else grid

    def _solve_rows(self, rows: Tensor) -> Tensor:
        return self._masked(self.solver.field.solve(self._completed(rows)).flatten(1).T).T

    def solve(self, columns: Tensor) -> Tensor:
        return through_rows(self._solve_rows, self._masked(columns))

    def _gap_logdet(self) -> Tensor | float:
        return self.solver.logdet()[0] if self.solver.size else 0.0

    def logdet(self) -> Tensor:
        return (
            self.field.quad_logdet(self.field.noise.new_zeros(1, *self.solver.shape))[1] + self._gap_logdet()
        )

    def quad_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        quad, logdet = self.field.quad_logdet(self._completed(self._masked(columns).T))
        return quad, logdet + self._gap_logdet()

    def variance_beyond(self, latents: Latents) -> Tensor | None:
        if not self.solver.direct:
            return None
        n = self.field.rows
        longer = replace(self.field, latents=latents, known=n)
        variance = longer.variance()[n:]
        for root in self.solver.roots():
            moved = longer.smooth(pad(self.solver.scatter(root), (0, 0, 0, longer.rows - n)))
            variance = variance + moved[:, n:].square().sum(0)
        return variance.flatten()


class IterativeCompletingRoute(ImplicitRoute, CompletingRoute):
    """The same, with conjugate gradients on the missing block, whose determinant is then an estimate."""

    def _solver(self, observations: Observations) -> GapSolver:
        field = replace(self.field)  # a copy, whose cached factors will hold no graph
        gaps, build = observations.gaps(field.noise.device), observations.preconditioner
        with torch.no_grad():
            preconditioner = build(field) if build is not None and len(gaps) else None
        return GapSolver(field, gaps, observations.trend, preconditioner=preconditioner)

    def _solve_rows(self, rows: Tensor) -> Tensor:
        return CompletingRoute._solve_rows(self, rows)

    def _product(self, columns: Tensor) -> Tensor:
        return through_rows(lambda rows: self.field.matmul(rows.view(-1, *self.solver.shape)), columns)

    def _gap_logdet(self) -> Tensor | float:
        solver = self.solver
        if not solver.size:
            return 0.0
        generator = self._probes or probe_generator(self.field.noise.device)
        with torch.no_grad():
            value, error = solver.logdet(generator, PROBES)
        self._note_estimate(error)
        if not torch.is_grad_enabled():
            return value
        with torch.no_grad():
            draws = solver.scatter(solver.deviations(PROBES, generator, _PROBE_TOLERANCE))
        return value + only_gradient(self.field.quad_logdet(draws)[0].mean())
