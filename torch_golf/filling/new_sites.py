"""Predictions at new places, from the fill of scattered sites or of a network."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from torch import Tensor

from ..data import Labelled
from ..data.new_sites import NewSites
from ..data.screening import layers_of
from ..data.sites import Sites
from ..runtime.random import Seed
from ..saving.records import map_leaves
from .arranged import COVARIATES, Arranged
from .estimate import Estimate
from .fitting import Outcome, angle_steps
from .stations import CompletedNetwork
from .steps import Layout, Prepared
from .steps.bounds import limits_of
from .steps.layout import Arrangement


def _other_axes(data: Labelled, axes: list[int]) -> dict[str, Any]:
    """Give the labels of these axes by name, or else their sizes."""
    found: dict[str, Any] = {}
    for k in axes:
        labels, name = data.axes[k].labels, data.axes[k].name or ("series" if k else "time")
        found[name] = (
            data.values.shape[k] if labels is None else pd.Index(labels).to_flat_index().rename(None)
        )
    return found


def _name(data: Labelled) -> str | None:
    names = {meaning.name for meaning in data.meanings}
    return names.pop() or None if len(names) == 1 else None


def _all_wanted(empty: Labelled, axes: range, new: NewSites, old: Labelled) -> Labelled:
    assert old.sites is not None
    sites = Sites(tuple(axes), new.points, old.sites.names, old.sites.sphere)
    return replace(empty, sites=sites, wanted=np.ones(empty.values.shape, bool))


def _covariates_at(new: NewSites, covariates: Any, count: int) -> np.ndarray:
    """Check the user's covariates, and give them as ``[count, places]``."""
    layers = [
        np.ravel(
            each.broadcast_like(new.template).transpose(*new.template.dims)
            if isinstance(each, xr.DataArray)
            else each
        )
        for each in ([] if covariates is None else layers_of(covariates))
    ]
    if any(len(each) != len(new.points) or not np.isfinite(each).all() for each in layers):
        raise ValueError(f"Each covariate needs a finite value at each of the {len(new.points)} new places.")
    if len(layers) != count:
        raise ValueError(f"The fill used {count} covariate(s). Pass as many, at the new places.")
    return np.array(layers, float)


def _with_blank_rows(data: Arranged, new: NewSites, covariates: Any) -> Arranged:
    """Keep the rows that have any value, and add one of gaps for each new place."""
    rows, old = ~data.values.isnan().all(1), data.extras.get(COVARIATES)
    layers, extras = _covariates_at(new, covariates, 0 if old is None else len(old)), {}
    if old is not None:
        extras[COVARIATES] = torch.cat(
            [old[:, rows], old.new_tensor(layers)[..., None].expand(-1, -1, old.shape[2])], 1
        )
    kept = replace(data, values=data.values[rows], inputs=data.inputs[rows], extras=extras, gaps=None)
    return kept.with_blank_rows(data.inputs.new_tensor(new.points))


def from_sites(outcome: Outcome, new: NewSites, covariates: Any, seed: Seed) -> tuple[Labelled, Estimate]:
    """Give an empty container for the new places, and their estimate, as gaps beside the observed sites."""
    fitted, (layout, data, arranged) = outcome.fitted, outcome.prepared.around(Layout)  # type: ignore[misc]
    assert fitted.pipeline is not None
    longer = _with_blank_rows(arranged, new, covariates)
    prepared = Prepared.of(longer).forward(*angle_steps(longer, None))
    estimate = prepared.inverse(fitted.estimate(fitted.pipeline.condition(prepared.data), seed))
    arrangement, count = Arrangement(layout, data), len(new.points)
    estimate = arrangement.with_every_column(
        estimate.mapped(lambda each: each[-count:], lambda each: each[-count:])
    )

    others = _other_axes(data, [k for k in range(data.values.ndim) if k not in data.input_axes])
    as_table = new.index is not None and not isinstance(data.original, xr.DataArray)
    if data.is_table and not as_table and data.values.shape[1] == 1:
        others = {}
    empty = new.container(data, others, _name(data), as_table)
    places = range(1) if as_table else range(len(others), empty.values.ndim)
    at_one_place = [1 if k in places else size for k, size in enumerate(empty.values.shape)]

    def shaped(values: Tensor) -> Tensor:
        table = arrangement.restored_sites(values)
        return (table if as_table else table.movedim(0, -1)).reshape(empty.values.shape)

    def for_each_series(values: Tensor) -> Tensor:
        return arrangement.restored_sites(values).reshape(at_one_place) if values.dim() else values

    marginals = map_leaves(replace(estimate.marginals, limits=limits_of(data)), Tensor, for_each_series)
    return _all_wanted(empty, places, new, data), replace(
        estimate.mapped(shaped, shaped), marginals=marginals
    )


def from_network(network: CompletedNetwork, new: NewSites) -> tuple[Labelled, Estimate]:
    """Give an empty container for the new places at every time, and their estimate."""
    data, marginals = network.data, network.marginals()
    assert data.sites is not None
    time = data.time_axis or 0
    others = _other_axes(
        data, [time, *(k for k in range(data.values.ndim) if k not in (time, *data.sites.axes))]
    )
    if data.is_table and len(marginals) > 1:
        others["series"] = pd.Index([each.name for each in data.meanings[:: len(data.sites.points)]])
    empty = new.container(data, others, _name(data), False)
    shape = empty.values.shape
    variables = torch.arange(len(marginals), device="cpu").view(
        1, *shape[1 : len(others)], *[1] * new.template.ndim
    )

    def shaped(values: Tensor) -> Tensor:
        return values.swapaxes(1, 2).reshape(shape)

    regions = tuple((variables == k, each) for k, each in enumerate(marginals))
    estimate = replace(network.at(new.points).mapped(shaped, shaped), regions=regions)
    return _all_wanted(empty, range(len(others), len(shape)), new, data), estimate
