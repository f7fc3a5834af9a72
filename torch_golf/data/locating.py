"""Finding the places in labelled data: scattered sites, stations, long tables and global grids."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .axes import Axis, describe_axis
from .labelled import Labelled
from .sites import Sites, are_sites, as_numbers, is_track, pair_among, role_of, sites_at, warn_of_plane

_IDENTIFIER = re.compile(r"(.*[ _.])?(id|station|site|index|no|number)|unnamed.*", re.IGNORECASE)
_FEW_TIMES = 12  # with no more, and far more sites, each time is one more output at scattered sites
_LEAST_FULL = 0.05  # of the cells of a long table made wide; an emptier one is points in space and time
_POLAR = 70.0  # degrees; beyond, a grid's columns crowd too much to pass for a plane


def is_network(times: int, sites: int) -> bool:
    return times > _FEW_TIMES or (times > 2 and sites < 4 * times)


def _levels(index: pd.Index) -> dict[Any, Any]:
    return {name: index.get_level_values(k) for k, name in enumerate(index.names)}


def _time_among(columns: dict[Any, Any]) -> tuple[Any, pd.Index] | None:
    for name, column in columns.items():
        index = pd.Index(column)
        if index.dtype.kind == "M" or describe_axis(name, None, {}).is_time:
            with suppress(ValueError, TypeError):
                index = index if index.dtype.kind in "Mfiu" else pd.to_datetime(index, format="ISO8601")
                if not index.hasnans and index.nunique() > 1:
                    return name, index
    return None


def regrouped(
    data: Labelled, passive: Sequence[Any], rows: np.ndarray, groups: np.ndarray, axis: Axis, keys: list[str]
) -> Labelled:
    """A table without its ``passive`` columns, and with one column for each other column and group."""
    labels = data.axes[1].labels
    used = [k for k, label in enumerate(labels) if label not in passive]
    if not used:
        raise TypeError("The table has no numeric column to fill beside its coordinates.")
    shape = (rows.max() + 1, len(used), len(keys))

    def spread(array: np.ndarray) -> np.ndarray:
        array = array[:, used] if array.shape[1] == len(labels) else array
        if len(keys) == 1:
            return array
        wide = np.full(shape, np.nan)
        wide[rows, :, groups] = array
        return wide.reshape(shape[0], -1)

    def wrap(values: np.ndarray, as_data: bool) -> Any:
        whole = np.zeros(data.values.shape, bool) if values.dtype == bool else np.abs(0 * data.values)
        whole = data.values.copy() if as_data else whole
        whole[:, used] = values.reshape(shape)[rows, :, groups]
        return data.wrap(whole, as_data)

    names = (
        labels[used] if len(keys) == 1 else pd.Index([f"{labels[k]} at {key}" for k in used for key in keys])
    )
    return replace(
        data,
        values=spread(data.values),
        axes=(axis, Axis(None, None, names, categorical=True)),
        wrap=wrap,
        meanings=tuple(data.meanings[k] for k in used for _ in keys),
        spread=spread,
        errors=None if data.errors is None else spread(np.broadcast_to(data.errors, data.values.shape)),
        sides=None if data.sides is None else spread(np.broadcast_to(data.sides, data.values.shape)),
    )


def _stations(
    columns: dict[Any, Any], points: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, list[str]] | None:
    """Each row's station, and their names. An identifier tells apart those at one place."""
    named = [each for name, each in columns.items() if _IDENTIFIER.fullmatch(str(name))]
    places = pd.Series([f"{x:.10g}, {y:.10g}" for x, y in points[:, :2]])
    for key in (*named, places):
        groups, names = pd.factorize(np.asarray(key), use_na_sentinel=False)
        fixed = (pd.DataFrame(points).groupby(groups).nunique() <= 1).all(axis=None)
        if fixed and 1 < len(names) <= len(rows) / 2 and pd.Index(rows * len(names) + groups).is_unique:
            return groups, [str(name) for name in names]
    return None


def _as_network(
    data: Labelled, columns: dict[Any, Any], sites: Sites, points: np.ndarray, time: tuple[Any, pd.Index]
) -> Labelled | None:
    rows, index = time[1].factorize(sort=True)
    found = _stations(columns, points, rows) if 2 * len(index) <= 1.5 * len(rows) else None
    if found is None:
        return None
    groups, keys = found
    if not is_network(len(index), len(keys)) or len(rows) < _LEAST_FULL * len(index) * len(keys):
        return None
    table = pd.DataFrame(data.values, columns=data.axes[1].labels)
    fixed = (table.groupby(groups).nunique() <= 1).all() & table.notna().all()
    passive = [*fixed.index[fixed], *(name for name in columns if str(name) in sites.names), time[0]]
    axis = replace(describe_axis(time[0], index, {}), is_time=True)
    places = pd.DataFrame(points).groupby(groups).first().to_numpy(float)
    stations = sites_at((1,), places, sites.names, sites.sphere, True)
    return replace(regrouped(data, passive, rows, groups, axis, keys), sites=stations)


def _roles(columns: Iterable[Any], attrs: dict[Any, Any]) -> dict[Any, str | None]:
    return {
        name: role_of(name, attrs[name] if isinstance(attrs.get(name), dict) else None) for name in columns
    }


def _chosen(roles: dict[Any, str | None], given: Sequence[Any], recognise: bool) -> tuple[list[Any], bool]:
    """The names of the coordinates, with any longitude and latitude first."""
    absent = [name for name in given if name not in roles]
    if absent:
        raise ValueError(
            f"inputs names {absent[0]!r}, which is not in the data. It has: {', '.join(map(str, roles))}."
        )
    pair, sphere = pair_among({name: roles[name] for name in given or roles}) if recognise else ([], False)
    return pair + [name for name in given if name not in pair], sphere


def _in_table(data: Labelled, given: Sequence[Any], recognise: bool) -> Labelled:
    frame = pd.DataFrame(data.original)
    across = _levels(data.axes[1].labels)
    names, sphere = _chosen(_roles(across, {}), (), recognise and not given)
    if names:
        points = np.stack([as_numbers(across[name], name) for name in names], 1)
        distinct = len(np.unique(points, axis=0)) > len(points) / 2  # or else it holds several variables
        return replace(data, sites=sites_at((1,), points, names, sphere, True)) if distinct else data
    names, sphere = _chosen(_roles([*frame.index.names, *frame.columns], frame.attrs), given, recognise)
    if not names:
        return data
    columns = _levels(frame.index) | dict(frame.items())
    points = np.stack([as_numbers(columns[name], name) for name in names], 1)
    time = _time_among({k: each for k, each in columns.items() if k not in names}) if recognise else None
    if not given and not are_sites(points, time and time[1]):
        return data
    sites = sites_at((0,), points, names, sphere)
    if time is not None and len(names) > 1:
        if (network := _as_network(data, columns, sites, points, time)) is not None:
            return network
        if not given:
            names, points = [*names, time[0]], np.c_[points, as_numbers(time[1], time[0])]
            sites = sites_at((0,), points, [*names[:-1], time[0] or "time"], sphere)
    counters = [k for k, each in frame.items() if _IDENTIFIER.fullmatch(str(k)) and each.notna().all()]
    count = np.arange(len(frame))
    table = regrouped(data, names + counters * recognise, count, 0 * count, data.axes[0], [""])
    return replace(table, sites=sites)


def _without_false_degrees(data: Labelled) -> Labelled:
    """Put a grid on a plane if its axes are named as longitude and latitude, but hold metres or pixels."""
    pair, sphere = pair_among({k: axis.role for k, axis in enumerate(data.axes)})
    if not sphere:
        return data
    longitude, latitude = (np.abs(np.asarray(data.axes[k].points)).max() for k in pair)
    if longitude <= 720 and latitude <= 90.001:
        return data
    warn_of_plane([data.axes[k].name for k in pair])
    roles = dict(zip(pair, ("easting", "northing"), strict=True))
    return replace(
        data, axes=tuple(replace(axis, role=roles.get(k, axis.role)) for k, axis in enumerate(data.axes))
    )


def as_points(data: Labelled) -> Labelled:
    """A grid's cells as scattered sites. Axes with labels that have no order remain."""
    axes = {k: axis for k, axis in enumerate(data.axes) if data.values.shape[k] > 1 and not axis.categorical}
    first, sphere = pair_among({k: axis.role for k, axis in axes.items()})
    order = first + [k for k in axes if k not in first]
    lines = [np.arange(data.values.shape[k]) if axes[k].points is None else axes[k].points for k in order]
    points = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(order)).astype(float)
    return replace(
        data, sites=sites_at(tuple(order), points, [axes[k].name or f"axis {k}" for k in order], sphere)
    )


def _is_globe(data: Labelled) -> bool:
    """A scene that goes round the Earth and nears a pole."""
    lines = {axis.role: axis.points for axis in data.axes}
    longitude, latitude = lines.get("longitude"), lines.get("latitude")
    if longitude is None or latitude is None or len(longitude) * len(latitude) != data.values.size:
        return False
    return bool(np.ptp(longitude) >= 360 * (1 - 1.5 / len(longitude)) and np.abs(latitude).max() > _POLAR)


def _in_array(data: Labelled, given: Sequence[Any], recognise: bool) -> Labelled:
    array = data.original
    for k, dim in enumerate(array.dims):
        along = {name: each for name, each in array.coords.items() if each.dims == (dim,)}
        if any(name not in along for name in given):
            continue
        roles = {name: role_of(name, each.attrs) for name, each in along.items()}
        names, sphere = _chosen(roles, given, recognise)
        names = names or [name for name in "xy" if {"x", "y"} <= set(along) - {dim}]
        if not names:
            continue
        time = data.time_axis
        has_stations = recognise and time not in (None, k) and is_network(array.shape[time], array.shape[k])
        if not given and not has_stations:
            names += [n for n, each in along.items() if n in ("z", "depth") or each.dtype.kind == "M"]
        points = np.stack([as_numbers(along[name].values, name) for name in names], 1)
        ordered = time == k or len(names) > 2 or (dim in along and along[dim].dtype.kind == "f")
        if given or has_stations or not (ordered and is_track(points[:, :2]) and "z" not in names):
            return replace(data, sites=sites_at((k,), points, names, sphere, has_stations))
    if given:
        raise ValueError(
            "inputs must name coordinates along one dimension. The data has: "
            f"{', '.join(map(str, array.coords))}."
        )
    return as_points(data) if _is_globe(data) else data


def located(data: Labelled, given: Sequence[Any], recognise: bool) -> Labelled:
    """With its `Sites`: those whose coordinates are ``given`` by name, or else any that are recognised."""
    data = _without_false_degrees(data)
    if not (given or recognise):
        return data
    if data.is_table:
        return _in_table(data, given, recognise)
    if isinstance(data.original, xr.DataArray):
        return _in_array(data, given, recognise)
    if given:
        raise TypeError("inputs can be names only for a DataFrame or a DataArray. Pass the coordinates.")
    return data
