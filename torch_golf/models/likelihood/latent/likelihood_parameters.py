"""A likelihood's own parameters, such as its noise, as numbers that a search can move."""

from __future__ import annotations

import copy
from typing import Any

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from ....likelihoods import PerOutput
from ....likelihoods.base import CellLikelihood
from ..parts import Parameter

_STEP = 2.0  # of a log noise, or of a log shape, for each output that does not inform it


def _is_positive(constraint: Any) -> bool:
    """Tell whether a parameter has a lower limit alone. It is then searched as a logarithm."""
    if constraint is None or not constraint.enforced:
        return False
    return bool(constraint.lower_bound.isfinite().all() and constraint.upper_bound.isinf().all())


def starting_parameters(likelihood: Likelihood, noise: Tensor) -> dict[str, Parameter]:
    """List the parameters that are not frozen. A noise starts from the ``[p]`` variances given."""
    found, is_per_output = {}, isinstance(likelihood, PerOutput)
    for name, raw, constraint in likelihood.named_parameters_and_constraints():
        if not raw.requires_grad:
            continue
        value = raw.detach()
        if _is_positive(constraint):
            value = (constraint.transform(value) - constraint.lower_bound).log()
            if name.endswith("raw_noise"):
                own = noise[int(name.split(".")[1])] if is_per_output else noise.mean()
                value = own.log().expand_as(value).clone()
        found[name] = Parameter(value, _STEP * (len(noise) ** 0.5 if is_per_output else 1.0))
    return found


def with_parameters(likelihood: Likelihood, parameters: dict[str, Parameter]) -> Likelihood:
    """Make a copy that shares the likelihood's arrays, and through which gradients reach ``parameters``."""
    shared: dict[int, Any] = {id(array): array for array in likelihood.buffers()}
    for name, raw, constraint in likelihood.named_parameters_and_constraints():
        value = parameters[name].value if name in parameters else raw.detach()
        if name in parameters and _is_positive(constraint):
            value = constraint.inverse_transform(constraint.lower_bound + value.exp())
        shared[id(raw)] = value
    return copy.deepcopy(likelihood, shared)


def log_prior(likelihood: Likelihood) -> Tensor | float:
    """Add up the priors that were registered on its parameters."""
    priors = likelihood.named_priors()
    return sum(prior.log_prob(value_of(module)).sum() for _, module, prior, value_of, _ in priors)


def for_new_rows(likelihood: Likelihood, dims: int) -> Likelihood:
    """Make a copy whose arrays are neutral where they differ between the rows of ``dims``-D values."""
    other = with_parameters(likelihood, {})
    dims -= isinstance(other, PerOutput)
    for each in other.modules():
        if isinstance(each, CellLikelihood):
            for name, neutral in each.NEUTRAL.items():
                array = getattr(each, name)
                if array.dim() == dims and (array != array[:1]).any():
                    array = torch.full_like(array, neutral)
                setattr(each, name, array[:1] if array.dim() == dims else array)
    return other
