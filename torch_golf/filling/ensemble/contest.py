"""Every candidate fills the same hidden cells.

Those that earn no weight drop out, and the rest are weighed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...errors import ApproximationWarning, ConvergenceWarning, ignoring
from ..arranged import Arranged
from ..estimate import Estimate
from ..pipeline import Answer, Conditioned, Pipeline
from ..selection.scores import LEAST_CASES, Trial
from .stage import Blend, Ensemble, Opinion, compared
from .weights import Cells, Weights

_FIRST_CASES, _WEIGHED_CASES = 140, 12_000


@dataclass(frozen=True)
class Fold:
    """One fold's hidden cells, filled.

    Attributes:
        answer: the first pipeline's; once the candidates are weighed, with their combined estimate.
        opinions: each candidate's at the hidden cells, by name.
        offsets: see `Blend`.
    """

    answer: Answer
    opinions: dict[str, Opinion]
    offsets: Tensor | None = None

    @property
    def cells(self) -> Tensor:
        return self.answer.data.wanted

    @property
    def estimate(self) -> Estimate:
        return self.answer.estimate.detached()

    def compared(self, names: list[str]) -> tuple[Tensor, Cells]:
        return compared([self.opinions[name] for name in names], self.answer.data, self.cells)

    def blended(self, names: list[str], weights: Weights) -> Fold:
        blend = Blend.of(self.opinions[names[0]], *self.compared(names), weights)
        anomalies = self.answer.anomalies.adjusted_at(self.cells, blend.shift, blend.factor)
        return replace(self, answer=self.answer._replace(anomalies=anomalies), offsets=blend.offsets)


class Contest:
    """``first`` is the answer for the whole data of the first of the ``candidates``, which always stays."""

    def __init__(self, first: Answer, candidates: dict[str, Pipeline], stream: np.random.Generator) -> None:
        self._first, self._stream, self._gaps = first, stream, first.data.values.isnan()
        self._first_name, *self._tried = candidates
        self._others = {name: candidates[name] for name in self._tried}
        self._sds_in_gaps: dict[str, Tensor] = {}
        self._weights: Weights | None = None

    @property
    def _names(self) -> list[str]:
        return [self._first_name, *self._others]

    def _seed(self) -> int:
        return int(self._stream.integers(2**62))

    def _refitted(self, pipeline: Pipeline, data: Arranged) -> Conditioned:
        """Refit it quietly. Hidden cells judge it as it is, and the summary says if it is approximate."""
        with ignoring(ApproximationWarning, ConvergenceWarning):
            return pipeline.refit(data, self._seed())

    def _filled(self, data: Arranged) -> Fold:
        first = self._first.conditioned.pipeline.refit(data, self._seed())
        answers = {self._first_name: first.rough_answer(self._seed())}
        for name, pipeline in self._others.items():
            answers[name] = self._refitted(pipeline, data).rough_answer(self._seed())
            self._others[name] = answers[name].conditioned.pipeline
        self._sds_in_gaps = {name: each.estimate.sd[self._gaps] for name, each in answers.items()}
        opinions = {name: Opinion.at(each.estimate, data, data.wanted) for name, each in answers.items()}
        return Fold(answers[self._first_name], opinions)

    def _weigh(self, folds: list[Fold]) -> None:
        """Learn the weights, and drop the candidates that do not help."""
        if not self._others:
            return
        data = self._first.data
        trial = Trial.of(data, [(fold.cells, fold.estimate) for fold in folds])
        means, described = zip(*(fold.compared(self._names) for fold in folds), strict=True)
        is_open = ~torch.cat([fold.opinions[self._first_name].expects_pile() for fold in folds])
        cases = (is_open | (is_open.sum() < LEAST_CASES)).nonzero()[:, 0]
        cases = cases[:: len(cases) // _WEIGHED_CASES + 1]
        cells = Cells(*(torch.cat(each)[cases] for each in zip(*described, strict=True)))
        errors = (torch.cat(means) - trial.truth[:, None])[cases]
        independent = min(trial.independent_cases(trial.standard_errors()), len(errors))
        weights, kept = Weights.fitted(errors, cells, data.shape[1] if data.is_table else 1, independent)
        self._others = {self._names[k]: self._others[self._names[k]] for k in kept[1:]}
        self._weights = weights if self._others else None

    def run(self, hidden: list[Arranged]) -> list[Fold]:
        """Fill these folds of the data.

        Only the candidates that earn a weight in the first few go on to the rest.
        """
        first_round = 1 + int(
            np.searchsorted(np.cumsum([int(each.wanted.sum()) for each in hidden]), _FIRST_CASES)
        )
        folds: list[Fold] = []
        for datas in filter(None, (hidden[:first_round], hidden[first_round:])):
            folds += [self._filled(each) for each in datas]
            self._weigh(folds)
        weights = self._weights
        return folds if weights is None else [fold.blended(self._names, weights) for fold in folds]

    def _no_surer(self, name: str, answer: Answer) -> Answer:
        """Make its error bars as wide as those of its last fold, since those are the ones that were tested.

        Another fit, to more data or for more steps, is often surer of itself without being more right.
        """
        if not answer.conditioned.posterior.has_many_parameters:
            return answer
        ratios = self._sds_in_gaps[name] / answer.estimate.sd[self._gaps]
        return answer.widened(
            max(float(ratios.nanmedian().nan_to_num(1.0, 1.0)), 1.0) if len(ratios) else 1.0
        )

    def winners(self) -> tuple[list[Answer], Ensemble | None]:
        """Give the answers for the whole data of the candidates that are kept, and their ensemble."""
        first = self._first
        answers = [first]
        for pipeline in self._others.values():
            answers.append(self._refitted(pipeline, first.data).answer(True, self._seed()))
        answers = [self._no_surer(*each) for each in zip(self._names, answers, strict=True)]
        if not self._tried:
            return answers, None
        members = tuple(each.conditioned.pipeline for each in answers[1:])
        dropped = tuple(name for name in self._tried if name not in self._others)
        return answers, Ensemble(tuple(self._names), members, self._weights, dropped)
