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
        inputs: ``[n]`` or ``[n, dims]`` coordinates of the rows, where the index is not the input.
        layers: ``[q, ...]`` covariates, each with the data's axes or axes of length 1.
    """

    data: Labelled
    values: Any
    wanted: Any
    model: Any = "auto"
    seed: Seed = 0
    inputs: np.ndarray | None = None
    transform: str | None = None
    progress: bool | None = False
    options: dict[str, Any] = field(default_factory=dict)
    bounds: Any = "auto"
    circular: Any = "auto"
    cycles: Any = "auto"
    layers: np.ndarray | None = None
    outliers: bool | None = None
    check: bool = True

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
