"""What was asked for: the one object that every step reads."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..containers import Labelled
from ..linalg.random import Seed
from ..models.base import Model


@dataclass(frozen=True)
class Request:
    """The data, and the arguments of `fill`.

    Attributes:
        values: those of ``data``, with NaN in every gap; NumPy, or Dask for a tiled fill.
        wanted: true at the gaps to fill.
        inputs: ``[n]`` or ``[n, dims]`` coordinates of the rows, where the index is not the input.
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

    @property
    def is_fitted(self) -> bool:
        return isinstance(self.model, Model) and self.model._given is not None

    @property
    def is_tiled(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    def hiding(self, hidden: np.ndarray) -> Request:
        """The request to fill those observed cells instead, without their values."""
        return replace(self, values=np.where(hidden, np.nan, self.values), wanted=hidden)
