"""Reading a kernel expression into terms, by a rule for each kind of kernel."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...errors import ApproximationWarning
from ...operators.core.conditioning import LARGEST_STATE
from ...runtime.tracking import as_array, interchangeable, is_readable, is_tracked
from ...statespace.modulated import Wave
from ..base import elapsed
from .terms import Term, Terms

Rule = Callable[["Reader", Any, list[int]], Terms]
INDUCING_SITES = 40
_DEFINING = ("forward", "covar_dist", "__call__", "covar_matrix")  # what a kernel's values come from


@dataclass(frozen=True)
class Approximation:
    """Permission to approximate the kernels that have no exact fast form.

    Attributes:
        rows: how many of the first inputs are for training. Inducing sites are chosen among those alone.
        sites: how many inducing sites.
        is_asked_for: if not, only the sites of data that is too large for dense algebra may be approximated.
        announced: the approximations that a warning has already stated.
        errors: receives the error of each that is made, as a share of its kernel's variance.
    """

    rows: int
    sites: int = INDUCING_SITES
    is_asked_for: bool = False
    announced: set[str] = field(default_factory=set)
    errors: dict[str, float] = field(default_factory=dict)

    def announce(self) -> None:
        for name in sorted(set(self.errors) - self.announced):
            self.announced.add(name)
            warnings.warn(
                f"{name} is approximated, which now changes it by {self.errors[name]:.2g} of its variance. "
                "Inference is exact for the approximate kernel.",
                ApproximationWarning,
                stacklevel=3,
            )


def is_a(kernel: Any, kind: type) -> bool:
    """Tell whether it is known to behave as this class does. A subclass may be any other kernel."""
    own = type(kernel).__base__ if hasattr(kernel, "_composes") else type(kernel)
    return isinstance(kernel, kind) and all(
        getattr(own, name, None) is getattr(kind, name, None) and name not in vars(kernel)
        for name in _DEFINING
    )


@dataclass(frozen=True)
class Reader:
    """For ``[..., n, dims]`` inputs.

    Attributes:
        tasks: for a kernel of several outputs, how many. Each input is then repeated, once for each.
        tables: a factor whose inputs take few values may be looked up. Its features then depend on all the
            rows.
    """

    x: Tensor
    rules: Mapping[type, Rule]
    approximation: Approximation | None = None
    tasks: int = 1
    tables: bool = True

    @cached_property
    def _times(self) -> dict[int, Tensor]:
        return {}

    @property
    def columns(self) -> list[int]:
        return list(range(self.x.shape[-1]))

    @property
    def task_numbers(self) -> Tensor:
        return torch.arange(self.x.shape[-2], device=self.x.device) % self.tasks

    def times(self, clock: int) -> Tensor:
        if clock not in self._times:
            self._times[clock] = elapsed(self.x[..., clock])
        return self._times[clock]

    def whole(self, term: Term) -> Wave:
        """With its cosine among the features."""
        if term.frequency is None or term.clock is None:
            return term.wave
        return term.wave.turning(self.times(term.clock), term.frequency)

    def same_clock(self, a: int, b: int) -> bool:
        return a == b or interchangeable(self.x[..., a], self.x[..., b])

    def columns_of(self, kernel: Any, columns: Sequence[int]) -> list[int]:
        """Those that a call of the kernel selects."""
        active = kernel.active_dims
        return list(columns) if active is None else [columns[k] for k in as_array(active).ravel().tolist()]

    def called(self, kernel: Any, columns: Sequence[int]) -> Terms:
        return self.read(kernel, self.columns_of(kernel, columns))

    def read(self, kernel: Any, columns: list[int]) -> Terms:
        """Of ``kernel.forward`` on these columns."""
        rule = next((rule for kind, rule in self.rules.items() if is_a(kernel, kind)), None)
        terms = None if rule is None else rule(self, kernel, columns)
        return terms if terms is not None and sum(term.size for term in terms) <= LARGEST_STATE else None

    def distinct(self, columns: Sequence[int]) -> tuple[Tensor, Tensor] | None:
        """Number the distinct values of these columns. Give the first row of each, and each row's number."""
        if self.x.dim() > 2 or is_tracked(self.x) or not is_readable(self.x):
            return None
        index = self.x[:, columns[0]].unique(return_inverse=True)[1]
        for column in columns[1:]:
            values, own = self.x[:, column].unique(return_inverse=True)
            index = (index * len(values) + own).unique(return_inverse=True)[1]
        rows = torch.arange(len(index), device=index.device)
        return index.new_zeros(int(index.max()) + 1).scatter_reduce(
            0, index, rows, "amin", include_self=False
        ), index

    def _times_term(self, a: Term, b: Term) -> Term | None:
        white = None if a.white is None else a.white * (b.variance + (0.0 if b.white is None else b.white))
        if b.white is not None:
            white = b.white * a.variance + (0.0 if white is None else white)
        if (
            a.frequency is not None
            and b.clock is not None
            and (b.frequency is not None or not self.same_clock(a.clock or 0, b.clock))
        ):
            a = Term(self.whole(a), a.clock if a.decays else None, a.decays)
        if b.frequency is not None and a.clock is not None and not self.same_clock(a.clock, b.clock or 0):
            b = Term(self.whole(b), b.clock if b.decays else None, b.decays)
        if a.clock is not None and b.clock is not None and not self.same_clock(a.clock, b.clock):
            return None
        return Term(
            a.wave.times(b.wave),
            b.clock if a.clock is None else a.clock,
            a.decays or b.decays,
            a.is_matern and b.is_matern and not (a.decays and b.decays),
            b.frequency if a.frequency is None else a.frequency,
            white,
        )

    def product(self, first: Terms, second: Terms) -> Terms:
        if first is None or second is None:
            return None
        if sum(a.size * b.size for a in first for b in second) > 4 * LARGEST_STATE:
            return None
        terms = [self._times_term(a, b) for a in first for b in second]
        return None if any(term is None for term in terms) else terms  # type: ignore[return-value]

    def sum(self, parts: list[Terms]) -> Terms:
        return (
            None if any(each is None for each in parts) else [term for each in parts for term in each or ()]
        )
