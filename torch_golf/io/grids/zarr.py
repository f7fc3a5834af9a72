"""Zarr stores. The output is a copy of the input, in which only the filled arrays change."""

from __future__ import annotations

import os
import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...errors import DataWarning, ignoring
from ..source import needing
from .cf import Change

SUFFIXES = (".zarr",)
_DIMENSIONS = "_ARRAY_DIMENSIONS"


def is_store(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray"))


def open_groups(path: Path, **options: Any) -> dict[str, xr.Dataset]:
    """An array's fill value moves from its attributes to its encoding, where `own_codes` judges it."""
    root = needing("dask", "zarr").open_group(path, mode="r", use_consolidated=False)
    groups = xr.open_groups(path, engine="zarr", consolidated=False, **options)
    for group, dataset in groups.items():
        for name, variable in dataset.data_vars.items():
            if root.metadata.zarr_format > 2:  # not every release of xarray passes it on
                variable.encoding["fill_value"] = root[f"{group}/{name}".lstrip("/")].fill_value
            elif np.array_equal(variable.attrs.get("_FillValue", np.nan), 0):
                variable.encoding["zero_fill"] = variable.attrs.pop("_FillValue")
    return groups


def own_codes(raw: xr.DataArray) -> list[float]:
    """Zero is the library's default fill value, so it seldom means that a cell is missing."""
    if "zero_fill" not in raw.encoding:
        fill = raw.encoding.get("fill_value")
        return [float(fill)] if fill else []
    # In format 2 it is also where xarray keeps _FillValue.
    only_mark = raw.chunks is None and not raw.isnull().any() and "missing_value" not in raw.attrs
    if raw.chunks is not None or (raw == 0).any():
        reading = (
            "gaps, since nothing else marks any" if only_mark else "data; pass --missing 0 if they are gaps"
        )
        warnings.warn(
            f"The fill value of {raw.name!r} is 0. Its zeros are taken for {reading}.",
            DataWarning,
            stacklevel=2,
        )
    return [0.0] * only_mark


def _copy(source: Path, target: Path, skipped: set[Path]) -> None:
    """Without the input's permissions, which may forbid writing."""
    for folder, children, files in os.walk(source, followlinks=True):
        children[:] = [name for name in children if Path(folder, name) not in skipped]
        (copy := target / Path(folder).relative_to(source)).mkdir()
        for name in files:
            shutil.copyfile(Path(folder, name), copy / name)


def _create(group: Any, like: Any, change: Change) -> Any:
    data, same = change.data, change.data.dtype.kind == like.dtype.kind and change.name == change.like
    attrs = {key: np.asarray(value).tolist() for key, value in change.attrs.items() if key != "_FillValue"}
    kept = {key: value for key, value in like.attrs.items() if key in (*change.kept, _DIMENSIONS)}
    tiles, is_old = getattr(data, "chunksize", None), like.metadata.zarr_format == 2
    layout = {"order": like.order} if is_old else {"dimension_names": like.metadata.dimension_names}
    layout["chunk_key_encoding"] = (
        {"name": "v2", "separator": like.metadata.dimension_separator}
        if is_old
        else like.metadata.chunk_key_encoding
    )
    if same:
        layout |= {"filters": like.filters or None} | ({} if is_old else {"serializer": like.serializer})
    return group.create_array(
        change.name,
        shape=like.shape,
        dtype=like.dtype if same else data.dtype,
        chunks=tiles or like.chunks,
        shards=None if tiles else like.shards,
        compressors=like.compressors or None,
        fill_value=like.fill_value if same else np.nan if data.dtype.kind == "f" else None,
        attributes=kept | attrs,
        **layout,
    )


def _draft(path: Path) -> Any:
    needing("dask", "zarr")
    from .draft_store import DraftStore

    return DraftStore(path)


def _store(arrays: Sequence[Any], targets: Sequence[Any]) -> None:
    """Lazy ones all at once, so that each tile is filled once. A chunk can be redone if its worker dies."""
    if not hasattr(arrays[0], "dask"):
        for array, target in zip(arrays, targets, strict=True):
            target[...] = array
        return
    even = [array.rechunk(target.chunks) for array, target in zip(arrays, targets, strict=True)]
    dask, store = needing("dask", "dask"), needing("dask", "dask.array").store
    if dask.config.get("scheduler", None) != "dask.distributed":
        store(even, list(targets), lock=False)
        return
    # Each chunk is let go once written. A worker keeps every task behind a result that is still wanted, so
    # waiting for all at once would grow its memory with the store, and redo all its chunks if it died.
    cluster = needing("dask", "distributed")
    writes = cluster.as_completed(
        cluster.futures_of(dask.persist(store(even, list(targets), lock=False, compute=False)))
    )
    for written in writes:
        written.result()


def staged(arrays: Sequence[Any], folder: Path) -> list[Any]:
    """Lazy arrays, computed into a scratch store, and lazy again."""
    group = needing("dask", "zarr").open_group(_draft(folder), mode="w")
    targets = [
        group.create_array(str(k), shape=each.shape, dtype=each.dtype, chunks=each.chunksize)
        for k, each in enumerate(arrays)
    ]
    _store(arrays, targets)
    return [needing("dask", "dask.array").from_zarr(each) for each in targets]


def write(source: Path, target: Path, changes: Sequence[Change], history: str) -> None:
    zarr = needing("dask", "zarr")
    _copy(source, target, {source / each.group.lstrip("/") / each.like for each in changes})
    consolidated = zarr.open_group(source, mode="r").metadata.consolidated_metadata is not None
    old, new = (
        zarr.open_group(path, mode=mode, use_consolidated=False)
        for path, mode in ((source, "r"), (_draft(target), "r+"))
    )
    new.attrs["history"] = history
    targets = []
    for change in changes:
        before, after = (
            root if change.group == "/" else root[change.group.lstrip("/")] for root in (old, new)
        )
        targets.append(_create(after, before[change.like], change))
    _store([each.data for each in changes], targets)
    if consolidated:
        with ignoring(UserWarning, starting="Consolidated metadata"):
            zarr.consolidate_metadata(_draft(target))


def write_groups(groups: dict[str, xr.Dataset], target: Path) -> None:
    """From another format."""
    store = _draft(target)
    for path, dataset in groups.items():
        dataset, group, lazy = dataset.copy(), path.lstrip("/") or None, {}
        for name, variable in dataset.variables.items():
            if variable.chunks and variable.dtype.kind in "biuf":  # Zarr needs equal chunks
                lazy[str(name)] = variable.data = variable.data.rechunk(variable.data.chunksize)
            else:
                variable.load()
        # Of the lazy numbers, which need no encoding, this writes the metadata alone.
        dataset.to_zarr(store, mode="a", group=group, consolidated=False, zarr_format=2, compute=not lazy)  # type: ignore[call-overload]
        if lazy:
            made = needing("dask", "zarr").open_group(store, path=group, mode="r+", use_consolidated=False)
            _store(list(lazy.values()), [made[name] for name in lazy])
