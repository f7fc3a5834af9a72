"""What GOLF, GPPCA and OILMM share: an orthogonal field, its route through the gaps, and its fit."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from ..linalg.kronecker import kron
from ..linalg.pcg import Map
from ..linalg.random import Seed, as_generator
from ..operators.fields.gaps import GapSolver, JointGapSolver, separate_series_preconditioner
from ..operators.fields.orthogonal import OrthogonalField
from ..operators.fields.trend import Trend
from ..operators.routes import direct_cost, joint_cost
from ..statespace import StateSpace
from ..statespace.form import state_size
from .base import LogLikelihood, Model, Prediction, check_choice, progress_bar
from .optimise import Loss, Parameters, Search, accelerated_em, warn_unconverged
from .posterior import FieldPosterior

NOISE_FLOOR = 1e-6  # of the data's variance
_EM_TOLERANCE = 2e-2  # of the solves inside EM, in posterior standard deviations


@dataclass(eq=False, kw_only=True)
class OrthogonalModel(Model):
    """Maximum likelihood, then exact conditioning at the fitted parameters.

    Args:
        method: ``"em"``, ``"gradient"``, or ``"auto"`` for gradients where the likelihood is cheap.
        route: through the gaps: ``"direct"``, ``"joint"``, ``"pcg"``, or ``"auto"`` to choose by cost.
        draws: how many draws stand behind the variances on the PCG route.
        tolerance: stop when steps gain less log likelihood than this per observed cell.
        max_steps: of EM; gradients may take ten times as many.
        engine: of the Kalman filter.
        distributed: under ``torchrun``, split the latents over the ranks while fitting.
    """

    method: str = "auto"
    route: str = "auto"
    draws: int = 64
    tolerance: float = 1e-4
    max_steps: int = 60
    engine: str = "auto"
    distributed: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("method", self.method, ("auto", "em", "gradient"))
        check_choice("route", self.route, ("auto", "direct", "joint", "pcg"))
        if self.draws < 2 or self.max_steps < 1:
            raise ValueError("draws must be at least 2, and max_steps at least 1.")

    @abstractmethod
    def _start(self) -> tuple[Parameters, dict[str, Tensor | float]]:
        """Starting parameters, and the scales of those to learn."""

    @abstractmethod
    def _field(self, parameters: Parameters, inputs: Tensor) -> OrthogonalField: ...

    def _penalty(self, parameters: Parameters) -> Tensor | float:
        return 0.0

    def _trend(self) -> Trend | None:
        return None

    def _trend_covariates(self, points: Tensor) -> Tensor | None:
        if points.shape[1] > self._data.inputs.shape[1]:
            raise ValueError("This model has no covariates of its inputs.")
        return None

    def _preconditioner(self, field: OrthogonalField) -> Map | None:
        return separate_series_preconditioner(field, self._cells)

    def _parts(self) -> list[Self]:
        """The pieces of the data to learn from."""
        return [self]

    @property
    def _parameters(self) -> Parameters:
        self._data  # noqa: B018 (raises if the model is not fitted)
        return {name[2:]: value for name, value in self._state.items() if name.startswith("p.")}

    def _keep(self, parameters: Parameters) -> None:
        self._state |= {f"p.{name}": value.detach() for name, value in parameters.items()}
        self.__dict__.pop("_posterior", None)

    @cached_property
    def _cells(self) -> Tensor:
        return self._values.isnan().flatten().nonzero()[:, 0]

    @cached_property
    def _blanked(self) -> Tensor:
        return self._values.nan_to_num(0.0) if len(self._cells) else self._values

    def _centred(self, parameters: Parameters) -> Tensor:
        return self._blanked - parameters["offset"] if "offset" in parameters else self._blanked

    def _costs(self, field: OrthogonalField) -> tuple[float, float]:
        """Rough nanoseconds to factor by the direct and joint routes; infinite where they cannot."""
        trend, cells = self._trend(), self._values.numel()
        size = len(self._cells) + (trend.size if trend else 0)
        direct = 0.0 if size <= 2 else direct_cost(field.latents, field.rows, cells, size)
        if not self._has_joint(field):
            return direct, math.inf
        series = field.latents.series if field.residual is None else field.outputs
        state = series * (state_size(field.latents.form) + isinstance(field.latent_noise, Tensor))  # type: ignore[union-attr]
        return direct, joint_cost(state, cells - len(self._cells), self._values.is_cpu)

    def _has_joint(self, field: OrthogonalField) -> bool:
        return isinstance(field.latents, StateSpace) and self._trend() is None

    def _choose_route(self, field: OrthogonalField) -> str:
        direct, joint = self._costs(field)
        if self.route == "joint" and not self._has_joint(field):
            raise ValueError("route='joint' needs one-dimensional inputs, state-space latents and no trend.")
        if self.route != "auto":
            return self.route
        return "joint" if joint < direct else "direct" if direct < 1e9 else "pcg"

    def _solver(self, field: OrthogonalField, preconditioner: Map | None = None) -> GapSolver:
        route = self._choose_route(field)
        if route == "joint":
            return JointGapSolver(field, self._cells)
        if route == "pcg" and len(self._cells):
            preconditioner = preconditioner or self._preconditioner(field)
        return GapSolver(field, self._cells, self._trend(), route == "direct", preconditioner)

    def _exact_loss(self, parameters: Parameters) -> Tensor:
        field, values = self._field(parameters, self._data.inputs), self._centred(parameters)[None]
        solver = self._solver(field)
        logdet = solver.logdet()[0]
        if solver.size:
            with torch.no_grad():  # the completion minimises the energy, so its own change does not count
                residual = solver.residual(solver.solve(values))
            values = values + residual
        quad, whole = replace(field, distributed=self.distributed).quad_logdet(values)
        return 0.5 * (quad[0] + whole + logdet)

    def _expectation(self, generator: torch.Generator) -> Callable[[Parameters], Tensor]:
        """The E step: the mean completion, then scaled deviations from it.

        Every step reuses the same random numbers, so EM has a fixed point and solves start warm.
        """
        seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        count = min(max(round(4e5 / self._values.numel()), 1), 16)
        unknowns, preconditioner, steps = None, None, 0

        def expect(parameters: Parameters) -> Tensor:
            nonlocal unknowns, preconditioner, steps
            field = self._field(parameters, self._data.inputs)
            solver, values = self._solver(field, preconditioner), self._centred(parameters)[None]
            steps += 1  # the parameters settle, so the preconditioner is rebuilt ever more rarely
            preconditioner = None if steps in (1, 3, 7, 15, 31) else solver.preconditioner
            if not solver.size:
                return self._blanked[None]
            prior = field.sample(count, as_generator(seed, generator.device))
            unknowns = solver.solve(torch.cat([values, prior]), _EM_TOLERANCE, unknowns)
            self.report["solver_iterations"] = self.report.get("solver_iterations", 0) + solver.iterations
            fields = solver.residual(unknowns)
            fields[0] += self._blanked
            fields[1:] /= count**0.5
            return fields

        return expect

    def _expected_loss(self, parameters: Parameters, fields: Tensor) -> Tensor:
        if "offset" in parameters:
            fields = torch.cat([fields[:1] - parameters["offset"], fields[1:]])
        field = replace(self._field(parameters, self._data.inputs), distributed=self.distributed)
        quad, logdet = field.quad_logdet(fields)
        return 0.5 * (quad.sum() + logdet)

    def _fit(self, generator: torch.Generator, progress: bool | None) -> None:
        self._fit_parts(self._parts(), generator, progress)

    def _fit_parts(self, parts: list[Self], generator: torch.Generator, progress: bool | None) -> None:
        start, scales = parts[0]._start()
        search, name = Search(start, scales), type(self).__name__
        cells = sum(part._values.numel() - len(part._cells) for part in parts)
        field = parts[0]._field(start, parts[0]._data.inputs)
        exact = all(part._choose_route(field) != "pcg" for part in parts)
        if self.method == "gradient" and not exact:
            raise ValueError(
                "method='gradient' needs an exact likelihood. Use method='em', or route='direct'."
            )
        cheap = exact and sum(min(part._costs(field)) for part in parts) < 2e7

        def total(losses: Callable[[Parameters], list[Tensor]]) -> Loss:
            return lambda parameters: (
                (torch.stack(losses(parameters)).sum() + self._penalty(parameters)) / cells
            )

        with progress_bar(progress, f"fitting {name}") as bar:
            if self.method == "gradient" or (self.method == "auto" and cheap):
                loss = total(lambda parameters: [part._exact_loss(parameters) for part in parts])
                steps = 10 * self.max_steps
                _, converged = search.minimise(loss, self.tolerance / 10, steps, bar=bar)
                self.report |= {"method": "gradient"}
            else:
                expectations = [part._expectation(generator) for part in parts]

                def step() -> float:
                    pairs = [
                        (part, expect(search.parameters))
                        for part, expect in zip(parts, expectations, strict=True)
                    ]
                    loss = total(
                        lambda parameters: [part._expected_loss(parameters, fields) for part, fields in pairs]
                    )
                    return search.minimise(loss, self.tolerance / 10, 15, share=0.05, patience=2)[0]

                steps, converged = accelerated_em(search.position, step, self.tolerance, self.max_steps, bar)
                self.report |= {"method": "Monte Carlo EM", "steps": steps}
        self.report |= {"converged": converged, "evaluations": search.evaluations, "cells_used": cells}
        if not converged:
            warn_unconverged(name, steps)
        self._keep(search.parameters)

    def _posterior_for(self, parameters: Parameters) -> FieldPosterior:
        solver = self._solver(self._field(parameters, self._data.inputs))
        return FieldPosterior(solver, self._centred(parameters), self.draws)

    @cached_property
    def _posterior(self) -> FieldPosterior:
        with torch.no_grad():
            return self._posterior_for(self._parameters)

    def _extend(self, parameters: Parameters, points: Tensor) -> tuple[OrthogonalField, Tensor | None]:
        inputs = self._data.inputs
        field = self._field(parameters, torch.cat([inputs, points[:, : inputs.shape[1]]]))
        return replace(field, known=len(inputs)), self._trend_covariates(points)

    def _predict(
        self, points: Tensor | None, generator: torch.Generator, progress: bool | None
    ) -> Prediction:
        parameters, posterior = self._parameters, self._posterior
        if points is None:
            found = posterior.on_grid(generator, progress)
        else:
            found = posterior.at(*self._extend(parameters, points), generator, progress)
        offset = parameters.get("offset", 0.0)
        return replace(found, mean=found.mean + offset, filled=found.filled + offset)

    def _sample(self, count: int, points: Tensor | None, noise: bool, generator: torch.Generator) -> Tensor:
        beyond = () if points is None else self._extend(self._parameters, points)
        return self._posterior.sample(count, noise, generator, *beyond) + self._parameters.get("offset", 0.0)

    def log_likelihood(self, *, seed: Seed = 0) -> LogLikelihood:
        """Of the observed values. On the PCG route it is an estimate, with a standard error."""
        with torch.no_grad():
            found = self._posterior.log_likelihood(as_generator(seed, self._values.device))
        units = (~self._values.isnan()).sum(0) * self._state["scale"].log()
        return found._replace(value=found.value - float(units.sum()))

    @property
    def route_used(self) -> str:
        """How the gaps are conditioned on: ``"direct"``, ``"joint"`` or ``"pcg"``."""
        return self._choose_route(self._field(self._parameters, self._data.inputs))

    @property
    def loadings(self) -> Tensor:
        """``[p, m]``, orthonormal: the papers' A or U."""
        return kron(self._field(self._parameters, self._data.inputs).bases)

    def latent_posterior(self, *, seed: Seed = 0) -> tuple[Tensor, Tensor]:
        """``[n, m]`` means and variances of the latent processes, for the standardised data."""
        with torch.no_grad():
            return self._posterior.latents(as_generator(seed, self._values.device))

    @property
    def hyperparameters(self) -> dict[str, Tensor]:
        """The fitted model is ``offset + scale * (loadings @ latents + noise)``; see the reference."""
        parameters = self._parameters
        field = self._field(parameters, self._data.inputs)
        ones = field.noise.new_ones(field.outputs)
        common = {
            "offset": (self._state["location"] + self._state["scale"] * parameters.get("offset", 0.0)) * ones,
            "scale": self._state["scale"] * (ones if field.scale is None else field.scale),
            "noise": field.noise,
        }
        return common | self._describe(parameters)

    @abstractmethod
    def _describe(self, parameters: Parameters) -> dict[str, Any]: ...
