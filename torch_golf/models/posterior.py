"""Posterior moments and draws of an orthogonal field, given any solver for its gaps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..operators.fields.gaps import GapSolver, JointGapSolver, batches
from ..operators.fields.orthogonal import OrthogonalField
from .base import LogLikelihood, Prediction, progress_bar

# Root-mean-square errors of the iterative solves, in posterior standard deviations.
MEAN_TOLERANCE = 1e-6
DRAW_TOLERANCE = 1e-2


class FieldPosterior:
    """Given the completed grid everything is closed-form, so only the completion is solved for.

    ``values`` is ``[n, p]`` with zeros in the gaps. For new inputs, methods take the field
    ``extended`` to them and their trend ``covariates``.
    """

    def __init__(self, solver: GapSolver, values: Tensor, draws: int) -> None:
        self.solver, self.field, self.values = solver, solver.field, values[None]
        self.draws = 0 if solver.direct or isinstance(solver, JointGapSolver) else draws

    @cached_property
    def unknowns(self) -> Tensor:
        return self.solver.solve(self.values, MEAN_TOLERANCE)

    @property
    def completed(self) -> Tensor:
        """``[1, n, p]``: the filled grid minus the trend."""
        return self.values + self.solver.residual(self.unknowns) if self.solver.size else self.values

    def _spread(self, generator: torch.Generator, progress: bool | None) -> Iterator[Tensor]:
        """Vectors whose outer products sum to the unknowns' covariance, exactly or on average."""
        if self.solver.direct:
            yield from self.solver.roots()
            return
        with progress_bar(progress, "error bars", self.draws) as bar:
            for span in batches(self.draws, self.values.numel()):
                yield self.solver.deviations(len(span), generator, DRAW_TOLERANCE) / self.draws**0.5
                bar.update(len(span))

    def _trend(self, unknowns: Tensor, covariates: Tensor | None = None) -> Tensor:
        return self.solver.trend.expand(self.solver.coefficients(unknowns), covariates)

    def _carry(self, extended: OrthogonalField, completed: Tensor) -> Tensor:
        n = self.field.rows
        return extended.smooth(pad(completed, (0, 0, 0, extended.rows - n)))[:, n:]

    def on_grid(self, generator: torch.Generator, progress: bool | None) -> Prediction:
        solver, field = self.solver, self.field
        mean = (field.smooth(self.completed) + self._trend(self.unknowns))[0]
        filled = (self.values + solver.scatter(self.unknowns))[0]
        if isinstance(solver, JointGapSolver):
            variance = solver.filter.variance(solver.mixing)
            noisy = (
                variance if solver.white is None else solver.filter.variance(solver.mixing, with_white=True)
            )
            return Prediction(mean, variance, filled, noisy + solver.noise)
        # Rao-Blackwellised: each cell's variance given all the others is exact, and only the rest is sampled.
        alone, floor = 1 / field.precision_diagonal(), field.variance()
        variance, noisy = floor.clone(), alone.clone()
        for unknowns in self._spread(generator, progress):
            pull, moved = field.solve(solver.residual(unknowns)), solver.scatter(unknowns)
            variance += (moved - field.noise_matmul(pull)).square_().sum(0)
            noisy += moved.addcmul_(pull, alone, value=-1).square_().sum(0)
        if self.draws and not isinstance(field.latent_noise, Tensor):
            better = torch.maximum(noisy - field.noise_variance(), floor)
            variance.view(-1)[solver.cells] = better.reshape(-1)[solver.cells]
        return Prediction(mean, variance, filled, noisy, self.draws)

    def at(
        self,
        extended: OrthogonalField,
        covariates: Tensor | None,
        generator: torch.Generator,
        progress: bool | None,
    ) -> Prediction:
        solver, n = self.solver, self.field.rows
        mean = (self._carry(extended, self.completed) + self._trend(self.unknowns, covariates))[0]
        if isinstance(solver, JointGapSolver):
            added = torch.arange(self.values.numel(), extended.rows * extended.outputs, device=mean.device)
            longer = JointGapSolver(extended, torch.cat([solver.cells, added]))
            variance = longer.filter.variance(longer.mixing)[n:]
        else:
            variance = extended.variance()[n:]
            for unknowns in self._spread(generator, progress):
                moved = self._carry(extended, solver.residual(unknowns)) + self._trend(unknowns, covariates)
                variance = variance + moved.square().sum(0)
        return Prediction(mean, variance, mean, variance + extended.noise_variance(), self.draws)

    def latents(self, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        solver, field, factor = self.solver, self.field, self.field.factors[0]

        def smooth(completed: Tensor) -> Tensor:
            return factor.smooth(field.project(completed if field.scale is None else completed / field.scale))

        if isinstance(solver, JointGapSolver):
            each = torch.eye(field.latents.series, solver.mixing.shape[1]).to(solver.mixing)
            return smooth(self.completed)[0], solver.filter.variance(each)
        variance = factor.variance()
        for unknowns in self._spread(generator, False):
            variance = variance + smooth(solver.residual(unknowns)).square().sum(0)
        return smooth(self.completed)[0], variance

    def sample(
        self,
        count: int,
        noise: bool,
        generator: torch.Generator,
        extended: OrthogonalField | None = None,
        covariates: Tensor | None = None,
    ) -> Tensor:
        solver, n, field, draws = self.solver, self.field.rows, extended or self.field, []
        for span in batches(count, field.rows * field.outputs):
            unknowns = self.unknowns + solver.deviations(len(span), generator, DRAW_TOLERANCE / 10)
            if noise and extended is None:
                draws.append(self.values + solver.scatter(unknowns))
                continue
            signal, errors = (
                field.sample_signal(len(span), generator),
                field.sample_noise(len(span), generator),
            )
            surprise = self.values + solver.residual(unknowns) - (signal + errors)[:, :n]
            if extended is None:
                drawn = signal + field.smooth(surprise)
            else:
                drawn = (signal + errors * noise)[:, n:] + self._carry(extended, surprise)
            draws.append(drawn + self._trend(unknowns, covariates))
        return torch.cat(draws)

    def log_likelihood(self, generator: torch.Generator) -> LogLikelihood:
        """``log|K_oo| = log|K| + log|Q_mm|``, with the trend at its best fit."""
        solver = self.solver
        quad, logdet = self.field.quad_logdet(self.completed)
        if solver.trend.size:
            solver = GapSolver(self.field, solver.cells, None, solver.direct, solver.preconditioner)
        extra, error = solver.logdet(generator)
        count = self.values.numel() - len(solver.cells)
        return LogLikelihood(-0.5 * float(quad + logdet + extra + count * math.log(2 * math.pi)), error / 2)
