"""Cholesky factors of matrices whose band varies in width, and the diagonal of their inverses.

Column ``i`` is stored from its diagonal down, as ``entries[starts[i]:starts[i + 1]]``. Each column must reach
at least as far down as the one before, so that the factor fits in the same place. The loops run on the CPU.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..runtime.compiling import loop


@loop
def _factor(starts: Any, entries: Any) -> bool:
    for i in range(len(starts) - 1):
        column = entries[starts[i] : starts[i + 1]]
        if not column[0] > 0:
            return False
        scale = 1 / np.sqrt(column[0])
        for k in range(len(column)):
            column[k] *= scale
        for j in range(1, len(column)):
            weight, below, later = column[j], column[j:], entries[starts[i + j] :]
            for k in range(len(below)):
                later[k] -= weight * below[k]
    return True


@loop
def _forward(starts: Any, entries: Any, values: Any) -> None:
    for i in range(len(values)):
        values[i] = weight = values[i] / entries[starts[i]]
        below, later = entries[starts[i] + 1 : starts[i + 1]], values[i + 1 :]
        for k in range(len(below)):
            later[k] -= weight * below[k]


@loop
def _backward(starts: Any, entries: Any, values: Any) -> None:
    for i in range(len(values) - 1, -1, -1):
        below, later, total = entries[starts[i] + 1 : starts[i + 1]], values[i + 1 :], 0.0
        for k in range(len(below)):
            total += below[k] * later[k]
        values[i] = (values[i] - total) / entries[starts[i]]


@loop
def _invert(starts: Any, entries: Any, inverse: Any) -> None:
    """Fill in the inverse within the band, from the last column to the first (Takahashi et al., 1973)."""
    for i in range(len(starts) - 2, -1, -1):
        column, found = entries[starts[i] : starts[i + 1]], inverse[starts[i] : starts[i + 1]]
        for j in range(1, len(column)):
            weight, below, out, known = (
                column[j],
                column[j + 1 :],
                found[j + 1 :],
                inverse[starts[i + j] + 1 :],
            )
            total = weight * inverse[starts[i + j]]
            for k in range(len(below)):
                total += known[k] * below[k]
                out[k] += weight * known[k]
            found[j] += total
        total = 0.0
        for j in range(1, len(column)):
            found[j] /= -column[0]
            total += found[j] * column[j]
        found[0] = (1 / column[0] - total) / column[0]


class SkylineCholesky:
    """The factor ``L`` of ``Q = L L'``. It overwrites the ``entries``."""

    def __init__(self, starts: np.ndarray, entries: np.ndarray) -> None:
        if not _factor(starts, entries):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        self._starts, self._entries = starts, entries

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Give ``Q^-1 values`` for one vector."""
        solved = np.array(values)
        _forward(self._starts, self._entries, solved)
        _backward(self._starts, self._entries, solved)
        return solved

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Turn a standard normal vector into one with precision ``Q``."""
        drawn = np.array(white)
        _backward(self._starts, self._entries, drawn)
        return drawn

    def inverse_diagonal(self) -> np.ndarray:
        inverse = np.zeros_like(self._entries)
        _invert(self._starts, self._entries, inverse)
        return inverse[self._starts[:-1]]
