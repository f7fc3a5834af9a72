"""How the user's array maps onto a model's: axis order, sorting, dropped columns, band scales."""

from __future__ import annotations

import warnings
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ..errors import DataWarning
from .labels import Labelled


@dataclass
class Layout:
    """Everything here is saved with a model, so that it can arrange new data the same way.

    Attributes:
        order: the user's axes in the model's order.
        names: their names, which take precedence when new data has them too.
        flat: all axes but the first form one list of columns.
        dims: how many axes the model sees.
        columns: for flat layouts, the labels, or else positions, of the columns that it sees.
        bands: for each categorical axis of a grid, its slices' means and standard deviations.
    """

    order: list[int]
    names: list[str | None]
    flat: bool
    dims: int
    columns: list[Any] = field(default_factory=list)
    bands: dict[str, list[list[float]]] = field(default_factory=dict)
    transform: str | None = None
    calibration: float = 1.0

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def _column_keys(data: Labelled, order: list[int], count: int) -> list[Any]:
    labels = data.axes[order[1]].labels if len(order) == 2 else None
    keys = [] if labels is None else [str(label) for label in labels]
    return keys if len(set(keys)) == count else list(range(count))


def _listed(keys: list[Any]) -> str:
    return ", ".join(map(repr, keys[:6])) + (f" and {len(keys) - 6} more" if len(keys) > 6 else "")


class Arrangement:
    """One array under a layout. Given ``categorical``, it also learns the columns and bands of the layout."""

    def __init__(
        self, data: Labelled, values: np.ndarray, layout: Layout, inputs: Any, categorical: list[bool] | None
    ) -> None:
        names, learn = [axis.name for axis in data.axes], categorical is not None
        by_name = None not in layout.names and sorted(map(str, names)) == sorted(map(str, layout.names))
        if len(names) != len(layout.order):
            raise ValueError(
                f"The model was fitted to data with {len(layout.order)} dimensions, "
                f"and this has {len(names)}."
            )
        self.order = [names.index(name) for name in layout.names] if by_name else layout.order
        self.layout, axes, values = layout, [data.axes[k] for k in self.order], values.transpose(self.order)
        self._shape, self._sorts, points = values.shape, {}, []
        for k, axis in enumerate(axes[: 1 if layout.flat else layout.dims]):
            given = inputs if k == 0 and inputs is not None else axis.points
            if given is not None and given.ndim == 1 and not np.all(np.diff(given) >= 0):
                self._sorts[k] = np.argsort(given, kind="stable")
                values, given = values.take(self._sorts[k], k), given[self._sorts[k]]
            if categorical is not None and k and categorical[self.order[k]]:
                layout.bands[str(k)] = _band_scales(values, k)
            points.append(np.arange(values.shape[k], dtype=float) if given is None else given)
        self.inputs = points[0]
        if layout.flat:
            self.outputs = None
            self.values = self._columns(
                values.reshape(len(values), -1), _column_keys(data, self.order, values[0].size), learn
            )
            return
        values = values.reshape((*values.shape, 1)[: layout.dims])
        self.outputs = [
            None if str(k) in layout.bands or k >= len(points) else points[k] for k in range(1, layout.dims)
        ]
        self._centre, self._scale = np.zeros(()), np.ones(())
        for key, scales in layout.bands.items():
            if len(scales[0]) != values.shape[int(key)]:
                raise ValueError(
                    f"The model was fitted to {len(scales[0])} bands, and this data has "
                    f"{values.shape[int(key)]}."
                )
            centre, scale = (
                np.array(each).reshape(-1, *[1] * (layout.dims - int(key) - 1)) for each in scales
            )
            self._centre, self._scale = centre, scale  # several categorical axes: the last one's scales serve
        self.values = (values - self._centre) / self._scale

    def _columns(self, table: np.ndarray, keys: list[Any], learn: bool) -> np.ndarray:
        """Empty and constant columns have no scale, so they are settled here."""
        count, low, high = (~np.isnan(table)).sum(0), np.fmin.reduce(table), np.fmax.reduce(table)
        if learn:
            self.layout.columns = [key for key, varies in zip(keys, high > low, strict=True) if varies]
        places = {key: k for k, key in enumerate(keys)}
        absent = [key for key in self.layout.columns if key not in places]
        if absent:
            raise ValueError(
                f"The model was fitted to columns that this data lacks: {_listed(absent)}. "
                "Add them, even if empty."
            )
        self._used = np.array([places[key] for key in self.layout.columns], dtype=int)
        spare = ~np.isin(np.arange(len(keys)), self._used) & (count < len(table))
        self._settled = (np.where(high > low, np.nan, low), np.where(count > 1, 0.0, np.nan))
        self.notices = [
            f"Column(s) {_listed([keys[k] for k in np.flatnonzero(spare & which)])} {what}"
            for which, what in [
                (count == 0, "are empty, so they stay empty."),
                (
                    count == 1,
                    "have one value. It fills their gaps, with an unknown (NaN) standard deviation.",
                ),
                (
                    (count > 1) & (high == low),
                    "are constant. That value fills their gaps, with a standard deviation of 0.",
                ),
                (high > low, "are not in the model, so their gaps stay."),
            ]
            if (spare & which).any()
        ]
        return table[:, self._used]

    def warn(self, skip_empty: bool) -> None:
        for notice in self.notices if self.layout.flat else []:
            if not (skip_empty and "are empty" in notice):
                warnings.warn(notice, DataWarning, stacklevel=4)

    def restore(self, values: np.ndarray, is_sd: bool = False) -> np.ndarray:
        """From the model's arrangement to the user's."""
        if self.layout.flat:
            table = np.tile(self._settled[is_sd], (len(values), 1))
            table[:, self._used] = values
            values = table
        else:
            values = values * self._scale + (0.0 if is_sd else self._centre)
        values = values.reshape(self._shape)
        for k, order in self._sorts.items():
            values = values.take(np.argsort(order), k)
        return values.transpose(np.argsort(self.order))


def _band_scales(values: np.ndarray, axis: int) -> list[list[float]]:
    everything = values[~np.isnan(values)]
    slices = [band[~np.isnan(band)] for band in np.moveaxis(values, axis, 0)]
    slices = [band if len(band) > 1 and np.ptp(band) > 0 else everything for band in slices]
    return [[float(band.mean()) for band in slices], [float(band.std()) or 1.0 for band in slices]]
