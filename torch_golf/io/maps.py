"""Writing predictions at new places or times, and totals."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from .checking import are_equal, confirm
from .options import ReadOptions
from .source import suffix_of
from .tables.formats.delimited import as_text
from .tables.numbers import Numbers
from .tables.reading import FORMATS
from .tables.roles import keys_of
from .tables.time_columns import find_clock

if TYPE_CHECKING:
    from ..filling import FillResult

MAP_SUFFIXES = (".nc", ".csv")


def _read_table(path: Path) -> pd.DataFrame:
    options = ReadOptions()
    sheet = FORMATS[suffix_of(path)].read_sheet(path, options)
    body = sheet.body(options)
    numbers = Numbers(body, sheet.separator, options)
    columns: dict[str, Any] = {
        column.name: numbers[column] for column in body.columns if column.kind == "number"
    }
    if (clock := find_clock(body, numbers, options, guess=False)).roles:
        columns["time"] = clock.times().to_numpy()
    return pd.DataFrame(
        columns, next((keys_of([each]) for each in body.columns if each.kind == "text"), None)
    )


def read_places(path: Path) -> pd.DataFrame | xr.Dataset:
    """A table's numbers and times, with its first text as their labels; or a NetCDF file's coordinates."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    if suffix_of(path) not in FORMATS:
        return xr.load_dataset(path)
    try:
        return _read_table(path)
    except ValueError as error:
        raise ValueError(
            f"In {path.name}: {error} The flags for reading apply to the input alone, so write the places "
            "as UTF-8, with commas between columns, decimal points, and dates as 2024-01-31."
        ) from None


def predicted(
    result: FillResult, places: Any, grid: int | None, step: str | None, forecast: int | str | None
) -> FillResult:
    from ..data.new_sites import GRID_SIZE, NewSites

    if forecast is not None:
        return result.forecast(int(forecast) if str(forecast).isdigit() else forecast)
    if step is not None:
        return result.at(step)
    if places is None:
        return result.on_grid(grid or GRID_SIZE)
    if result._source.sites is None and "time" in places:
        times = pd.Index(places["time"])
        return result.at(
            pd.MultiIndex.from_arrays([places.index, times]) if result._source.is_panel else times
        )
    return result.at(NewSites.of(result._sites(), places).as_dataset())


def _variables(layer: Any) -> xr.Dataset:
    if isinstance(layer, pd.Series) and layer.index.name is None and layer.index.dtype.kind == "O":
        layer = layer.to_frame().T  # one total of each series
    if isinstance(layer, pd.DataFrame | pd.Series):
        frame = pd.DataFrame(layer).rename(columns=str)
        return (
            frame.reset_index().rename_axis("row").to_xarray().set_coords(frame.index.names)
            if frame.index.nlevels > 1
            else frame.to_xarray()
        )
    array = xr.DataArray(layer)
    return (
        array.to_dataset("series") if "series" in array.dims else array.to_dataset(name=array.name or "value")
    )


def write_map(result: Any, path: Path, level: float) -> None:
    """``NAME``, ``NAME_std``, ``NAME_lower`` and ``NAME_upper`` for each variable of a result or totals."""
    ends = dict(
        zip(
            ("", "_std", "_lower", "_upper"),
            (result.filled, result.std, *result.interval(level)),
            strict=True,
        )
    )
    ends |= {"_share_filled": result.share_filled} if hasattr(result, "share_filled") else {}
    layers = {
        f"{name}{ending}".replace("/", "_"): each
        for ending, layer in ends.items()
        for name, each in _variables(layer).items()
    }
    found = xr.Dataset(layers, attrs={"comment": repr(result).splitlines()[0], "interval_level": level})
    if suffix_of(path) == ".nc":
        found.to_netcdf(path)
        confirm(
            path, lambda: all(are_equal(each, found[name]) for name, each in xr.load_dataset(path).items())
        )
        return
    table = (found if found.dims else found.expand_dims("row")).to_dataframe().reset_index()
    table = table.drop(columns="row") if "row" in found.dims or not found.dims else table
    for name in table.select_dtypes(exclude=["number", "datetime"]):
        table[name] = as_text([str(each) for each in table[name]])
    table.to_csv(path, index=False, header=as_text([str(name) for name in table]), float_format="%.10g")
    confirm(path, lambda: pd.read_csv(path, skip_blank_lines=False).shape == table.shape)
