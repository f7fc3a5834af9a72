"""Files that each hold a stretch of time, filled together and written back one for one."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.axes import describe_axis
from ..errors import DataWarning
from ..memory import require_room_to_fill
from .options import MARKS, ReadOptions
from .source import Filled, Part, Source, listed

Shares = list[Callable[[Any], Any]]
_DAYS = "days since 1970-01-01"
_YEAR = r"(?<!\d)((?:19|20)\d\d)"
_STAMPS = (
    (
        rf"{_YEAR}[-_.]?(\d\d)[-_.]?(\d\d)(?:[-_.T]?(\d\d)(?:[-_:]?(\d\d)(?:[-_:]?(\d\d))?)?)?(?!\d)",
        "%Y %m %d %H %M %S",
    ),
    (rf"{_YEAR}[-_.]?(\d\d\d)(?:\.?(\d\d)(\d\d)(\d\d)?)?(?!\d)", "%Y %j %H %M %S"),
    (rf"{_YEAR}[-_.]?(\d\d)(?!\d)", "%Y %m"),
    (rf"{_YEAR}(?!\d)", "%Y"),
)


def _dates_in(paths: Sequence[Path]) -> pd.DatetimeIndex | None:
    """From names such as sst_20230601.nc or A2023152.tif, if each has a date of its own."""
    for pattern, form in _STAMPS:
        found = [re.search(pattern, path.name) for path in paths]
        texts = [" ".join(part or "00" for part in each.groups()) for each in found if each]
        dates = pd.to_datetime(texts, format=form, errors="coerce")
        if len(dates) == len(paths) and dates.is_unique and not dates.hasnans:
            return dates
    return None


def _warn_of_order(paths: Sequence[Path]) -> np.ndarray:
    """Each file's rank among the names, with numbers in them taken as numbers."""
    warnings.warn(
        "The files do not each have a time of their own, in them or in their names, so they are taken as "
        "even steps in the order of their names. If that is wrong, put a date in each name, as in "
        "scene_20240131.",
        DataWarning,
        stacklevel=3,
    )
    keys = [re.sub(r"\d+", lambda found: found[0].zfill(20), path.name) for path in paths]
    return np.argsort(np.argsort(keys))


def _time_dim(data: xr.DataArray) -> Any:
    return next((dim for dim in data.dims if describe_axis(dim, None, data[dim].attrs).is_time), None)


def _grid_times(
    paths: Sequence[Path], sources: list[Source], arrays: list[xr.DataArray], dim: Any
) -> tuple[list[Any], dict[str, str]]:
    """Each file's times, and their attributes."""
    own = [
        (each[dim].values, each[dim].attrs.get("units", ""), each[dim].attrs.get("calendar", "standard"))
        if dim in each.coords
        else source.moment
        for each, source in zip(arrays, sources, strict=True)
    ]
    known = [each for each in own if each is not None]
    import cftime  # it comes with netCDF4, which tables do without

    if len(known) == len(own):
        _, units, calendar = known[0]
        same = all(each[1] == units for each in known)
        if same or all(" since " in each[1] for each in known):
            times = [
                np.ravel(each[0] if same else cftime.date2num(cftime.num2date(*each), _DAYS, calendar))
                for each in known
            ]
            joined = np.concatenate(times)
            if len(np.unique(joined)) == len(joined) == sum(each.sizes[dim] for each in arrays):
                return times, {"units": units if same else _DAYS, "calendar": calendar}
    if any(each.sizes[dim] > 1 for each in arrays):
        raise ValueError(
            "The files overlap in time, or do not say their times. Fill them one by one, or remove the "
            "repeats."
        )
    dates = _dates_in(paths)
    if dates is None:
        return list(_warn_of_order(paths)[:, None]), {}
    return list(np.asarray((dates - pd.Timestamp(0)) / pd.Timedelta(days=1))[:, None]), {"units": _DAYS}


def _stacked_grids(paths: Sequence[Path], sources: list[Source], parts: list[Part]) -> tuple[Part, Shares]:
    given = [xr.DataArray(part.data) for part in parts]
    require_room_to_fill(sum(each.size for each in given))
    dim = _time_dim(given[0]) or "time"

    def timed(array: xr.DataArray) -> xr.DataArray:
        loose = [
            name
            for name, each in array.coords.items()
            if name not in array.dims and (not each.dims or dim in each.dims)
        ]
        return array.drop_vars(loose) if dim in array.dims else array.drop_vars(loose).expand_dims(dim)

    arrays = [timed(each) for each in given]
    for path, source, each in zip(paths, sources, arrays, strict=True):
        first, own = (
            array.coords.to_dataset().drop_vars(dim, errors="ignore") for array in (arrays[0], each)
        )
        shapes = [
            [(name, size) for name, size in array.sizes.items() if name != dim] for array in (arrays[0], each)
        ]
        if source.grid != sources[0].grid or shapes[0] != shapes[1] or not own.equals(first):
            raise ValueError(
                f"{path} is not on the grid of {paths[0]}. Regrid it, or fill the files one by one."
            )
        if each.attrs.get("units") != arrays[0].attrs.get("units"):
            raise ValueError(
                f"{path} is not in the units of {paths[0]}. Convert it, or fill the files one by one."
            )
    times, attrs = _grid_times(paths, sources, arrays, dim)

    def joined(layers: list[xr.DataArray]) -> xr.DataArray:
        steps = [timed(layer).broadcast_like(like) for layer, like in zip(layers, arrays, strict=True)]
        steps = [
            step.assign_coords({dim: (dim, own.astype(float), attrs)})
            for step, own in zip(steps, times, strict=True)
        ]
        return (
            xr.concat(steps, dim, coords="minimal", compat="override", join="override")
            .sortby(dim)
            .transpose(*arrays[0].dims)
        )

    data, arguments = joined(given), dict[str, Any]()
    for name in (name for name in ("mask", *MARKS) if name in parts[0].arguments):
        arguments[name] = joined([part.arguments[name] for part in parts])
    if "covariates" in parts[0].arguments:
        arguments["covariates"] = [
            joined(list(each)) for each in zip(*(part.arguments["covariates"] for part in parts), strict=True)
        ]
    markers = list(dict.fromkeys(marker for part in parts for marker in part.markers))
    name = parts[0].name if parts[0].name != paths[0].name else "the files"
    picks = [
        own.astype(float) if dim in each.dims else float(own[0])
        for own, each in zip(times, given, strict=True)
    ]
    return Part(name, data, arguments, markers, parts[0].classes), [
        partial(xr.DataArray.sel, indexers={dim: each}) for each in picks
    ]


def _dated(paths: Sequence[Path], frames: list[pd.DataFrame]) -> list[pd.Index]:
    """Rows that have only a time of day, or only a place, take the date in their file's name."""
    indexes = [frame.index for frame in frames]
    by_order = all(index.name == "row" for index in indexes)
    if not by_order and all(
        "time" in index.names if index.nlevels > 1 else index.dtype.kind in "Mfi" and index.name
        for index in indexes
    ):
        return indexes
    dates = None if by_order else _dates_in(paths)
    if by_order:
        ranks, sizes = _warn_of_order(paths), np.array([len(index) for index in indexes])
        return [index + sizes[ranks < rank].sum() for index, rank in zip(indexes, ranks, strict=True)]
    if dates is None:
        raise ValueError(
            "The files' rows have no dates. Put one in each name, as in day_20240131.csv, or in a column."
        )
    return [
        date + index
        if index.dtype.kind == "m"
        else pd.MultiIndex.from_arrays(
            [[date] * len(index), index.get_level_values(-1)], names=["time", index.names[-1] or "sample"]
        )
        for index, date in zip(indexes, dates, strict=True)
    ]


def _stacked_tables(paths: Sequence[Path], parts: list[Part]) -> tuple[Part, Shares]:
    frames = [part.data for part in parts]
    indexes = _dated(paths, frames)

    def joined(tables: list[Any]) -> pd.DataFrame:
        tables = [
            pd.DataFrame(np.broadcast_to(table, like.shape), index, like.columns)
            for table, like, index in zip(tables, frames, indexes, strict=True)
        ]
        return pd.concat(tables)

    if any(
        not frame.columns.is_unique or frame.columns.intersection(frames[0].columns).empty for frame in frames
    ):
        raise ValueError("The files' series cannot be matched by their names. Give them the same header.")
    data, first = joined(frames), parts[0].arguments
    data.attrs = {key: value for frame in frames for key, value in frame.attrs.items()}
    wanted = joined([np.asarray(part.arguments.get("mask", True), float) for part in parts]) == 1
    arguments: dict[str, Any] = {} if wanted.all(axis=None) else {"mask": wanted}
    for name in (name for name in MARKS if any(name in part.arguments for part in parts)):
        arguments[name] = joined([np.asarray(part.arguments.get(name, 0.0)) for part in parts]).fillna(0.0)
    if "inputs" in first:
        named = isinstance(first["inputs"], list)
        arguments["inputs"] = (
            first["inputs"] if named else np.concatenate([part.arguments["inputs"] for part in parts])
        )
    if "covariates" in first:
        arguments["covariates"] = [
            joined(list(each)).to_numpy()
            for each in zip(*(part.arguments["covariates"] for part in parts), strict=True)
        ]

    def share(rows: slice, columns: pd.Index, whole: pd.DataFrame) -> pd.DataFrame:
        return whole.iloc[rows][columns]

    ends = np.cumsum([len(frame) for frame in frames])
    shares: Shares = [
        partial(share, slice(end - len(frame), end), frame.columns)
        for end, frame in zip(ends, frames, strict=True)
    ]
    return Part("the files", data, arguments), shares


def _each(paths: Sequence[Path], reader: Any, options: ReadOptions, closing: ExitStack) -> list[Source]:
    def one(path: Path, options: ReadOptions) -> Source:
        try:
            source = reader(path, options)
        except ValueError as error:
            raise ValueError(str(error) if path.name in str(error) else f"In {path.name}: {error}") from error
        closing.callback(source.close)
        if source.is_divided:
            raise ValueError(f"{path} holds several pages or ragged records. Fill the files one by one.")
        return source

    first = one(paths[0], options)
    if not isinstance(first.data, pd.DataFrame) and first.parts[0].name != paths[0].name:
        # A later file may have no gaps to go by.
        options = replace(options, var=[part.name for part in first.parts])
    return [first, *(one(path, options) for path in paths[1:])]


def read(paths: Sequence[Path], reader: Any, options: ReadOptions) -> Source:
    if options.tile is not None:
        raise ValueError("--tile fills one file. Join the files into one Zarr store first, or leave it out.")
    if len({path.name for path in paths}) < len(paths) or len({path.suffix.lower() for path in paths}) > 1:
        raise ValueError("Files that are filled together need one format, and a name each of its own.")
    with ExitStack() as closing:
        sources = _each(paths, reader, options, closing)
        is_table = isinstance(sources[0].data, pd.DataFrame)
        stacks = [
            _stacked_tables(paths, list(parts)) if is_table else _stacked_grids(paths, sources, list(parts))
            for parts in zip(*(source.parts for source in sources), strict=True)
        ]
        close = closing.pop_all().close

    def outputs(folder: Path) -> list[Path]:
        if folder.suffix.lower() == paths[0].suffix.lower() != ".parquet" or folder.is_file():
            raise ValueError(
                f"Several files are written one for one, so -o must name a folder; got {folder}."
            )
        return [
            each
            for source, path in zip(sources, paths, strict=True)
            for each in source.outputs(folder / path.name)
        ]

    def write(fills: list[Filled], targets: list[Path]) -> None:
        count = len(targets) // len(sources)
        for k, source in enumerate(sources):
            own = [replace(fill, share=shares[k]) for fill, (_, shares) in zip(fills, stacks, strict=True)]
            source.write(own, targets[k * count : (k + 1) * count])

    notes = [f"{len(paths)} files, filled together along time: {listed([path.name for path in paths], 3)}."]
    if is_table:
        data = stacks[0][0].data
        gaps = int((data.isna() & stacks[0][0].arguments.get("mask", True)).to_numpy().sum())
        notes = [f"{notes[0]} Gaps: {gaps:,} in all. The first: {sources[0].notes[0]}", *sources[0].notes[1:]]
    return Source([part for part, _ in stacks], outputs, write, notes, close)
