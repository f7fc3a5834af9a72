"""Hiding cells of the user's data from a whole fill, as the fill's own check hides them from its model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..data import Labelled
from ..infer.moves import uniforms
from ..runtime.random import Seed, as_generator
from .selection.folds import folds
from .selection.interpolation import interpolations
from .selection.models import SEE_TABLES, choose_model
from .steps.layout import Arrangement, Layout


class Holdout(NamedTuple):
    """The ``hidden`` cells, and each kind of plain interpolation of them by name, in the user's shape."""

    hidden: np.ndarray
    interpolated: dict[str, np.ndarray]


def hold_out(data: Labelled, seed: Seed, share: float = 0.1) -> Holdout:
    """Choose about this ``share`` of the observed cells, in patches like the gaps, or else one by one."""
    if not 0 < share <= 0.5:
        raise ValueError(f"share must be above 0 and at most 0.5; got {share}.")
    arrangement = Arrangement(Layout(choose_model(data, {})[0] in SEE_TABLES).fit(data), data)
    arranged, stream = arrangement.arranged(), uniforms(as_generator(seed, "cpu"))
    hidden = next(folds(arranged, 1, stream, share), None) if arranged.values.numel() else None
    if hidden is None or (~arranged.values.isnan() & ~hidden).sum() < 2:
        raise ValueError("The data has too few observed values to hide some for validation.")
    guesses = interpolations(arranged.hiding(hidden))
    return Holdout(
        arrangement.restored_cells(hidden),
        {name: arrangement.restored_cells(each) for name, each in guesses.items()},
    )
