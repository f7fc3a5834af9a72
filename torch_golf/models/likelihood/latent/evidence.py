"""Fitting parameters by the approximate evidence."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from ....errors import ConvergenceWarning, ignoring
from ....latent.approximation import approximate
from ....latent.gaussian import Problem, Start
from ....saving.records import Tree
from ..optimise import Search

SEARCH_SHARE = 0.1  # of a model's tolerance, since a step by gradients gains less than one of EM
# Where the evidence and its slope are estimates, a longer line search only chases their disagreement.
_TRIALS = 4
ROUGH = 3e-3  # a tolerance of the approximation that is enough for a search, and for error bars


class Extended(NamedTuple):
    """The start of a richer model, and the log evidence that it must gain to be kept."""

    parts: Any
    price: float


class Maximum(NamedTuple):
    """Fitted parts, their log evidence plus their log prior, and a report of the search."""

    parts: Any
    height: float
    report: dict[str, Any]


def maximise_evidence(
    start: Tree,
    problem_of: Callable[[Tree], tuple[Problem, Tensor | float]],
    method: str,
    tolerance: float,
    max_steps: int,
    bar: Any = None,
) -> Maximum:
    """Move every free parameter in a tree of parts. Each approximation starts from the one before.

    Args:
        problem_of: gives the problem that some parts pose, and minus their log prior.
        tolerance: stop when steps gain less than this per observed cell.
    """
    earlier: Start | None = None
    report: dict[str, Any] = {}

    def loss(parts: Tree) -> Tensor:
        nonlocal earlier
        problem, penalty = problem_of(parts)
        # A trial far from the optimum may not settle. The approximation that predicts will warn for itself.
        with ignoring(ConvergenceWarning):
            fit = approximate(problem, method, earlier, ROUGH)
            evidence = fit.log_evidence().sum()
        earlier, cells = fit.as_start(), int(problem.targets.observed.sum())
        report.update(method=f"{fit.method} approximation", cells_used=cells)
        return (penalty - evidence) / cells

    search = Search(start, _TRIALS)
    _, converged = search.minimise(loss, tolerance, max_steps, patience=2, bar=bar)
    report |= {"converged": converged, "evaluations": search.evaluations}
    return Maximum(search.parts, -search.loss * report["cells_used"], report)
