"""GeoTIFF files. The output is rebuilt, since a file changed in place would keep stale overviews."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...data.codes import is_code
from ...data.labelled import outgrows_floats
from ...errors import DataWarning, ignoring
from ...memory import require_room_to_fill
from ..checking import are_equal, confirm
from ..options import ReadOptions
from ..source import Filled, Part, Source, needing, with_std_file
from .cf import Variable
from .storing import as_stored

SUFFIXES = (".tif", ".tiff")
_LOSSY = ("jpeg", "webp", "jxl")
_DERIVED = ("IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "RPC")  # tags that GDAL writes itself
_OF_STORAGE = (
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "valid_range",
    "valid_min",
    "valid_max",
)


@contextmanager
def _opened(path: Path | str) -> Iterator[Any]:
    rasterio = needing("geotiff", "rasterio")
    with (
        ignoring(rasterio.errors.NotGeoreferencedWarning, rasterio.errors.NodataShadowWarning),
        rasterio.open(path, driver="GTiff") as file,
    ):
        yield file


def _pages(path: Path) -> list[Any]:
    """The names by which GDAL opens each image of the file."""
    with _opened(path) as file:
        return file.subdatasets or [path]


def _roles(file: Any) -> list[str]:
    return [role.name for role in file.colorinterp]


def _bands(file: Any) -> list[int]:
    return [k for k, role in zip(file.indexes, _roles(file), strict=True) if role != "alpha"]


def _is_picture(file: Any) -> bool:
    """Viewers need such a file to keep its integers."""
    return bool({"red", "palette", "cyan"} & set(_roles(file))) and file.dtypes[0] in ("uint8", "uint16")


def _has_own_mask(file: Any) -> bool:
    return [flag.name for flag in file.mask_flag_enums[0]] == ["per_dataset"]


def _band(file: Any, k: int, options: ReadOptions) -> tuple[xr.DataArray, list[str]]:
    """In physical units, and how its gaps are marked. Tags from NetCDF mean what they do there."""
    tags, stored = file.tags(k), file.read(k)
    attrs = {
        key: value
        for key, value in tags.items()
        if key.lower() in ("long_name", "standard_name", "units", *_OF_STORAGE[3:])
    }
    attrs = {key.lower(): value for key, value in attrs.items()} | {
        "_FillValue": np.nan if file.nodata is None else file.nodata
    }
    real = np.result_type(stored.dtype, np.float32).type
    attrs |= {"scale_factor": real(file.scales[k - 1]), "add_offset": real(file.offsets[k - 1])}
    attrs |= {
        key: value
        for key, value in (("units", file.units[k - 1]), ("long_name", file.descriptions[k - 1]))
        if value
    }
    codes = options.codes(str(k), file.descriptions[k - 1] or str(k))
    variable = Variable(xr.DataArray(stored, dims=("y", "x"), name=f"band {k}", attrs=attrs), codes)
    if is_code(stored, options.codes()).any():
        options.warn_if_ordinary(f"band {k}", stored, np.where(variable.decoded.isnull(), np.nan, stored))
    return variable.decoded, variable.markers


def _image(file: Any, options: ReadOptions) -> tuple[xr.DataArray, list[str]]:
    bands = _bands(file)
    if np.dtype(file.dtypes[0].replace("_int16", "64")).kind == "c":
        raise TypeError(f"{file.name} holds complex numbers. Save their amplitude, and fill that.")
    require_room_to_fill(len(bands) * file.height * file.width)
    options.check_names([*map(str, bands), *filter(None, file.descriptions)])
    layers, markers = zip(*(_band(file, k, options) for k in bands), strict=True)
    alphas = [k for k in file.indexes if k not in bands]
    hidden = {"alpha 0": (file.read(alphas) == 0).any(0)} if alphas else {}
    hidden |= {"the file's mask": file.read_masks(1) == 0} if _has_own_mask(file) else {}
    values = np.stack(layers)
    for each in hidden.values():
        values[:, each] = np.nan
    attrs = {
        key: value
        for key, value in layers[0].attrs.items()
        if all(each.attrs.get(key) == value for each in layers)
    }
    if _is_picture(file):
        attrs["valid_range"] = (0.0, float(np.iinfo(file.dtypes[0]).max))
    coordinates = {
        "band": [f"band {k}" for k in bands],
        "y": -0.5 - np.arange(file.height),
        "x": 0.5 + np.arange(file.width),
    }
    data = xr.DataArray(values, coordinates, attrs=attrs)
    if (
        file.crs
        and file.crs.is_geographic
        and abs(abs(file.transform.a) * file.width - 360) < abs(file.transform.a) / 2
    ):
        data["x"] = ("x", file.transform.c + file.transform.a * data.x.values, {"units": "degrees_east"})
    return data, list(
        dict.fromkeys([*itertools.chain(*markers), *(name for name, each in hidden.items() if each.any())])
    )


def _profile(old: Any, array: np.ndarray, same: bool) -> dict[str, Any]:
    profile, structure = dict(old.profile), old.tags(ns="IMAGE_STRUCTURE")
    profile |= {"count": len(array), "dtype": array.dtype, "nodata": old.nodata if same else np.nan}
    if profile.get("compress") in _LOSSY:
        profile["compress"] = "deflate"
    if profile.get("photometric") == "ycbcr" or not same:
        profile.pop("photometric", None)
    if "PREDICTOR" in structure:
        profile["predictor"] = structure["PREDICTOR"] if same else 3
    if same and "NBITS" in old.tags(1, ns="IMAGE_STRUCTURE"):
        profile["nbits"] = old.tags(1, ns="IMAGE_STRUCTURE")["NBITS"]
    if same and _roles(old)[:3] == ["red", "green", "blue"]:
        profile["photometric"] = "rgb"
    with open(old.files[0], "rb") as stream:
        is_big = b"+" in stream.read(4)
    return profile | {"bigtiff": "yes" if is_big else "if_safer"}


def _copy_description(old: Any, new: Any, bands: list[int], same: bool) -> None:
    """``same``: the numbers are stored as they were. Statistics are left out, since they would be stale."""
    for target, source in enumerate([0, *bands]):
        for space in (None, *(each for each in old.tag_namespaces(source) if each not in _DERIVED)):
            tags = old.tags(source, ns=space).items()
            kept = {
                k: v
                for k, v in tags
                if not k.startswith("STATISTICS_") and (same or not source or k not in _OF_STORAGE)
            }
            new.update_tags(target, ns=space, **kept)
    for name in ("descriptions", "units", *(("scales", "offsets") if same else ())):
        setattr(new, name, [getattr(old, name)[k - 1] for k in bands])
    if len(bands) == old.count and (same or not _is_picture(old)):
        new.colorinterp = old.colorinterp
    if same and _roles(old)[0] == "palette":
        new.write_colormap(1, old.colormap(1))
    if old.gcps[0]:
        new.gcps = old.gcps
    if old.rpcs:
        new.rpcs = old.rpcs


def _unpacked_range(old: Any, band: int, valid: Any) -> dict[str, str]:
    """The band's tags for its valid range, in physical units."""
    texts = {"valid_range": "{:.9g}, {:.9g}", "valid_min": "{0:.9g}", "valid_max": "{1:.9g}"}
    return {key: text.format(*valid) for key, text in texts.items() if key in old.tags(band)}


class _Page(NamedTuple):
    """An image to write, in the manner of the ``old`` one's ``bands``.

    Attributes:
        same: the numbers are stored as they were.
        valid: the range of values that no longer are.
    """

    old: Any
    array: np.ndarray
    bands: list[int]
    same: bool
    mask: Any = None
    valid: Any = None


def _add_page(name: str, page: _Page, is_first: bool) -> None:
    rasterio, old = needing("geotiff", "rasterio"), page.old
    profile = _profile(old, page.array, page.same) | ({} if is_first else {"append_subdataset": "yes"})
    with rasterio.open(name, "w", **profile) as new:
        _copy_description(old, new, page.bands, page.same)
        for band in () if page.same or page.valid is None else page.bands:
            new.update_tags(band, **_unpacked_range(old, band, page.valid))
        new.write(page.array)
        if page.mask is not None:
            new.write_mask(page.mask)
        if old.overviews(1) and not any(each.endswith(".ovr") for each in old.files):
            new.build_overviews(old.overviews(1), rasterio.enums.Resampling.average)


def _holds(draft: Path, pages: list[_Page]) -> bool:
    with ExitStack() as stack:
        files = [stack.enter_context(_opened(name)) for name in _pages(draft)]
        return all(are_equal(file.read(), page.array) for file, page in zip(files, pages, strict=True))


def _save(target: Path, pages: list[_Page]) -> None:
    """Built in memory, because GDAL can close a file on a full disk without raising."""
    rasterio, first = needing("geotiff", "rasterio"), pages[0]
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        rasterio.MemoryFile() as memory,
        rasterio.MemoryFile() as cloud,
    ):
        for page in pages:
            _add_page(memory.name, page, page is first)
        is_cloud = first.old.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG" and len(pages) == 1
        if is_cloud:
            profile = _profile(first.old, first.array, first.same)
            settings = {"compress": profile.get("compress", "none"), "blocksize": profile["blockxsize"]}
            settings |= {
                "bigtiff": profile["bigtiff"],
                "predictor": "yes" if "predictor" in profile else "no",
            }
            needing("geotiff", "rasterio.shutil").copy(memory.name, cloud.name, driver="COG", **settings)
        target.write_bytes((cloud if is_cloud else memory).read())
    confirm(target, lambda: _holds(target, pages))


def _filled_page(old: Any, fill: Filled, keep_type: bool, valid: Any) -> _Page:
    bands, stored, flags = _bands(old), old.read(), fill.flags.values
    values = np.where(flags, np.clip(fill.values.values, *valid), fill.values.values)
    scales, offsets = (np.array(each)[np.array(bands) - 1, None, None] for each in (old.scales, old.offsets))
    same = (
        keep_type
        or _is_picture(old)
        or outgrows_floats(stored[np.array(bands) - 1][~flags & ~np.isnan(values)])
        or (stored.dtype.kind == "f" and (scales == 1).all() and not offsets.any())
    )
    if same:
        new = as_stored((values - offsets) / scales, stored.dtype, [] if old.nodata is None else [old.nodata])
        values = np.where(flags, new, stored[np.array(bands) - 1])
    whole = stored.astype(values.dtype)
    whole[np.array(bands) - 1] = values
    for alpha in (whole[k - 1] for k in old.indexes if k not in bands):
        alpha[flags.any(0) & (alpha == 0)] = alpha.max()
    if old.profile.get("compress") in _LOSSY:
        warnings.warn(
            f"The input's {old.profile['compress']} compression would alter the observed values, so the "
            "output has deflate.",
            DataWarning,
            stacklevel=2,
        )
    mask = (old.read_masks(1) > 0) | flags.any(0) if _has_own_mask(old) else None
    return _Page(old, whole, list(old.indexes), same, mask, valid if np.isfinite(valid).any() else None)


def _part(file: Any, name: str, options: ReadOptions) -> Part:
    data, markers = _image(file, options)
    is_thematic = "thematic" in (each.lower() for each in file.tags(1).values())
    classes = "it has a palette" if "palette" in _roles(file) else "it is marked as thematic" * is_thematic
    return Part(name, data, markers=markers, classes=classes)


def read(path: Path, options: ReadOptions) -> Source:
    """Each page of the file is filled on its own."""
    try:
        names, parts = _pages(path), []
        for number, name in enumerate(names, 1):
            with _opened(name) as file:
                parts.append(_part(file, f"page {number}" if len(names) > 1 else path.name, options))
                grid = (file.crs, file.transform)
    except needing("geotiff", "rasterio").errors.RasterioError as error:
        raise ValueError(
            f"{path} is not a readable GeoTIFF: it is truncated, or in another format."
        ) from error

    def write(fills: list[Filled], paths: list[Path]) -> None:
        with ExitStack() as stack:
            filled, spreads = [], []
            for name, part, fill in zip(names, parts, fills, strict=True):
                old, valid = (
                    stack.enter_context(_opened(name)),
                    part.data.attrs.get("valid_range", (-np.inf, np.inf)),
                )
                filled.append(_filled_page(old, fill, options.keep_type, valid))
                spreads.append(_Page(old, fill.std.values, _bands(old), False))
            _save(paths[0], filled)
            _save(paths[1], spreads)

    return Source(parts, with_std_file(*SUFFIXES), write, grid=grid, is_divided=len(names) > 1)
