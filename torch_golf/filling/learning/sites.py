"""The automatic model at scattered sites, where gaps are single places or whole regions."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...models.base import Model
from ...models.preparation import Preparation
from ...models.spatial.selection import evenly_placed
from .automatic import Automatic
from .folds import site_folds
from .nearby import inverse_distance, nearest_values

_SCORED_CELLS = 8000  # over all folds, since each costs a solve of its own


class AtSites(Automatic):
    @cached_property
    def _places(self) -> Tensor:
        return evenly_placed(self.data.inputs, getattr(self.model, "sphere", False))

    def _neighbours(self) -> Tensor:
        return nearest_values(self._places, self.data.values.flatten(1))

    def _stand_in(self, model: Model, hidden: Tensor, preparation: Preparation) -> Tensor:
        return inverse_distance(self._places, model._values, hidden)

    def _scored(self, hidden: Tensor, folds: int) -> Tensor:
        rows, scored = hidden.any(1).nonzero()[:, 0], torch.zeros_like(hidden)
        rows = rows[:: int(hidden.sum()) * folds // _SCORED_CELLS + 1]
        return scored.index_copy_(0, rows, hidden[rows])

    def _folds(self, preparation: Preparation) -> Iterator[Tensor]:
        seen = (~self.data.values.isnan()).cpu().numpy()
        for hidden in site_folds(self._places.cpu().numpy(), self.brief.gaps, seen, self._stream):
            yield torch.from_numpy(np.ascontiguousarray(hidden)).to(self.data.values.device)
