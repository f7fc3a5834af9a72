"""Which picture a fill gets, and of what."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import plots
from ..errors import check_choice
from ..models.bayesian.sampled import SampledModel
from ..models.likelihood.orthogonal import OrthogonalModel
from .predictive import Predictive
from .spatial.stations import by_station
from .spatial.targets import names_of

_NEEDS = {"parts": "BCKL", "factors": "GOLF, GPPCA or OILMM", "traces": "a model fitted by MCMC"}


def _usual_kind(found: Predictive, model: Any) -> str:
    shape = found.request.values.shape
    flat = len(shape) == 2 and model is not None and model.notes["fill"]["flat"]
    flat = flat and len(found.request.input_axes) < 2
    return "series" if flat or found.request.data.is_table or sum(size > 1 for size in shape) < 2 else "maps"


def _site_maps(found: Predictive, source: Predictive) -> Figure:
    """Of the first variable; in a network, at the time with the most gaps, or the most stations for a map."""

    def slice_of(each: Predictive, array: np.ndarray) -> np.ndarray:
        if each.request.is_network:
            return by_station(each.request, array)[time, :, 0]
        table = each.request.by_site(array)
        return (table[:, time] if source.request.is_network else table).reshape(len(table), -1)[:, 0]

    data, sites, targets = source.request.data, source.request.data.sites, found.request.data.sites
    assert sites is not None and targets is not None
    time, title = 0, data.meanings[0].name
    if source.request.is_network:
        counts = (~np.isnan(by_station(source.request, source.request.values)[..., 0])).sum(1)
        time = int(
            np.where(counts > 0, counts, counts.max()).argmin() if found is source else counts.argmax()
        )
        labels = data.axes[data.time_axis or 0].labels
        title = f"{title} at {time if labels is None else labels[time]}"
    shape = [found.request.values.shape[axis] for axis in targets.axes]
    return plots.site_maps(
        (sites.points, slice_of(source, source.request.values)),
        targets.points.reshape(*shape, -1),
        [slice_of(found, each).reshape(shape) for each in found.moments],
        names_of(sites),
        sites.sphere,
        title,
    )


def draw(found: Predictive, model: Any, kind: str, source: Predictive) -> Figure:
    """``source`` is the fill of the data, where ``found`` is at new places."""
    check_choice("kind", kind, ("auto", "maps", "series", *_NEEDS))
    request = found.request
    found, source = (found, found) if request.data is source.request.data else (found, source)
    mapped = request.is_scattered and (len(request.input_axes) == 1 or found is not source)
    listed = source.request.is_network and len(request.input_axes) < 2
    if (kind == "auto" and mapped and not listed) or (kind == "maps" and (mapped or request.is_network)):
        return _site_maps(found, source)
    kind = _usual_kind(found, model) if kind == "auto" else kind
    data, observed, estimate = found.request.data, found.request.values, found.estimate
    if kind == "maps":
        filled, sd = found.moments
        layers = [("Observed", observed, "viridis", True), ("Filled", filled, "viridis", True)]
        return plots.maps(data, observed, [*layers, ("Standard deviation", sd, "magma", False)])
    if kind == "series":
        lower, upper = found.quantile(0.025), found.quantile(0.975)
        return plots.series(data, (observed, found.moments[0], lower, upper, found.was_filled))
    if kind == "parts" and estimate.low_rank is not None:
        whole, low_rank = (
            found.marginals.transform.inverse(part) for part in (estimate.field[0], estimate.low_rank)
        )
        layers = [("Global and local", whole, "viridis", True), ("Global", low_rank, "viridis", True)]
        return plots.maps(data, observed, [*layers, ("Local", whole - low_rank, "RdBu_r", False)])
    if kind == "factors" and isinstance(model, OrthogonalModel):
        return plots.factors(model)
    if kind == "traces" and isinstance(model, SampledModel):
        return plots.traces(model)
    raise ValueError(f"kind={kind!r} needs {_NEEDS[kind]}; this fill used {type(model).__name__}.")
