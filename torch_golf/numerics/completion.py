"""A quick completion of a table, by regressing each column on the others."""

from __future__ import annotations

import torch
from torch import Tensor

from .interpolation import bridge

_SHORT = 0.5  # of the fullest column's values
_PENALTIES = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)  # for each regressor
_ROUNDS, _MOST_COLUMNS = 6, 1000  # of regressions between columns


def _ridge(design: Tensor, column: Tensor) -> Tensor:
    """Fitted on the observed rows, with the penalty that best predicts one half of them from the other."""
    rows = (~column.isnan()).nonzero()[:, 0]

    def guesses(fitted: Tensor, at: Tensor) -> Tensor:
        x, y = design[fitted], column[fitted]
        spectrum, axes = torch.linalg.eigh((x - x.mean(0)).T @ (x - x.mean(0)))
        penalties = design.shape[1] * design.new_tensor(_PENALTIES)
        weights = axes @ (((y - y.mean()) @ x @ axes)[:, None] / (spectrum[:, None] + penalties))
        return y.mean() + (at - x.mean(0)) @ weights

    halves = rows.tensor_split(2)
    errors = sum((guesses(a, design[b]) - column[b, None]).square().sum(0) for a, b in (halves, halves[::-1]))
    return guesses(rows, design)[:, torch.as_tensor(errors).argmin()]


def _extended(values: Tensor, filled: Tensor) -> Tensor:
    """Short records, regressed on the full ones. Interpolation says nothing far from a record's ends."""
    counts = (~values.isnan()).sum(0)
    short = counts < _SHORT * counts.max()
    filled = filled.clone()
    for column in (short & (counts > 1)).nonzero()[:, 0]:
        guess = _ridge(filled[:, ~short], values[:, column])
        filled[:, column] = guess + bridge(values[:, column, None] - guess[:, None])[:, 0]
    return filled


def regressed(values: Tensor, filled: Tensor) -> Tensor:
    """Improve a ``filled`` table: each gap from the other columns, plus what they miss on either side."""
    n, p = values.shape
    filled = _extended(values, filled) if 1 < p <= _MOST_COLUMNS else filled
    for _ in range(_ROUNDS if 1 < p <= _MOST_COLUMNS else 0):
        covariance = filled.T @ filled / n
        precision = torch.linalg.inv(covariance + ((0.01 + p / n) * covariance.diagonal() + 1e-9).diag())
        guess = filled - filled @ (precision / precision.diagonal())
        # Halfway, since the gaps in one row all move at once.
        filled = torch.where(values.isnan(), (filled + guess + bridge(values - guess)) / 2, values)
    return filled
