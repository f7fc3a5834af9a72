"""Maximum likelihood: by gradients where the exact likelihood is cheap, and else by Monte Carlo EM."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...saving.records import leaves
from .optimise import Search, accelerated_em
from .parts import KernelBasis, Parameter, Parts
from .parts.parameter import with_step
from .problem import Expectation, Problem

GRADIENT_STEPS = 10  # for each step that EM is allowed
_CHEAP = 2e7  # nanoseconds for an exact likelihood; above it, EM's few factorisations beat the search's many
_M_STEPS = 15  # at most, in one M step
_WARM_STEPS = 60
_M_SHARE = 0.05  # an M step ends when its last moves add less than this share of its gain


def _for_few_solves(problem: Problem, parts: Parts) -> Problem:
    """An E step needs too few to repay a large factorisation."""
    option = problem.option(problem.field(parts))
    costly = problem.route == "auto" and option.name == "direct" and option.cost > _CHEAP
    return replace(problem, route="pcg") if costly else problem


@dataclass(frozen=True)
class Fit:
    """Learns one set of parts from several pieces of data. Losses are for each observed cell."""

    problems: Sequence[Problem]
    method: str
    tolerance: float
    max_steps: int

    @property
    def _cells(self) -> int:
        return sum(problem.observed_cells for problem in self.problems)

    def _loss(self, losses: Callable[[Parts], list[Tensor]]) -> Callable[[Parts], Tensor]:
        first, cells = self.problems[0], self._cells
        return lambda parts: (
            (torch.stack(losses(parts)).sum() + parts.penalty(first.data, first.inputs)) / cells
        )

    def _by_gradients(self, start: Parts) -> bool:
        fields = [(problem, problem.field(start)) for problem in self.problems]
        exact = all(problem.option(field).name != "pcg" for problem, field in fields)
        if self.method == "gradient" and not exact:
            raise ValueError(
                "method='gradient' needs an exact likelihood. Use method='em', or route='direct'."
            )
        if self.method != "auto":
            return self.method == "gradient"
        return exact and sum(problem.option(field, route="auto").cost for problem, field in fields) < _CHEAP

    def _gradients(self, search: Search[Parts], bar: Any) -> dict[str, Any]:
        loss = self._loss(lambda parts: [problem.exact_loss(parts) for problem in self.problems])
        _, converged = search.minimise(loss, self.tolerance / 10, GRADIENT_STEPS * self.max_steps, bar=bar)
        return {"method": "gradient", "converged": converged}

    def _em(
        self, search: Search[Parts], generator: torch.Generator, bar: Any, spectral: bool
    ) -> dict[str, Any]:
        problems = [_for_few_solves(each, search.parts) if spectral else each for each in self.problems]
        expectations = [Expectation(problem, generator) for problem in problems]
        fixed_bases = spectral and not any(
            each.step is not None for each in leaves((search.parts.bases, search.parts.effects), Parameter)
        )

        def surrogate(expect: Expectation) -> Callable[[Parts], Tensor]:
            problem, parts = expect.problem, search.parts
            if spectral:
                return problem.spectral_loss(parts, expect(parts), fixed_bases)
            return partial(problem.expected_loss, completions=expect(parts))

        def step() -> float:
            losses = [surrogate(expect) for expect in expectations]
            loss = self._loss(lambda parts: [each(parts) for each in losses])
            return search.minimise(loss, self.tolerance / 10, _M_STEPS, share=_M_SHARE, patience=2)[0]

        steps, converged = accelerated_em(search, step, self.tolerance, self.max_steps, bar)
        iterations = sum(expect.iterations for expect in expectations)
        return {
            "method": "Monte Carlo EM",
            "steps": steps,
            "converged": converged,
            "solver_iterations": iterations,
        }

    def _warm_up(self, search: Search[Parts], completion: Tensor | None) -> None:
        """EM forgets a poor start slowly, since its completions inherit it. A rough completion does not."""
        if completion is not None:
            loss = self.problems[0].spectral_loss(search.parts, completion[None], False)
            search.minimise(self._loss(lambda parts: [loss(parts)]), self.tolerance, _WARM_STEPS, patience=3)

    def run(
        self, start: Parts, generator: torch.Generator, bar: Any, rough: Callable[[], Tensor | None]
    ) -> tuple[Parts, dict[str, Any]]:
        """The learned parts, and a report."""
        if self.method == "spectral":  # a kernel's eigenvectors hardly depend on its lengthscale
            start = replace(
                start,
                bases=tuple(
                    with_step(each, None) if isinstance(each, KernelBasis) else each for each in start.bases
                ),
            )
        search = Search(start)
        if self.method == "spectral":
            self._warm_up(search, rough())
        report = (
            self._gradients(search, bar)
            if self._by_gradients(start)
            else self._em(search, generator, bar, self.method == "spectral")
        )
        return search.parts, report | {"evaluations": search.evaluations, "cells_used": self._cells}
