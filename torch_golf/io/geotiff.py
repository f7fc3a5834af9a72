"""GeoTIFF files."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np
import xarray as xr

from ..filling import FillResult
from ..memory import require_room_to_fill
from .options import ReadOptions, Source, with_std_file


def read(path: Path, options: ReadOptions) -> Source:
    try:
        import rasterio
    except ImportError:
        raise ImportError("GeoTIFF files need an extra: install torch-golf[geotiff].") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path, driver="GTiff") as file:
                bands = [
                    k
                    for k, role in zip(file.indexes, file.colorinterp, strict=True)
                    if role != rasterio.enums.ColorInterp.alpha
                ]
                require_room_to_fill(len(bands) * file.height * file.width)
                stored, profile, tags, control = (
                    file.read(bands, masked=True),
                    file.profile,
                    file.tags(),
                    file.gcps,
                )
                scales, offsets, descriptions, units = (
                    [each[k - 1] for k in bands]
                    for each in (file.scales, file.offsets, file.descriptions, file.units)
                )
    except rasterio.errors.RasterioError as error:
        raise ValueError(
            f"{path} is not a readable GeoTIFF: it is truncated, or in another format."
        ) from error
    dtype = np.result_type(stored.dtype, np.float32)
    values = np.where(
        np.ma.getmaskarray(stored) | np.isin(stored.data, options.codes), np.nan, stored.data.astype(dtype)
    )
    if any(scale != 1 for scale in scales) or any(offsets):
        values = values * np.array(scales, dtype)[:, None, None] + np.array(offsets, dtype)[:, None, None]
    coordinates = {
        "band": [f"band {k}" for k in bands],
        "y": -0.5 - np.arange(values.shape[1]),
        "x": 0.5 + np.arange(values.shape[2]),
    }
    layout = {key: profile[key] for key in ("width", "height", "crs", "transform")}

    def write(result: FillResult, paths: list[Path], level: float) -> None:
        for target, array in zip(paths, (result.filled, result.std), strict=True):
            # Built in memory, because GDAL can close a file on a full disk without raising.
            with warnings.catch_warnings(), rasterio.MemoryFile() as memory:
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                with memory.open(
                    driver="GTiff", count=len(bands), dtype=dtype, nodata=np.nan, compress="deflate", **layout
                ) as file:
                    file.write(array.values)
                    file.update_tags(**tags)
                    file.descriptions, file.units = descriptions, units
                    if control[0]:
                        file.gcps = control
                target.write_bytes(memory.read())

    data = xr.DataArray(values, coordinates, attrs={"units": units[0]} if units[0] else {})
    return Source(data, with_std_file(".tif", ".tiff"), write, {"missing": options.codes})
