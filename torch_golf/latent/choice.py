"""From a covariance to the prior that conditions on it best: by an exact route, if any is affordable."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..fields.observations import Observations
from ..fields.orthogonal import OrthogonalField
from ..fields.routes import choose_route
from ..fields.routes.base import spread
from ..fields.routes.choice import EXACT_LOGDET_ROWS
from ..likelihoods.densities import AnyLikelihood
from ..operators import NeighbourLinearOperator
from ..operators.core import StructuredOperator, condition
from ..operators.core.conditioning import field_of
from ..operators.core.submatrix import SelectedLinearOperator
from .gaussian import Problem
from .iterative import OrthogonalPrior, ProductPrior
from .neighbours import NUGGET, NeighbourPrior, observed_first
from .prior import Prior
from .routed import EachPrior, JointPrior, OperatorPrior
from .targets import Targets


def field_prior(field: OrthogonalField, observed: Tensor, route: str = "auto") -> Prior:
    """Take the joint filter if its state is small enough, and otherwise conjugate gradients."""
    prior = OrthogonalPrior(field)
    given = Observations(None if observed.all() else observed)
    if choose_route(field, given, route, among=("joint", "pcg")).name == "pcg":
        return prior
    return JointPrior(prior, field.as_mixed(), observed)


def neighbour_prior(covariance: NeighbourLinearOperator, observed: Tensor) -> NeighbourPrior:
    variance = covariance.diagonal()
    field = covariance.add_diagonal(NUGGET * variance).as_field()
    neighbours = max(min(field.neighbours, len(observed) - 1), 1)
    return NeighbourPrior(
        field.covariance, observed_first(field.points, observed[:, None], neighbours), variance
    )


def _needs_iteration(covariance: StructuredOperator, observed: Tensor, route: str) -> bool:
    with torch.no_grad():
        uneven = covariance.add_diagonal(torch.ones_like(observed, dtype=covariance.dtype))
        return "pcg" in condition(uneven, observed, route).name


def operator_prior(covariance: Any, observed: Tensor, route: str = "auto") -> Prior:
    """``observed`` has the covariance's whole batch."""
    if isinstance(covariance, NeighbourLinearOperator) and route != "dense":
        return neighbour_prior(covariance, observed)
    if not _needs_iteration(covariance, observed, route):
        return OperatorPrior(covariance, observed, route)
    if route == "auto" and covariance.shape[-1] <= EXACT_LOGDET_ROWS:
        return OperatorPrior(covariance, observed, "dense")
    if covariance.batch_shape:
        pairs = zip(covariance._each(), observed.flatten(0, -2), strict=True)
        return EachPrior([operator_prior(*pair, "pcg") for pair in pairs], covariance.batch_shape)
    field = field_of(covariance.add_jitter(0.0))
    if isinstance(field, OrthogonalField) and not field.has_latent_noise and not field.noise:
        return OrthogonalPrior(field)
    return ProductPrior(covariance, observed)


def problem_of(
    covariance: StructuredOperator,
    mean: Tensor,
    cells: Tensor,
    likelihood: AnyLikelihood,
    values: Tensor,
    route: str = "auto",
    **known: Any,
) -> tuple[Problem, Tensor | slice]:
    """Set up the approximation for a prior with this flat ``mean``. See `Targets` for ``cells``.

    Returns:
        The problem, and where the covariance's rows lie among its cells. Some rows of a grid are solved as
        the whole grid, with gaps.
    """
    rows: Tensor | slice = slice(None)
    while isinstance(covariance, SelectedLinearOperator):
        mean = spread(mean[..., None], covariance.rows, covariance.base.shape[-1])[..., 0]
        cells, rows, covariance = covariance.rows[cells], covariance.rows[rows], covariance.base
    targets = Targets(likelihood, values, cells, covariance.shape[-1], **known)
    shape = torch.broadcast_shapes(covariance.shape[:-1], mean.shape, targets.observed.shape)
    if covariance.dtype != torch.float64:
        covariance = covariance.to(torch.float64)
    if covariance.batch_shape != shape[:-1]:
        covariance = covariance.expand(*shape, shape[-1])
    prior = operator_prior(covariance, targets.observed.expand(shape), route)
    return Problem(prior, mean.double().expand(shape), targets), rows
