"""Routes for one multi-output covariance."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor
from torch.nn.functional import pad

from ...statespace import StateSpace
from ...statespace.joint import JointFilter
from ..base import through_rows
from ..fields.gaps import GapSolver
from ..fields.latents import Latents, MatrixLatents
from ..fields.orthogonal import OrthogonalField
from ..lmc import LMCLinearOperator, as_latents, sandwich
from .base import PROBES, ImplicitRoute, Route, only_gradient, probe_generator, warn_estimated


class _Mixed(Route):
    def __init__(self, covariance: LMCLinearOperator, observed: Tensor | None, latents: Latents) -> None:
        super().__init__(covariance, observed)
        self.latents, self.mixing, self.grid = latents, covariance.mixing, covariance.grid

    @property
    def _seen(self) -> Tensor:
        everything = self.mixing.new_ones(self.grid, dtype=torch.bool)
        return everything if self.observed is None else self.observed.view(self.grid)


class MixingRoute(Route):
    """A square mixing matrix and no noise: unmix, and solve each latent (LMC, Proposition 1)."""

    name = "mixing"

    def __init__(self, covariance: LMCLinearOperator, latents: Route) -> None:
        super().__init__(covariance, None)
        self.latents, self.mixing = latents, covariance.mixing

    def solve(self, columns: Tensor) -> Tensor:
        return sandwich(torch.linalg.inv(self.mixing).mT, self.latents.solve, columns)

    def logdet(self) -> Tensor:
        return 2 * self.covariance.grid[0] * torch.linalg.slogdet(self.mixing)[1] + self.latents.logdet().sum(
            -1
        )


class OrthogonalRoute(_Mixed):
    """Orthogonal columns and one noise level. With gaps, it factors the missing block of the precision."""

    def __init__(
        self, covariance: LMCLinearOperator, observed: Tensor | None, latents: Latents, direct: bool = True
    ) -> None:
        super().__init__(covariance, observed, latents)
        self.name = "orthogonal" if observed is None else "direct" if direct else "pcg"
        self.field = OrthogonalField((self.mixing,), latents, self.covariance.noise[0, 0])
        cells = (
            self.mixing.new_empty(0, dtype=torch.long) if observed is None else (~observed).nonzero()[:, 0]
        )
        self.solver = GapSolver(self.field, cells, direct=direct)

    def _completed(self, rows: Tensor) -> Tensor:
        grid = rows.reshape(-1, *self.grid)
        return grid + self.solver.scatter(self.solver.solve(grid, 1e-11)) if self.solver.size else grid

    def _solve_rows(self, rows: Tensor) -> Tensor:
        return self._masked(self.field.solve(self._completed(rows)).flatten(1).T).T

    def solve(self, columns: Tensor) -> Tensor:
        return through_rows(self._solve_rows, self._masked(columns))

    def _gap_logdet(self) -> Tensor | float:
        return self.solver.logdet()[0] if self.solver.size else 0.0

    def logdet(self) -> Tensor:
        return self.field.quad_logdet(self.mixing.new_zeros(1, *self.grid))[1] + self._gap_logdet()

    def quad_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        quad, logdet = self.field.quad_logdet(self._completed(self._masked(columns).T))
        return quad, logdet + self._gap_logdet()

    def variance_beyond(self, prior: LinearOperator) -> Tensor | None:
        if not self.solver.direct:
            return None
        n = self.grid[0]
        longer = replace(self.field, latents=as_latents(prior.latents), known=n)
        variance = longer.variance()[n:]
        for root in self.solver.roots():
            moved = longer.smooth(pad(self.solver.scatter(root), (0, 0, 0, longer.rows - n)))
            variance = variance + moved[:, n:].square().sum(0)
        return variance.flatten()


class OrthogonalIterativeRoute(ImplicitRoute, OrthogonalRoute):
    """The same, with conjugate gradients on the missing block."""

    def __init__(self, covariance: LMCLinearOperator, observed: Tensor | None, latents: Latents) -> None:
        super().__init__(covariance, observed, latents, direct=False)
        with torch.no_grad():  # its cached factors must hold no graph
            self._fixed_route = OrthogonalRoute(
                covariance.detach(), observed, as_latents(covariance.latents.detach()), False
            )

    def _solve_rows(self, rows: Tensor) -> Tensor:
        return self._fixed_route._solve_rows(rows)

    def _gap_logdet(self) -> Tensor:
        solver, generator = self._fixed_route.solver, probe_generator(self.mixing.device)
        value, error = solver.logdet(generator, PROBES)
        warn_estimated(error)
        if not self._tracked(value):
            return value
        draws = solver.scatter(solver.deviations(PROBES, generator, 1e-4))
        return value + only_gradient(self.field.quad_logdet(draws)[0].mean())


class JointRoute(ImplicitRoute, _Mixed):
    name = "joint"

    def _filter_for(self, latents: Latents, extra: int) -> JointFilter:
        assert isinstance(latents, StateSpace)
        noise, rows = self.covariance.noise.expand(self.grid), (0, 0, 0, extra)
        return JointFilter([latents], self.mixing, pad(noise, rows), pad(self._seen, rows))

    def __init__(self, covariance: LMCLinearOperator, observed: Tensor | None, latents: Latents) -> None:
        super().__init__(covariance, observed, latents)
        self._filter = self._filter_for(latents, 0)

    def _solve_rows(self, rows: Tensor) -> Tensor:
        return self._filter.solve(rows.reshape(-1, *self.grid)).flatten(1)

    def logdet(self) -> Tensor:
        return self._filter.logdet()

    def variance_beyond(self, prior: LinearOperator) -> Tensor | None:
        n = self.grid[0]
        return (
            self._filter_for(as_latents(prior.latents), prior.grid[0] - n).variance(self.mixing)[n:].flatten()
        )


class ProjectedRoute(_Mixed):
    """Condition on each input's sufficient statistic for the latents (OILMM, Proposition 2).

    It works in information form, so an input may have fewer observed outputs than there are latents.
    """

    name = "projected"

    @cached_property
    def _precision(self) -> Tensor:
        return self._seen / self.covariance.noise

    @cached_property
    def _system(self) -> tuple[Tensor, Tensor]:
        latents = self.latents
        assert isinstance(latents, MatrixLatents)
        information = torch.einsum("tp,pl,pk->tlk", self._precision, self.mixing, self.mixing)
        if latents.is_root:
            rows = [
                torch.einsum("ta,ktb->akb", root, weights.T[..., None] * latents.matrix)
                for root, weights in zip(latents.matrix, information.unbind(1), strict=True)
            ]
            blocks = torch.stack(rows)
        else:
            blocks = information.transpose(0, 1)[..., None] * latents.matrix.transpose(0, 1)
        system = blocks.flatten(0, 1).flatten(1)
        system.diagonal().add_(1)
        return torch.linalg.lu_factor(system)

    def _solve_rows(self, rows: Tensor) -> Tensor:
        latents, grid = self.latents, rows.reshape(-1, *self.grid)
        assert isinstance(latents, MatrixLatents)
        statistic = ((grid * self._precision) @ self.mixing).transpose(0, 2)
        statistic = latents.matrix.mT @ statistic if latents.is_root else statistic
        weights = torch.linalg.lu_solve(*self._system, statistic.flatten(0, 1)).unflatten(
            0, statistic.shape[:2]
        )
        return (
            (grid - (latents.matrix @ weights).transpose(0, 2) @ self.mixing.T) * self._precision
        ).flatten(1)

    def solve(self, columns: Tensor) -> Tensor:
        return through_rows(self._solve_rows, self._masked(columns))

    def logdet(self) -> Tensor:
        return self._system[0].diagonal().abs().log().sum() + (self.covariance.noise.log() * self._seen).sum()
