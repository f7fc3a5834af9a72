"""A likelihood of its own for each output."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood, _OneDimensionalLikelihood
from linear_operator.operators import DiagLinearOperator
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, constraints

from .densities import conditional, expected_log_density


class SideBySide(TorchDistribution):
    """Independent distributions, as the columns of the last dimension."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, outputs: Sequence[Distribution]) -> None:
        self.outputs = outputs
        super().__init__(torch.Size((*outputs[0].batch_shape, len(outputs))), validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.stack([law.support for law in self.outputs], -1)

    def log_prob(self, value: Tensor) -> Tensor:
        return torch.stack([law.log_prob(value[..., k]) for k, law in enumerate(self.outputs)], -1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return torch.stack([law.sample(sample_shape) for law in self.outputs], -1)

    @property
    def mean(self) -> Tensor:
        return torch.stack([law.mean for law in self.outputs], -1)

    @property
    def variance(self) -> Tensor:
        return torch.stack([law.variance for law in self.outputs], -1)


class PerOutput(_OneDimensionalLikelihood):
    """For ``[n, p]`` targets whose columns are of different kinds, such as a count beside a temperature.

    Args:
        likelihoods: one for each column. Each sees its own ``[n]`` values.

    >>> import gpytorch, torch, torch_golf as tg
    >>> both = tg.likelihoods.PerOutput([tg.likelihoods.Poisson(), gpytorch.likelihoods.GaussianLikelihood()])
    >>> both(torch.zeros(1, 2)).mean.tolist()
    [[1.0, 0.0]]
    """

    def __init__(self, likelihoods: Sequence[Likelihood]) -> None:
        super().__init__()
        self.likelihoods = torch.nn.ModuleList(likelihoods)

    def columns(self, *arrays: Tensor) -> list[tuple[Any, ...]]:
        """Pair each likelihood with its column of each array."""
        if arrays[0].shape[-1] != len(self.likelihoods):
            raise ValueError(
                f"PerOutput has {len(self.likelihoods)} likelihoods, but the values have "
                f"{arrays[0].shape[-1]} outputs in their last dimension."
            )
        return list(zip(self.likelihoods, *(each.unbind(-1) for each in arrays), strict=True))

    def forward(self, function_samples: Tensor, *args: Any, **known: Any) -> SideBySide:
        return SideBySide([conditional(*column, **known) for column in self.columns(function_samples)])

    def expected_log_density(self, targets: Tensor, mean: Tensor, variance: Tensor, **known: Any) -> Tensor:
        """Average the log density over a normal field, by each output's own method."""
        columns = self.columns(targets, mean, variance)
        return torch.stack([expected_log_density(*column, **known) for column in columns], -1)

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **known: Any
    ) -> Tensor:
        """Compute each observation's predictive log density, by each output's own method."""
        columns = self.columns(observations, function_dist.mean, function_dist.variance)
        densities = [
            likelihood.log_marginal(targets, _independent(mean, variance), **known)
            for likelihood, targets, mean, variance in columns
        ]
        return torch.stack(densities, -1)


def _independent(mean: Tensor, variance: Tensor) -> MultivariateNormal:
    return MultivariateNormal(mean, DiagLinearOperator(variance))
