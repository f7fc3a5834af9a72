"""What `fill` returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.special import ndtri

from ..files import PathLike
from ..linalg.random import Seed
from . import transforms
from .labels import Labelled


@dataclass(frozen=True)
class Estimate:
    """Gaussian moments on the transformed scale, in the user's shape."""

    mean: Any  # of an observation
    sd: Any
    field: Any  # of the noise-free field
    field_sd: Any
    draws: int = 0
    sample: Callable[[int, Seed], np.ndarray] | None = None
    low_rank: Any = None  # the global part of BCKL


class FillResult:
    """Arrays come back in the type, shape and labels of the data. Gaps that were left are NaN in all of them.

    Attributes:
        model: the fitted model; None if the data was constant.
        reason: which model was used, and why.
        calibration: the factor by which the error bars were widened.
        draws: how many random draws stand behind the error bars; 0 if they are exact.
    """

    def __init__(
        self,
        data: Labelled,
        values: Any,
        wanted: Any,
        estimate: Estimate,
        model: Any,
        reason: str,
        transform: str | None,
        calibration: float,
    ) -> None:
        self._data, self._values, self._estimate, self._transform = data, values, estimate, transform
        self._wanted = wanted & ~np.isnan(estimate.mean)
        self.model, self.reason, self.calibration, self.draws = model, reason, calibration, estimate.draws

    def _in_gaps(self, new: Any, observed: Any) -> Any:
        return np.where(self._wanted, new, observed)

    @cached_property
    def _moments(self) -> tuple[Any, Any]:
        mean, sd = transforms.moments(
            self._transform, self._estimate.mean, self.calibration * self._estimate.sd
        )
        return self._in_gaps(mean, self._values), self._in_gaps(sd, np.abs(0 * self._values))

    def _quantile(self, probability: float) -> Any:
        point = self._estimate.mean + ndtri(probability) * self.calibration * self._estimate.sd
        return self._in_gaps(transforms.backward(self._transform, point), self._values)

    @cached_property
    def filled(self) -> Any:
        """The data with predictive means in its gaps. Observed values are untouched, bit for bit."""
        return self._data.wrap(self._moments[0], True)

    @cached_property
    def std(self) -> Any:
        """The predictive standard deviation of an observation, noise included; 0 where observed."""
        return self._data.wrap(self._moments[1], False)

    @cached_property
    def smoothed(self) -> Any:
        """The posterior mean without noise, everywhere."""
        mean = transforms.moments(self._transform, self._estimate.field, self._estimate.field_sd)[0]
        return self._data.wrap(np.where(np.isnan(self._moments[0]), np.nan, mean), False)

    @cached_property
    def was_filled(self) -> Any:
        """True at the cells that were filled."""
        flags = self._data.wrap(self._wanted, False)
        return flags.fillna(False).astype(bool) if isinstance(flags, pd.DataFrame) else flags

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Lower and upper ends of the central predictive interval."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}.")
        return self._data.wrap(self._quantile((1 - level) / 2), True), self._data.wrap(
            self._quantile((1 + level) / 2), True
        )

    def sample(self, count: int = 1, seed: Seed = None) -> Any:
        """Joint draws of the completed data, stacked along a new first axis or index level, ``sample``."""
        if self._estimate.sample is None:
            raise ValueError("A tiled fill has no joint draws. Load a region into memory and fill that.")
        centre, original = self._estimate.mean, self._data.original
        draws = [
            self._data.wrap(
                self._in_gaps(
                    transforms.backward(self._transform, centre + self.calibration * (draw - centre)),
                    self._values,
                ),
                True,
            )
            for draw in self._estimate.sample(count, seed)
        ]
        if isinstance(original, xr.DataArray):
            return xr.concat(draws, "sample" if "sample" not in original.dims else "draw")
        if isinstance(original, pd.DataFrame | pd.Series):
            return pd.concat(draws, keys=range(count), names=["sample"])
        return torch.stack(draws) if isinstance(original, torch.Tensor) else np.stack(draws)

    def plot(self, path: PathLike | None = None, kind: str = "auto") -> Any:
        """A matplotlib figure, also saved if a path is given.

        Args:
            kind: ``"maps"``, ``"series"``, ``"factors"`` (GOLF, GPPCA, OILMM), ``"parts"`` (BCKL),
                ``"traces"`` (MCMC), or ``"auto"`` for maps or series.
        """
        from .plots import draw, save

        return save(draw(self, kind), path)

    def __repr__(self) -> str:
        bars = (
            f"estimated from {self.draws} posterior draws"
            if self.draws
            else "exact for the fitted parameters"
        )
        widened = f", scaled by {self.calibration:.2f}" if self.calibration != 1 else ""
        count = (
            f"{self._wanted.sum():,} of {self._wanted.size:,} cells"
            if isinstance(self._wanted, np.ndarray)
            else "the gaps"
        )
        return f"Filled {count} with {self.reason}. Error bars are {bars}{widened}."
