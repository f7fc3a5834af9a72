"""How the user's array maps onto a model's: axis order, sorting, dropped columns, band scales."""

from __future__ import annotations

import warnings
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ...containers import Axis, Labelled
from ...errors import DataWarning
from ..request import Request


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
        origin: the day from which the model counts time, if its cycles or trend depend on that.
        rows: how many of the first axes form the rows, as when a grid is taken as points.
        sites: the names of the coordinates that were recognised.
    """

    order: list[int]
    names: list[str | None]
    flat: bool
    dims: int
    columns: list[Any] = field(default_factory=list)
    bands: dict[str, list[list[float]]] = field(default_factory=dict)
    transform: str | None = None
    calibration: float = 1.0
    origin: float | None = None
    rows: int = 1
    sites: list[str] = field(default_factory=list)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def saved_layout(model: Any, data: Labelled) -> Layout:
    """A model that was fitted directly sees the array as it is."""
    if "fill" in model.notes:
        return Layout(**model.notes["fill"])
    count = len(data.axes)
    return Layout(list(range(count)), [None] * count, False, max(count, 2))


def axes_in_order(layout: Layout, data: Labelled) -> list[int]:
    """The data's axes in the model's order: by name if they have the same names, and else by position."""
    names = [axis.name for axis in data.axes]
    if len(names) != len(layout.order):
        raise ValueError(
            f"The model was fitted to data with {len(layout.order)} dimensions, and this has {len(names)}."
        )
    by_name = None not in layout.names and sorted(map(str, names)) == sorted(map(str, layout.names))
    return [names.index(name) for name in layout.names] if by_name else layout.order


def points_of(axis: Axis, layout: Layout) -> np.ndarray | None:
    """Dates on the model's own count of days."""
    if axis.points is None or axis.origin is None or layout.origin is None:
        return axis.points
    return axis.points + (axis.origin - layout.origin)


def _column_keys(data: Labelled, across: list[int], count: int) -> list[Any]:
    labels = data.axes[across[0]].labels if len(across) == 1 else None
    keys = [] if labels is None else [str(label) for label in labels]
    return keys if len(set(keys)) == count else list(range(count))


def _listed(keys: list[Any]) -> str:
    return ", ".join(map(repr, keys[:6])) + (f" and {len(keys) - 6} more" if len(keys) > 6 else "")


class _Columns:
    """The columns that a flat model sees. Empty and constant ones have no scale, so they are settled here."""

    def __init__(self, table: np.ndarray, keys: list[Any], layout: Layout, learn: bool) -> None:
        count, low, high = (~np.isnan(table)).sum(0), np.fmin.reduce(table), np.fmax.reduce(table)
        if learn:
            layout.columns = [key for key, varies in zip(keys, high > low, strict=True) if varies]
        places = {key: k for k, key in enumerate(keys)}
        absent = [key for key in layout.columns if key not in places]
        if absent:
            raise ValueError(
                f"The model was fitted to columns that this data lacks: {_listed(absent)}. Add them, "
                "even if empty."
            )
        self._keys, self._used = keys, np.array([places[key] for key in layout.columns], dtype=int)
        self._settled = (np.where(high > low, np.nan, low), np.where(count > 1, 0.0, np.nan))
        self._spare = ~np.isin(np.arange(len(keys)), self._used) & (count < len(table))
        self._count, self._varies = count, high > low

    def warn(self, skip_empty: bool) -> None:
        count, varies = self._count, self._varies
        for which, what in [
            ((count == 0) & (not skip_empty), "are empty, so they stay empty."),
            (count == 1, "have one value. It fills their gaps, with an unknown (NaN) standard deviation."),
            (
                (count > 1) & ~varies,
                "are constant. That value fills their gaps, with a standard deviation of 0.",
            ),
            (varies, "are not in the model, so their gaps stay."),
        ]:
            keys = [self._keys[k] for k in np.flatnonzero(self._spare & which)]
            if keys:
                warnings.warn(f"Column(s) {_listed(keys)} {what}", DataWarning, stacklevel=5)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(values), -1)[:, self._used]

    def inverse(self, values: np.ndarray, is_sd: bool) -> np.ndarray:
        table = np.tile(self._settled[is_sd], (len(values), 1))
        table[:, self._used] = values
        return table


class _Bands:
    """A grid's bands on one scale. With several categorical axes, the last one's scales serve."""

    def __init__(self, shape: tuple[int, ...], layout: Layout) -> None:
        self._shape = (*shape, 1)[: layout.dims]
        self._centre, self._scale = np.zeros(()), np.ones(())
        for key, scales in layout.bands.items():
            size, trailing = self._shape[int(key)], [1] * (layout.dims - int(key) - 1)
            if len(scales[0]) != size:
                raise ValueError(f"The model was fitted to {len(scales[0])} bands, and this data has {size}.")
            self._centre, self._scale = (np.array(each).reshape(-1, *trailing) for each in scales)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return (values.reshape(self._shape) - self._centre) / self._scale

    def inverse(self, values: np.ndarray, is_sd: bool) -> np.ndarray:
        return values * self._scale + (0.0 if is_sd else self._centre)


class Arrangement:
    """Arrays of the request's shape, under a layout. Given ``categorical``, it completes the layout first.

    Attributes:
        inputs, outputs: the coordinates to give the model.
    """

    def __init__(
        self,
        request: Request,
        values: np.ndarray,
        layout: Layout,
        categorical: list[bool] | None,
        scale_bands: bool = True,
    ) -> None:
        data, self.layout = request.data, layout
        self._order, self._time = axes_in_order(layout, data), data.time_axis
        self._shape = tuple(values.shape[k] for k in self._order)
        self._sorts: dict[int, np.ndarray] = {}
        points = []
        for k, axis in enumerate(self._order[: 1 if layout.flat else layout.dims]):
            given = (
                request.inputs
                if k == 0 and request.inputs is not None
                else points_of(data.axes[axis], layout)
            )
            if given is not None and given.ndim == 1 and not np.all(np.diff(given) >= 0):
                self._sorts[k] = np.argsort(given, kind="stable")
                given = given[self._sorts[k]]
            points.append(np.arange(self._shape[k], dtype=float) if given is None else given)
        self.inputs, values = points[0], self._sorted(values)
        self.outputs: list[np.ndarray | None] | None = None
        self._cells: _Columns | _Bands
        if layout.flat:
            keys = _column_keys(data, self._order[layout.rows :], values[0].size)
            self._cells = _Columns(values.reshape(len(values), -1), keys, layout, categorical is not None)
            self._cells.warn(
                skip_empty=request.is_network
                or (data.time_axis is not None and not (data.is_table or layout.sites))
            )
            return
        for k in range(1, len(points)):
            if scale_bands and categorical is not None and categorical[self._order[k]]:
                layout.bands[str(k)] = _band_scales(values, k)
        self.outputs = [
            None if str(k) in layout.bands or k >= len(points) else points[k] for k in range(1, layout.dims)
        ]
        self._cells = _Bands(self._shape, layout)

    def _sorted(self, values: np.ndarray) -> np.ndarray:
        values = values.transpose(self._order)
        for k, order in self._sorts.items():
            values = values.take(order, k)
        return values.reshape(-1, *values.shape[self.layout.rows :])

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self._cells.forward(self._sorted(values))

    @property
    def time(self) -> int | None:
        """The model's axis along which time runs, if the labels say so."""
        return None if self._time is None else self._order.index(self._time)

    def cells(self, mask: np.ndarray) -> np.ndarray:
        """`forward` for an array that only broadcasts to the data, and is not to be scaled."""
        moved = self._sorted(np.broadcast_to(mask, [self._shape[k] for k in np.argsort(self._order)]))
        return (
            self._cells.forward(moved)
            if isinstance(self._cells, _Columns)
            else moved.reshape(self._cells._shape)
        )

    def of_columns(self, values: np.ndarray) -> np.ndarray:
        """``[columns]`` for a flat model, from values that do not change along its rows; a grid has one."""
        return self.cells(values)[0] if self.layout.flat else np.ravel(values)[:1]

    def per_column(self, values: np.ndarray, otherwise: float) -> np.ndarray:
        """The reverse of `of_columns`: an array that broadcasts to the data."""
        if not isinstance(self._cells, _Columns):
            return values
        row = np.full(len(self._cells._keys), otherwise)
        row[self._cells._used] = values[: len(self._cells._used)]
        rows = self.layout.rows
        return row.reshape(*[1] * rows, *self._shape[rows:]).transpose(np.argsort(self._order))

    def inverse_rows(self, values: np.ndarray, is_sd: bool) -> np.ndarray:
        """`inverse` for any number of rows, which stay first."""
        rest = self._order[self.layout.rows :]
        table = self._cells.inverse(values, is_sd).reshape(-1, *self._shape[self.layout.rows :])
        return table.transpose(0, *1 + np.argsort(rest))

    def inverse(self, values: np.ndarray, is_sd: bool = False) -> np.ndarray:
        values = self._cells.inverse(values, is_sd).reshape(self._shape)
        for k, order in self._sorts.items():
            values = values.take(np.argsort(order), k)
        return values.transpose(np.argsort(self._order))


def _band_scales(values: np.ndarray, axis: int) -> list[list[float]]:
    everything = values[~np.isnan(values)]
    slices = [band[~np.isnan(band)] for band in np.moveaxis(values, axis, 0)]
    slices = [band if len(band) > 1 and np.ptp(band) > 0 else everything for band in slices]
    return [[float(band.mean()) for band in slices], [float(band.std()) or 1.0 for band in slices]]
