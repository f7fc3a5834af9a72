"""NPY files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...data.codes import is_code
from ...data.labelled import outgrows_floats
from ...memory import require_room_to_fill
from ..checking import are_equal, confirm
from ..options import ReadOptions
from ..source import Filled, Part, Source, with_std_file
from .storing import as_stored

SUFFIXES = (".npy",)


def _save(arrays: dict[Path, np.ndarray]) -> None:
    for target, array in arrays.items():
        with target.open("wb") as stream:
            np.save(stream, array, allow_pickle=False)
    confirm(next(iter(arrays)), lambda: all(are_equal(np.load(path), each) for path, each in arrays.items()))


def read(path: Path, options: ReadOptions) -> Source:
    try:
        stored = np.lib.format.open_memmap(path, "r")
    except (ValueError, EOFError) as error:
        cause = (
            "holds Python objects, which are never loaded"
            if "object" in str(error)
            else "is truncated, or not in NPY format"
        )
        raise ValueError(f"{path} {cause}. Save a float array with numpy.save.") from None
    if stored.dtype.kind not in "fiu":
        raise TypeError(f"{path} holds {stored.dtype}, not real numbers. Save a float array with numpy.save.")
    options.check_names([])
    require_room_to_fill(stored.size)
    codes, is_float = options.codes(), stored.dtype.kind == "f"
    data = np.where(is_code(stored, codes), np.nan, stored)
    options.warn_if_ordinary(path.name, stored, data)

    def write(fills: list[Filled], paths: list[Path]) -> None:
        values, std = np.asarray(fills[0].values), np.asarray(fills[0].std)
        if options.keep_type or is_float or outgrows_floats(stored):
            values = np.where(fills[0].flags, as_stored(values, stored.dtype, codes), stored).astype(
                stored.dtype
            )
        order = np.asfortranarray if np.isfortran(stored) else np.ascontiguousarray
        _save({paths[0]: order(values), paths[1]: order(std)})

    markers = (["NaN"] if np.isnan(stored).any() else []) + [f"{code:g}" for code in codes]
    return Source([Part(path.name, data, markers=markers)], with_std_file(*SUFFIXES), write)
