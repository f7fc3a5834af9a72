"""The marginal likelihood of a GPyTorch model whose targets may hold NaN."""

from __future__ import annotations

from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..fields.routes import Route
from ..fields.routes.orthogonal import CompletingRoute
from ..operators.core import condition
from ..operators.lmc import as_mixture


def _residual(prior: MultivariateNormal, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Targets minus the mean as a column in the covariance's order, and which entries are observed."""
    event = prior.event_shape
    if targets.shape[-len(event) :] != event:
        raise ValueError(
            f"The targets have shape {list(targets.shape)}, but the model's output ends in {list(event)}."
        )
    if targets.is_cpu and bool(targets.isinf().any()):
        raise ValueError("The targets hold infinity. Mark gaps with NaN.")
    if isinstance(prior, MultitaskMultivariateNormal):
        targets = (targets if prior._interleaved else targets.mT).flatten(-2)
    observed = ~targets.isnan()
    return torch.where(observed, targets.nan_to_num(0.0) - prior.loc, 0.0)[..., None], observed


def training_problem(
    likelihood: Any, prior: MultivariateNormal, targets: Tensor, route: str, *params: Any, **kwargs: Any
) -> tuple[LinearOperator, Route, Tensor]:
    """The noisy covariance of the targets, its route, and the centred targets as a column."""
    residual, observed = _residual(prior, targets)
    if isinstance(prior, MultitaskMultivariateNormal) and prior._interleaved:
        prior = type(prior)(prior.mean, as_mixture(prior.lazy_covariance_matrix.evaluate_kernel()))
    covariance = likelihood(prior, *params, **kwargs).lazy_covariance_matrix.evaluate_kernel()
    batch = torch.broadcast_shapes(covariance.batch_shape, residual.shape[:-2])
    if batch != covariance.batch_shape:
        covariance = covariance.expand(*batch, *covariance.matrix_shape)
    return (
        covariance,
        condition(covariance, observed, route),
        residual.to(covariance.dtype).expand(*batch, -1, -1),
    )


class ExactMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """The log density of the observed targets, plus priors, divided by their number.

    Args:
        distributed: under ``torchrun``, split the latents of an orthogonal model over the ranks.
            Every rank gets the whole value and gradient.
    """

    def __init__(self, likelihood: Any, model: Any, distributed: bool = False) -> None:
        super().__init__(likelihood, model)
        self.distributed = distributed

    def forward(
        self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any
    ) -> Tensor:
        if not isinstance(function_dist, MultivariateNormal):
            raise TypeError("The model must return a gpytorch MultivariateNormal.")
        _, route, residual = training_problem(
            self.likelihood, function_dist, target, getattr(self.model, "route", "auto"), *params, **kwargs
        )
        count = (~target.isnan()).flatten(-len(function_dist.event_shape)).sum(-1).to(residual.dtype)
        if count.is_cpu and not bool(count.all()):
            raise ValueError("Every target is NaN, so there is nothing to fit.")
        if self.distributed:
            if not isinstance(route, CompletingRoute):
                raise ValueError(
                    "distributed=True needs an OrthogonalMixingKernel with one noise "
                    "level; this model takes the "
                    f"{route.name!r} route. With gaps, pass route='direct' or route='pcg' to the model."
                )
            route.shard()
        return self._add_other_terms(route.log_likelihood(residual)[..., 0], params) / count
