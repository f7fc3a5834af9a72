"""What an engine must do.

Inputs are sorted. Data is ``[R, n, B]``: right-hand sides, time, series. Noise is
``[n or 1, B]``; infinite noise marks a missing point. Every result is differentiable.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

from torch import Tensor

from .form import Form


@dataclass(frozen=True)
class Chain:
    """A batch of Markov chains. Time ``t`` moves by row ``index[t]`` of ``steps`` and ``table``."""

    form: Form
    parameters: Tensor  # [3 * terms, B]: each term's rate, variance and frequency
    steps: Tensor  # [T, 1 or B]
    index: Tensor | None  # [n]; None if T is 1 or n
    table: Tensor | None = None  # [T, E, B], once computed

    @property
    def variances(self) -> Tensor:
        return self.parameters[1::3]

    @property
    def rows(self) -> Tensor:
        assert self.table is not None
        return self.table


def apart(chain: Chain, noise: Tensor, data: Tensor) -> tuple[Chain, Tensor, Tensor]:
    """Right-hand sides as further series. Each may have its own gaps, and so needs its own gains."""
    sides, n, _ = data.shape
    if sides == 1:
        return chain, noise, data
    chain = replace(chain, table=chain.rows.tile(sides), parameters=chain.parameters.tile(sides))
    return chain, noise.tile(sides), data.transpose(0, 1).reshape(1, n, -1)


class Engine(Protocol):
    def tabulate(self, chain: Chain) -> Tensor:
        """The table of `form.discretise` rows."""

    def likelihood(self, chain: Chain, noise: Tensor, data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """``y' S^-1 y``, ``log|S|`` and the number of points, each ``[R, B]``.

        NaN is missing. Needs no table.
        """

    def gains(self, chain: Chain, noise: Tensor, length: int) -> Tensor:
        """``[n, D + 2, B]``: the predicted covariance of state and process, the precision of the
        innovation, and the share of the innovation's variance that is noise."""

    def innovations(self, chain: Chain, gains: Tensor, data: Tensor, invert: bool = False) -> Tensor:
        """One-step prediction errors of the data, or with ``invert`` the data of given errors."""

    def look_back(self, chain: Chain, gains: Tensor, innovations: Tensor, solve: bool) -> Tensor:
        """The part of each innovation explained by later data, or with ``solve``, ``S^-1 y``."""

    def variance(self, chain: Chain, gains: Tensor) -> Tensor:
        """``[n, B]`` smoothed variances of the process."""

    def matmul(self, chain: Chain, data: Tensor) -> Tensor:
        """The noise-free covariance times the data."""

    def propagate(self, chain: Chain, shocks: Tensor) -> Tensor:
        """The process driven by ``[R, n, D, B]`` state increments."""
