"""What a model says about every cell."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..linalg.random import Seed


@dataclass(frozen=True)
class Estimate:
    """Gaussian moments on the model's scale."""

    mean: Any  # of an observation
    sd: Any
    smooth: Callable[[], tuple[Any, Any]]  # those of the noise-free field, which few callers want
    draws: int = 0
    sample: Callable[[int, Seed], np.ndarray] | None = None
    low_rank: Any = None  # the global part of BCKL

    @cached_property
    def field(self) -> tuple[Any, Any]:
        return self.smooth()

    def mapped(self, change: Callable[[Any, bool], Any]) -> Estimate:
        """With ``change(array, is_sd)`` applied to every array, and to every draw."""
        sample, smooth = self.sample, self.smooth

        def changed(mean: Any, sd: Any) -> tuple[Any, Any]:
            return change(mean, False), change(sd, True)

        return Estimate(
            *changed(self.mean, self.sd),
            lambda: changed(*smooth()),
            self.draws,
            sample and (lambda count, seed: np.stack([change(draw, False) for draw in sample(count, seed)])),
            None if self.low_rank is None else change(self.low_rank, False),
        )
