"""A few series under one joint Kalman filter, for panels and for values with known errors."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...fields.mixed import MixedField
from ...fields.posterior import Prediction
from ...fields.routes.mixed import JointRoute
from ...runtime.random import normal
from ...saving.records import Record
from ...statespace import StateSpace
from ..base import LogLikelihood
from ..data import Data
from ..likelihood.optimise import Search, warn_unconverged
from ..likelihood.parts.parameter import Parameter, bounded
from .base import Conditional, SeriesModel

ERRORS = "errors"  # their key among the data's extras
_LEVEL_LENGTH = 1 / 50  # of the distance between subjects: constant within one, and forgotten by the next
_SHARED_NOISES = 2  # latents that change from each row to the next
_FITTED_CELLS = 30_000
_LEAST_NOISE = 1e-6


@dataclass(frozen=True)
class Coregionalization(Record, tag="coregionalization"):
    """The parameters, for ``p`` standardised series.

    Attributes:
        quick, slow: ``[p, p]`` mixing matrices of two sets of latents. In a panel the slow ones are levels.
        shared: ``[p, k]``, of the noise that the series have in common.
        lengthscales: ``[2, p]`` logarithms, in usual steps.
        noise: the logarithm of each series' own noise variance.
        error_factor: the logarithm of the factor on the squares of the known errors.
    """

    quick: Parameter
    slow: Parameter
    shared: Parameter
    lengthscales: Parameter
    noise: Parameter
    error_factor: Parameter

    @classmethod
    def first_guess(cls, values: Tensor, error_factor: float) -> Coregionalization:
        outputs, filled = values.shape[1], values.nan_to_num(0.0)
        eye = torch.eye(outputs).to(values)
        variances, directions = torch.linalg.eigh(
            (filled.T @ filled + outputs * eye) / (len(values) + outputs)
        )
        root, step = directions * variances.sqrt() @ directions.T, math.sqrt(outputs)
        shared = 0.1 * directions[:, outputs - min(outputs - 1, _SHARED_NOISES) :]
        lengthscales = values.new_tensor([[3.0], [40.0]]).log().expand(2, outputs)
        return cls(
            Parameter(0.6 * root, step / 2),
            Parameter(0.6 * root, step),
            Parameter(shared, step / 2),
            Parameter(lengthscales.clone(), 3 * step),
            Parameter(values.new_full((outputs,), -2.0), 2 * step),
            Parameter(values.new_tensor(math.log(error_factor)), 1.0),
        )

    def distance_from(self, start: Coregionalization) -> Tensor:
        """Give minus the log density of a weak prior, which only a few subjects or rows would notice."""
        mixings = torch.cat([self.quick.value, self.slow.value, self.shared.value], 1).square().sum()
        pairs = (
            (self.lengthscales, start.lengthscales),
            (self.noise, start.noise),
            (self.error_factor, start.error_factor),
        )
        return mixings / 2 + sum((own.value - first.value).square().sum() for own, first in pairs) / 8


@dataclass(eq=False, kw_only=True)
class CoregionalizedSeries(SeriesModel, tag="coregionalized_series"):
    """Series that mix two sets of Matérn latents, quick and slow, with noise that may differ in every cell.

    In a panel, subjects follow one another along the inputs, so far apart that they are independent. They
    share the parameters, and the slow latents give each subject its own levels. `fit` takes ``errors``, the
    standard deviations that the values have beside the model's own noise. The posterior is exact.

    Args:
        subject_distance: from one subject's time zero to the next one's. Default: there is one subject.
        nu: Matérn smoothness.
        tolerance: stop when steps gain less log likelihood than this per cell.
        max_steps: of ten gradient steps each.
    """

    subject_distance: float | None = None
    nu: float = 1.5
    tolerance: float = 1e-4
    max_steps: int = 10

    def _extras(self) -> tuple[str, ...]:
        return (ERRORS,)

    def _conditioned(self, data: Data, seed: torch.Generator | int | None) -> CoregionalizedSeries:
        """Other data does not inherit the training data's errors."""
        extras = {ERRORS: torch.zeros_like(data.values)} | data.extras
        return super()._conditioned(Data(data.values, data.inputs, data.outputs, extras, data.dtype), seed)

    @property
    def _error_variances(self) -> Tensor:
        """Standardised, and in order of time."""
        errors = self.data.extras.get(ERRORS, torch.zeros_like(self._values)).nan_to_num(0.0)
        return (errors / self._units.scale).square()[self.data.inputs[:, 0].argsort(stable=True)]

    def _field(self, parts: Coregionalization, times: Tensor, error_variances: Tensor) -> MixedField:
        step, longest = self._state["unit.0"], _LEVEL_LENGTH * (self.subject_distance or math.inf)
        quick, slow = step * bounded(parts.lengthscales.value, 1e-2, min(longest / float(step), 1e9))
        slow = slow if self.subject_distance is None else torch.full_like(slow, longest)
        momentary = (1e-4 * step).expand(parts.shared.value.shape[1])
        latents = StateSpace.matern(times, self.nu, torch.cat([quick, slow, momentary]))
        noise = _LEAST_NOISE + parts.noise.value.exp() + parts.error_factor.value.exp() * error_variances
        return MixedField(
            torch.cat([parts.quick.value, parts.slow.value, parts.shared.value], 1), (latents,), noise
        )

    def _fit(self, generator: torch.Generator, progress: bool | None) -> None:
        rows = slice(max(_FITTED_CELLS // self._values.shape[1], 1))
        times, values, errors = (each[rows] for each in (*self._in_order, self._error_variances))
        if self.subject_distance is not None:  # the usual step is one within a subject
            steps = times.diff()
            steps = steps[(steps > 0) & (steps < self.subject_distance / 2)]
            self._state["unit.0"] = steps.median() if len(steps) else times.new_ones(())
        seen, column = ~values.isnan().flatten(), values.nan_to_num(0.0).reshape(-1, 1)
        # Errors that are larger than the values' own spread can only be relative.
        start = Coregionalization.first_guess(values, 1 / max(float(errors.median()), 1.0))

        def loss(parts: Coregionalization) -> Tensor:
            evidence = JointRoute(self._field(parts, times, errors), seen).log_likelihood(column)[0]
            return (parts.distance_from(start) - evidence) / seen.sum()

        search = Search(start)
        _, converged = search.minimise(loss, self.tolerance, 10 * self.max_steps, patience=2)
        self._records["parts"] = search.parts
        self.report = {"converged": converged, "evaluations": search.evaluations}
        if not converged:
            warn_unconverged(type(self).__name__, self.max_steps)

    def log_likelihood(self) -> LogLikelihood:
        """Compute the log density of the observed values."""
        times, values = self._in_order
        field = self._field(self._records["parts"], times, self._error_variances)
        with torch.no_grad():
            route = JointRoute(field, ~values.isnan().flatten())
            found = route.log_likelihood(values.nan_to_num(0.0).reshape(-1, 1))
        return LogLikelihood(float(found) - self._log_units())

    def _given_rows(self, times: Tensor, values: Tensor) -> Conditional:
        seen, errors = ~values.isnan(), self._error_variances
        if len(times) > len(errors):  # among the data's rows are new ones, which have no errors
            errors = torch.zeros_like(values).masked_scatter(seen, errors[~self._in_order[1].isnan()])
        field = self._field(self._records["parts"], times, errors)
        joint, data = field.joint_filter(seen), values.nan_to_num(0.0)

        def smoothed(residuals: Tensor) -> Tensor:
            solved = joint.solve(residuals[None])
            return (field.matmul(solved) - field.noise * solved)[0]

        def predict() -> Prediction:
            mean, variance = smoothed(data), joint.variance(field.mixing)
            return Prediction(mean, variance, mean, variance + field.noise)

        def draw(with_noise: bool, generator: torch.Generator) -> Tensor:
            """By Matheron's rule."""
            prior = field.latents[0].sample(1, generator)[0] @ field.mixing.T
            noise = field.noise.sqrt() * normal(prior.shape, prior, generator)
            return prior + smoothed(data - prior - noise) + with_noise * noise

        return Conditional(predict, draw)
