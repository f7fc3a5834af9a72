"""The automatic fill's check of itself on hidden cells, which gives its correction and its calibration."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..errors import ConvergenceWarning
from ..runtime.random import as_generator
from .arranged import Arranged
from .calibration import Calibration
from .correction import Correction, Surroundings
from .correction.features import Cases
from .correction.stage import adjusted_at
from .estimate import Estimate
from .pipeline import Conditioned, Pipeline
from .selection.folds import folds, without_fold
from .selection.interpolation import interpolations
from .selection.scores import LEAST_CASES, Trial
from .steps import Prepared

_WANTED_CASES = 100_000
_FOLD_CELLS = 6e5  # conditioned on, over all folds
_MOST_FOLDS = 8
_FACTORING_SECONDS = 0.1  # over all folds, where each needs a factorisation
_CELLS_PER_PARAMETER = 20  # with fewer, a model that has seen the hidden cells would flatter itself
_REFITTED_FOLDS = 4
_REFITTED_STEPS = 6
_REFITTED_CASES = 5000


@dataclass(frozen=True)
class _Fold:
    """One fold's hidden cells, and what the pipeline made of them.

    Attributes:
        prepared: the data without those cells, before and after its angles were put on the circle.
        estimate: of the last of those stages.
    """

    prepared: Prepared
    estimate: Estimate
    cases: Cases | None

    @property
    def cells(self) -> Tensor:
        return self.prepared.data.wanted


def _refitted(pipeline: Pipeline, data: Arranged) -> Conditioned:
    model = copy.copy(pipeline.model)
    model.max_steps = min(_REFITTED_STEPS, model.max_steps)  # type: ignore[attr-defined]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return replace(pipeline, model=model).fit(data, seed=0)


def _folds(
    whole: Prepared, fitted: Conditioned, usual_step: Tensor | None, stream: np.random.Generator
) -> Iterator[_Fold]:
    """Fill as many folds as are affordable.

    With a ``usual_step``, also describe their cells for the correction.
    """
    data, posterior = whole.stages[0], fitted.posterior
    count = min(max(round(_FOLD_CELLS / whole.data.values.numel()), 1), _MOST_FOLDS)
    if posterior.factoring_seconds:
        count = min(count, max(int(_FACTORING_SECONDS / posterior.factoring_seconds), 1))
    has_few_cells = (~whole.data.values.isnan()).sum() < _CELLS_PER_PARAMETER * posterior.parameter_count
    refit = bool(data.is_table and whole.data.values.shape[1] > 1 and has_few_cells)
    count, still_wanted = (min(count, _REFITTED_FOLDS), _REFITTED_CASES) if refit else (count, _WANTED_CASES)
    for hidden in folds(data, count, stream):
        prepared = Prepared.of(without_fold(data, hidden, count)).forward(*whole.steps)
        conditioned = (
            _refitted(fitted.pipeline, prepared.data) if refit else fitted.pipeline.condition(prepared.data)
        )
        anomalies, cases = conditioned.rough_anomalies(int(stream.integers(2**62))), None
        if usual_step is not None:
            surroundings = Surroundings(conditioned, anomalies)
            cases = surroundings.cases(prepared.data.wanted.flatten(1), surroundings.relations(), usual_step)
        yield _Fold(prepared, conditioned.prepared.inverse(anomalies).detached(), cases)
        if (still_wanted := still_wanted - int(hidden.sum())) <= 0:
            return


def _trial_in_data_units(data: Arranged, found: list[_Fold]) -> Trial:
    return Trial.of(
        data, [(fold.prepared.stages[0].wanted, fold.prepared.inverse(fold.estimate)) for fold in found]
    )


def _interpolated(found: list[_Fold]) -> list[Tensor]:
    """Give each kind of plain interpolation at the hidden cells of every fold."""
    datas = (fold.prepared.stages[0] for fold in found)
    by_fold = [[guess[data.wanted] for guess in interpolations(data).values()] for data in datas]
    return [torch.cat(kind) for kind in zip(*by_fold, strict=True)]


def check(
    whole: Prepared, fitted: Conditioned, correct: bool, stream: np.random.Generator
) -> tuple[Calibration | None, Correction | None]:
    """Hide cells like the gaps, fill them, and learn from the errors. Too few cells teach nothing.

    Args:
        whole: the arranged data, before and after any step that comes between it and the pipeline.
        fitted: the pipeline that was fitted to it.
        correct: also learn a correction, which is kept only if it helps.
    """
    generator = as_generator(int(stream.integers(2**62)), whole.data.values.device)
    usual_step = Surroundings.usual_step(fitted) if correct else None
    found = list(_folds(whole, fitted, usual_step, stream))
    if sum(int(fold.cells.sum()) for fold in found) < LEAST_CASES:
        return None, None
    data, interpolated = whole.stages[0], _interpolated(found)
    trial = _trial_in_data_units(data, found)
    independent = trial.independent_cases(trial.standard_errors())
    calibration = Calibration.fitted(trial, interpolated, independent)
    if usual_step is None:
        return calibration, None
    cases = Cases(*map(torch.cat, zip(*(fold.cases for fold in found), strict=True)))
    learned = Correction.learned(
        Trial.of(whole.data, [(fold.cells, fold.estimate) for fold in found]), cases, usual_step, generator
    )
    if learned is None:
        return calibration, None
    correction, shifts, factors = learned
    sizes = [int(fold.cells.sum()) for fold in found]
    corrected = [
        replace(fold, estimate=adjusted_at(fold.estimate, fold.cells, shift, factor))
        for fold, shift, factor in zip(found, shifts.split(sizes), factors.split(sizes), strict=True)
    ]
    own = Calibration.fitted(_trial_in_data_units(data, corrected), interpolated, independent)
    return calibration, replace(correction, calibration=own)
