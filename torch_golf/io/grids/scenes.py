"""What must not be invented in a grid: classes, land, and the collar outside a scene."""

from __future__ import annotations

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from ...data.axes import describe_axis
from ...data.codes import levels_of, likely_codes
from ...errors import DataWarning
from ..options import ReadOptions
from ..source import Part, listed

MASKS = ("all", "scene", "holes")
_CLASS_NAME = re.compile(r"class|categor|land ?(cover|use)|lulc|\b(lc|scl|type|zone|biome|id)\b")
_FEW_CLASSES = 8
_LEAST_COLLAR = 0.02  # of the scene
_NEVER = 0.05  # of a kind of surface, that may be observed along the coast of one that is not


def _time_of(data: xr.DataArray) -> Any:
    timed = (dim for dim in data.dims if describe_axis(dim, None, data[dim].attrs).is_time)
    return next((dim for dim in timed if data.sizes[dim] > 1), None)


def _looks_like_classes(data: xr.DataArray) -> str:
    levels = levels_of(np.asarray(data[(slice(1024),) * data.ndim]))
    if levels is None:
        return ""
    words = " ".join(str(each) for each in (data.name, *map(data.attrs.get, ("long_name", "standard_name"))))
    found = f"it has only the values {listed([f'{each:g}' for each in levels.values])}"
    if _CLASS_NAME.search(words.lower().replace("_", " ")):
        return f"{found}, and such a name"
    if data.attrs.get("units") not in (None, "", "1") or data.ndim < 2:
        return ""
    unordered = len(levels.values) <= _FEW_CLASSES or levels.are_unordered
    return f"{found}, in patches" if levels.are_patchy and unordered else ""


def _outside(seen: np.ndarray) -> np.ndarray:
    """Of the convex outline of a map's observed cells."""
    rows = np.flatnonzero(seen.any(1))
    ends = [
        np.c_[rows, columns]
        for columns in (seen[rows].argmax(1), seen.shape[1] - 1 - seen[rows, ::-1].argmax(1))
    ]
    try:
        sides = ConvexHull(np.concatenate(ends)).equations
    except (QhullError, ValueError):
        return np.zeros_like(seen)
    down, across = np.ogrid[: seen.shape[0], : seen.shape[1]]
    outside = np.zeros_like(seen)
    for a, b, c in sides:
        outside |= b * across > 1e-9 - c - a * down
    return outside


def _collar(name: str, seen: np.ndarray) -> np.ndarray | None:
    """A cloud can cover a corner, but seldom three, or a whole rim."""
    outside, open_ground = _outside(seen), ~ndimage.binary_fill_holes(seen)
    if outside.mean() < _LEAST_COLLAR or outside.sum() < 0.5 * open_ground.sum():
        return None
    rims = sum(not rim.any() for rim in (seen[0], seen[-1], seen[:, 0], seen[:, -1]))
    leave = rims > 1 or outside[:: len(seen) - 1, :: seen.shape[1] - 1].sum() >= 3
    action = (
        "stay missing. Pass --mask all to fill them"
        if leave
        else "are filled all the same. Pass --mask scene to leave them"
    )
    warnings.warn(
        f"{outside.sum():,} gaps of {name!r} lie outside the outline of the observed cells, like a scene's "
        f"collar. They {action}, or --mask holes to fill only enclosed gaps.",
        DataWarning,
        stacklevel=2,
    )
    return ~outside if leave else None


def _off_land(part: Part, data: xr.DataArray) -> Any:
    """Whichever of land and water the variable is never observed on stays missing."""
    for name, kinds in part.land.items():
        kinds = xr.DataArray(kinds.variable.set_dims(data.sizes)).transpose(*data.dims).values
        seen = data.notnull().values
        never = [kind for kind in np.unique(kinds) if seen[kinds == kind].mean() < _NEVER * seen.mean()]
        if never and (count := int((np.isin(kinds, never) & ~seen).sum())):
            warnings.warn(
                f"{count:,} gaps of {part.name!r} are where the land mask {name!r} says that it is never "
                "observed, so they stay missing. Pass --mask all to fill them too.",
                DataWarning,
                stacklevel=2,
            )
            return ~np.isin(kinds, never)
    return None


def _mask(part: Part, data: xr.DataArray, asked: str | None) -> Any:
    """With a time axis the default is left to `fill`, which keeps to the cells that were ever observed."""
    if asked == "all":
        return True
    plane = [dim for dim in data.dims if data.sizes[dim] > 1 and dim != _time_of(data)][-2:]
    if len(plane) < 2 or data.chunks is not None:
        if asked is not None:
            raise ValueError(
                f"--mask {asked} needs a map that is filled in one piece. Give a mask of your own."
            )
        return None
    if asked is None and _time_of(data) is not None:
        return None
    if asked is None and (off_land := _off_land(part, data)) is not None:
        return off_land
    seen = data.notnull().any([dim for dim in data.dims if dim not in plane]).values
    if asked is None:
        inside = _collar(part.name, seen) if isinstance(part.data, xr.DataArray) else None
    else:
        inside = ndimage.binary_fill_holes(seen) if asked == "holes" else ~_outside(seen)
    shape = [size if dim in plane else 1 for dim, size in data.sizes.items()]
    return None if inside is None else inside.reshape(shape)


def settled(part: Part, options: ReadOptions) -> Part:
    """With its mask."""
    data = xr.DataArray(part.data)
    if not options.not_classes and (reason := part.classes or _looks_like_classes(data)):
        raise ValueError(
            f"{part.name!r} looks like a map of classes: {reason}. A fill would invent values between them. "
            "Use a majority filter for that, or pass --not-classes if they are measurements."
        )
    if "mask" in part.arguments:
        return part
    given = options.mask
    mask = _mask(part, data, given) if given is None or isinstance(given, str) else given
    return replace(part, arguments=part.arguments | {"mask": mask})


def described(parts: list[Part]) -> list[str]:
    shapes, gaps = [], []
    for part in parts:
        data = xr.DataArray(part.data)
        shapes.append(f"{part.name} ({', '.join(f'{dim}: {size}' for dim, size in data.sizes.items())})")
        marked = f"marked by {listed(part.markers)}" if part.markers else "unmarked"
        if data.chunks is not None:
            gaps.append(f"{marked}, and not counted in a tiled fill")
            continue
        count, codes = int(data.isnull().sum()), likely_codes(data.values.ravel())
        said = f"{count:,} of {data.size:,} cells" + (f", {marked}" if count else "")
        gaps.append(said + "".join(f" (and {code:g} looks like a code: see --missing)" for code in codes))
    time = _time_of(xr.DataArray(parts[0].data))
    along = "There is no time axis" if time is None else f"Time runs along {time!r}"
    return [
        f"Variable{'s' * (len(parts) > 1)}: {listed(shapes)}. {along}.",
        f"Gaps: {listed(gaps, mark='; ')}.",
    ]
