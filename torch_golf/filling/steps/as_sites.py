"""Steps that give kriging other inputs: a grid's cells as sites, or complete columns as coordinates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...models.spatial.covariance import on_sphere
from ...numerics.filters import spread_of
from ..arranged import Arranged
from ..estimate import Estimate
from .base import Step


@dataclass(frozen=True)
class CellsAsSites(Step[Arranged, Arranged], tag="cells_as_sites"):
    """Turns a grid into one column of values at scattered sites, where distances may be rotated."""

    def forward(self, data: Arranged) -> Arranged:
        coordinates = (data.coordinates(axis)[:, 0] for axis in range(data.values.dim()))
        axes = (
            (each - each[0]) / each.diff().median() for each in coordinates
        )  # in steps, whatever the units
        values, wanted = data.values.reshape(-1, 1), data.wanted.reshape(-1, 1)
        return Arranged(values, torch.cartesian_prod(*axes), (None,), is_table=True, gaps=wanted)

    def inverse(self, estimate: Estimate, before: Arranged, after: Arranged) -> Estimate:
        def as_grid(column: Tensor) -> Tensor:
            return column.view_as(before.values)

        return estimate.mapped(as_grid, as_grid)


@dataclass(frozen=True)
class ColumnsAsInputs(Step[Arranged, Arranged], tag="columns_as_inputs"):
    """Moves some ``columns`` of a table of sites from its values to its inputs, so that the kernel sees them.

    The estimate is NaN in those columns, and in any row that lacks one of them.

    Attributes:
        centre, spread: of the places and of those columns.
    """

    columns: tuple[int, ...]
    centre: Tensor | None = None
    spread: Tensor | None = None

    def _inputs(self, data: Arranged) -> Tensor:
        return torch.cat(
            [on_sphere(data.inputs) if data.sphere else data.inputs, data.values[:, self.columns]], 1
        )

    def _others(self, data: Arranged) -> list[int]:
        return [column for column in range(data.shape[1]) if column not in self.columns]

    def fit(self, data: Arranged) -> ColumnsAsInputs:
        inputs = self._inputs(data)
        return replace(self, centre=inputs.nanmean(0), spread=spread_of(inputs))

    def forward(self, data: Arranged) -> Arranged:
        assert self.centre is not None and self.spread is not None
        inputs, others = (self._inputs(data) - self.centre) / self.spread, self._others(data)
        lacking = inputs.isnan().any(1, keepdim=True)
        values, wanted = (
            data.values[:, others].masked_fill(lacking, torch.nan),
            data.wanted[:, others] & ~lacking,
        )
        return Arranged(values, inputs.nan_to_num(0.0), (None,), is_table=True, gaps=wanted)

    def inverse(self, estimate: Estimate, before: Arranged, after: Arranged) -> Estimate:
        lacking = self._inputs(before).isnan().any(1, keepdim=True)

        def among_all(values: Tensor) -> Tensor:
            whole = torch.full_like(before.values, torch.nan)
            whole[:, self._others(before)] = values.masked_fill(lacking, torch.nan)
            return whole

        return estimate.mapped(among_all, among_all)
