"""Which picture a fill gets, and of what."""

from __future__ import annotations

from typing import Any

from matplotlib.figure import Figure

from .. import plots
from ..errors import check_choice
from ..models.bayesian.sampled import SampledModel
from ..models.likelihood.orthogonal import OrthogonalModel
from .predictive import Predictive

_NEEDS = {"parts": "BCKL", "factors": "GOLF, GPPCA or OILMM", "traces": "a model fitted by MCMC"}


def _usual_kind(found: Predictive, model: Any) -> str:
    shape = found.request.values.shape
    flat = len(shape) == 2 and model is not None and model.notes["fill"]["flat"]
    return "series" if flat or found.request.data.is_table or sum(size > 1 for size in shape) < 2 else "maps"


def draw(found: Predictive, model: Any, kind: str) -> Figure:
    check_choice("kind", kind, ("auto", "maps", "series", *_NEEDS))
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
            found.marginals.transform.inverse(part) for part in (estimate.field, estimate.low_rank)
        )
        layers = [("Global and local", whole, "viridis", True), ("Global", low_rank, "viridis", True)]
        return plots.maps(data, observed, [*layers, ("Local", whole - low_rank, "RdBu_r", False)])
    if kind == "factors" and isinstance(model, OrthogonalModel):
        return plots.factors(model)
    if kind == "traces" and isinstance(model, SampledModel):
        return plots.traces(model)
    raise ValueError(f"kind={kind!r} needs {_NEEDS[kind]}; this fill used {type(model).__name__}.")
