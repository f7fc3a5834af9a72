"""Datasets, and Polars and Arrow tables, as the DataArrays and DataFrames that the package reads."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd
import xarray as xr

from ..errors import DataWarning

_STACKED = "variable"


class Converted(NamedTuple):
    """The ``data`` to read, and the ways back.

    Attributes:
        restore: takes an object with the data's own labels, and whether it stands for the data itself.
        convert: takes one with other rows, such as totals or forecasts.
    """

    data: Any
    restore: Callable[[Any, bool], Any] = lambda found, _: found
    convert: Callable[[Any], Any] = lambda found: found


def _from_dataset(dataset: xr.Dataset, passive: Collection[str]) -> Converted:
    """Stack the variables that share the dimensions of the largest. The others are carried through."""
    numeric = [
        name
        for name, each in dataset.items()
        if each.dtype.kind in "fiu" and each.ndim and str(name) not in passive
    ]
    if not numeric:
        raise TypeError("The Dataset has no numeric variable to fill.")
    dims = dataset[max(numeric, key=lambda name: dataset[name].size)].dims
    names = [name for name in numeric if set(dataset[name].dims) == set(dims)]
    if left := [str(name) for name in numeric if name not in names and dataset[name].isnull().any()]:
        warnings.warn(
            f"The gaps of {', '.join(left)} stay, since their dimensions are not {dims}. Fill them apart.",
            DataWarning,
            stacklevel=2,
        )
    arrays = [dataset[name].transpose(*dims) for name in names]

    def convert(found: Any) -> xr.Dataset:
        if isinstance(found, pd.DataFrame):
            return found.to_xarray()
        return found.to_dataset(_STACKED) if _STACKED in found.dims else found.to_dataset(name=names[0])

    def restore(found: Any, as_data: bool) -> xr.Dataset:
        restored = dataset.copy() if as_data else dataset[names]
        for k, (name, old) in enumerate(zip(names, arrays, strict=True)):
            new = (
                found.iloc[:, k].to_numpy()
                if len(dims) == 1
                else found.data[..., k]
                if len(names) > 1
                else found.data
            )
            new = new.astype(old.dtype) if new.dtype.kind == old.dtype.kind == "f" else new
            restored[name] = xr.Variable(dims, new, old.attrs).transpose(*dataset[name].dims)
        return restored

    if len(dims) == 1:
        frame = pd.DataFrame(
            {name: each.values for name, each in zip(names, arrays, strict=True)}, dataset.get_index(dims[0])
        )
        frame.attrs = {name: dict(each.attrs) for name, each in zip(names, arrays, strict=True)}
        return Converted(frame, restore, convert)
    labels = pd.Index(list(map(str, names)), name=_STACKED)
    stacked = (
        xr.concat(arrays, labels, combine_attrs="drop_conflicts").transpose(*dims, _STACKED).rename(None)
    )
    return Converted(stacked if len(names) > 1 else arrays[0], restore, convert)


def _from_other_table(native: Any) -> Converted:
    table = nw.from_native(native, eager_only=True)

    def as_pandas(column: Any) -> Any:
        zone = getattr(column.dtype, "time_zone", None)
        if zone is None:
            return column.to_numpy()
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone)

    def restore(found: pd.DataFrame, as_data: bool) -> Any:
        """Columns that were not filled come back as they were, since no index labels the rows."""
        changed = []
        for name in (name for name, dtype in table.schema.items() if dtype.is_numeric()):
            values = found[name].to_numpy()
            if not (as_data and np.array_equal(values, frame[name], equal_nan=True)):
                column = nw.new_series(name, values, backend=table.implementation)
                changed.append(column.fill_nan(None) if values.dtype.kind == "f" else column)
        return table.with_columns(changed).to_native()

    def convert(found: pd.DataFrame) -> Any:
        columns = {str(name): each.to_numpy() for name, each in found.reset_index().items()}
        return nw.from_dict(columns, backend=table.implementation).to_native()

    frame = pd.DataFrame({name: as_pandas(table[name]) for name in table.columns})
    return Converted(frame, restore, convert)


def converted(data: Any, passive: Collection[str] = ()) -> Converted:
    """``passive`` names the variables that are not to be filled."""
    if isinstance(data, xr.Dataset):
        return _from_dataset(data, passive)
    is_other = nw.dependencies.is_polars_dataframe(data) or nw.dependencies.is_pyarrow_table(data)
    return _from_other_table(data) if is_other else Converted(data)


def parts_of(data: Any) -> dict[str, Any]:
    """Gather what an option may name: the columns of a table, or the variables and coordinates of xarray."""
    if isinstance(data, xr.Dataset | xr.DataArray):
        return {
            str(name): data[name]
            for name in (data.variables if isinstance(data, xr.Dataset) else data.coords)
        }
    table = converted(data).data
    return {str(name): each for name, each in table.items()} if isinstance(table, pd.DataFrame) else {}
