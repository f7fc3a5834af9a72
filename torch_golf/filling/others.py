"""Predicting observed cells from the others, for their surprise and to refine uncertain values."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..data import Labelled
from ..errors import ApproximationWarning, DataWarning, ignoring
from .fitting import Outcome
from .predictive import InMemory

Refill = Callable[[Labelled], Outcome]  # fills other data with what was fitted
_STRIDES = (3, 2, 5, 7)  # along the other axes, so that no two neighbours are hidden together


def interleaved(data: Labelled, cells: np.ndarray, parts: int) -> Iterator[np.ndarray]:
    """Deal the ``cells`` out to so many masks, in each of which they are far apart."""
    along = data.time_axis or 0
    turns = (~np.isnan(data.values) | cells).cumsum(along)
    places: tuple[np.ndarray, ...] = np.indices(cells.shape, sparse=True)
    others = places[:along] + places[along + 1 :]
    turns += sum((_STRIDES[k % len(_STRIDES)] * each for k, each in enumerate(others)), np.zeros((), int))
    return filter(np.any, (cells & (turns % parts == part) for part in range(parts)))


def without(data: Labelled, hidden: np.ndarray, refill: Refill) -> InMemory:
    """Predict the ``hidden`` cells from the rest. The user has heard the warnings about this data already."""
    with ignoring(DataWarning, ApproximationWarning):
        return refill(data.hiding(hidden)).predictive


def surprise(data: Labelled, set_aside: np.ndarray, refill: Refill, parts: int = 8) -> np.ndarray:
    """Give each observed value's normal score under the fill of a copy without it, and NaN in the gaps.

    One value in ``parts`` is hidden at a time. Those that are ``set_aside`` never help to predict another.
    """
    scores, trusted = np.full(data.values.shape, np.nan), data.without(set_aside)
    for hidden in interleaved(data, ~np.isnan(data.values), parts):
        predictive = without(trusted, hidden, refill)
        scores[hidden & (predictive.estimate.sd > 0).numpy()] = predictive.scores(data.values, hidden)
    return scores
