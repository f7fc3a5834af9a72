"""The step from the user's array to a model's: the order of the axes, sorting, and which columns it sees."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...data import Axis, Labelled
from ...data.networks import short_records
from ...data.ordering import axis_order, is_categorical
from ...errors import DataWarning
from ...models.series.coregionalized import ERRORS
from ...saving.records import map_leaves
from ..arranged import COVARIATES, Arranged
from ..estimate import Estimate
from .base import Step
from .baseline.levels import fixed_share
from .bounds import limits_of
from .warp import BoxCox, Warp

_MINUTES_IN_A_SLOT = 30
_TABLE_LIKE = 4  # a plain matrix this much longer than wide may run along time


@dataclass(frozen=True)
class Layout(Step[Labelled, Arranged], tag="layout"):
    """Arranges any data like the one that it was fitted to.

    The model does not see rows that have no coordinates, nor the stations whose records are short.

    Attributes:
        flat: the model sees a table, whose columns are all the axes but the first.
        sites: the names of the coordinates that were recognised.
        order: the user's axes in the model's order. If it is given, fitting keeps it.
        names: the names of those axes, which take precedence when new data has them too.
        dims: how many axes the model sees.
        rows: how many of the first axes form the rows, as when a grid is taken as points.
        columns: of a table, the labels, or else the positions, of those that the model sees.
        bands: of a grid, the model's axes whose order means nothing.
        time: the model's axis along which time runs, or seems to.
        origin: the day from which the model counts time, if its cycles or its trend depend on that.
        wall_clock: the data keeps to the local clock when that changes, as people do and the sun does not.
        keys, subject_distance: as in the `Labelled` data that it was fitted to, and in its first `Axis`.
    """

    flat: bool
    sites: tuple[str, ...] = ()
    order: tuple[int, ...] = ()
    names: tuple[str | None, ...] = ()
    dims: int = 0
    rows: int = 1
    columns: tuple[str | int, ...] = ()
    bands: tuple[int, ...] = ()
    time: int | None = None
    origin: float | None = None
    wall_clock: bool = False
    keys: tuple[str, ...] = ()
    subject_distance: float = 0.0

    @classmethod
    def unchanged(cls, axes: int) -> Layout:
        """Make the layout of a model that was fitted directly, and so sees an array as it is."""
        return cls(False, order=tuple(range(axes)), names=(None,) * axes, dims=max(axes, 2))

    def fit(self, data: Labelled) -> Layout:
        data, shape = _visible(data), data.values.shape
        categorical = [not self.order and is_categorical(data, axis) for axis in range(len(shape))]
        first, has_inputs = data.input_axes or (data.time_axis or 0,), data.inputs is not None
        if self.order:
            order = list(self.order)
        elif data.is_table or has_inputs or data.is_network:
            order = [*first, *(axis for axis in range(len(shape)) if axis not in first)]
        else:
            order = axis_order(data, categorical, time_first=self.flat)
        dims = max(2, len(shape) if has_inputs else sum(size > 1 for size in shape))
        names = tuple(data.axes[axis].name for axis in order)
        layout = replace(
            self,
            order=tuple(order),
            names=names,
            dims=dims,
            rows=len(first),
            wall_clock=_keeps_wall_clock(data),
            keys=data.keys,
            subject_distance=float(data.axes[0].subject_distance),
        )
        if self.flat:
            columns = Arrangement(layout, data).varying_columns()
            return replace(layout, columns=columns, time=None if data.is_scattered else 0)
        bands = tuple(k for k, axis in enumerate(order[:dims]) if k and categorical[axis])
        layout = replace(layout, bands=bands)
        return replace(layout, time=layout._time_of_grid(data))

    def _time_of_grid(self, data: Labelled) -> int | None:
        """Without labels, take the axis along which a cube's detail stays put, or a long first axis."""
        if data.time_axis is not None:
            return self.order.index(data.time_axis)
        if any(self.names):
            return None
        grid = torch.from_numpy(Arrangement(self, data).arranged_cells(data.values))
        axes = [axis for axis in range(self.dims) if axis not in self.bands]
        if len(axes) < 3:
            return 0 if len(grid) >= _TABLE_LIKE * math.prod(grid.shape[1:]) else None
        return max(axes, key=lambda axis: fixed_share(grid.movedim(axis, 0)))

    def axes_of(self, data: Labelled) -> list[int]:
        """List the data's axes in the model's order: by name if the names match, or else by position."""
        names = [axis.name for axis in data.axes]
        if len(names) != len(self.order):
            raise ValueError(
                f"The model was fitted to data with {len(self.order)} dimensions, and this has {len(names)}."
            )
        by_name = None not in self.names and sorted(map(str, names)) == sorted(map(str, self.names))
        return [names.index(name) for name in self.names] if by_name else list(self.order)

    def forward(self, data: Labelled) -> Arranged:
        arrangement = Arrangement(self, data)
        arrangement.warn_of_columns_left_out()
        return arrangement.arranged()

    def inverse(self, estimate: Estimate, before: Labelled, after: Arranged) -> Estimate:
        arrangement = Arrangement(self, before)
        whole = arrangement.with_every_column(estimate)
        restored = whole.mapped(arrangement.restored, arrangement.restored)
        return replace(restored, marginals=map_leaves(whole.marginals, Tensor, arrangement.restored_row))


def _visible(data: Labelled) -> Labelled:
    return data.without(short_records(data) | data.unplaced)


def _keeps_wall_clock(data: Labelled) -> bool:
    """Tell whether the time of day explains more of the changes from row to row by the local clock."""
    axis = None if data.time_axis is None else data.axes[data.time_axis]
    if data.time_axis is None or axis is None or axis.wall_clock is None or axis.points is None:
        return False
    order = np.argsort(axis.points, kind="stable")
    changes = pd.DataFrame(np.moveaxis(data.values, data.time_axis, 0).reshape(len(order), -1)[order]).diff()
    changes = changes / changes.std()

    def unexplained(points: np.ndarray) -> float:
        minutes = np.round(points[order] * 1440) % 1440 // _MINUTES_IN_A_SLOT
        return float(np.nansum((changes - changes.groupby(minutes).transform("mean")) ** 2))

    return unexplained(axis.wall_clock) < unexplained(axis.points)


def _listed(keys: list[Any]) -> str:
    return ", ".join(map(repr, keys[:6])) + (f" and {len(keys) - 6} more" if len(keys) > 6 else "")


class Arrangement:
    """One set of data under a layout."""

    def __init__(self, layout: Layout, data: Labelled) -> None:
        self.layout, self.data = layout, _visible(data)
        self._order = layout.axes_of(data)
        self._shape = tuple(data.values.shape[axis] for axis in self._order)
        self._sorts: dict[int, np.ndarray] = {}
        self._points: list[np.ndarray] = []
        for k, axis in enumerate(self._order[: 1 if layout.flat else layout.dims]):
            points = data.inputs if k == 0 and data.inputs is not None else self._points_of(data.axes[axis])
            if points is not None and points.ndim == 1 and not np.all(np.diff(points) >= 0):
                self._sorts[k] = np.argsort(points, kind="stable")
                points = points[self._sorts[k]]
            self._points.append(np.arange(self._shape[k], dtype=float) if points is None else points)
        if layout.flat:
            self._describe_columns()

    def _points_of(self, axis: Axis) -> np.ndarray | None:
        """Put dates on the model's own count of days, and subjects at its own distance."""
        if axis.subject_distance and axis.points is not None:
            subjects, times = np.divmod(axis.points, axis.subject_distance)
            return subjects * self.layout.subject_distance + times
        points = axis.wall_clock if self.layout.wall_clock and axis.wall_clock is not None else axis.points
        if points is None or axis.origin is None or self.layout.origin is None:
            return points
        return points + (axis.origin - self.layout.origin)

    def _describe_columns(self) -> None:
        table, across = self._sorted(self.data.values), self._order[self.layout.rows :]
        table = table.reshape(len(table), -1)
        labels = self.data.axes[across[0]].labels if len(across) == 1 else None
        keys: list[Any] = [] if labels is None else [str(label) for label in labels]
        self._keys = keys if len(set(keys)) == table.shape[1] else list(range(table.shape[1]))
        places = {key: k for k, key in enumerate(self._keys)}
        if absent := [key for key in self.layout.columns if key not in places]:
            raise ValueError(
                f"The model was fitted to columns that this data lacks: {_listed(absent)}. "
                "Add them, even if empty."
            )
        self._used = np.array([places[key] for key in self.layout.columns], dtype=int)
        self._counts, self._lowest = (~np.isnan(table)).sum(0), np.fmin.reduce(table)
        self._varies = np.fmax.reduce(table) > self._lowest
        self._is_left_out = ~np.isin(np.arange(len(self._keys)), self._used)
        self._has_gaps = self._counts < len(table)

    def varying_columns(self) -> tuple[str | int, ...]:
        """Name the columns that a model can take. Empty and constant ones have no scale."""
        return tuple(key for key, varies in zip(self._keys, self._varies, strict=True) if varies)

    def warn_of_columns_left_out(self) -> None:
        if not self.layout.flat:
            return
        data, counts, varies = self.data, self._counts, self._varies
        # Empty stations and pixels have warnings of their own.
        are_pixels = data.time_axis is not None and not (data.is_table or self.layout.sites)
        for which, what in [
            ((counts == 0) & (not (data.is_network or are_pixels)), "are empty, so they stay empty."),
            (counts == 1, "have one value. It fills their gaps, with an unknown (NaN) standard deviation."),
            (
                (counts > 1) & ~varies,
                "are constant. That value fills their gaps, with a standard deviation of 0.",
            ),
            (varies, "are not in the model, so their gaps stay."),
        ]:
            if keys := [self._keys[k] for k in np.flatnonzero(self._is_left_out & self._has_gaps & which)]:
                warnings.warn(f"Column(s) {_listed(keys)} {what}", DataWarning, stacklevel=2)

    def _sorted(self, values: np.ndarray) -> np.ndarray:
        values = values.transpose(self._order)
        for k, order in self._sorts.items():
            values = values.take(order, k)
        return values.reshape(-1, *values.shape[self.layout.rows :])

    def arranged_cells(self, array: np.ndarray) -> np.ndarray:
        """Rearrange an array that broadcasts to the data, as the model sees it."""
        moved = self._sorted(np.broadcast_to(array, self.data.values.shape))
        if self.layout.flat:
            return np.array(moved.reshape(len(moved), -1)[:, self._used], order="C")
        return np.array(moved.reshape((*self._shape, 1)[: self.layout.dims]), order="C")

    def arranged(self) -> Arranged:
        data, layout = self.data, self.layout

        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(array)).to(data.device)

        def coordinates(points: np.ndarray) -> Tensor:
            return tensor(points.astype(float).reshape(len(points), -1))

        def of_each_series(limit: Tensor) -> Tensor:
            if limit.dim():
                cells = self.arranged_cells(limit.numpy())
                limit = torch.from_numpy(cells[0] if layout.flat else cells)
            return limit.to(data.device)

        values = tensor(self.arranged_cells(data.values))
        outputs = tuple(
            coordinates(self._points[k]) if k < len(self._points) and k not in layout.bands else None
            for k in range(1, values.dim())
        )
        layers = [] if data.covariates is None else [self.arranged_cells(each) for each in data.covariates]
        extras = {COVARIATES: tensor(np.stack(layers))} if layers else {}
        extras |= {} if data.errors is None else {ERRORS: tensor(self.arranged_cells(data.errors))}
        has_clock = (
            layout.time is not None
            and layout.time < len(self._order)
            and (data.inputs is None or layout.time > 0)
        )
        return Arranged(
            values,
            coordinates(self._points[0]),
            outputs,
            extras,
            is_table=layout.flat,
            gaps=tensor(self.arranged_cells(data.wanted)),
            time=layout.time,
            clock=data.axes[self._order[layout.time or 0]] if has_clock else None,
            bands=layout.bands,
            sphere=data.sites is not None and data.sites.sphere,
            limits=map_leaves(limits_of(data), Tensor, of_each_series),
            subject_distance=layout.subject_distance,
        )

    def _every_column(self, values: Tensor, otherwise: Tensor) -> Tensor:
        """Put ``[..., columns]`` of the model's among those that it left out. The result is on the CPU."""
        table = otherwise.expand(*values.shape[:-1], len(self._keys)).clone()
        return table.index_copy_(-1, torch.from_numpy(self._used), values.cpu())

    def with_every_column(self, estimate: Estimate) -> Estimate:
        """Add the columns that the model left out: a constant fills its own gaps, and the rest stay NaN."""
        if not self.layout.flat:
            return estimate.mapped(Tensor.cpu, Tensor.cpu).with_marginals(
                warp=map_leaves(estimate.marginals.warp, Tensor, Tensor.cpu)
            )
        warp = estimate.marginals.warp
        constants = torch.from_numpy(np.where(self._varies, np.nan, self._lowest))
        if isinstance(warp, BoxCox):
            warp = warp.spread(self._every_column)
        elif isinstance(warp, Warp):
            warp.check(constants)
            constants = warp.apply(constants)
        sds = torch.from_numpy(np.where(self._counts > 1, 0.0, np.nan))
        whole = estimate.mapped(
            lambda values: self._every_column(values, constants), lambda sd: self._every_column(sd, sds)
        )
        is_censored = map_leaves(
            estimate.marginals.is_censored,
            Tensor,
            lambda each: self._every_column(each, torch.tensor(False, device="cpu")),
        )
        return whole.with_marginals(warp=warp, is_censored=is_censored)

    def restored(self, values: Tensor) -> Tensor:
        """Take an array with every column back to the user's axes and order."""
        array = values.numpy().reshape(self._shape)
        for k, order in self._sorts.items():
            array = array.take(np.argsort(order), k)
        return torch.from_numpy(array.transpose(np.argsort(self._order)))

    def restored_cells(self, values: Tensor) -> np.ndarray:
        """Take a model's array back to the user's shape, with zeros in the columns that it left out."""
        nothing = values.new_zeros((), device="cpu")
        return self.restored(
            self._every_column(values, nothing) if self.layout.flat else values.cpu()
        ).numpy()

    def restored_row(self, row: Tensor) -> Tensor:
        """Turn one value for each column into an array that broadcasts to the user's data."""
        if row.dim() == 0:
            return row
        rows = self.layout.rows
        return row.reshape(*[1] * rows, *self._shape[rows:]).permute(np.argsort(self._order).tolist())

    def restored_sites(self, values: Tensor) -> Tensor:
        """Take ``[..., columns]`` at any sites to the user's other axes, with the sites first."""
        rest = self._order[self.layout.rows :]
        return values.reshape(-1, *self._shape[self.layout.rows :]).permute(
            0, *(1 + np.argsort(rest)).tolist()
        )
