"""Each column of a table as predicted by the others in its row, linearly and not."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ...runtime.random import normal, uniform
from ...saving.records import Record

_LAGGED_ROWS = 30  # for each column: with as many, the rows before and after are used too
_MOST_LINEAR = 1000  # columns
_MOST_CURVED = 12
_CURVED_ROWS = 500  # at least
_UNITS = 160
_INPUTS_PER_UNIT = 3.5
_UNIT_RIDGE = 20.0
_FITTED_ROWS = 12_000


def _with_lags(table: Tensor, lags: int) -> Tensor:
    return torch.stack([table, table.roll(1, 0), table.roll(-1, 0)][:lags], 2).flatten(1)


def _units(inputs: Tensor, directions: Tensor, offsets: Tensor, column: int) -> Tensor:
    """The other inputs, a constant, and random ramps of them."""
    inputs = inputs.index_fill(1, torch.tensor(column, device=inputs.device), 1.0)
    directions = directions.index_fill(0, torch.tensor(column, device=inputs.device), 0.0)
    return torch.cat(
        [inputs, softplus(inputs @ (directions / directions.norm(dim=0).clamp_min(0.3)) + offsets, beta=4)], 1
    )


@dataclass(frozen=True)
class Relations(Record, tag="relations"):
    """Ridge regressions on a completed table.

    Attributes:
        linear: ``[p * lags, p]``, between anomalies. The model's loadings miss what only a few columns share.
        directions, offsets, curved: random ramps of the other columns' values and the clock, and their
            ``[inputs + units, p]`` weights.
    """

    linear: Tensor
    directions: Tensor | None = None
    offsets: Tensor | None = None
    curved: Tensor | None = None

    @classmethod
    def fitted(cls, anomalies: Tensor, inputs: Tensor, seen: Tensor, ordered: bool) -> Relations | None:
        """``inputs`` are the standardised values, then the clock."""
        n, p = anomalies.shape
        if not 1 < p <= _MOST_LINEAR:
            return None
        lags = 3 if ordered and n >= _LAGGED_ROWS * p else 1
        design = _with_lags(anomalies, lags)
        covariance = design.T @ design / n
        shrinkage = 0.01 + 0.5 * p * lags / n
        precision = torch.linalg.inv(covariance + (shrinkage * covariance.diagonal() + 1e-9).diag())
        # Leaving out all of a column's own lags at once takes one small solve with its block.
        own = precision.view(p, lags, p, lags).diagonal(dim1=0, dim2=2).movedim(2, 0)
        linear = (
            torch.eye(p * lags).to(own)[:, ::lags]
            - torch.linalg.solve(own, precision.view(p, lags, -1))[:, 0].T
        )
        if p > _MOST_CURVED or n < _CURVED_ROWS:
            return cls(linear)
        inputs, generator = inputs.float(), torch.Generator(inputs.device).manual_seed(0)
        shape = (inputs.shape[1], _UNITS)
        directions = normal(shape, inputs, generator) * (
            uniform(shape, inputs, generator) < _INPUTS_PER_UNIT / shape[0]
        )
        offsets, weights = 0.7 * normal((_UNITS,), inputs, generator), []
        for column in range(p):
            rows = inputs[seen[:, column]]
            rows = rows[:: len(rows) // _FITTED_ROWS + 1]
            units = _units(rows, directions, offsets, column)
            gram = (units.T @ units).double()
            gram.diagonal().add_(_UNIT_RIDGE)
            weights.append(torch.linalg.solve(gram, (units.T @ rows[:, column]).double()).float())
        return cls(linear, directions, offsets, torch.stack(weights, 1))

    def from_anomalies(self, anomalies: Tensor) -> Tensor:
        return _with_lags(anomalies, len(self.linear) // anomalies.shape[1]) @ self.linear

    def from_values(self, inputs: Tensor) -> Tensor | None:
        if self.directions is None or self.offsets is None or self.curved is None:
            return None
        low = inputs.float()
        columns = [
            _units(low, self.directions, self.offsets, k) @ weights for k, weights in enumerate(self.curved.T)
        ]
        return torch.stack(columns, 1).to(inputs)
