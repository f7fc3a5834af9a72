"""New places, as users give them, and the labelled container that predictions there come back in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from ..memory import require_room_to_fill
from .labelled import Labelled, unlabel
from .sites import Sites, as_numbers, check_degrees, role_of

GRID_SIZE = 200  # cells along the longer side of a map
_PLAIN_NAMES = "xyz"


def names_of(sites: Sites) -> list[str]:
    dims = sites.points.shape[1]
    return list(sites.names) or (list(_PLAIN_NAMES[:dims]) if dims <= 3 else [f"x{k}" for k in range(dims)])


def _matching(sites: Sites, offered: Mapping[Any, Any]) -> list[Any]:
    """For each of the sites' coordinates, the one of that name, or else of that meaning."""
    roles = {role_of(name, getattr(each, "attrs", None)): name for name, each in offered.items()}
    wanted, by_text = names_of(sites), {str(name): name for name in offered}
    meanings = ["longitude", "latitude"] * sites.sphere + [
        role_of(name) for name in wanted[2 * sites.sphere :]
    ]
    found = [by_text.get(name, role and roles.get(role)) for name, role in zip(wanted, meanings, strict=True)]
    if None not in found:
        return found
    if sites.names or len(offered) != len(wanted):
        raise ValueError(
            f"The new places need {', '.join(wanted)}, "
            f"and have {', '.join(map(str, offered)) or 'no coordinates'}."
        )
    return list(offered)


@dataclass(frozen=True)
class NewSites:
    """``[m, dims]`` points; their layout along labelled ``dims``; and their index, if they are a list."""

    points: np.ndarray
    template: xr.DataArray
    index: pd.Index | None

    @classmethod
    def of(cls, sites: Sites, places: Any) -> NewSites:
        index = None
        if not isinstance(places, xr.DataArray | xr.Dataset):
            frame = (
                pd.DataFrame(places) if isinstance(places, pd.DataFrame | Mapping) else _framed(sites, places)
            )
            columns = {name: frame.index.get_level_values(name) for name in filter(None, frame.index.names)}
            columns |= dict(frame.items())
            used = {name: ("site", np.asarray(columns[name])) for name in _matching(sites, columns)}
            index = frame.index
            labelled = not isinstance(index, pd.RangeIndex | pd.MultiIndex)
            places = xr.Dataset(coords=used | ({"site": np.asarray(index)} if labelled else {}))
            names = list(used)
        else:
            names = _matching(sites, places.variables if isinstance(places, xr.Dataset) else places.coords)
        # Maps have the second coordinate, such as latitude, along their rows.
        lines = xr.broadcast(*(places[name] for name in reversed(names)))
        require_room_to_fill(lines[0].size)
        points = np.stack(
            [as_numbers(each.values, name) for each, name in zip(lines[::-1], names, strict=True)], 1
        )
        if not len(points) or not np.isfinite(points).all():
            raise ValueError("There are no new places, or some have NaN or infinite coordinates. Drop those.")
        if sites.sphere:
            check_degrees(points, [str(name) for name in names])
        template = lines[0].assign_coords({name: places[name] for name in names})
        return cls(points, template if template.ndim else template.expand_dims("site"), index)

    def as_dataset(self) -> xr.Dataset:
        return xr.Dataset(coords=self.template.coords)

    def container(self, data: Labelled, others: dict[str, Any], name: Any, as_table: bool) -> Labelled:
        """Empty, and ``[*others, *places]`` unless it comes ``as_table``, which is ``[places, *others]``."""
        sizes = [size if isinstance(size, int) else len(size) for size in others.values()]
        require_room_to_fill(len(self.points) * int(np.prod(sizes)))
        original = data.original
        if not as_table:
            coords = {dim: each for dim, each in others.items() if not isinstance(each, int)}
            values = np.full([*sizes, *self.template.shape], np.nan)
            attrs = original.attrs if isinstance(original, xr.DataArray) else {}
            array = xr.DataArray(values, self.template.coords, [*others, *self.template.dims], name, attrs)
            return unlabel(array.assign_coords(coords))
        values = np.full([len(self.points), *sizes], np.nan)
        if isinstance(original, pd.DataFrame | pd.Series):
            index = self.index
            if isinstance(index, pd.RangeIndex):
                lines = {key: each.values for key, each in self.template.coords.items()}
                index = pd.MultiIndex.from_frame(pd.DataFrame(lines))
            frame = pd.DataFrame(values.reshape(len(values), -1), index, data.axes[1].labels)
            found = unlabel(frame.iloc[:, 0].rename(original.name) if original.ndim == 1 else frame)
            return replace(found, meanings=data.meanings)
        return unlabel(
            torch.from_numpy(values).to(original.device) if isinstance(original, torch.Tensor) else values
        )


def _framed(sites: Sites, places: Any) -> pd.DataFrame:
    names, points = names_of(sites), np.asarray(places.cpu() if hasattr(places, "cpu") else places, float)
    points = points.reshape(-1, 1) if len(names) == 1 else np.atleast_2d(points)
    if points.ndim != 2 or points.shape[1] != len(names):
        raise ValueError(
            f"The new places must have a column for each of {', '.join(names)}; got {points.shape}."
        )
    return pd.DataFrame(points, columns=names)


def _extent(line: np.ndarray, circular: bool) -> tuple[float, float]:
    """Round a circle, all but the widest empty arc, so that it may span the date line."""
    if circular:
        turned = np.unique(line % 360)
        widest = np.diff(turned, append=turned[0] + 360)
        if 360 - widest.max() < np.ptp(line) - 10:
            start = turned[(widest.argmax() + 1) % len(turned)]
            return start, start + 360 - widest.max()
    return line.min(), line.max()


def grid_over(sites: Sites, size: int, lines: dict[str, Any]) -> xr.Dataset:
    """Even steps over the sites' extent, along whichever of the first two coordinates ``lines`` lacks."""
    names = names_of(sites)
    unknown, absent = set(lines) - set(names), [name for name in names[2:] if name not in lines]
    if unknown or absent or size < 2:
        raise ValueError(
            f"A grid takes a size of at least 2, and values for any of {', '.join(names)}"
            + f"; it needs them for {', '.join(absent)}." * bool(absent)
        )
    extents = [_extent(line, sites.sphere and k == 0) for k, line in enumerate(sites.points.T[:2])]
    widths = [high - low for low, high in extents]
    even = {
        name: np.linspace(*ends, max(round(size * width / max(widths)), size // 4, 2) if width else 1)
        for name, ends, width in zip(names, extents, widths, strict=False)
    }
    attrs = [{"units": "degrees_east"}, {"units": "degrees_north"}] if sites.sphere else []
    grid = xr.Dataset(coords=even | lines)
    return grid.assign_coords(
        {name: grid[name].assign_attrs(each) for name, each in zip(names, attrs, strict=False)}
    )
