"""NPY files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..filling import FillResult
from .options import ReadOptions, Source, with_std_file


def read(path: Path, options: ReadOptions) -> Source:
    try:
        data = np.lib.format.open_memmap(path, "r")
    except (ValueError, EOFError) as error:
        cause = (
            "holds Python objects, which are never loaded"
            if "object" in str(error)
            else "is truncated, or not in NPY format"
        )
        raise ValueError(f"{path} {cause}. Save a float array with numpy.save.") from None

    def write(result: FillResult, paths: list[Path], level: float) -> None:
        for target, values in zip(paths, (result.filled, result.std), strict=True):
            with target.open("wb") as stream:
                np.save(stream, values, allow_pickle=False)

    return Source(data, with_std_file(".npy"), write, {"missing": options.codes})
