"""Which picture a fill gets, and of what."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.figure import Figure

from .. import plots
from ..data import Labelled
from ..data.networks import by_station
from ..data.new_sites import names_of
from ..errors import check_choice
from ..models import BCKL
from ..models.bayesian.sampled import SampledModel
from ..models.likelihood.orthogonal import OrthogonalModel
from .estimate import Estimate
from .fitting import Outcome
from .predictive import Predictive

if TYPE_CHECKING:
    from .tiles.lazy import LazyOutcome

_NEEDS = {"parts": "BCKL", "factors": "GOLF, GPPCA or OILMM", "traces": "a model fitted by MCMC"}


def _usual_kind(data: Labelled, is_flat: bool) -> str:
    shape = data.values.shape
    is_table = data.is_table or (is_flat and len(shape) == 2 and len(data.input_axes) < 2)
    return "series" if is_table or sum(size > 1 for size in shape) < 2 else "maps"


def _site_maps(data: Labelled, predictive: Predictive, source: Labelled) -> Figure:
    """Map the first variable.

    In a network, take the time with the most gaps, or for new places the fewest.
    """
    assert source.sites is not None and data.sites is not None
    time, title = 0, source.meanings[0].name
    if source.is_network:
        counts = (~np.isnan(by_station(source, source.values)[..., 0])).sum(1)
        time = int(np.where(counts > 0, counts, counts.max()).argmin() if data is source else counts.argmax())
        labels = source.axes[source.time_axis or 0].labels
        title = f"{title} at {time if labels is None else labels[time]}"

    def at_each_site(owner: Labelled, array: np.ndarray) -> np.ndarray:
        if owner.is_network:
            return by_station(owner, array)[time, :, 0]
        axes = owner.input_axes
        table = np.moveaxis(array, axes, range(len(axes)))
        table = table.reshape(-1, *table.shape[len(axes) :])
        return (table[:, time] if source.is_network else table).reshape(len(table), -1)[:, 0]

    shape = [data.values.shape[axis] for axis in data.sites.axes]
    return plots.site_maps(
        (source.sites.points, at_each_site(source, source.values)),
        data.sites.points.reshape(*shape, -1),
        [at_each_site(data, each).reshape(shape) for each in predictive.moments],
        names_of(source.sites),
        source.sites.sphere,
        title,
    )


def _parts(data: Labelled, outcome: Outcome, model: BCKL) -> Figure:
    def in_data_units(part: torch.Tensor) -> np.ndarray:
        assert outcome.conditioned is not None
        estimate = outcome.prepared.inverse(
            outcome.conditioned.prepared.inverse(Estimate(part, torch.zeros_like(part)))
        )
        warp = estimate.marginals.warp
        return (estimate.mean if warp is None else warp.undo(estimate.mean)).numpy()

    whole, low_rank = in_data_units(model.global_part + model.local_part), in_data_units(model.global_part)
    layers = [("Global and local", whole, "viridis", True), ("Global", low_rank, "viridis", True)]
    return plots.maps(data, data.values, [*layers, ("Local", whole - low_rank, "RdBu_r", False)])


def draw(
    kind: str,
    data: Labelled,
    predictive: Predictive,
    source: Labelled,
    outcome: Outcome | LazyOutcome,
    columns: Sequence[Any] | None = None,
    between: Sequence[Any] | None = None,
) -> Figure:
    """Draw the ``predictive`` of the ``data``, which is the ``source`` of the fill or its new places."""
    check_choice("kind", kind, ("auto", "maps", "series", *_NEEDS))
    kind = "series" if kind == "auto" and (columns is not None or between is not None) else kind
    is_mapped = data.is_scattered and (len(data.input_axes) == 1 or data is not source)
    is_listed = source.is_network and len(data.input_axes) < 2
    if (kind == "auto" and is_mapped and not is_listed) or (
        kind == "maps" and (is_mapped or data.is_network)
    ):
        return _site_maps(data, predictive, source)
    layout, model = outcome.fitted.layout, outcome.conditioned and outcome.conditioned.pipeline.model
    kind = _usual_kind(data, layout.flat and model is not None) if kind == "auto" else kind
    if kind == "maps":
        filled, sd = predictive.moments
        layers = [("Observed", data.values, "viridis", True), ("Filled", filled, "viridis", True)]
        return plots.maps(data, data.values, [*layers, ("Standard deviation", sd, "magma", False)])
    if kind == "series":
        lower, upper = predictive.quantile(0.025), predictive.quantile(0.975)
        return plots.series(
            data, (data.values, predictive.moments[0], lower, upper, predictive.was_filled), columns, between
        )
    if kind == "parts" and isinstance(model, BCKL) and isinstance(outcome, Outcome):
        return _parts(source, outcome, model)
    if kind == "factors" and isinstance(model, OrthogonalModel):
        return plots.factors(model, layout.columns)
    if kind == "traces" and isinstance(model, SampledModel):
        return plots.traces(model)
    raise ValueError(f"kind={kind!r} needs {_NEEDS[kind]}; this fill used {type(model).__name__}.")
