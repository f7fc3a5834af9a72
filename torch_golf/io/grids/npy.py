"""NPY files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ...data.codes import is_code
from ...memory import require_room_to_fill
from ..options import ReadOptions
from ..source import Filled, Part, Source, with_std_file
from .storing import as_stored

SUFFIXES = (".npy",)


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
        if options.keep_type or is_float:
            values = np.where(fills[0].flags, as_stored(values, stored.dtype, codes), stored).astype(
                stored.dtype
            )
        for target, array in zip(paths, (values, std), strict=True):
            with target.open("wb") as stream:
                np.save(
                    stream, np.asarray(array, order="F" if np.isfortran(stored) else "C"), allow_pickle=False
                )

    markers = (["NaN"] if np.isnan(stored).any() else []) + [f"{code:g}" for code in codes]
    return Source([Part(path.name, data, markers=markers)], with_std_file(*SUFFIXES), write)
