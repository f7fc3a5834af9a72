"""CF's ragged and incomplete arrays (section 9.3), which hold a record for each station, profile or track."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.axes import describe_axis
from ...errors import DataWarning
from ..source import Filled, Part, listed

_LEAST_OBSERVED = 3  # values, to learn a record's spread from


@dataclass(frozen=True)
class Record:
    """Its ``cells`` in the whole variable, by dimension; and its times or heights, if the file has any."""

    number: int
    cells: dict[Any, Any]
    position: xr.Variable | None

    def cut_from(self, whole: Any) -> Any:
        """Cut it from the variable, or from its mask or its list of covariates."""
        if isinstance(whole, list):
            return list(map(self.cut_from, whole))
        if not isinstance(whole, xr.DataArray):
            return whole
        # A track's own longitudes and latitudes would be taken for scattered sites.
        own = whole.reset_coords(drop=True).isel(self.cells, missing_dims="ignore", drop=True)
        if self.position is None or self.position.dims[0] not in own.dims:
            return own
        return own.assign_coords({self.position.dims[0]: self.position})


def _decoded(variable: xr.Variable) -> xr.Variable:
    found = xr.decode_cf(xr.Dataset({"own": variable}), decode_times=False, decode_timedelta=False)
    return found.own.variable.compute()


def _position(group: xr.Dataset, data: xr.DataArray, dims: Iterable[Any]) -> xr.Variable | None:
    """Find a time or a height that has just these dimensions."""
    for name, each in group.variables.items():
        is_vertical = each.attrs.get("axis") == "Z" or "positive" in each.attrs
        fits = set(each.dims) == set(dims) and each.dtype.kind in "fiu" and name != data.name
        if fits and (is_vertical or describe_axis(name, None, each.attrs).is_time):
            return _decoded(each)
    return None


def _owners(layout: xr.Variable, data: xr.DataArray) -> tuple[Any, np.ndarray] | None:
    """If this variable lays out the data, give the dimension, and the record of each place along it.

    Room that is not yet used has -1.
    """
    is_index = "instance_dimension" in layout.attrs
    dim = layout.dims[0] if is_index else layout.attrs.get("sample_dimension")
    if not isinstance(dim, str) or dim not in data.dims:
        return None
    numbers = _decoded(layout).fillna(-1).values.astype(int)
    if is_index:
        return dim, numbers
    counts = numbers.clip(0)
    if (spare := data.sizes[dim] - counts.sum()) < 0:
        raise ValueError(
            f"The counts of the records along {dim!r} add up to more than its length. Correct them."
        )
    return dim, np.r_[np.repeat(np.arange(len(counts)), counts), np.full(spare, -1)]


def records_of(group: xr.Dataset, data: xr.DataArray) -> list[Record] | None:
    """Give None unless the variable is divided into records. Cells with no time or height are padding."""
    layouts = (_owners(each, data) for each in group.variables.values() if each.ndim == 1)
    for dim, owners in filter(None, layouts):
        position = _position(group, data, [dim])
        owners = owners if position is None else np.where(position.isnull(), -1, owners)
        return [
            Record(number, {dim: places}, None if position is None else position[places])
            for number, places in pd.Series(owners).groupby(owners).indices.items()
            if number >= 0
        ]
    is_incomplete = "featureType" in group.attrs and data.ndim == 2
    if not is_incomplete or (position := _position(group, data, data.dims)) is None:
        return None
    # The instance's dimension is the one that its names and places run along, and else the first.
    named = (each.dims[0] for each in group.variables.values() if "cf_role" in each.attrs and each.ndim)
    instance = next((dim for dim in named if dim in data.dims), data.dims[0])
    rows = list(position.transpose(instance, ...))
    used = [np.flatnonzero(row.notnull()) for row in rows]
    return [
        Record(number, {instance: number, row.dims[0]: places}, row[places])
        for number, (row, places) in enumerate(zip(rows, used, strict=True))
    ]


def parts_of(whole: Part, records: list[Record]) -> list[tuple[Part, Record]]:
    """Give a part for each record that has gaps and can be filled."""
    found, sparse = [], []
    for record in records:
        data = record.cut_from(whole.data)
        if data.notnull().all():
            continue
        if data.count() < _LEAST_OBSERVED:
            sparse.append(record.number)
            continue
        arguments = {name: record.cut_from(each) for name, each in whole.arguments.items()}
        name = f"{whole.name}[{record.number}]"
        found.append((replace(whole, name=name, data=data, arguments=arguments), record))
    if sparse:
        warnings.warn(
            f"In {whole.name!r}, the record(s) numbered {listed(sparse)} have fewer than {_LEAST_OBSERVED} "
            "values, so their gaps stay missing.",
            DataWarning,
            stacklevel=2,
        )
    return found


@dataclass(frozen=True)
class Gathered:
    """The fills of some records, as one `Filled` of their whole variable. Its other cells do not change."""

    whole: xr.DataArray
    records: list[Record]
    fills: list[Filled]

    def _joined(self, start: xr.DataArray, pieces: Iterable[xr.DataArray]) -> xr.DataArray:
        joined = start.copy()
        for record, piece in zip(self.records, pieces, strict=True):
            joined[record.cells] = piece.values
        return joined

    @property
    def level(self) -> float:
        return self.fills[0].level

    @property
    def values(self) -> xr.DataArray:
        return self._joined(self.whole, (each.values for each in self.fills))

    @property
    def std(self) -> xr.DataArray:
        return self._joined(abs(0 * self.whole), (each.std for each in self.fills))

    @property
    def flags(self) -> xr.DataArray:
        return self._joined(xr.zeros_like(self.whole, bool), (each.flags for each in self.fills))

    @property
    def interval(self) -> list[xr.DataArray]:
        return [self._joined(self.whole, (each.interval[end] for each in self.fills)) for end in (0, 1)]
