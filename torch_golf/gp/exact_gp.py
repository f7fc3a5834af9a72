"""GPyTorch's exact GP, with NaN allowed in the targets."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import gpytorch
import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import Likelihood
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..fields.routes.neighbours import NeighbourRoute
from ..kernels.algebra import Approximation, composing, evaluated, structured
from ..kernels.algebra.reader import INDUCING_SITES
from ..operators.core import QUIETLY_DENSE, StructuredOperator
from ..operators.core.submatrix import SubmatrixLinearOperator
from ..runtime.devices import needing_float64
from ..runtime.tracking import exactly_joined, is_recording, is_tracked, is_transforming
from .frontier import Frontier, come_last
from .local import LocallyConditioned
from .normal import as_exact_normal, task_layout
from .objective import Problem, training_problem
from .posterior import PosteriorLinearOperator, by_test_set
from .snapshot import Cache, Snapshot
from .trends import conditioned

_WHOLE_ROWS = 2000


@dataclass(frozen=True)
class Trained(Cache):
    """Stands where GPyTorch keeps its prediction strategy, so it is cleared at the same moments."""

    problem: Problem
    weights: Tensor
    noise: LinearOperator
    snapshot: Snapshot | None = None


class ExactGP(gpytorch.models.ExactGP):
    """A drop-in `gpytorch.models.ExactGP` whose targets may hold NaN.

    Predictions are exact with any kernel, and take linear time if it has a state-space or low-rank form.

    Args:
        train_inputs: ``[..., n]`` or ``[..., n, d]``, or several such tensors.
        train_targets: ``[..., n]``, or ``[..., n, tasks]``.
        likelihood: any of GPyTorch's Gaussian likelihoods.
        route: forces an algorithm; ``"auto"`` takes the cheapest exact one. See `route_used`.
        approximate: let kernels with no exact fast form be approximated: RBF and spectral mixture kernels on
            one column, and a kernel over many sites that multiplies one over time. See `approximation_error`.
        inducing_sites: how many stand for those sites.

    >>> import gpytorch, torch, torch_golf as tg
    >>> class Model(tg.ExactGP):
    ...     def forward(self, x):
    ...         return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))
    >>> x = torch.linspace(0, 9, 5000)
    >>> model = Model(x, x.sin().where(x < 8, torch.nan), gpytorch.likelihoods.GaussianLikelihood())
    >>> model.kernel = gpytorch.kernels.MaternKernel(nu=1.5)
    >>> round(model.eval()(torch.tensor([1.57])).mean.item(), 1), model.route_used
    (1.0, 'kalman')
    """

    route, approximate, inducing_sites = "auto", False, INDUCING_SITES
    _frontier: Frontier | None = None
    _has_grown = False  # rows were added to the training data, and more may follow
    prediction_strategy: Trained | None

    def __init__(
        self,
        train_inputs: Tensor | Sequence[Tensor] | None,
        train_targets: Tensor | None,
        likelihood: Likelihood,
        route: str = "auto",
        *,
        approximate: bool = False,
        inducing_sites: int = INDUCING_SITES,
    ) -> None:
        super().__init__(train_inputs, train_targets, likelihood)
        if inducing_sites < 1:
            raise ValueError(f"inducing_sites must be at least 1; got {inducing_sites}.")
        self.route, self.approximate, self.inducing_sites = route, approximate, inducing_sites

    def _approximation(self, rows: int | None = None) -> Approximation:
        rows = self.train_inputs[0].shape[-2] if rows is None else rows
        return Approximation(
            rows, self.inducing_sites, self.approximate, self.__dict__.setdefault("_announced", set())
        )

    def _apply(self, fn: Any, *args: Any, **kwargs: Any) -> Any:
        self._clear_cache()
        return super()._apply(fn)

    def _prior(self, *inputs: Tensor, **kwargs: Any) -> MultivariateNormal:
        with composing(self):
            return gpytorch.Module.__call__(self, *inputs, **kwargs)

    def _train(self, inputs: Any, **kwargs: Any) -> Trained:
        for module in self.modules():  # such as the factors that inducing points keep
            if module is not self and isinstance(module, gpytorch.Module):
                module._clear_cache()
        with settings.sgpr_diagonal_correction(False):
            prior = as_exact_normal(self._prior(*inputs, **kwargs), self._approximation())
            return self._conditioned(prior, inputs)

    def _conditioned(self, prior: Any, inputs: Any) -> Trained:
        problem = training_problem(self.likelihood, prior, self.train_targets, self.route, list(inputs))
        layout = task_layout(prior)
        noise = self.likelihood._shaped_noise_covar(
            prior.mean.shape, *([] if layout else [list(inputs)]), **layout
        )
        local = isinstance(problem.route, NeighbourRoute)  # which needs no weights
        return Trained(problem, problem.residual if local else problem.route.solve(problem.residual), noise)

    def _locally(self, prior: Any, route: Any) -> LocallyConditioned:
        return LocallyConditioned(prior, route.field.noise, route.seen)

    @property
    def route_used(self) -> str:
        """The algorithm that conditions on the training data. It says so if the kernel was approximated."""
        with torch.no_grad():
            problem = self._train(self.train_inputs).problem
        return problem.route.name + (", approximate" if problem.approximation else "")

    @property
    def approximation_error(self) -> float:
        """The largest share of its variance by which a kernel is changed, at the present parameters."""
        with torch.no_grad():
            found = self._train(self.train_inputs).problem.approximation
        return max(found.errors.values()) if found else 0.0

    def _is_attached(self) -> bool:
        """Whether derivatives must pass through the training solve, which then cannot be kept."""
        if not settings.detach_test_caches.is_default():
            return settings.detach_test_caches.off() and torch.is_grad_enabled()
        return is_tracked(*self.parameters(), *self.train_inputs, self.train_targets)

    def _can_keep(self) -> bool:
        return not (self._is_attached() or is_transforming() or is_recording())

    def _trained(self, **kwargs: Any) -> Trained:
        if not self._can_keep() or kwargs:
            return self._train(self.train_inputs, **kwargs)
        kept = self.prediction_strategy
        if kept is None or kept.snapshot is None or not kept.snapshot.matches(self):
            with torch.no_grad():
                kept = self.prediction_strategy = replace(
                    self._train(self.train_inputs), snapshot=Snapshot(self)
                )
        return kept

    def __call__(self, *args: Tensor, **kwargs: Any) -> MultivariateNormal:
        with needing_float64(args[0].device) if args else nullcontext():
            return as_exact_normal(self._prior_or_posterior(*args, **kwargs))

    def _prior_or_posterior(self, *args: Tensor, **kwargs: Any) -> MultivariateNormal:
        if (
            self.training
            or settings.prior_mode.on()
            or self.train_inputs is None
            or self.train_targets is None
        ):
            with composing(self):
                prior = super().__call__(*args, **kwargs)
            rows = prior.event_shape[0] if isinstance(prior, MultivariateNormal) else 0
            return as_exact_normal(prior, self._approximation(rows))
        tests = [x[:, None] if x.dim() == 1 else x for x in args]
        if self._has_grown and self._can_keep() and not kwargs and come_last(self, tests):
            self._frontier = Frontier.of(self, self._frontier)
            if self._frontier is not None and (found := self._frontier.predict(self, tests)) is not None:
                return found
        trained = self._trained(**kwargs)
        known = trained.weights.shape[:-2]
        batch = torch.broadcast_shapes(known, *(x.shape[:-2] for x in tests))
        extra = batch[: len(batch) - len(known)]
        if batch == known:
            return self._posterior(trained, self.train_inputs, tests, **kwargs)
        is_small = (
            tests[0].shape[-2] * trained.weights.shape[-2] <= QUIETLY_DENSE * self.train_inputs[0].shape[-2]
        )
        if is_small and batch[len(extra) :] == known and trained.problem.route.name != "neighbours":
            return self._for_each_set(
                trained, [x.expand(*batch, *x.shape[-2:]) for x in tests], extra, **kwargs
            )
        trains = [x.expand(*batch, *x.shape[-2:]) for x in self.train_inputs]
        with torch.set_grad_enabled(self._is_attached()):
            trained = self._train(trains, **kwargs)
        return self._posterior(trained, trains, tests, **kwargs)

    def _for_each_set(
        self, trained: Trained, tests: list[Tensor], extra: torch.Size, **kwargs: Any
    ) -> MultivariateNormal:
        """Sets of test points in the ``extra`` batch dimensions share one conditioning, as one long set."""
        together = [x.flatten(0, len(extra) - 1).movedim(0, -3).flatten(-3, -2) for x in tests]
        found = self._posterior(trained, self.train_inputs, together, **kwargs)

        def apart(values: Tensor, dim: int) -> Tensor:
            return values.unflatten(dim, (extra.numel(), -1)).movedim(dim - 1, 0).unflatten(0, extra)

        covariance = (
            by_test_set(found.lazy_covariance_matrix, extra.numel()).movedim(-3, 0).unflatten(0, extra)
        )
        return type(found)(apart(found.mean, -len(found.event_shape)), to_linear_operator(covariance))

    def _posterior(
        self, trained: Trained, trains: Any, tests: list[Tensor], **kwargs: Any
    ) -> MultivariateNormal:
        problem, (*batch, split, _) = trained.problem, trained.weights.shape
        inducing = any(name.endswith("inducing_points") for name, _ in self.named_parameters())
        with settings.sgpr_diagonal_correction(False):
            joint = self._prior(*(_join(*pair, 2) for pair in zip(trains, tests, strict=True)), **kwargs)
            prior, mean = joint.lazy_covariance_matrix, joint.loc
            if problem.is_rewritten:
                approximation = problem.approximation and replace(
                    problem.approximation, errors=dict(problem.approximation.errors)
                )
                rewritten = structured(prior, mean.dtype, approximation)
                prior = prior if rewritten is None else rewritten
            elif inducing or isinstance(problem.covariance, StructuredOperator):
                prior = evaluated(prior)
            elif prior.shape[-1] <= _WHOLE_ROWS and (self._is_attached() or is_transforming()):
                prior = evaluated(prior)  # a stock Matérn kernel's cross block has no second derivative
        multitask = isinstance(joint, MultitaskMultivariateNormal)
        prior = prior if list(prior.batch_shape) == batch else prior.expand(*batch, *prior.matrix_shape)
        if (
            multitask and not joint._interleaved
        ):  # the training entries task by task, then the rest interleaved
            order = torch.arange(mean.shape[-1], device=mean.device).view(joint.event_shape[1], -1)
            order = torch.cat(
                [order[:, : split // len(order)].flatten(), order[:, split // len(order) :].T.flatten()]
            )
            prior, mean = SubmatrixLinearOperator(prior, order, order), mean[..., order]
        if problem.route.name == "neighbours":
            local = self._locally(prior, problem.route)
            covariance = PosteriorLinearOperator.of(local, mean.new_zeros(1))
            return type(joint)(mean[split:] + local.mean(problem.residual), covariance)
        given = conditioned(prior, problem.route, trained.noise, problem.is_rewritten)
        mean = mean[..., split:] + given.mean(problem.residual, trained.weights)
        added = mean.new_zeros(*batch, 1)
        if inducing:  # the variance that the inducing points cannot carry
            whole = self._prior(*tests, **kwargs).lazy_covariance_matrix.evaluate_kernel().diagonal()
            added = added + (whole - prior.diagonal()[..., split:]).clamp_min(0)
        covariance = PosteriorLinearOperator.of(given, added)
        return type(joint)(mean.unflatten(-1, (-1, joint.event_shape[1])) if multitask else mean, covariance)

    def set_train_data(self, inputs: Any = None, targets: Tensor | None = None, strict: bool = True) -> None:
        """As GPyTorch's. If it only adds later rows, predictions beyond them do not filter the rest again."""
        before = 0 if self.train_targets is None else len(self.train_targets)
        super().set_train_data(inputs, targets, strict)
        self._has_grown = self._has_grown or (targets is not None and 0 < before < len(targets))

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
            if self._can_keep() and targets.dim() == event and come_last(self, inputs):
                self._frontier = Frontier.of(self, self._frontier)
        shared = {
            id(each): each for each in (*self.train_inputs, self.train_targets)
        }  # these may carry a graph
        other = copy.deepcopy(
            self, shared | {id(self.likelihood): self.likelihood.get_fantasy_likelihood(**kwargs)}
        )
        joined = tuple(_join(old, new, 2) for old, new in zip(self.train_inputs, inputs, strict=True))
        other.set_train_data(joined, _join(self.train_targets, targets, event), strict=False)
        other._frontier = self._frontier
        return other


def _join(old: Tensor, new: Tensor, event_dims: int) -> Tensor:
    batch = torch.broadcast_shapes(old.shape[:-event_dims], new.shape[:-event_dims])
    return exactly_joined(
        [part.expand(*batch, *part.shape[-event_dims:]) for part in (old, new)], -event_dims
    )
