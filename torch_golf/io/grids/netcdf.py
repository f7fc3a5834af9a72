"""NetCDF files. The output is a copy of the input, in which only the filled variables change."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from .cf import Change

SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_ROUNDING = "least_significant_digit"
_BLOCK = 2**13  # bytes
_SLAB = 2**24  # cells copied at a time


def _last_values(content: Any) -> list[bytes]:
    with netCDF4.Dataset("in memory", memory=content) as root:
        root.set_auto_maskandscale(False)
        return [each[(-1,) * each.ndim].tobytes() for each in root.variables.values() if each.size]


def _check_length(path: Path) -> None:
    """From disk, the library reads what a classic file lacks as zeros. From memory, it raises an error."""
    content = np.memmap(path, mode="r")
    if bytes(content[:3]) != b"CDF":
        return
    # It reads a header in blocks, which may pass a small file's end. So that is padded, in two ways.
    is_small = len(content) < _SLAB
    versions = [bytes(content) + end * _BLOCK for end in (b"\x00", b"\xff")] if is_small else [content]
    found = list(map(_last_values, versions))
    if found[0] != found[-1]:
        raise EOFError


def open_groups(path: Path, **options: Any) -> dict[str, xr.Dataset]:
    _check_length(path)
    groups = xr.open_groups(path, engine="netcdf4", **options)
    for variable in (each for group in groups.values() for each in group.variables.values()):
        if _ROUNDING in variable.encoding:  # xarray takes it out of the attributes
            variable.attrs[_ROUNDING] = variable.encoding.pop(_ROUNDING)
    return groups


def own_codes(raw: xr.DataArray) -> list[Any]:
    """Cells that were never written hold their type's default. Bytes have no value to spare for that."""
    has_default = "_FillValue" not in raw.attrs and raw.dtype.itemsize > 1
    return [netCDF4.default_fillvals.get(raw.dtype.str[1:], np.nan)] * has_default


def _storage(like: Any, same_cells: bool) -> dict[str, Any]:
    """The arguments of ``createVariable`` that give its compression and chunks."""
    filters, chunks = like.filters(), like.chunking()
    if filters is None:  # a classic file
        return {}
    found = {key: filters[key] for key in ("complevel", "shuffle", "fletcher32")}
    found["compression"] = next((name for name in ("zlib", "zstd", "bzip2") if filters.get(name)), None)
    if szip := filters.get("szip"):
        found |= {"compression": "szip", "szip_coding": szip["coding"], "complevel": 4}
        found["szip_pixels_per_block"] = szip["pixels_per_block"]
    if blosc := filters.get("blosc"):
        found |= {"compression": blosc["compressor"], "blosc_shuffle": blosc["shuffle"]}
    found |= {"contiguous": True} if chunks == "contiguous" else {"chunksizes": chunks}
    return found | ({"endian": like.endian()} if same_cells else {})


def _create(group: Any, name: str, like: Any, datatype: Any, attrs: dict[str, Any]) -> Any:
    fill, storage = attrs.pop("_FillValue", None), _storage(like, datatype == like.datatype)
    variable = group.createVariable(name, datatype, like.dimensions, fill_value=fill, **storage)
    variable.setncatts(attrs)
    return variable


def _store(variable: Any, data: Any) -> None:
    """``data`` may be lazy, or another variable."""
    for each in (variable, data):
        if isinstance(each, netCDF4.Variable):
            each.set_auto_maskandscale(False)
            each.set_auto_chartostring(False)
    if hasattr(data, "dask"):
        data.store(variable, lock=False, scheduler="synchronous")
    elif not data.shape:
        variable[...] = data[...]
    elif np.prod(data.shape):
        rows = max(1, _SLAB * len(data) // int(np.prod(data.shape)))
        for start in range(0, len(data), rows):
            variable[start : min(start + rows, len(data))] = data[start : start + rows]


def _rebuild(old: Any, new: Any, replaced: dict[tuple[str, str], Change], types: dict[str, Any]) -> None:
    """A variable cannot change its type in place, so everything around it is copied."""
    new.setncatts(vars(old))
    for name, dimension in old.dimensions.items():
        new.createDimension(name, None if dimension.isunlimited() else len(dimension))
    types = types | {name: new.createCompoundType(kind.dtype, name) for name, kind in old.cmptypes.items()}
    types |= {name: new.createVLType(kind.dtype, name) for name, kind in old.vltypes.items()}
    types |= {
        name: new.createEnumType(kind.dtype, name, kind.enum_dict) for name, kind in old.enumtypes.items()
    }
    for name, like in old.variables.items():
        if change := replaced.get((old.path, name)):
            _store(_create(new, name, like, change.data.dtype, change.attributes(vars(like))), change.data)
        else:
            plain = isinstance(like.datatype, np.dtype) or like.dtype is str
            _store(
                _create(new, name, like, like.dtype if plain else types[like.datatype.name], vars(like)), like
            )
    for name, group in old.groups.items():
        _rebuild(group, new.createGroup(name), replaced, types)


def _group(root: Any, path: str) -> Any:
    return root if path == "/" else root[path]


def _can_change_in_place(path: Path, replaced: Sequence[Change]) -> bool:
    """Not if a type changes, or if the library would round what is written, observed values and all."""
    if any(key == _ROUNDING or key.startswith("_Quantize") for each in replaced for key in each.kept):
        return False
    try:
        with netCDF4.Dataset(path, "a") as root:
            return all(
                _group(root, each.group)[each.name].dtype.kind == each.data.dtype.kind for each in replaced
            )
    except OSError:  # as with HDF5 from other libraries
        return False


def write(source: Path, target: Path, changes: Sequence[Change], history: str) -> None:
    replaced = {(each.group, each.name): each for each in changes if each.name == each.like}
    shutil.copyfile(source, target)
    if not _can_change_in_place(target, list(replaced.values())):
        with netCDF4.Dataset(source) as old, netCDF4.Dataset(target, "w", format=old.data_model) as new:
            _rebuild(old, new, replaced, {})
        changes = [each for each in changes if each.name != each.like]
    with netCDF4.Dataset(target, "a") as root:
        root.history = history
        for change in changes:
            group = _group(root, change.group)
            variable = like = group[change.like]
            if change.name == change.like:
                for key in set(like.ncattrs()) - {*change.kept, *change.attrs}:
                    like.delncattr(key)
                like.setncatts(change.attrs)
            else:
                variable = _create(group, change.name, like, change.data.dtype, change.attributes(vars(like)))
            _store(variable, change.data)


def write_groups(groups: dict[str, xr.Dataset], target: Path) -> None:
    """From another format."""
    for number, (path, dataset) in enumerate(groups.items()):
        dataset = dataset.copy()
        described: list[Any] = [dataset, *dataset.variables.values()]
        for each in described:
            each.attrs = {key: _attribute(value) for key, value in each.attrs.items()}
        written = dataset.to_netcdf(
            target, "a" if number else "w", group=path, engine="netcdf4", compute=not dataset.chunks
        )
        if written is not None:
            written.compute(scheduler="synchronous")


def _attribute(value: Any) -> Any:
    """Zarr's JSON holds what NetCDF cannot."""
    return str(value) if value is None or isinstance(value, bool | dict) else value
