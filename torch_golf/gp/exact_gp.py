"""GPyTorch's exact GP, with NaN allowed in the targets."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..fields.routes import Route
from ..fields.routes.neighbours import NeighbourRoute
from ..operators.core import StructuredOperator
from ..operators.lmc import as_mixture
from .local import LocallyConditioned
from .objective import training_problem
from .posterior import Conditioned, PosteriorLinearOperator


@dataclass(frozen=True)
class _Trained:
    """Stands where GPyTorch keeps its prediction strategy, so it is cleared at the same moments."""

    covariance: LinearOperator
    route: Route
    residual: Tensor
    weights: Tensor
    noise: LinearOperator

    def __deepcopy__(self, memo: Any) -> None:
        return None


class ExactGP(gpytorch.models.ExactGP):
    """A drop-in `gpytorch.models.ExactGP` whose targets may hold NaN.

    Predictions are exact with any kernel, and take linear time with state-space kernels.

    Args:
        route: forces an algorithm; ``"auto"`` takes the cheapest exact one. See `route_used`.
    """

    route = "auto"
    prediction_strategy: _Trained | None

    def __init__(
        self, train_inputs: Any, train_targets: Tensor | None, likelihood: Any, route: str = "auto"
    ) -> None:
        super().__init__(train_inputs, train_targets, likelihood)
        self.route = route

    def _apply(self, fn: Any, *args: Any, **kwargs: Any) -> Any:
        self._clear_cache()
        return super()._apply(fn)

    def _prior(self, *inputs: Tensor, **kwargs: Any) -> MultivariateNormal:
        return gpytorch.Module.__call__(self, *inputs, **kwargs)

    def _train_cache(self, inputs: Any, **kwargs: Any) -> _Trained:
        with settings.sgpr_diagonal_correction(False):
            prior = self._prior(*inputs, **kwargs)
            covariance, route, residual = training_problem(
                self.likelihood, prior, self.train_targets, self.route, list(inputs)
            )
        layout = {"interleaved": prior._interleaved} if isinstance(prior, MultitaskMultivariateNormal) else {}
        noise = self.likelihood._shaped_noise_covar(
            prior.mean.shape, *([] if layout else [list(inputs)]), **layout
        )
        weights = residual if isinstance(route, NeighbourRoute) else route.solve(residual)  # it needs none
        return _Trained(covariance, route, residual, weights, noise)

    @property
    def route_used(self) -> str:
        """The algorithm that conditions on the training data."""
        with torch.no_grad():
            return self._train_cache(self.train_inputs).route.name

    def __call__(self, *args: Tensor, **kwargs: Any) -> MultivariateNormal:
        if (
            self.training
            or settings.prior_mode.on()
            or self.train_inputs is None
            or self.train_targets is None
        ):
            return super().__call__(*args, **kwargs)
        tests = [x[:, None] if x.dim() == 1 else x for x in args]
        attached = torch.is_grad_enabled() and settings.detach_test_caches.off()
        trained = self.prediction_strategy
        if trained is None or attached:
            with torch.set_grad_enabled(attached):
                trained = self._train_cache(self.train_inputs, **kwargs)
            self.prediction_strategy = None if attached else trained
        known = trained.covariance.batch_shape
        batch = torch.broadcast_shapes(known, *(x.shape[:-2] for x in tests))
        independent = batch != known  # a batch of test sets: condition a batch of copies
        trains = [x.expand(*batch, *x.shape[-2:]) if independent else x for x in self.train_inputs]
        if independent:
            with torch.set_grad_enabled(attached):
                trained = self._train_cache(trains, **kwargs)
        inputs = [_join(train, test, 2) for train, test in zip(trains, tests, strict=True)]
        differentiable = attached or (torch.is_grad_enabled() and any(x.requires_grad for x in tests))
        return self._posterior(trained, inputs, tests, differentiable, **kwargs)

    def _posterior(
        self,
        trained: _Trained,
        inputs: list[Tensor],
        tests: list[Tensor],
        differentiable: bool,
        **kwargs: Any,
    ) -> MultivariateNormal:
        split, batch = trained.weights.shape[-2], trained.weights.shape[:-2]
        inducing = any(name.endswith("inducing_points") for name, _ in self.named_parameters())
        with settings.sgpr_diagonal_correction(False):
            joint = self._prior(*inputs, **kwargs)
            prior, mean = joint.lazy_covariance_matrix, joint.loc
            if inducing or isinstance(trained.covariance, StructuredOperator):
                prior = as_mixture(prior.evaluate_kernel())
        multitask = isinstance(joint, MultitaskMultivariateNormal)
        if multitask and not joint._interleaved:
            raise NotImplementedError(
                "Predictions need an interleaved MultitaskMultivariateNormal. For independent outputs, "
                "use MultitaskMultivariateNormal.from_batch_mvn, or a batch of single-output models."
            )
        prior = prior if prior.batch_shape == batch else prior.expand(*batch, *prior.matrix_shape)
        if isinstance(trained.route, NeighbourRoute):
            local = LocallyConditioned(prior, trained.route)
            covariance = PosteriorLinearOperator(mean.new_zeros(1), conditioned=local)
            return type(joint)(mean[split:] + local.mean(trained.residual), covariance)
        conditioned = Conditioned(prior, trained.route, trained.noise, differentiable)
        mean = mean[..., split:] + (conditioned.cross.mT @ trained.weights)[..., 0]
        added = mean.new_zeros(*batch, 1)
        if inducing:  # the variance that the inducing points cannot carry
            whole = self._prior(*tests, **kwargs).lazy_covariance_matrix.evaluate_kernel().diagonal()
            added = added + (whole - prior.diagonal()[..., split:]).clamp_min(0)
        covariance = PosteriorLinearOperator(added, conditioned=conditioned)
        return type(joint)(mean.unflatten(-1, (-1, joint.event_shape[1])) if multitask else mean, covariance)

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> ExactGP:
        """A copy that has also seen these targets.

        ``noise=`` gives their fixed noise, if the likelihood has one.
        """
        inputs = [
            x[:, None] if x.dim() == 1 else x
            for x in (inputs if isinstance(inputs, list | tuple) else [inputs])
        ]
        with torch.no_grad():
            event = len(self._prior(*self.train_inputs).event_shape)
        other = copy.deepcopy(self, {id(self.likelihood): self.likelihood.get_fantasy_likelihood(**kwargs)})
        joined = tuple(_join(old, new, 2) for old, new in zip(self.train_inputs, inputs, strict=True))
        other.set_train_data(joined, _join(self.train_targets, targets, event), strict=False)
        return other


def _join(old: Tensor, new: Tensor, event_dims: int) -> Tensor:
    batch = torch.broadcast_shapes(old.shape[:-event_dims], new.shape[:-event_dims])
    return torch.cat([part.expand(*batch, *part.shape[-event_dims:]) for part in (old, new)], -event_dims)
