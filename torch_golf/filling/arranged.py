"""The data as a model sees it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..data import Axis
from ..data.axes import YEAR
from ..models.data import Data
from ..models.series.coregionalized import ERRORS
from ..models.spatial.selection import evenly_placed
from ..numerics.filters import spread_of
from .marginals import Limits

COVARIATES = "covariates"  # their key among the data's extras: [q, ...] layers that broadcast to the values


@dataclass(frozen=True)
class Arranged(Data):
    """A model's `Data`, with what the fill knows about it.

    Attributes:
        is_table: the values are ``[n, p]``, and each column has its own units. Otherwise they are one grid.
        gaps: true at the cells to fill. Default: every gap.
        time: the axis along which time runs; None in a scene, or at scattered sites.
        clock: the user's description of that axis, if the model's coordinates come from it.
        bands: the axes of a grid whose order means nothing.
        sphere: the first two inputs are longitude and latitude.
        on_circle: true for the columns that are cosines or sines of angles, or for a grid of those.
        baseline: once a `Baseline` has been taken out, its mean and scale, each with the values' shape.
        subject_distance: in a panel, how far apart along the inputs its subjects are.
    """

    is_table: bool = False
    gaps: Tensor | None = None
    time: int | None = None
    clock: Axis | None = None
    bands: tuple[int, ...] = ()
    sphere: bool = False
    limits: Limits | None = None
    on_circle: Tensor | None = None
    baseline: tuple[Tensor, Tensor] | None = None
    subject_distance: float = 0.0

    @property
    def wanted(self) -> Tensor:
        return self.values.isnan() if self.gaps is None else self.gaps

    @property
    def monday(self) -> float | None:
        """The time of some Monday's midnight, if the times are days of the calendar."""
        return None if self.clock is None else self.clock.monday

    @property
    def year(self) -> float:
        """The days in a year of its calendar."""
        return YEAR if self.clock is None else self.clock.year

    @property
    def is_scattered(self) -> bool:
        return self.inputs.shape[1] > 1

    @property
    def places(self) -> Tensor:
        """Scattered inputs in units whose distances serve to find neighbours, before any model is fitted."""
        return evenly_placed(self.inputs, self.sphere)

    @property
    def space(self) -> tuple[int, ...]:
        """The axes of a grid, apart from time."""
        return tuple(axis for axis in range(self.values.dim()) if axis != self.time)

    @property
    def spreads(self) -> Tensor:
        """The standard deviation of each column, or of each band of a grid. It broadcasts to the values."""
        series = (1,) if self.is_table else self.bands[-1:]
        if not series:
            return spread_of(self.values.flatten())
        columns = self.values.movedim(series[0], -1).flatten(0, -2)
        return spread_of(columns).view(-1, *[1] * (self.values.dim() - series[0] - 1))

    @property
    def known_errors(self) -> dict[str, Tensor]:
        """The argument that gives a model any known errors, in the values' present units."""
        if ERRORS not in self.extras:
            return {}
        return {ERRORS: self.extras[ERRORS] / (1.0 if self.baseline is None else self.baseline[1])}

    def hiding(self, hidden: Tensor, scored: Tensor | None = None) -> Arranged:
        """Make the ``hidden`` cells gaps.

        They, or those of them that are ``scored``, are the ones to fill.
        """
        return replace(
            self, values=self.values.masked_fill(hidden, torch.nan), gaps=hidden if scored is None else scored
        )

    def plain(self) -> Data:
        return Data(self.values, self.inputs, self.outputs, self.extras, self.dtype)
