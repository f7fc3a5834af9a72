"""What was asked for: the one object that every step reads."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..containers import Axis, Labelled
from ..linalg.random import Seed
from ..models.base import Model
from ..models.preparation.periods import DAY, YEAR

_NAMED_PERIODS = {"day": DAY, "daily": DAY, "week": 7 * DAY, "weekly": 7 * DAY, "year": YEAR, "yearly": YEAR}


def _period(given: Any, axis: Axis | None) -> float:
    with suppress(TypeError, ValueError):
        if 0 < float(given) < math.inf:
            return float(given)
    with suppress(TypeError, ValueError):
        days = _NAMED_PERIODS.get(given) or pd.Timedelta(given) / pd.Timedelta(days=1)
        if days > 0 and axis is not None and axis.in_days:
            return days
    raise ValueError(
        "A cycle must be a positive period or, with dates, a duration such as '12h' or 'year'; "
        f"got {given!r}."
    )


@dataclass(frozen=True)
class Request:
    """The data, and the arguments of `fill`.

    Attributes:
        values: those of ``data``, with NaN in every gap; NumPy, or Dask for a tiled fill.
        wanted: true at the gaps to fill.
        layers: ``[q, ...]`` covariates, each with the data's axes or axes of length 1. They too may be lazy.
    """

    data: Labelled
    values: Any
    wanted: Any
    model: Any = "auto"
    seed: Seed = 0
    transform: str | None = None
    progress: bool | None = False
    options: dict[str, Any] = field(default_factory=dict)
    bounds: Any = "auto"
    circular: Any = "auto"
    cycles: Any = "auto"
    layers: Any = None
    outliers: bool | None = None
    check: bool = True

    @property
    def input_axes(self) -> tuple[int, ...]:
        """Those of the data that `inputs` run along."""
        sites = self.data.sites
        return () if sites is None or sites.is_network else sites.axes

    @property
    def inputs(self) -> np.ndarray | None:
        """``[n]`` or ``[n, dims]`` coordinates of the rows, where the index is not the input."""
        if self.data.sites is None or not self.input_axes:
            return None
        points = self.data.sites.points
        return points[:, 0] if points.shape[1] == 1 else points

    @property
    def is_scattered(self) -> bool:
        return self.inputs is not None and self.inputs.ndim > 1

    @property
    def is_network(self) -> bool:
        return self.data.sites is not None and self.data.sites.is_network

    @property
    def unplaced(self) -> np.ndarray:
        """True at the rows that have no coordinates; it broadcasts to the data."""
        sites = self.data.sites
        if sites is None or sites.placed is None or sites.is_network:
            return np.zeros((), bool)
        return np.expand_dims(~sites.placed, [k for k in range(self.values.ndim) if k != sites.axes[0]])

    def by_site(self, array: np.ndarray) -> np.ndarray:
        """``[n, ...]``: an array of the data's shape, with a row for each of the `inputs`."""
        axes = self.input_axes
        moved = np.moveaxis(array, axes, range(len(axes)))
        return moved.reshape(-1, *moved.shape[len(axes) :])

    def from_sites(self, array: np.ndarray) -> np.ndarray:
        """The reverse of `by_site`."""
        axes, shape = self.input_axes, self.values.shape
        moved = array.reshape([shape[k] for k in (*axes, *(k for k in range(len(shape)) if k not in axes))])
        return np.moveaxis(moved, range(len(axes)), axes)

    @property
    def is_automatic(self) -> bool:
        return isinstance(self.model, str) and self.model == "auto"

    def periods(self, axis: Axis | None) -> tuple[float, ...] | None:
        """Of the cycles that were asked for, in the units of the time ``axis``; None to look for them."""
        if isinstance(self.cycles, str) and self.cycles == "auto":
            return None
        given = self.cycles if isinstance(self.cycles, list | tuple) else [self.cycles]
        periods = tuple(_period(each, axis) for each in given if each not in (False, None, "none"))
        if periods and axis is None:
            raise ValueError("cycles= needs a time axis. Give the data dates, or name a dimension 'time'.")
        return periods

    @property
    def is_fitted(self) -> bool:
        return isinstance(self.model, Model) and self.model._given is not None

    @property
    def is_tiled(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    def hiding(self, hidden: np.ndarray) -> Request:
        """The request to fill those observed cells instead, without their values."""
        return replace(self, values=np.where(hidden, np.nan, self.values), wanted=hidden)
