"""What `fill` returns."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import torch
import xarray as xr

from ..containers.sites import Sites
from ..files import PathLike
from ..linalg.random import Seed
from ..models import Kriging
from . import summary
from .predictive import Predictive
from .recipe import Recipe
from .spatial.elsewhere import from_network, from_sites
from .spatial.stations import Borrowing
from .spatial.targets import GRID_SIZE, Targets, grid_over


class FillResult:
    """Arrays come back in the type, shape and labels of the data. Gaps that were left are NaN in all of them.

    Attributes:
        model: the fitted model; None if the data was constant.
        reason: which model was used, and why.
        calibration: the factor by which the error bars were widened.
        draws: how many random draws stand behind the error bars; 0 if they are exact.
    """

    def __init__(
        self, predictive: Predictive, model: Any, reason: str, recipe: Recipe, spikes: Any, beyond: Any = None
    ) -> None:
        self._recipe, self._spikes, self._beyond = recipe, spikes, beyond
        self._source = predictive  # the fill of the data, also in a result at new places
        self._predictive, self._data = predictive, predictive.request.data
        self.model, self.reason, self.draws = model, reason, predictive.estimate.draws

    def __getstate__(self) -> bytes:
        """Draws and labels are kept as closures, which plain pickling cannot carry."""
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    @property
    def calibration(self) -> float:
        return self._predictive.calibration

    @calibration.setter
    def calibration(self, factor: float) -> None:
        self._predictive = replace(self._predictive, calibration=factor)
        for name in ("filled", "std"):
            self.__dict__.pop(name, None)

    @cached_property
    def filled(self) -> Any:
        """The data with predictive means in its gaps. Observed values are untouched, bit for bit."""
        return self._data.wrap(self._predictive.moments[0], True)

    @cached_property
    def std(self) -> Any:
        """The predictive standard deviation of an observation, noise included; 0 where observed."""
        return self._data.wrap(self._predictive.moments[1], False)

    @cached_property
    def smoothed(self) -> Any:
        """The posterior mean without noise, everywhere."""
        return self._data.wrap(self._predictive.smoothed(), self._data.spread is not None)

    @cached_property
    def was_filled(self) -> Any:
        """True at the cells that were filled."""
        return self._flags(self._predictive.was_filled)

    @cached_property
    def outliers(self) -> Any:
        """True at the spikes that the fills ignore. They keep their values in `filled`."""
        return self._flags(self._spikes)

    def _flags(self, cells: Any) -> Any:
        flags = self._data.wrap(cells, False)
        return flags.eq(True) if isinstance(flags, pd.DataFrame) else flags

    @property
    def cycles(self) -> list[float]:
        """The periods in use: in days if the data has dates, and else in the units of its index."""
        return summary.periods_of(getattr(self.model, "_preparation", None))

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The lower and upper bound of each series that has one, by name."""
        return {name: (each.lower, each.upper) for name, each in self._recipe.ranges}

    @property
    def expected(self) -> dict[str, float] | None:
        """The ``rmse`` on hidden cells, and that of ``interpolation``; None if the fill was not checked."""
        check = self._recipe.correction
        return {"rmse": check.rmse, "interpolation": check.interpolation} if check else None

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Lower and upper ends of the central predictive interval."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}.")
        lower, upper = (self._predictive.quantile(share) for share in ((1 - level) / 2, (1 + level) / 2))
        return self._data.wrap(lower, True), self._data.wrap(upper, True)

    def sample(self, count: int = 1, seed: Seed = None) -> Any:
        """Joint draws of the completed data, stacked along a new first axis or index level, ``sample``."""
        original = self._data.original
        draws = [self._data.wrap(draw, True) for draw in self._predictive.sample(count, seed)]
        if isinstance(original, xr.DataArray):
            return xr.concat(draws, "sample" if "sample" not in original.dims else "draw")
        if isinstance(original, pd.DataFrame | pd.Series):
            return pd.concat(draws, keys=range(count), names=["sample"])
        return torch.stack(draws) if isinstance(original, torch.Tensor) else np.stack(draws)

    def _sites(self) -> Sites:
        sites = self._source.request.data.sites
        if sites is None or self._beyond is None:
            raise ValueError(
                "Predicting at new places needs varying values at scattered sites, or at four or more "
                "stations with coordinates. For other data, add the new rows or cells to it as gaps."
            )
        return sites

    def at(self, places: Any, covariates: Any = None) -> FillResult:
        """Predictions at new places, as a result in which every cell is filled. Nothing is refitted.

        Args:
            places: an ``[m, dims]`` array; a DataFrame with the coordinates' columns; or a DataArray or
                Dataset with those coordinates, which may form a grid.
            covariates: their values at the places, if the fill used any.
        """
        targets, recipe = Targets.of(self._sites(), places), self._recipe
        source = replace(self._source, calibration=self.calibration)
        if isinstance(self._beyond, Borrowing):
            if covariates is not None:
                raise ValueError("New stations are kriged from the completed records, without covariates.")
            found, recipe = (
                from_network(source, self._beyond, targets),
                replace(recipe, correction=self._beyond.learned[1]),
            )
        else:
            found = from_sites(source, self._beyond, targets, covariates)
        result = FillResult(found, self.model, self.reason, recipe, ~found.request.wanted, self._beyond)
        result._source = source
        return result

    def on_grid(self, size: int = GRID_SIZE, **coordinates: Any) -> FillResult:
        """`at` a grid that covers the sites, as DataArrays.

        Args:
            size: cells along its longer side.
            coordinates: values along any of them, by name. Those beyond the first two must be given.
        """
        return self.at(grid_over(self._sites(), size, coordinates))

    def plot(self, path: PathLike | None = None, kind: str = "auto") -> Any:
        """A matplotlib figure, also saved if a path is given.

        Args:
            kind: ``"maps"``, ``"series"``, ``"factors"`` (GOLF, GPPCA, OILMM), ``"parts"`` (BCKL),
                ``"traces"`` (MCMC), or ``"auto"`` for maps or series.
        """
        from ..plots import save  # matplotlib is slow to import
        from .pictures import draw

        return save(draw(self._predictive, self.model, kind, self._source), path)

    def _findings(self) -> str:
        in_days = any(axis.in_days for axis in self._data.axes)
        transform, series = self._predictive.marginals.transform.name, len(self._data.meanings)
        found = summary.findings(self.model, self._recipe, transform, in_days, series)
        if isinstance(self._spikes, np.ndarray) and self._spikes.any():
            found.append(f"{self._spikes.sum():,} outlier(s) ignored")
        text = "; ".join(filter(None, [", ".join(found), summary.expectation(self._recipe)]))
        return text and f" {'Using' if found else 'Check:'} {text}."

    def __repr__(self) -> str:
        filled, check = self._predictive.was_filled, self._recipe.correction
        count = f"{filled.sum():,} of {filled.size:,} cells" if isinstance(filled, np.ndarray) else "the gaps"
        bars = f"estimated from {self.draws} posterior draws"
        if not self.draws:
            bars = "exact for the fitted parameters"
        elif self._recipe.pooled:
            bars = (
                bars
                if isinstance(filled, np.ndarray)
                else f"estimated from up to {self.draws} posterior draws"
            )
            bars += ", pooled over cells that are alike"
        if isinstance(self.model, Kriging) and not self.model.is_exact:
            bars = "approximate, as are the fills: each place is conditioned on its neighbours alone"
        elif isinstance(self._beyond, Borrowing) and self._data is not self._source.request.data:
            bars = "approximate: the places are kriged from the stations' completed records"
        bars += f", then calibrated on {check.cells:,} hidden cells" if check else ""
        bars += f", scaled by {self.calibration:.2f}" if self.calibration != 1 else ""
        borrowed = summary.borrowing(self._recipe, int(np.sum(self._predictive.marginals.borrowed)))
        return f"Filled {count} with {self.reason}.{self._findings()} Error bars are {bars}.{borrowed}"
