"""The density of each cell's observation, under any likelihood that treats the cells one by one."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from gpytorch.likelihoods import BernoulliLikelihood
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Independent, Laplace

# A GPyTorch likelihood, or any function from the field's values to the distribution of the observations.
AnyLikelihood = Callable[..., Any]

_NODES = 20  # of Gauss-Hermite quadrature, as in GPyTorch
_MODE_STEPS = 40


def conditional(likelihood: AnyLikelihood, field: Tensor, **known: Any) -> Distribution:
    """Give the distribution of the observations, with one member of its batch for each cell of the field."""
    if getattr(type(likelihood), "forward", None) is BernoulliLikelihood.forward:
        # The same probit link. GPyTorch rounds its probability to 0 or 1 in the tails, where it has no slope.
        return Bernoulli(logits=torch.special.log_ndtr(field) - torch.special.log_ndtr(-field))
    law = likelihood(field, **known)
    while isinstance(law, Independent):
        law = law.base_dist
    is_cell_by_cell = not law.event_shape and law.batch_shape[len(law.batch_shape) - field.dim() :].numel()
    has_correlated_noise = bool(getattr(likelihood, "rank", 0))
    if not is_cell_by_cell or len(law.batch_shape) < field.dim() or has_correlated_noise:
        raise ValueError(
            f"The likelihood must make each observation depend on one value of the field, and "
            f"{type(likelihood).__name__} does not. For several classes, give each an output of 0 and 1."
        )
    return law


@cache
def _hermite_rule() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return nodes, weights / weights.sum()


def normal_nodes(like: Tensor) -> tuple[Tensor, Tensor]:
    """Give standard normal quadrature nodes and their weights, in a new first dimension before ``like``'s."""
    nodes, weights = (torch.tensor(each).to(like).view(-1, *[1] * like.dim()) for each in _hermite_rule())
    return nodes, weights


def has_part(law: Distribution, kind: type) -> bool:
    """Tell whether the distribution, or that of any of its outputs, is of this kind."""
    return isinstance(law, kind) or any(has_part(each, kind) for each in getattr(law, "outputs", ()))


def _expected_laplace(law: Laplace, targets: Tensor, variance: Tensor) -> Tensor:
    error, spread = targets - law.loc, (2 * variance).sqrt()
    score = error / spread
    distance = error * score.erf() + spread * (-score.square()).exp() / math.sqrt(math.pi)
    return -(2 * law.scale).log() - distance / law.scale


def expected_log_density(
    likelihood: AnyLikelihood, targets: Tensor, mean: Tensor, variance: Tensor, **known: Any
) -> Tensor:
    """Average each target's log density over a normal field, in closed form where there is one."""
    if (closed_form := getattr(likelihood, "expected_log_density", None)) is not None:
        return closed_form(targets, mean, variance, **known)
    law = conditional(likelihood, mean, **known)
    if isinstance(law, Laplace) and torch.equal(law.loc, mean.expand_as(law.loc)):
        return _expected_laplace(law, targets, variance)
    nodes, weights = normal_nodes(mean)
    at_nodes = conditional(likelihood, mean + variance.sqrt() * nodes, **known).log_prob(targets)
    return (weights * at_nodes).sum(0)


def differentiable(values: Tensor) -> Tensor:
    """Copy values that were made in inference mode, since autograd cannot keep those."""
    if not values.is_inference():
        return values
    with torch.inference_mode(False):
        return values.clone()


def slope_and_curvature(log_density: Callable[[Tensor], Tensor], field: Tensor) -> tuple[Tensor, Tensor]:
    """Give each cell's first derivative, and minus its second. They carry gradients if those are enabled."""
    is_attached = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        if not (is_attached and field.requires_grad):
            field = differentiable(field).detach().requires_grad_()
        (slope,) = torch.autograd.grad(log_density(field).sum(), field, create_graph=True)
        (second,) = torch.autograd.grad(slope.sum(), field, create_graph=is_attached)
    return (slope if is_attached else slope.detach()), -second


@torch.no_grad()
def modes(log_density: Callable[[Tensor], Tensor], start: Tensor, reach: Tensor, tolerance: float) -> Tensor:
    """Maximise many functions of one number side by side, by Newton steps no longer than ``reach``.

    The reach grows after a step that helps, and shrinks after one that does not. The search ends when every
    step is under ``tolerance`` standard deviations.
    """
    mode, height = start, log_density(start)
    for _ in range(_MODE_STEPS):
        slope, curvature = slope_and_curvature(log_density, mode)
        step = (slope / curvature.maximum(slope.abs() / reach)).nan_to_num(0.0)
        trial = log_density(mode + step)
        is_better = trial >= height
        mode, height = torch.where(is_better, mode + step, mode), torch.where(is_better, trial, height)
        reach = torch.where(is_better, 2 * reach, step.abs() / 4)
        if bool((slope * step < tolerance**2).all()):
            break
    return mode


def observation_moments(likelihood: AnyLikelihood, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Give the mean and the variance of each cell's observation, where the field is normal."""
    centre, spread = conditional(likelihood, mean).mean, variance.sqrt()
    shift, square = torch.zeros_like(mean), torch.zeros_like(mean)
    for node, weight in zip(*normal_nodes(mean), strict=True):
        law = conditional(likelihood, mean + spread * node)
        shift += weight * (law.mean - centre)
        square += weight * (law.variance + (law.mean - centre).square())
    return centre + shift, (square - shift.square()).clamp_min(0)
