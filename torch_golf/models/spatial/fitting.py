"""The likelihood by which a spatial covariance is fitted: exact for few cells, else Vecchia's on a sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...fields.local import Sets, conditional_loss, in_sequence
from ..likelihood.parts.matern import smoothnesses
from .covariance import SpatialCovariance
from .posterior import cells_of
from .selection import Fitted, Selection, units_of

_EXACT_CELLS = 600  # the exact likelihood of more is too slow to search
_ENTRIES = (6e5, 2e6)  # of all the small covariances that a larger fit uses
_ENTRIES_PER_SITE = 16  # within those limits
_NEIGHBOURS = 18


def _at_every_scale(total: int, count: int) -> np.ndarray:
    """Ranks in a coarse-to-fine order. Early ones are few, but tell of the long range, so more are kept."""
    if total <= count:
        return np.arange(total)
    steps = np.arange(count)
    return steps + ((total - count) * (steps / count) ** 2).astype(int)


def neighbour_sets(placed: Tensor, seen: Tensor, neighbours: int, entries: float | None = None) -> Sets:
    """For every site, or for as many as make up so many ``entries``. The outputs share the ``neighbours``."""
    outputs = seen.shape[1]
    count = max(4, round(neighbours / outputs**0.6))
    most = len(seen) if entries is None else int(entries / ((count + 1) * outputs) ** 2)
    return in_sequence(placed, torch.zeros_like(seen), seen, count, partial(_at_every_scale, count=most))


@dataclass(frozen=True)
class Fitting:
    """See `Kriging` for the settings."""

    sphere: bool
    nu: float | Sequence[float] | None = None
    anisotropy: bool | None = None
    exact: int = _EXACT_CELLS
    tolerance: float = 1e-4
    max_steps: int = 60
    bar: Any = None

    def _selection(
        self, points: Tensor, values: Tensor, between: Tensor, unit: Tensor, copies: int
    ) -> Selection:
        seen = ~torch.atleast_3d(values)[..., 0].isnan()
        if int(seen.sum()) <= min(self.exact, _EXACT_CELLS):
            sets = cells_of(seen)
        else:
            sets = neighbour_sets(
                (points - points.mean(0)) / unit,
                seen,
                _NEIGHBOURS,
                np.clip(_ENTRIES_PER_SITE * len(points), *_ENTRIES),
            )
        used, sites = sets.sites.clamp_min(0).unique(return_inverse=True)  # so that no step handles them all
        sets, places, known = (
            sets._replace(sites=torch.where(sets.sites >= 0, sites, -1)),
            points[used],
            values[used],
        )
        return Selection(
            lambda covariance: copies * conditional_loss(covariance.among(places), sets, known),
            copies * int((sets.sites[:, -sets.own :] >= 0).sum()),
            points,
            between,
            None if self.nu is None else smoothnesses(self.nu),
            self.anisotropy,
            self.tolerance,
            self.max_steps,
            self.bar,
        )

    def run(self, points: Tensor, values: Tensor, between: Tensor, copies: int = 1) -> tuple[Fitted, int]:
        """Also says how many cells it used.

        Args:
            values: as for `conditional_loss`, and worth so many independent ``copies``.
            between: a first guess at the outputs' covariance.
        """
        starts: list[tuple[float, Selection, SpatialCovariance]] = []
        for unit in units_of(points, 3 * self.sphere):
            selection = self._selection(points, values, between, unit, copies)
            first = selection.first(unit)
            starts.append((float(selection.loss(first)) / selection.cells, selection, first))
        _, selection, first = min(starts, key=lambda start: start[0])
        return selection.run(first), selection.cells
