"""From paths and options to what is to be filled. Nothing here imports torch."""

from __future__ import annotations

import glob
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.marks import Source as Mark
from ..files import PathLike
from . import stacks, tables
from .grids import datasets, geotiff, npy, scenes, zarr
from .options import MARKS, ReadOptions
from .source import Source, suffix_of
from .tables.formats import delimited, parquet, workbook

Report = Callable[[str], None]
_OF_TABLES = ("var", "decimal", "day_first", "time", "series", "inputs", "add_rows", "covariates", *MARKS)
_OF_GRIDS = ("mask", "keep_type", "not_classes")
_FORMATS = [  # the suffixes, the reader, and the options that it takes beside ``missing``
    (datasets.SUFFIXES, datasets.read, (*_OF_GRIDS, "var", "tile", "covariates", *MARKS)),
    (geotiff.SUFFIXES, geotiff.read, _OF_GRIDS),
    (npy.SUFFIXES, npy.read, _OF_GRIDS),
    (delimited.SUFFIXES, tables.read, (*_OF_TABLES, "encoding", "separator")),
    (workbook.SUFFIXES, tables.read, (*_OF_TABLES, "sheet")),
    (parquet.SUFFIXES, tables.read, (*_OF_TABLES, "keep_type")),
]
_READERS = {suffix: (read, takes) for suffixes, read, takes in _FORMATS for suffix in suffixes}
_NO_FLAGS = ("recognise",)


def _is_readable(path: Path) -> bool:
    return zarr.is_store(path) or (suffix_of(path) in _READERS and not path.is_dir())


def _in_folder(folder: Path) -> list[Path]:
    """Its files of one format. Notes and lists beside them are passed over."""
    found = sorted(
        each for each in folder.iterdir() if _is_readable(each) and not each.name.startswith((".", "~$"))
    )
    suffixes = {suffix_of(each) for each in found}
    unpacked = {each for each in suffixes if not each.endswith(".gz")}
    suffixes = unpacked if unpacked - {".txt"} else suffixes
    suffixes -= {".txt"} if len(suffixes) > 1 else set()
    if len(suffixes) != 1:
        raise ValueError(
            f"The folder {folder} holds {'several formats' if found else 'no file that can be read'}. "
            f"Name the files with a pattern, such as '{folder / '*.nc'}'."
        )
    return [each for each in found if suffix_of(each) in suffixes]


def find_files(given: PathLike | Sequence[PathLike]) -> tuple[list[Path], bool]:
    """The files that paths, folders or patterns name, and whether it was just one by its own name."""
    names = [Path(given)] if isinstance(given, str | os.PathLike) else list(map(Path, given))
    found: list[Path] = []
    for name in names:
        matches = [name] if name.exists() else sorted(map(Path, glob.glob(str(name))))
        if not matches:
            raise FileNotFoundError(f"There is no file {name}.")
        for each in matches:
            found += (
                _in_folder(each)
                if each.is_dir() and not zarr.is_store(each) and each.suffix != ".zarr"
                else [each]
            )
    return list(dict.fromkeys(found)), found == names and len(names) == 1


def named_files(given: Any) -> list[Path]:
    """Those among covariates, or a mask, that name files."""
    named = [
        Path(each)
        for each in (given if isinstance(given, list | tuple) else [given])
        if isinstance(each, str | Path)
    ]
    return [path for path in named if suffix_of(path) in _READERS]


def _layers(path: Path) -> list[Any]:
    with opened([path], True, {}, plain=True) as source:
        return (
            [source.data[name] for name in source.data]
            if isinstance(source.data, pd.DataFrame)
            else [source.data]
        )


def _take_layers(options: dict[str, Any]) -> list[Any]:
    """Covariates that are arrays or other files. The names of the input's own are left in ``options``."""
    given = options.pop("covariates", None)
    layers, names = [], []
    for each in given if isinstance(given, list | tuple) else [] if given is None else [given]:
        if named_files(each):
            layers += _layers(find_files(each)[0][0])
        elif isinstance(each, str):
            names.append(each)
        else:
            layers.append(each)
    options["covariates"] = tuple(names)
    return layers


def _take_marks(options: dict[str, Any]) -> dict[str, Any]:
    """Those of `MARKS` that are arrays or other files. Names within the input stay in ``options``."""
    found = {}
    for flag in (flag for flag in MARKS if options.get(flag) is not None):
        given = options.pop(flag)
        if not isinstance(given, str | list | tuple | Mapping):
            found[flag] = given
            continue
        if isinstance(given, Mapping):
            given = [f"{key}:{each}" for key, each in given.items()]
        own = []
        for text in [given] if isinstance(given, str) else given:
            if (mark := file_of_marks(text)) is None:
                own.append(text)
                continue
            layer = np.squeeze(np.asarray(_layers(Path(mark.name))[0]))
            found[flag] = found.get(flag, 0) + mark.read(flag, layer)
        options[flag] = tuple(own)
    return found


def file_of_marks(text: Any) -> Mark | None:
    """The file that an option such as ``qa.tif&12`` names, if it names one."""
    with suppress(ValueError, OSError):
        return (
            Mark.parsed(text, lambda name: bool(named_files(name)) and Path(name).exists(), "")
            if isinstance(text, str)
            else None
        )
    return None


def _take_options(path: Path, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The file's reader, and its options, which leave ``options``."""
    if not _is_readable(path) and path.suffix != ".zarr":
        formats = ", ".join(each for each in _READERS if not each.endswith(".gz"))
        raise ValueError(
            f"Cannot read {path.name}: the formats are {formats}, and gzipped text. Export or rename it."
        )
    read, takes = _READERS[".zarr" if path.is_dir() else suffix_of(path)]
    if isinstance(codes := options.get("missing"), Mapping):
        options["missing"] = [
            f"{name}={code}"
            for name, each in codes.items()
            for code in (each if isinstance(each, list | tuple) else [each])
        ]
    given: dict[str, Any] = {}
    for field in (each for each in fields(ReadOptions) if each.name not in _NO_FLAGS):
        value = options.pop(field.name, None)
        if value is None or (isinstance(value, tuple) and not value) or value is field.default:
            continue
        if field.name not in ("missing", *takes):
            raise ValueError(f"--{field.name.replace('_', '-')} does not apply to a {path.suffix} file.")
        given[field.name] = (value,) if field.default == () and not isinstance(value, list | tuple) else value
    mask: Any = given.get("mask")
    if named_files(mask):
        layer = _layers(find_files(mask)[0][0])[0]
        has_names = read is datasets.read and Path(mask).suffix.lower() in datasets.SUFFIXES
        given["mask"] = layer if has_names else np.squeeze(np.asarray(layer))
    elif isinstance(mask, str) and read is not datasets.read and mask not in scenes.MASKS:
        raise ValueError(
            f"--mask must be {', '.join(map(repr, scenes.MASKS))}, or a file that is non-zero where gaps "
            "are to be filled."
        )
    return read, given


@contextmanager
def opened(
    paths: list[Path], single: bool, options: dict[str, Any], recognise: bool = False, plain: bool = False
) -> Iterator[Source]:
    """Takes the readers' options out of ``options``. A ``plain`` file is not the one to be filled."""
    layers, marks = _take_layers(options), _take_marks(options)
    read, given = _take_options(paths[0], options)
    settings = ReadOptions(**given, recognise=recognise)
    with ExitStack() as closing:
        source = read(paths[0], settings) if single else stacks.read(paths, read, settings)
        closing.callback(source.close)
        parts, notes = source.parts, source.notes
        if read is not tables.read and not plain:
            parts, notes = [scenes.settled(part, settings) for part in parts], notes + scenes.described(parts)
        for part in parts if layers else ():
            part.arguments["covariates"] = [*part.arguments.get("covariates", ()), *layers]
        for part, (flag, each) in itertools.product(parts, marks.items()):
            part.arguments[flag] = part.arguments.get(flag, 0) + each
        yield replace(source, parts=parts, notes=notes)
