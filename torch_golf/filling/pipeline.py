"""A model together with the steps that prepare its data."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from ..models.base import Model
from ..models.core import GapPrediction
from ..models.posterior import Posterior
from ..runtime.random import Seed
from ..saving.records import Record, on_device
from .arranged import COVARIATES, Arranged
from .estimate import Estimate
from .steps import Baseline, Prepared, Step
from .steps.base import step_of
from .steps.baseline.phase_variance import with_phase_variance


@dataclass(frozen=True)
class Pipeline(Record, tag="pipeline"):
    """Fitted steps, and a model of what they leave."""

    steps: tuple[Step[Arranged, Arranged], ...]
    model: Model

    @property
    def baseline(self) -> Baseline | None:
        return step_of(self.steps, Baseline)

    def fit(self, data: Arranged, seed: Seed, progress: bool | None = False) -> Conditioned:
        """Fit a copy of the model to what the steps leave of this data. The steps stay as they are."""
        prepared = Prepared.of(data).forward(*self.steps)
        left: Arranged = prepared.data
        model = copy.copy(self.model).fit(
            left.values, left.inputs, left.outputs, seed=seed, progress=progress
        )
        return Conditioned(replace(self, model=model), prepared, model.posterior())

    def condition(self, data: Arranged, seed: Seed = 0) -> Conditioned:
        """Condition the fitted model on what the steps leave of this data."""
        if COVARIATES in data.extras and not (self.baseline and self.baseline.regression):
            raise ValueError("The model was fitted without covariates, so it cannot use them. Fit a new one.")
        steps = on_device(self.steps, data.values.device)
        prepared = Prepared.of(data).forward(*steps)
        left: Arranged = prepared.data
        model = self.model.condition(left.values, left.inputs, left.outputs, seed=seed)
        return Conditioned(Pipeline(steps, model), prepared, model.posterior())


@dataclass(frozen=True)
class Conditioned:
    """A pipeline with one set of data: that data after each step, and the model's posterior."""

    pipeline: Pipeline
    prepared: Prepared
    posterior: Posterior

    @cached_property
    def baseline(self) -> tuple[Baseline, Arranged, Arranged] | None:
        """The baseline's step, with the data before it and after it."""
        return self.prepared.around(Baseline)

    def anomalies(self, pooled: bool, seed: Seed, progress: bool | None = False) -> Estimate:
        """Estimate what the steps leave, in every gap."""
        return self._estimate(self.posterior.in_gaps(pooled=pooled, seed=seed, progress=progress))

    def rough_anomalies(self, seed: Seed) -> Estimate:
        """Estimate it at the cells that are wanted, just well enough to measure errors there."""
        return self._estimate(self.posterior.roughly_at(self.prepared.data.wanted, seed=seed))

    def _estimate(self, found: GapPrediction) -> Estimate:
        values: Tensor = self.prepared.data.values
        gaps = values.isnan()

        def noise_free() -> tuple[Tensor, Tensor]:
            whole = found.whole()
            return whole.mean, whole.variance.clamp_min(0).sqrt()

        def sample(count: int, seed: Seed) -> Tensor:
            return self.posterior.sample(count, seed=seed)

        sd = (found.variance * gaps).clamp_min(0).sqrt()
        estimate = Estimate(found.mean.where(gaps, values), sd, noise_free, sample, found.draws)
        return estimate if self.baseline is None else with_phase_variance(estimate, *self.baseline)
