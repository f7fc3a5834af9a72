"""The automatic model: propose preparations, choose one on hidden cells, fit it, and check it."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from ...errors import ConvergenceWarning
from ...infer.moves import uniforms
from ...linalg.random import Seed, as_generator
from ...models.base import Model
from ...models.data import Data
from ...models.likelihood.orthogonal import OrthogonalModel
from ...models.likelihood.parts import Parameter
from ...models.preparation import Preparation, Warp
from ...models.preparation.filters import bridge, persistence
from ...models.preparation.levels import smooth_in_space
from ...models.preparation.regressions import regressed
from ...models.preparation.warp import likeliest_warp
from ...records import leaves
from .check import MARGIN, Correction, learn_correction
from .features import Cases, Surroundings, usual_step
from .folds import folds
from .quiet import quieted
from .relations import Relations
from .trials import Scoring, Trial, trial_of

_TRIAL_CELLS = 2**17  # over all the folds on which candidates are compared
_TRIAL_CASES = 100
_CLEAR_WARP = 0.1  # log likelihood for each cell: a smaller gain is put to the test
_CLEAR_CYCLE = 0.3  # share of the variance, likewise
_FAINT_CYCLE = 0.02  # in a table, a fainter one's profile adds more noise between the series than it removes
_WANTED_CASES = 100_000
_FOLD_CELLS = 6e5  # conditioned on, over all folds
_MOST_FOLDS = 8
_FACTORING = 1e8  # nanoseconds over all folds, where each needs a factorisation
_CELLS_PER_PARAMETER = 20  # with fewer, a model that has seen the hidden cells would flatter itself
_REFITTED_FOLDS = 4
_REFITTED_STEPS = 6
_REFITTED_CASES = 5000


Doubt = tuple[
    Callable[[Preparation], Preparation], float
]  # a simplification, and the error ratio it must beat


@dataclass(frozen=True)
class Brief:
    """What the automatic model is told.

    Attributes:
        gaps: the cells to fill, which the hidden ones imitate.
        axis: of time; None if there is none.
        monday: see `find_seasons`.
        warp: true for each column, or the grid, that may be warped.
        periods: of the cycles; None to look for them.
        limits: ``[2, p or 1]`` bounds, in the units that ``undo`` leads to.
    """

    gaps: np.ndarray
    axis: int | None
    separate: bool
    anchored: bool
    monday: float | None
    warp: Tensor
    periods: tuple[float, ...] | None
    check: bool
    limits: Tensor
    undo: Callable[[Tensor], Tensor]
    seed: Seed


def surroundings(model: Model, hidden: Tensor, seed: Seed) -> Surroundings:
    """Roughly, since they serve only to measure errors that are far larger."""
    with torch.no_grad():
        mean, variance = model._rough_moments(hidden, as_generator(seed, model._values.device))
    seen = ~model._values.isnan()
    sd = (variance * ~seen).clamp_min(0).sqrt()
    mean, factor = quieted(model, torch.where(seen, model._values, mean), sd)
    return Surroundings(model, mean, factor * sd)


def _stand_in(values: Tensor, shape: torch.Size, preparation: Preparation) -> Tensor:
    """``[n, p]`` anomalies, filled by interpolation and regression."""
    if preparation.separate:
        return regressed(values, bridge(values) if preparation.is_timed else values.nan_to_num(0.0))
    if not preparation.is_timed:
        return smooth_in_space(values.view(1, *shape))[0].flatten(1)
    cube = values.view(shape).movedim(preparation.axis, 0)
    along = bridge(cube)
    beside = (along.roll(1, 0) + along.roll(-1, 0)) / 2 * persistence(cube.reshape(len(cube), -1)).mean()
    return (beside + smooth_in_space(cube - beside)).movedim(0, preparation.axis).flatten(1)


@dataclass(frozen=True)
class Automatic:
    """``model`` is unfitted."""

    model: Model
    data: Data
    brief: Brief

    @cached_property
    def _stream(self) -> np.random.Generator:
        return uniforms(as_generator(self.brief.seed, "cpu"))

    def _prepared(self, warp: Warp | None) -> Preparation:
        brief = self.brief
        return Preparation.plain(self.data, brief.axis, brief.separate, brief.anchored, warp)

    def _rewarped(self, first: Preparation, warp: Warp | None) -> Preparation:
        """The cycles keep their weights, which serve for a trial."""
        plain = replace(
            self._prepared(warp),
            has_levels=first.has_levels,
            follows_year=first.follows_year,
            tones=first.tones,
        )
        if first.growth is not None:
            return plain.with_seasons(self.data, first.seasons)
        return replace(plain, seasons=first.seasons)

    def _neighbours(self) -> Tensor | None:
        """See `likeliest_warp`."""
        return None

    def _stand_in(self, model: Model, hidden: Tensor, preparation: Preparation) -> Tensor:
        return _stand_in(model._values, self.data.values.shape, preparation)

    def _propose(self) -> tuple[Preparation, list[Doubt]]:
        """The likeliest preparation, and the simplifications that are worth a trial."""
        brief, values = self.brief, self.data.values
        warp, gain = (
            likeliest_warp(values.flatten(1), brief.separate, brief.warp, self._neighbours())
            if brief.warp.any()
            else (None, 0.0)
        )
        first = self._prepared(warp)
        if first.is_timed:
            first = first.searched(self.data, brief.monday, brief.periods)
        if brief.separate and values.shape[1] > 1 and brief.periods is None:
            seasons = tuple(each for each in first.seasons if each.share > _FAINT_CYCLE)
            first = first if len(seasons) == len(first.seasons) else first.with_seasons(self.data, seasons)
        doubts: list[Doubt] = []
        if warp is not None and bool((warp.power == 0).any()):
            doubts.append((lambda best: self._rewarped(best, warp.milder()), 1 / MARGIN))
        if warp is not None and (
            gain < _CLEAR_WARP or (brief.separate and first.is_timed and values.shape[1] > 1)
        ):
            doubts.append((lambda best: self._rewarped(best, None), 1.0))
        weak = [season.period for season in first.seasons if season.share < _CLEAR_CYCLE]
        if weak and brief.periods is None and values[0].numel() > 1:

            def stronger(best: Preparation) -> Preparation:
                return best.with_seasons(
                    self.data, tuple(each for each in best.seasons if each.period not in weak)
                )

            doubts.append((stronger, MARGIN))
        return first, doubts

    def _folds(self, preparation: Preparation) -> Iterator[Tensor]:
        """``[n, p]`` masks."""
        data, brief, cycle = self.data, self.brief, 1
        if preparation.seasons and brief.axis is not None:
            times = data.coordinates(brief.axis)[:, 0]
            cycle = int(preparation.seasons[0].folding(times).cycle.bincount().max())
        axis = 0 if brief.separate else brief.axis
        for hidden in folds(brief.gaps, (~data.values.isnan()).cpu().numpy(), axis, cycle, self._stream):
            yield torch.from_numpy(np.ascontiguousarray(hidden)).to(data.values.device).flatten(1)

    def _scored(self, hidden: Tensor, folds: int) -> Tensor:
        """The hidden cells on which one of so many folds is scored."""
        return hidden

    def _without(self, hidden: Tensor) -> Data:
        return replace(
            self.data, values=self.data.values.masked_fill(hidden.view_as(self.data.values), torch.nan)
        )

    def _refitted(self, preparation: Preparation, data: Data) -> Model:
        model = copy.copy(self.model)
        assert isinstance(model, OrthogonalModel)
        model.max_steps = min(_REFITTED_STEPS, model.max_steps)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            return model._learn(data, preparation, 0, False)

    def _trial_errors(self, preparation: Preparation, hidden: Tensor) -> Tensor:
        """Of a quick stand-in for the model. A short fit of the model itself is slower, and less steady."""
        model = copy.copy(self.model)
        model._adopt(self._without(hidden), preparation)
        hidden = self._scored(hidden, 1)
        mean = self._stand_in(model, hidden, preparation)
        around = Surroundings(model, mean, torch.ones_like(mean))
        trial = trial_of(around, hidden, self.data.values.flatten(1))
        scoring = Scoring(model, self.brief.limits, self.brief.undo)
        misses = (scoring.warp_of(trial)[0](trial.truth) - trial.mean) / trial.sd
        trial = trial._replace(sd=trial.sd * misses.abs().mean() * (math.pi / 2) ** 0.5)
        return scoring.errors(trial) / scoring.units(trial, fair=True)

    def _trial_error(self, preparation: Preparation, masks: list[Tensor]) -> float:
        """Between the absolute and the squared error, so that one rare miss does not decide."""
        errors = torch.cat([self._trial_errors(preparation, hidden) for hidden in masks])
        return float(errors.abs().pow(1.5).mean() ** (1 / 1.5))

    def choose(self) -> Preparation:
        best, doubts = self._propose()
        if not doubts or not self.brief.check:
            return best
        count = min(max(round(_TRIAL_CELLS / self.data.values.numel()), 1), _MOST_FOLDS)
        masks = list(filter(torch.Tensor.any, islice(self._folds(best), count)))
        if sum(int(hidden.sum()) for hidden in masks) < _TRIAL_CASES:
            return best
        first, least = best, self._trial_error(best, masks)
        for simplify, margin in doubts:
            candidate = simplify(best)
            error = self._trial_error(candidate, masks)
            if error < margin * least or math.isnan(least):
                best, least = candidate, error
        borrowed = best.is_timed and best is not first and best.seasons is first.seasons
        return best.with_seasons(self.data, best.seasons) if borrowed else best

    def _fold_plan(self, fitted: Model) -> tuple[int, bool]:
        """How many folds are affordable, and whether each needs its own fit."""
        truth = self.data.values.flatten(1)
        most = min(max(round(_FOLD_CELLS / truth.numel()), 1), _MOST_FOLDS)
        if not isinstance(fitted, OrthogonalModel):
            return most, False
        parameters = sum(each.value.numel() for each in leaves(fitted._parts, Parameter))
        few = (~truth.isnan()).sum() < _CELLS_PER_PARAMETER * parameters
        refit = bool(self.brief.separate and truth.shape[1] > 1 and few)
        option = fitted._problem.option(fitted._posterior.field)
        if option.name == "direct":
            most = min(most, max(int(_FACTORING / (option.cost + 1)), 1))
        return min(most, _REFITTED_FOLDS) if refit else most, refit

    def _trials(self, fitted: Model) -> Iterator[tuple[Trial, Cases]]:
        preparation, truth = fitted._preparation, self.data.values.flatten(1)
        assert preparation is not None
        (most, refit), count = self._fold_plan(fitted), 0
        for hidden in islice(filter(torch.Tensor.any, islice(self._folds(preparation), 3 * most)), most):
            if refit:
                model = self._refitted(preparation, self._without(hidden))
                model._records["step"] = fitted._records["step"]
            else:
                model = fitted._with_data(self._without(hidden))
            scored = self._scored(hidden, most)
            around = surroundings(model, scored, int(self._stream.integers(2**62)))
            yield trial_of(around, scored, truth), around.cases(scored, around.relations())
            count += int(hidden.sum())
            if count >= (_REFITTED_CASES if refit else _WANTED_CASES):
                return

    def check(self, fitted: Model) -> Correction | None:
        fitted._records["step"] = usual_step(fitted)
        scoring = Scoring(fitted, self.brief.limits, self.brief.undo)
        generator = as_generator(int(self._stream.integers(2**62)), fitted._values.device)

        def relations() -> Relations | None:
            if not isinstance(fitted, OrthogonalModel):
                return None
            completed = torch.where(
                fitted._values.isnan(), fitted._with_offset(fitted._posterior.means()[1]), fitted._values
            )
            return Surroundings(fitted, completed, completed).relations()

        with torch.no_grad():
            return learn_correction(scoring, self._trials(fitted), relations, generator)
