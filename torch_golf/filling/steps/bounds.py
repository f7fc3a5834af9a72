"""The step that holds each series within its bounds, and knows which series are angles."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ...data import Labelled
from ...data.ranges import BoundsOption, CircularOption, find_ranges
from ...data.value_range import Range
from ..estimate import Estimate
from ..marginals import Limits, whole_columns
from .base import Step


def limits_of(data: Labelled) -> Limits | None:
    return Limits.of([data.ranges.get(meaning.name, Range()) for meaning in data.meanings])


def _whole_series(data: Labelled) -> Tensor | None:
    """Mark the series along the last axis, or the whole array, if any holds whole numbers alone."""
    is_whole = whole_columns(torch.tensor(data.values, device="cpu").reshape(-1, len(data.meanings)))
    return is_whole.squeeze() if is_whole.any() else None


@dataclass(frozen=True)
class Bounds(Step[Labelled, Labelled], tag="bounds"):
    """Marks each series with its `Range`. The values are not changed; the estimate is held within it.

    Attributes:
        ranges: by the name of each series that has one.
        bounds, circular: what the user has said, as for `fill`, until the step is fitted.
        infer: also look at the values and their names, until the step is fitted.
        whole_draws: a series of whole numbers, such as counts, gets draws that are whole too.
    """

    ranges: dict[str, Range] = field(default_factory=dict)
    bounds: BoundsOption = "auto"
    circular: CircularOption = "auto"
    infer: bool = False
    whole_draws: bool = False

    def fit(self, data: Labelled) -> Bounds:
        """A range that is already known stands, unless it was only inferred and this data lies outside it."""
        ranges = find_ranges(data, self.bounds, self.circular, self.infer, self.ranges)
        return Bounds(ranges, whole_draws=self.whole_draws)

    def forward(self, data: Labelled) -> Labelled:
        return replace(data, ranges=self.ranges)

    def inverse(self, estimate: Estimate, before: Labelled, after: Labelled) -> Estimate:
        return estimate.with_marginals(
            limits=limits_of(after), is_whole=_whole_series(after) if self.whole_draws else None
        )
