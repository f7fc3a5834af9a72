"""Taking the labels off each kind of container, and putting them back."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import infer_dtype

from ..errors import DataWarning
from .axes import Axis, describe_axis
from .codes import declared_codes, declares_codes, is_code
from .meaning import Meaning, meaning_of
from .sites import Sites

if TYPE_CHECKING:  # reading a file does not import torch
    import torch

    from .value_range import Range

_NUMBERS = ("floating", "mixed-integer-float", "integer", "decimal")  # what a column of objects may hold


@dataclass(frozen=True)
class Labelled:
    """A user's array or table, as a plain array with described axes.

    Attributes:
        values: float64, in NumPy or Dask. Once it has been screened, every gap is NaN.
        wrap: ``wrap(array, as_data)`` gives an array the user's labels. With ``as_data``, observed values
            and columns that are not numeric come from the ``original``, bit for bit.
        device: where the model runs.
        meanings: of each column of a table, or of the whole array.
        spread: rearranges the original's cells as ``values``, if it was a long table or had coordinates.
        wanted: true at the gaps to fill, once it has been screened.
        covariates: ``[q, ...]`` layers, each with the data's axes or axes of length 1.
        ranges: the bounds or the period of each series that has any, by name.
        convert: turns a pandas or xarray object with other rows into the user's kind of container.
        keys: the names of the columns or levels that gave a table's time, and then its series.
        errors: the values' known standard deviations. They broadcast to the values, as do the ``sides``.
        sides: -1 where the true value is below the one given, 1 where it is above, and else 0.
    """

    values: Any
    axes: tuple[Axis, ...]
    wrap: Callable[[Any, bool], Any]
    original: Any
    device: torch.device | str
    is_table: bool = False
    meanings: tuple[Meaning, ...] = (Meaning(""),)
    sites: Sites | None = None
    spread: Callable[[np.ndarray], np.ndarray] | None = None
    wanted: Any = None
    covariates: Any = None
    ranges: Mapping[str, Range] = field(default_factory=dict)
    convert: Callable[[Any], Any] = lambda found: found
    keys: tuple[str, ...] = ()
    errors: Any = None
    sides: Any = None

    @property
    def is_panel(self) -> bool:
        return bool(self.axes and self.axes[0].subject_distance)

    @property
    def is_lazy(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    @property
    def time_axis(self) -> int | None:
        return next(
            (k for k, axis in enumerate(self.axes) if axis.is_time and self.values.shape[k] > 1), None
        )

    @property
    def is_network(self) -> bool:
        """Whether its series are stations with coordinates."""
        return self.sites is not None and self.sites.is_network

    @property
    def input_axes(self) -> tuple[int, ...]:
        """The axes that `inputs` run along."""
        return () if self.sites is None or self.is_network else self.sites.axes

    @property
    def inputs(self) -> np.ndarray | None:
        """The ``[n]`` or ``[n, dims]`` coordinates of the rows, where those are not just the index."""
        if self.sites is None or self.is_network:
            return None
        points = self.sites.points
        return points[:, 0] if points.shape[1] == 1 else points

    @property
    def is_scattered(self) -> bool:
        return self.inputs is not None and self.inputs.ndim > 1

    @property
    def unplaced(self) -> np.ndarray:
        """True at the rows that have no coordinates. It broadcasts to the data."""
        sites = self.sites
        if sites is None or sites.placed is None or sites.is_network:
            return np.zeros((), bool)
        return np.expand_dims(~sites.placed, [k for k in range(self.values.ndim) if k != sites.axes[0]])

    def without(self, cells: np.ndarray) -> Labelled:
        """Make those cells gaps."""
        return replace(self, values=np.where(cells, np.nan, self.values)) if cells.any() else self

    def hiding(self, cells: np.ndarray) -> Labelled:
        """Make those cells gaps, and the only ones to fill."""
        return replace(self.without(cells), wanted=cells)


def _as_float(values: Any) -> Any:
    if values.dtype.kind not in "fiu":
        raise TypeError(
            f"The data must hold real numbers; got dtype {values.dtype}. "
            "Convert it to float, with NaN in the gaps."
        )
    # R's NA is a signalling NaN, on which arithmetic warns.
    return (np.where(np.isnan(values), np.nan, values) if type(values) is np.ndarray else values).astype(
        np.float64
    )


def outgrows_floats(values: Any) -> bool:
    """Tell whether an array holds integers that float64 would round."""
    is_wide = values.dtype.kind in "iu" and values.dtype.itemsize == 8 and isinstance(values, np.ndarray)
    return is_wide and bool(((values > 2**53) | (values < -(2**53))).any())


def _like(values: Any, original: Any, as_data: bool) -> Any:
    """Give floats the original's precision. Integers that float64 would round stay integers."""
    if as_data and outgrows_floats(original) and not np.isnan(values).any():
        is_kept = values == np.asarray(original)
        return np.where(is_kept, original, np.rint(np.where(is_kept, 0, values)).astype(original.dtype))
    return values.astype(original.dtype) if original.dtype.kind == values.dtype.kind == "f" else values


def _from_data_array(data: xr.DataArray) -> Labelled:
    """One that was read without decoding still has its codes for gaps, and names them in its attributes."""
    values, codes = _as_float(data.data), [code for code in declared_codes(data.attrs) if np.isfinite(code)]

    def wrap(values: Any, as_data: bool) -> xr.DataArray:
        wrapped = data.copy(deep=False, data=_like(values, data.data, as_data))
        wrapped.attrs = {
            name: each for name, each in data.attrs.items() if not (codes and declares_codes(name))
        }
        wrapped.encoding = {
            key: value for key, value in data.encoding.items() if key in ("grid_mapping", "coordinates")
        }  # packing would clip
        return wrapped

    axes = (
        describe_axis(dim, data.indexes.get(dim), data[dim].attrs if dim in data.coords else {})
        for dim in data.dims
    )
    return Labelled(
        np.where(is_code(values, codes), np.nan, values) if codes else values,
        tuple(axes),
        wrap,
        data,
        "cpu",
        False,
        (meaning_of(data.name, data.attrs, data.encoding),),
    )


def _holds_numbers(objects: pd.Series) -> bool:
    """Numbers beside ``None`` or ``pandas.NA`` make a column of objects."""
    has_gaps = objects.hasnans and infer_dtype(objects.dropna()) in _NUMBERS
    return has_gaps or objects.infer_objects().dtype.kind == "f"


def _numeric_columns(data: pd.DataFrame, passive: Collection[str]) -> list[int]:
    numeric = []
    for k, (name, dtype) in enumerate(data.dtypes.items()):
        if str(name) in passive:
            continue
        if dtype.kind in "fiu" or (dtype == np.dtype(object) and _holds_numbers(data.iloc[:, k])):
            numeric.append(k)
        elif dtype.kind == "O" and pd.to_numeric(data.iloc[:, k], errors="coerce").notna().mean() > 0.5:
            warnings.warn(
                f"Column {name!r} holds numbers as text, so it is left as it is. "
                "Convert it with pandas.to_numeric.",
                DataWarning,
                stacklevel=5,
            )
    if not numeric:
        raise TypeError(
            "The table has no numeric column. Convert the columns to fill with pandas.to_numeric."
        )
    return numeric


def _column_like(new: np.ndarray, old: pd.Series, as_data: bool) -> Any:
    """Floats keep their type. So do integers that had no gaps, or that float64 would round."""
    if as_data and old.dtype.kind in "iu":
        is_kept = old.to_numpy(float, na_value=np.nan) == new
        if is_kept.all():
            return old.array
        if outgrows_floats(old[is_kept].to_numpy(f"{old.dtype.kind}8")):
            whole = old.convert_dtypes().array.copy()
            whole[~is_kept] = pd.array(np.rint(new[~is_kept])).astype(whole.dtype)
            return whole
    return pd.Series(new).astype(old.dtype).array if old.dtype.kind == new.dtype.kind == "f" else new


def _from_frame(data: pd.DataFrame, passive: Collection[str] = ()) -> Labelled:
    numeric = _numeric_columns(data, passive)
    # Plain floats need no work for each column, which would dominate the fill of a wide table.
    is_plain = len(numeric) == data.shape[1] and set(data.dtypes) == {np.dtype(float)}

    def wrap(values: np.ndarray, as_data: bool) -> pd.DataFrame:
        if is_plain:
            frame = pd.DataFrame(values, data.index, data.columns, copy=True)
        else:
            new, blank = dict(zip(numeric, values.T, strict=True)), np.full(len(data), np.nan)
            columns = {
                k: _column_like(new[k], old, as_data) if k in new else old.array if as_data else blank
                for k, (_, old) in enumerate(data.items())
            }
            frame = pd.DataFrame(columns, index=data.index).set_axis(data.columns, axis=1)
        frame.attrs = dict(data.attrs)
        return frame

    rows = describe_axis(data.index.name, None if isinstance(data.index, pd.MultiIndex) else data.index, {})
    kind = object if any(each.kind == "O" for each in data.dtypes.iloc[numeric]) else np.float64
    values = np.array(data.iloc[:, numeric].to_numpy(na_value=np.nan, dtype=kind), np.float64, order="C")
    axes = (
        replace(rows, categorical=False),
        Axis(None, None, data.columns[numeric], categorical=True),
    )
    return Labelled(
        values,
        axes,
        wrap,
        data,
        "cpu",
        True,
        tuple(meaning_of(name, data.attrs) for name in data.columns[numeric]),
    )


def unlabel(data: Any, passive: Collection[str] = ()) -> Labelled:
    """A table's ``passive`` columns are only carried through, as its texts are."""
    if isinstance(data, xr.DataArray):
        return _from_data_array(data)
    if isinstance(data, pd.DataFrame):
        return _from_frame(data, passive)
    if isinstance(data, pd.Series):
        table = _from_frame(data.to_frame())
        return replace(
            table, wrap=lambda *each: table.wrap(*each).iloc[:, 0].rename(data.name), original=data
        )
    torch = sys.modules.get("torch")  # reading a file does not import it
    if torch is not None and isinstance(data, torch.Tensor):
        tensor = data.detach().cpu()
        values = _as_float((tensor.double() if tensor.is_floating_point() else tensor).numpy())

        from ..runtime.devices import has_float64

        can_compute = has_float64(data.device)
        widest = torch.float64 if can_compute else torch.float32
        dtype = data.dtype if data.is_floating_point() else widest

        def wrap(new: np.ndarray, as_data: bool) -> Any:
            wrapped = torch.from_numpy(np.ascontiguousarray(new))
            return (wrapped.to(dtype) if wrapped.is_floating_point() else wrapped).to(data.device)

        return Labelled(values, (Axis(None),) * data.dim(), wrap, data, data.device if can_compute else "cpu")
    array = np.asanyarray(data)
    finish = np.ma.masked_invalid if np.ma.isMaskedArray(array) else np.asarray
    values = np.asarray(np.ma.filled(_as_float(array), np.nan))
    return Labelled(
        values,
        (Axis(None),) * array.ndim,
        lambda new, as_data: finish(_like(new, array, as_data)),
        array,
        "cpu",
    )
