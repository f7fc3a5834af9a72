"""What a model says about every cell."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..linalg.random import Seed


@dataclass(frozen=True)
class Estimate:
    """Gaussian moments on the model's scale."""

    mean: Any  # of an observation
    sd: Any
    field: Any  # of the noise-free field
    field_sd: Any
    draws: int = 0
    sample: Callable[[int, Seed], np.ndarray] | None = None
    low_rank: Any = None  # the global part of BCKL

    def mapped(self, change: Callable[[Any, bool], Any]) -> Estimate:
        """With ``change(array, is_sd)`` applied to every array, and to every draw."""
        sample = self.sample
        return Estimate(
            change(self.mean, False),
            change(self.sd, True),
            change(self.field, False),
            change(self.field_sd, True),
            self.draws,
            sample and (lambda count, seed: np.stack([change(draw, False) for draw in sample(count, seed)])),
            None if self.low_rank is None else change(self.low_rank, False),
        )
