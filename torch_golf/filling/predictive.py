"""The predictive distribution of every cell, as plain arrays in the user's shape and units."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..linalg.random import Seed
from .estimate import Estimate
from .learning.shape import Shape
from .marginals import Marginals
from .request import Request


def _on_cells(
    compute: Callable[..., Any], count: int, marginals: Any, cells: np.ndarray, *arrays: np.ndarray
) -> np.ndarray:
    found = np.full((count, *cells.shape), np.nan)
    marginals = marginals.item() if isinstance(marginals, np.ndarray) else marginals
    if marginals is not None:
        found[:, cells] = compute(marginals.at(cells), *(each[cells] for each in arrays))
    return found


def _noise_free(marginals: Marginals, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape of the errors is that of noisy observations, so it does not apply."""
    return replace(marginals, shape=Shape(), borrowed=False).moments(mean, sd)


@dataclass(frozen=True)
class Predictive:
    """Observed cells keep their values, and gaps that were not filled stay NaN."""

    request: Request
    estimate: Estimate
    marginals: Marginals
    calibration: float = 1.0
    blocks: Any = None  # a Dask array that has other ``marginals`` for each chunk

    @cached_property
    def was_filled(self) -> Any:
        return self.request.wanted & ~np.isnan(self.estimate.mean)

    def _computed(self, compute: Callable[..., Any], count: int, cells: Any, *arrays: Any) -> Any:
        """``[count, ...]``: a function of `Marginals` at the ``cells``, and NaN elsewhere. It may be lazy."""
        if not self.request.is_tiled:
            return _on_cells(compute, count, self.marginals, cells, *arrays)
        import dask.array as da

        chunks, work = arrays[0].chunks, partial(_on_cells, compute, count)
        given = (partial(work, self.marginals),) if self.blocks is None else (work, self.blocks)
        meta = np.empty((0,) * (len(chunks) + 1))
        return da.map_blocks(
            *given, cells.rechunk(chunks), *arrays, chunks=((count,), *chunks), new_axis=0, meta=meta
        )

    def _in_gaps(self, new: Any) -> Any:
        return np.where(self.was_filled, new, self.request.values)

    @property
    def _gaussian(self) -> tuple[Any, Any]:
        return self.estimate.mean, self.calibration * self.estimate.sd

    @cached_property
    def moments(self) -> tuple[Any, Any]:
        """Means and standard deviations."""
        found = self._computed(Marginals.moments, 2, self.was_filled, *self._gaussian)
        return self._in_gaps(found[0]), np.where(self.was_filled, found[1], np.abs(0 * self.request.values))

    def quantile(self, probability: float) -> Any:
        value = partial(Marginals.interval_end, score=float(ndtri(probability)))
        return self._in_gaps(self._computed(value, 1, self.was_filled, *self._gaussian)[0])

    def smoothed(self) -> Any:
        cells = ~np.isnan(self.request.values) | self.was_filled
        return self._computed(_noise_free, 2, cells, *self.estimate.field)[0]

    def sample(self, count: int, seed: Seed) -> Iterator[Any]:
        """The model's joint draws, each carried to its cell's own distribution."""
        if self.estimate.sample is None:
            raise ValueError("A tiled fill has no joint draws. Load a region into memory and fill that.")
        return map(self.carried, self.estimate.sample(count, seed))

    def carried(self, draw: np.ndarray) -> np.ndarray:
        scores = (draw - self.estimate.mean) / np.where(self.estimate.sd > 0, self.estimate.sd, 1.0)
        found = self._computed(Marginals.draw, 1, self.was_filled, *self._gaussian, scores)
        return self._in_gaps(found[0])

    def standard_errors(self, truth: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """The sizes of the true values' normal scores at the ``cells``, before any calibration."""
        cells = cells & (self.estimate.sd > 0)
        return np.abs(
            self.marginals.at(cells).scores(self.estimate.mean[cells], self.estimate.sd[cells], truth[cells])
        )
