"""What NetCDF and Zarr share: groups of named variables, and the choice among them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.codes import numbers_in
from ...data.marks import entries_of
from ...data.sites import role_of
from ...errors import ignoring
from ...memory import require_room_to_fill
from ..checking import are_equal, confirm
from ..options import MARKS, ReadOptions
from ..source import Filled, Part, Source, check_suffix, listed
from . import netcdf, scenes, zarr
from .cf import ADDED, Change, Variable
from .ragged import Gathered, Record, parts_of, records_of

SUFFIXES = netcdf.SUFFIXES + zarr.SUFFIXES
_HELPERS = ("bounds", "grid_mapping", "ancillary_variables")
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")
_LAND = re.compile(
    r"^(lsm|sftlf|sftof|land|sea|ocean|water)\b|(land|sea|ocean|water)[ /-]?(binary |area )?(mask|frac)"
)
_TOLD = 20  # fills, in the history
_SEARCHED = 10**8  # cells of a variable that may be read just to see whether it has gaps


def _format(path: Path) -> Any:
    return zarr if path.is_dir() or (path.suffix.lower() in zarr.SUFFIXES and not path.exists()) else netcdf


def _open(path: Path, tile: int | None) -> dict[str, xr.Dataset]:
    """As it is stored. Times stay as numbers, so that any calendar works."""
    raw = dict.fromkeys(("decode_times", "decode_timedelta", "mask_and_scale", "cache"), False)
    with ignoring(UserWarning, starting="The specified chunks separate"):
        return _format(path).open_groups(path, chunks=tile, **raw)


class _File:
    """Its variables go by their paths, such as ``sst`` and ``geophysical_data/sst``."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self.options = path, options
        try:
            self.groups = _open(path, options.tile)
        except (OSError, RuntimeError, ValueError, TypeError, IndexError, KeyError, EOFError) as error:
            raise ValueError(
                f"{path} is not a readable NetCDF file, or Zarr group with named dimensions: it is "
                "truncated, or in another format."
            ) from error
        self.places = {
            f"{group}/{name}".lstrip("/"): (group, str(name))
            for group, each in self.groups.items()
            for name in each.variables
        }
        self.marks = {
            flag: [
                source for source, _ in entries_of(getattr(options, flag) or None, self.places, f"--{flag}")
            ]
            for flag in MARKS
        }
        self._read: dict[str, Variable] = {}

    def close(self) -> None:
        for group in self.groups.values():
            group.close()

    def raw(self, path: str) -> xr.DataArray:
        group, name = self.places[path]
        return self.groups[group][name]

    def find(self, name: str, among: list[str], demand: str) -> str:
        found = [each for each in among if each == name.strip("/")] or [
            each for each in among if each.endswith(f"/{name}")
        ]
        if len(found) != 1:
            raise ValueError(f"{demand}: {listed(found or among, 40)}.")
        return found[0]

    def variable(self, path: str) -> Variable:
        """With decoded coordinates, its ancestors' too."""
        if path not in self._read:
            raw, group = self.raw(path), PurePosixPath(self.places[path][0])
            for above in (self.groups[str(each)] for each in group.parents):
                shared = [dim for dim in raw.dims if dim not in raw.coords and dim in above.coords]
                raw = raw.assign_coords(
                    {dim: above[dim] for dim in shared if above.sizes[dim] == raw.sizes[dim]}
                )
            with ignoring(xr.SerializationWarning):
                coords = xr.decode_cf(
                    raw.coords.to_dataset(), decode_times=False, decode_timedelta=False
                ).coords
            raw = raw.assign_coords(coords) if self.options.tile else raw.assign_coords(coords).compute()
            codes = self.options.codes(path, self.places[path][1])
            self._read[path] = Variable(raw, codes, _format(self.path).own_codes(raw))
        return self._read[path]

    @cached_property
    def numeric(self) -> list[str]:
        return [
            path
            for path, (group, name) in self.places.items()
            if name in self.groups[group].data_vars
            and self.raw(path).dtype.kind in "fiu"
            and self.raw(path).size > 1
        ]

    def chosen(self, others: list[str]) -> list[str]:
        if self.options.var:
            demand = "--var must name one of the file's numeric variables"
            return list(dict.fromkeys(self.find(name, self.numeric, demand) for name in self.options.var))
        helpers = {
            word
            for path in self.places
            for key in _HELPERS
            for word in str(self.raw(path).attrs.get(key, "")).split()
        }
        names = [path for path in self.numeric if path not in others and self.places[path][1] not in helpers]
        if not names:
            raise ValueError("The file has no numeric variable to fill.")
        names = [path for path in names if not _is_descriptive(self.raw(path))] or names
        if len(names) == 1:
            return names
        with ignoring(Warning):
            small = all(self.raw(path).size < _SEARCHED for path in names)
            gappy = [path for path in names if small and self._has_gaps(path)]
        if len(gappy) != 1:
            raise ValueError(
                f"The file has several variables: {listed(gappy or names, 40)}. Choose one with --var, "
                "or repeat that to fill several."
            )
        return gappy

    def _has_gaps(self, path: str) -> bool:
        found = bool(self.variable(path).decoded.isnull().any())
        del self._read[path]
        return found

    def land(self, like: xr.DataArray) -> Iterator[tuple[str, Any]]:
        """Variables that tell land from water on that grid."""
        for path in self.places if not self.options.tile else ():
            raw = self.raw(path)
            fits = raw.ndim > 1 and all(like.sizes.get(dim) == size for dim, size in raw.sizes.items())
            if not fits or raw.dtype.kind not in "fiub" or raw.name == like.name:
                continue
            meanings = str(raw.attrs.get("flag_meanings", "")).lower().split()
            if "land" in meanings:
                yield from ((path, each) for each in _flagged(raw, meanings.index("land")))
            elif any(map(_LAND.search, _words(raw))) and _is_descriptive(raw):
                values = raw.compute() if raw.dtype.kind == "b" else self.variable(path).decoded.fillna(0)
                is_fraction = values.dtype.kind == "f" and len(np.unique(values)) > 8
                yield path, values > values.max() / 2 if is_fraction else values

    def moment(self) -> tuple[float, str, str] | None:
        """The file's one time, from a variable or else from its attributes."""
        for path in sorted(self.places, key=lambda each: self.places[each][1] != "time"):
            raw = self.raw(path)
            if raw.size == 1 and " since " in str(raw.attrs.get("units")):
                return float(raw.values.item()), raw.attrs["units"], raw.attrs.get("calendar", "standard")
        start = pd.to_datetime(
            str(self.groups["/"].attrs.get("time_coverage_start")), errors="coerce", utc=True
        )
        return None if pd.isna(start) else (start.timestamp(), "seconds since 1970-01-01", "standard")


def _flagged(raw: xr.DataArray, meaning: int) -> Iterator[xr.DataArray]:
    """Where a CF flag variable has its ``meaning``-th meaning."""
    for code in numbers_in(raw.attrs.get("flag_values", ""))[meaning : meaning + 1]:
        yield raw.compute() == code
    for code in numbers_in(raw.attrs.get("flag_masks", ""))[meaning : meaning + 1]:
        yield raw.compute().astype(int) & int(code) != 0


def _words(raw: xr.DataArray) -> list[str]:
    texts = (raw.name, raw.attrs.get("standard_name", ""), raw.attrs.get("long_name", ""))
    return [str(text).lower().replace("_", " ") for text in texts]


def _is_descriptive(raw: xr.DataArray) -> bool:
    """Flags, masks and coordinates, which are never what is meant to be filled."""
    named = re.search(
        r"mask\b|\bflags?\b|^(lsm|sftlf|sftof|land|sea|ocean)$|(land|sea) ?(area )?frac",
        "\n".join(_words(raw)),
        re.M,
    )
    return bool(named or role_of(raw.name, raw.attrs) or any(key in raw.attrs for key in _FLAGS[1:]))


def _part(file: _File, path: str, mask: str | None, layers: list[str]) -> Part:
    raw, options, (group, name) = file.raw(path), file.options, file.places[path]
    for taken in (f"{name}_{suffix}" for suffix in ADDED):
        if taken in file.groups[group]:
            raise ValueError(
                f"The file already has a variable {taken}, which the output would replace. Rename it first."
            )
    if options.tile is None:
        require_room_to_fill(raw.size)
    variable = file.variable(path)
    data, arguments = variable.decoded, dict[str, Any]()
    if options.tile is None and options.codes():
        options.warn_if_ordinary(path, replace(variable, given=()).decoded.values, data.values)
    if mask is not None:
        arguments["mask"] = (
            file.raw(mask).compute()
            if file.raw(mask).dtype.kind == "b"
            else file.variable(mask).decoded.compute()
        )
    if layers:
        arguments["covariates"] = [file.variable(each).decoded for each in layers]
    for flag, own in file.marks.items():
        for source in (each for each in own if path in each.speaks_of(list(options.var) or [path])):
            flags = file.variable(source.name).decoded if flag != "bad" else file.raw(source.name).compute()
            arguments[flag] = arguments.get(flag, 0) + flags.copy(data=source.read(flag, flags.values))
    declared = "flag_meanings" in raw.attrs and (
        "units" not in raw.attrs or raw.attrs["units"] in ("", "1", 1)
    )
    is_enum = "enum" in (getattr(raw.encoding.get("dtype"), "metadata", None) or ())
    classes = "it lists the meanings of its values" if declared or is_enum else ""
    return Part(path, data, arguments, variable.markers, classes, dict(file.land(data)))


def _pieces(file: _File, whole: Part) -> tuple[list[Part], list[Record]]:
    """The variable alone; or if it is ragged, those of its records that are to be filled."""
    records = records_of(file.groups[file.places[whole.name][0]], whole.data)
    if records is None:
        return [whole], []
    if file.options.tile:
        raise ValueError(
            f"{whole.name!r} is a ragged array, whose records are filled one by one. Leave out --tile."
        )
    if not (found := parts_of(whole, records)):
        return [replace(whole, arguments={"mask": False})], []
    return [part for part, _ in found], [record for _, record in found]


def _changed(groups: dict[str, xr.Dataset], changes: list[Change], history: str) -> dict[str, xr.Dataset]:
    """For the other format, which takes nothing of this one's storage."""
    found = {path: dataset.copy() for path, dataset in groups.items()}
    for each in changes:
        like = groups[each.group][each.like]
        found[each.group][each.name] = (like.dims, each.data, each.attributes(like.attrs))
    for dataset in found.values():
        for variable in dataset.variables.values():
            variable.encoding = {} if "_FillValue" in variable.attrs else {"_FillValue": None}
    return found | {"/": found["/"].assign_attrs(history=history)}


def _holds(draft: Path, groups: dict[str, xr.Dataset], changes: list[Change], tile: int | None) -> bool:
    """Tell whether it has every variable of the input, and the changes.

    Tiles are read back but not compared, since that would fill them again.
    """
    with ExitStack() as stack:
        found = {name: stack.enter_context(each) for name, each in _open(draft, tile).items()}
        written = [found[each.group][each.name].variable for each in changes]
        if tile:
            for variable in written:
                variable.data.max().compute(scheduler="synchronous")
        elif not all(
            are_equal(variable.values, each.data) for variable, each in zip(written, changes, strict=True)
        ):
            return False
        return all(set(group.variables) <= set(found[name].variables) for name, group in groups.items())


def _write(file: _File, target: Path, changes: list[Change], summary: str) -> None:
    history = "\n".join(
        filter(None, [str(file.groups["/"].attrs.get("history", "")), f"torch_golf: {summary}"])
    )
    kind = _format(target)
    if file.options.tile and kind is netcdf:
        # A worker that died inside a NetCDF write could corrupt the file.
        arrays = zarr.staged([each.data for each in changes], target.with_suffix(".zarr"))
        changes = [replace(each, data=array) for each, array in zip(changes, arrays, strict=True)]
    try:
        if kind is _format(file.path):
            kind.write(file.path, target, changes, history)
        else:
            kind.write_groups(_changed(file.groups, changes, history), target)
    except RuntimeError as error:
        raise OSError(f"Could not write {target.name} ({error}). The disk may be full.") from error
    confirm(target, lambda: _holds(target, file.groups, changes, file.options.tile))


def _outputs(path: Path) -> list[Path]:
    check_suffix(path, SUFFIXES)
    return [path]


def read(path: Path, options: ReadOptions) -> Source:
    file = _File(path, options)
    try:
        names = list(file.places)
        options.check_names([*names, *(name for group, name in file.places.values() if group != "/")])
        demand = (
            f"--mask must be {', '.join(map(repr, scenes.MASKS))}, a file, or one of this file's variables"
        )
        named = isinstance(options.mask, str) and (options.mask in names or options.mask not in scenes.MASKS)
        mask = file.find(options.mask, names, demand) if named else None
        demand = "--covariates must name a file, or one of the other variables"
        layers = [
            file.find(each, [name for name in names if name not in options.var], demand)
            for each in options.covariates
        ]
        marking = [each.name for own in file.marks.values() for each in own]
        chosen = file.chosen([*layers, *marking, *filter(None, [mask])])
        pieces = {name: _pieces(file, _part(file, name, mask, layers)) for name in chosen}
        moment = file.moment()
    except BaseException as error:
        file.close()
        if isinstance(error, RuntimeError | OSError):
            raise ValueError(f"{path} is damaged: {error}.") from error
        raise

    def write(fills: list[Filled], paths: list[Path]) -> None:
        changes, remaining = [], iter(fills)
        for name, (own, records) in pieces.items():
            variable, found = file.variable(name), [next(remaining) for _ in own]
            fill = Gathered(variable.decoded, records, found) if records else found[0]
            changes += variable.changes(file.places[name][0], fill, options.keep_type)
        more = f" And {len(fills) - _TOLD} more." * (len(fills) > _TOLD)
        _write(file, paths[0], changes, " ".join(repr(fill.result) for fill in fills[:_TOLD]) + more)

    parts = [part for own, _ in pieces.values() for part in own]
    is_ragged = any(records for _, records in pieces.values())
    return Source(parts, _outputs, write, close=file.close, moment=moment, is_divided=is_ragged)
