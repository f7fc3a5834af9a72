"""The predictive distribution at new places, from the fill of scattered sites or of a network."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from ...containers import Labelled
from ...containers.sites import Sites
from ...models.preparation import Warp
from ...records import map_leaves
from ..estimate import Estimate
from ..marginals import Marginals
from ..predictive import Predictive
from ..request import Request
from .stations import Borrowing
from .targets import Targets

AtPoints = Callable[[np.ndarray, np.ndarray | None], Estimate]  # [m, ...] from points and [q, m] covariates


def _other_axes(data: Labelled, axes: list[int]) -> dict[str, Any]:
    """Their labels, or else their sizes."""
    return {
        data.axes[k].name or ("series" if k else "time"): data.values.shape[k]
        if data.axes[k].labels is None
        else pd.Index(data.axes[k].labels).to_flat_index().rename(None)
        for k in axes
    }


def _name(data: Labelled) -> str | None:
    names = {meaning.name for meaning in data.meanings}
    return names.pop() or None if len(names) == 1 else None


def _predictive(
    source: Predictive, new: Labelled, targets: Targets, axes: range, estimate: Estimate, marginals: Marginals
) -> Predictive:
    sites = source.request.data.sites
    assert sites is not None
    new = replace(new, sites=Sites(tuple(axes), targets.points, sites.names, sites.sphere))
    request = Request(new, new.values, np.ones(new.values.shape, bool))
    return Predictive(request, estimate, marginals, source.calibration)


def _layers(covariates: Any, targets: Targets) -> np.ndarray | None:
    if covariates is None:
        return None
    if isinstance(covariates, pd.DataFrame | xr.Dataset | dict):
        covariates = [layer for _, layer in covariates.items()]
    layers = [
        np.ravel(
            each.broadcast_like(targets.template).transpose(*targets.template.dims)
            if isinstance(each, xr.DataArray)
            else each
        )
        for each in (covariates if isinstance(covariates, list | tuple) else [covariates])
    ]
    if any(len(each) != len(targets.points) or not np.isfinite(each).all() for each in layers):
        raise ValueError(
            f"Each covariate needs a finite value at each of the {len(targets.points)} new places."
        )
    return np.stack(layers).astype(float)


def from_sites(source: Predictive, at: AtPoints, targets: Targets, covariates: Any) -> Predictive:
    request, data = source.request, source.request.data
    others = _other_axes(data, [k for k in range(data.values.ndim) if k not in request.input_axes])
    as_table = targets.index is not None and not isinstance(data.original, xr.DataArray)
    others = {} if data.is_table and not as_table and data.values.shape[1] == 1 else others
    new = targets.container(data, others, _name(data), as_table)
    places = range(1) if as_table else range(len(others), new.values.ndim)
    per_place = [1 if k in places else size for k, size in enumerate(new.values.shape)]

    def shaped(array: np.ndarray, _: bool) -> np.ndarray:
        return (array if as_table else np.moveaxis(array, 0, -1)).reshape(new.values.shape)

    def constant(field: Any) -> np.ndarray:
        return request.by_site(np.broadcast_to(field, data.values.shape))[0].reshape(per_place).copy()

    old = source.marginals
    warp = map_leaves(old.warp, torch.Tensor, lambda each: torch.from_numpy(constant(each.numpy())))
    lower, upper, period, *margins = map(constant, (old.lower, old.upper, old.period, *old.margins))
    marginals = Marginals(old.transform, warp, old.shape, lower, upper, period, margins=tuple(margins))
    estimate = at(targets.points, _layers(covariates, targets)).mapped(shaped)
    return _predictive(source, new, targets, places, estimate, marginals)


def from_network(source: Predictive, borrowing: Borrowing, targets: Targets) -> Predictive:
    data, variables = source.request.data, len(borrowing.ranges[0])
    assert data.sites is not None
    time = data.time_axis or 0
    others = _other_axes(
        data, [time, *(k for k in range(data.values.ndim) if k not in (time, *data.sites.axes))]
    )
    if data.is_table and variables > 1:
        others["series"] = pd.Index([each.name for each in data.meanings[:: len(data.sites.points)]])
    new = targets.container(data, others, _name(data), False)
    shape = new.values.shape
    per_place = [1, *shape[1 : len(others)], *[1] * targets.template.ndim]
    own = np.full((shape[0], len(targets.points), variables), np.nan)
    estimate = borrowing.estimate(targets.points, own).mapped(
        lambda each, _: each.swapaxes(1, 2).reshape(shape)
    )
    lower, upper, period = (each.reshape(per_place) for each in borrowing.ranges)
    marginals = Marginals(
        source.marginals.transform,
        Warp(*(torch.from_numpy(each.reshape(per_place)) for each in borrowing.warp)),
        borrowing.learned[1].shape,
        lower,
        upper,
        period,
    )
    return _predictive(source, new, targets, range(len(others), len(shape)), estimate, marginals)
