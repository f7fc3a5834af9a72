"""What a step is, and data on its way through some."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

from ...saving.records import Record
from ..estimate import Estimate

Before = TypeVar("Before")
After = TypeVar("After")
Kind = TypeVar("Kind", bound="Step[Any, Any]")


class Step(Record, Generic[Before, After]):
    """One change to the data on its way to the model, which is undone on the estimate's way back.

    A step never changes, and it is saved as a record.
    """

    def fit(self, data: Before) -> Self:
        """Give a copy that has learned what it needs from this data."""
        return self

    def forward(self, data: Before) -> After:
        """Change this data, or any other like it."""
        raise NotImplementedError

    def inverse(self, estimate: Estimate, before: Before, after: After) -> Estimate:
        """Turn an estimate of the data ``after`` this step into one of the data ``before`` it."""
        return estimate


@dataclass(frozen=True)
class Prepared:
    """Data that has been through some steps. ``stages`` holds it as it began, and after each step."""

    stages: tuple[Any, ...]
    steps: tuple[Step[Any, Any], ...] = ()

    @classmethod
    def of(cls, data: Any) -> Prepared:
        return cls((data,))

    @property
    def data(self) -> Any:
        """The data after the last step."""
        return self.stages[-1]

    def forward(self, *steps: Step[Any, Any]) -> Prepared:
        """Take the data through further steps, as they are."""
        stages = list(self.stages)
        for step in steps:
            stages.append(step.forward(stages[-1]))
        return Prepared(tuple(stages), self.steps + steps)

    def fit(self, *steps: Step[Any, Any]) -> Prepared:
        """Take the data through further steps, each fitted to what the one before leaves."""
        prepared = self
        for step in steps:
            prepared = prepared.forward(step.fit(prepared.data))
        return prepared

    def followed_by(self, later: Prepared) -> Prepared:
        """Join it to the further steps that began with its last stage."""
        return Prepared(self.stages + later.stages[1:], self.steps + later.steps)

    def inverse(self, estimate: Estimate) -> Estimate:
        """Turn an estimate of the last stage into one of the first."""
        for k in reversed(range(len(self.steps))):
            estimate = self.steps[k].inverse(estimate, self.stages[k], self.stages[k + 1])
        return estimate

    def around(self, kind: type[Kind]) -> tuple[Kind, Any, Any] | None:
        """Find the step of this kind, with the data before it and after it."""
        for k, step in enumerate(self.steps):
            if isinstance(step, kind):
                return step, self.stages[k], self.stages[k + 1]
        return None


def step_of(steps: tuple[Step[Any, Any], ...], kind: type[Kind]) -> Kind | None:
    return next((step for step in steps if isinstance(step, kind)), None)
