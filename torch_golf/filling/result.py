"""What `fill` returns."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np
import pandas as pd
import torch
import xarray as xr

from ..data import Labelled
from ..data.new_sites import GRID_SIZE, NewSites, grid_over
from ..data.sites import Sites
from ..files import PathLike
from ..runtime.random import Seed
from . import summary
from .calibration import Calibration
from .fitting import Outcome
from .model_of_a_fill import ModelOfAFill
from .new_sites import from_network, from_sites
from .options import CovariatesOption, UserData
from .predictive import InMemory, Predictive

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from .tiles.lazy import LazyOutcome

LikeData = Any  # of the type, shape and labels of the data that was filled


class FillResult:
    """The filled data, with its error bars.

    Arrays come back in the type, shape and labels of the data. Gaps that were left are NaN in all of them.

    Attributes:
        model: the fitted model, carrying the rest of the fill, so that `fill` can use it again; None if the
            data was constant. Its own ``predict`` undoes a scale that the fill chose, but not one that you
            asked for.
        reason: which model was used, and why.
        draws: how many random draws stand behind the error bars; 0 if none were needed.
    """

    def __init__(self, data: Labelled, outcome: Outcome | LazyOutcome, seed: Seed = 0) -> None:
        self._data, self._spikes = data, outcome.spikes
        self._predictive: Predictive = outcome.predictive
        self._outcome, self._fitted, self._seed = outcome, outcome.fitted, seed
        self._source = data  # which differs from the data in a result at new places
        conditioned = outcome.conditioned
        self.model = None if conditioned is None else ModelOfAFill.of(outcome.fitted, conditioned)
        self.reason, self.draws = outcome.reason, outcome.predictive.draws

    def __getstate__(self) -> bytes:
        """Draws and labels are kept as closures, which plain pickling cannot carry."""
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))

    @property
    def calibration(self) -> float:
        """The factor by which the error bars were widened at the user's wish. It can be set."""
        return self._predictive.scale

    @calibration.setter
    def calibration(self, factor: float) -> None:
        self._predictive = self._predictive.scaled(factor)
        for name in ("filled", "std"):
            self.__dict__.pop(name, None)

    @cached_property
    def filled(self) -> LikeData:
        """The data with predictive means in its gaps. Observed values are untouched, bit for bit."""
        return self._data.wrap(self._predictive.moments[0], True)

    @cached_property
    def std(self) -> LikeData:
        """The predictive standard deviation of an observation, noise included; 0 where observed."""
        return self._data.wrap(self._predictive.moments[1], False)

    @cached_property
    def smoothed(self) -> LikeData:
        """The posterior mean without noise, everywhere."""
        return self._data.wrap(self._predictive.smoothed(), self._data.spread is not None)

    @cached_property
    def was_filled(self) -> LikeData:
        """True at the cells that were filled."""
        return self._flags(self._predictive.was_filled)

    @cached_property
    def outliers(self) -> LikeData:
        """True at the spikes that the fills ignore. They keep their values in `filled`."""
        return self._flags(self._spikes)

    def _flags(self, cells: np.ndarray) -> LikeData:
        flags = self._data.wrap(cells, False)
        return flags.eq(True) if isinstance(flags, pd.DataFrame) else flags

    @property
    def cycles(self) -> list[float]:
        """The periods in use: in days if the data has dates, and else in the units of its index."""
        return summary.periods_of(self._fitted.baseline)

    @property
    def weights(self) -> dict[str, float]:
        """The mean weight of each candidate that the automatic fill tried; empty if it compared none."""
        return {} if self._fitted.ensemble is None else self._fitted.ensemble.shares

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The lower and upper bound of each series that has one, by name."""
        return {name: (each.lower, each.upper) for name, each in self._fitted.bounds.ranges.items()}

    @property
    def _is_kriged_from_stations(self) -> bool:
        return (
            self._data is not self._source and self._fitted.stations is not None and self._source.is_network
        )

    @property
    def _checked(self) -> Calibration | None:
        stations = self._fitted.stations
        return (
            stations.calibration
            if stations and self._is_kriged_from_stations
            else self._fitted.final_calibration
        )

    @property
    def expected(self) -> dict[str, float] | None:
        """The ``rmse`` on hidden cells, and that of ``interpolation``; None if the fill was not checked."""
        found = self._checked
        return None if found is None else {"rmse": found.rmse, "interpolation": found.interpolation}

    def interval(self, level: float = 0.95) -> tuple[LikeData, LikeData]:
        """Give the lower and the upper ends of the central predictive interval with this probability."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95; got {level}.")
        lower, upper = (self._predictive.quantile(share) for share in ((1 - level) / 2, (1 + level) / 2))
        return self._data.wrap(lower, True), self._data.wrap(upper, True)

    def sample(self, count: int = 1, seed: Seed = None) -> LikeData:
        """Make ``count`` joint draws of the data, along a new first axis or index level ``sample``."""
        original = self._data.original
        draws = [self._data.wrap(draw, True) for draw in self._predictive.sample(count, seed)]
        if isinstance(original, xr.DataArray):
            return xr.concat(draws, "sample" if "sample" not in original.dims else "draw")
        if isinstance(original, pd.DataFrame | pd.Series):
            return pd.concat(draws, keys=range(count), names=["sample"])
        return torch.stack(draws) if isinstance(original, torch.Tensor) else np.stack(draws)

    def _sites(self) -> Sites:
        outcome, sites = self._outcome, self._source.sites
        has_rows_at_sites = (
            bool(self._source.input_axes) and self._fitted.layout.flat and outcome.conditioned is not None
        )
        if sites is None or not isinstance(outcome, Outcome) or not (has_rows_at_sites or outcome.network):
            raise ValueError(
                "Predicting at new places needs varying values at scattered sites, or at four or more "
                "stations with coordinates. For other data, add the new rows or cells to it as gaps."
            )
        return sites

    def at(self, places: UserData | xr.Dataset, covariates: CovariatesOption = None) -> FillResult:
        """Predict at new places. Nothing is refitted.

        Args:
            places: an ``[m, dims]`` array; a DataFrame with the coordinates' columns; or a DataArray or
                Dataset with those coordinates, which may form a grid.
            covariates: their values at the places, if the fill used any.

        Returns:
            A result for those places, in which every cell is filled.
        """
        new, outcome = NewSites.of(self._sites(), places), self._outcome
        assert isinstance(outcome, Outcome)
        if outcome.network is None:
            data, estimate = from_sites(outcome, new, covariates, self._seed)
        elif covariates is None:
            data, estimate = from_network(outcome.network, new)
        else:
            raise ValueError("New stations are kriged from the completed records, without covariates.")
        result = FillResult(self._source, outcome, self._seed)
        result._data, result._spikes, result.model, result.draws = (
            data,
            ~data.wanted,
            self.model,
            estimate.draws,
        )
        result._predictive = InMemory(data.values, data.wanted, estimate, self.calibration)
        return result

    def on_grid(self, size: int = GRID_SIZE, **coordinates: ArrayLike) -> FillResult:
        """Predict `at` a grid that covers the sites, as DataArrays.

        Args:
            size: cells along its longer side.
            coordinates: values along any of them, by name. Those beyond the first two must be given.
        """
        return self.at(grid_over(self._sites(), size, coordinates))

    def plot(self, path: PathLike | None = None, kind: str = "auto") -> Figure:
        """Draw a matplotlib figure, and save it too if a path is given.

        Args:
            kind: ``"maps"``, ``"series"``, ``"factors"`` (GOLF, GPPCA, OILMM), ``"parts"`` (BCKL),
                ``"traces"`` (MCMC), or ``"auto"`` for maps or series.
        """
        from ..plots import save  # matplotlib is slow to import
        from .pictures import draw

        return save(draw(kind, self._data, self._predictive, self._source, self._outcome), path)

    def __repr__(self) -> str:
        fitted, predictive = self._fitted, self._predictive
        count, spikes, narrowed, short = "the gaps", 0, None, 0
        if isinstance(predictive, InMemory):
            count, spikes = (
                f"{predictive.was_filled.sum():,} of {predictive.was_filled.size:,} cells",
                int(self._spikes.sum()),
            )
            narrowed = predictive.estimate.narrowed
            short = (
                0
                if self._data is not self._source
                else sum(int(cells.sum()) for cells, _ in predictive.estimate.regions)
            )
        bars = summary.exactness(fitted, self.draws, narrowed, self.calibration)
        if self._is_kriged_from_stations:
            bars = "Error bars are approximate: the places are kriged from the stations' completed records."
        sentences = [
            f"Filled {count} with {self.reason}.",
            summary.findings(fitted, self._source, self._checked, spikes),
            "" if self._is_kriged_from_stations else summary.weighing(fitted),
            bars,
            summary.short_records(fitted, short),
        ]
        return " ".join(filter(None, sentences))
