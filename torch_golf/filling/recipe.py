"""What a fill has settled beside its model. It is saved with the model, and used again with it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..models.spatial.network import Lending
from ..records import Record, Sealed
from .learning.check import Correction
from .ranges import Range


@dataclass(frozen=True)
class Recipe(Record):
    """The rest of what `fill` found out.

    Attributes:
        ranges: by the name of each series that has one.
        outliers: spikes are set aside.
        checked: a check was tried; there is no ``correction`` if the data was too small for it.
        lending: how a network's stations predict other places, and how well.
        pooled: variances that need draws are pooled over a few.
    """

    ranges: tuple[tuple[str, Range], ...] = ()
    outliers: bool = False
    checked: bool = False
    correction: Correction | None = None
    lending: tuple[tuple[Lending, ...], Correction] | None = None
    pooled: bool = False

    @classmethod
    def of(cls, model: Any) -> Recipe:
        sealed = getattr(model, "_records", {}).get("recipe")
        return cls() if sealed is None else sealed.opened()

    def keep_in(self, model: Any) -> None:
        model._records["recipe"] = Sealed.of(self)
