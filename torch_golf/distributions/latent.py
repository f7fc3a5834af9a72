"""Counts, labels or other observations of a Gaussian field, with the field integrated out."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Normal, constraints

from ..errors import check_choice
from ..latent.approximation import METHODS, approximate
from ..latent.choice import problem_of
from ..latent.gaussian import Gaussian as Approximation
from ..likelihoods.densities import AnyLikelihood, conditional, observation_moments
from ..operators.core import condition
from ..operators.densities import log_density
from ..runtime.random import normal
from .base import FromOperator, Gaussian


class LatentGaussian(TorchDistribution):
    """Observations that depend, cell by cell, on a Gaussian field that is not observed.

    `log_prob` integrates the field out by a Gaussian approximation, so NUTS or SVI need move only the few
    parameters. It has first derivatives, and cannot be traced by the JIT. NaN in a value marks a gap.

    Args:
        prior: the field's law: one of our Gaussian distributions, such as `StateSpaceGP` or `LMCNormal`.
        likelihood: one that `torch_golf.LatentGP` takes, or any function from the field to a distribution of
            the same shape, such as ``lambda field: dist.Poisson(field.exp())``.
        method: as for `torch_golf.LatentGP`.

    >>> import torch, torch_golf as tg
    >>> field = tg.distributions.StateSpaceGP(torch.arange(1000.0), lengthscale=20.0)
    >>> law = tg.distributions.LatentGaussian(field, tg.likelihoods.Poisson())
    >>> counts = law.sample()
    >>> bool(law.log_prob(counts) < 0), list(law.posterior(counts).variance.shape)
    (True, [1000])
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(self, prior: Gaussian, likelihood: AnyLikelihood, method: str = "auto") -> None:
        check_choice("method", method, METHODS)
        if not isinstance(prior, Gaussian) or type(prior)._joint is Gaussian._joint:
            raise TypeError(
                "prior must be a Gaussian distribution from torch_golf.distributions, such as "
                f"GaussianProcess; got {type(prior).__name__}."
            )
        self.prior, self.likelihood, self.method = prior._joint(), likelihood, method
        self._at_prior_mean = conditional(likelihood, self.prior.loc)
        shape = self._at_prior_mean.batch_shape
        super().__init__(shape[: -len(prior.event_shape)], prior.event_shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> LatentGaussian:
        return LatentGaussian(self.prior.expand(batch_shape), self.likelihood, self.method)

    @property
    def support(self) -> Any:
        return constraints.independent(self._at_prior_mean.support, len(self.event_shape))

    @cached_property
    def _field(self) -> FromOperator:
        """The prior, with any batch that the likelihood adds."""
        return self.prior.expand(self.batch_shape)

    @property
    def mean(self) -> Tensor:
        return observation_moments(self.likelihood, self._field.loc, self._field.variance)[0]

    @property
    def variance(self) -> Tensor:
        return observation_moments(self.likelihood, self._field.loc, self._field.variance)[1]

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return conditional(self.likelihood, self._field.sample(sample_shape)).sample()

    def _approximated(self, value: Tensor) -> tuple[Approximation, Tensor | slice]:
        self.prior._check_event(value)
        mean = self._field.loc.flatten(-len(self.event_shape))
        cells = torch.arange(mean.shape[-1], device=mean.device).view(self.event_shape)
        problem, rows = problem_of(self.prior.covariance, mean, cells, self.likelihood, value)
        return approximate(problem, self.method), rows

    def log_prob(self, value: Tensor) -> Tensor:
        """Approximate the log density. With ``method="variational"`` it is a lower bound."""
        return self._approximated(value)[0].log_evidence().to(self.prior.loc.dtype)

    def posterior(self, value: Tensor) -> FieldPosterior:
        """Give the Gaussian approximation to the field's posterior, as a guide or a proposal."""
        return FieldPosterior(self.prior, *self._approximated(value))


class FieldPosterior(Gaussian):
    """A field given the pseudo-observations of a ``fit``, whose cells hold the field's at ``rows``.

    Gradients reach the prior's parameters, and hold the pseudo-observations fixed. `variance` has none.
    """

    def __init__(self, prior: FromOperator, fit: Approximation, rows: Tensor | slice) -> None:
        self.prior, self._fit, self._rows = prior, fit, rows
        self._values, self._noise = (each[..., rows] for each in fit.pseudo_observations())
        self._observed = fit.problem.targets.observed[..., rows].expand_as(self._values)
        batch = self._values.shape[:-1]
        self._prior_mean = prior.loc.flatten(-len(prior.event_shape)).double().expand_as(self._values)
        self._covariance = prior._batched(batch).to(torch.float64)
        self._noisy = self._covariance.add_diagonal(self._noise)
        self._route = condition(self._noisy, self._observed, fit.problem.prior.route)
        mean = self._corrected(self._prior_mean[None], 0.0)[0].unflatten(-1, prior.event_shape)
        super().__init__(mean, batch, prior.event_shape, prior.loc, False)

    def _corrected(self, fields: Tensor, errors: Tensor | float) -> Tensor:
        """Apply Matheron's rule to ``[count, ..., N]`` fields, which are observed with these errors."""
        surprise = torch.where(self._observed, self._values - fields - errors, 0.0).movedim(0, -1)
        return fields + (self._covariance @ self._route.solve(surprise)).movedim(-1, 0)

    @cached_property
    def variance(self) -> Tensor:
        with torch.no_grad():
            return self._fit.variance()[..., self._rows].reshape(self.loc.shape).to(self.loc)

    def rsample(self, sample_shape: Any = (), generator: torch.Generator | None = None) -> Tensor:
        draws = self._covariance.sample(math.prod(sample_shape), generator)
        fields = self._prior_mean + draws.reshape(-1, *self._values.shape)
        errors = self._noise.sqrt() * normal(fields.shape, fields, generator)
        return self._corrected(fields, errors).reshape(self._extended_shape(sample_shape)).to(self.loc)

    def log_prob(self, value: Tensor) -> Tensor:
        """Use Bayes' rule: the prior, times the pseudo-observations' likelihood, over their evidence."""
        self._check_event(value)
        field = value.flatten(-len(self.event_shape)).double()
        each = Normal(field, self._noise.sqrt()).log_prob(self._values)
        evidence = log_density(self._noisy, self._prior_mean, self._values.where(self._observed, torch.nan))
        return self.prior.log_prob(value) + (each.where(self._observed, 0.0).sum(-1) - evidence).to(self.loc)
