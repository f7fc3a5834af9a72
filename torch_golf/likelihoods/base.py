"""What our likelihoods share: arrays that say something of each cell, and an accurate predictive density."""

from __future__ import annotations

import copy
from typing import Any, ClassVar, Self

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _OneDimensionalLikelihood
from numpy.typing import ArrayLike
from torch import Tensor

from .densities import differentiable, modes, normal_nodes, slope_and_curvature

Array = Tensor | ArrayLike

_MODE_TOLERANCE = 1e-3


class CellLikelihood(_OneDimensionalLikelihood):
    """A log-concave likelihood with arrays, such as an exposure, that broadcast to the targets.

    For other cells than the training targets, pass their arrays by name when you call it.
    """

    # Each array's name, and the value that stands for it at cells for which none is given.
    NEUTRAL: ClassVar[dict[str, float]] = {}

    def __init__(self, **arrays: Array | None) -> None:
        super().__init__()
        for name, array in arrays.items():
            values = torch.as_tensor(self.NEUTRAL[name] if array is None else array, dtype=torch.float64)
            # NaN is taken for "nothing special", since arrays often have gaps where the targets do.
            self.register_buffer(name, torch.where(values.isnan(), self.NEUTRAL[name], values))

    def _array(self, name: str, field: Tensor, known: dict[str, Any]) -> Tensor:
        array = torch.as_tensor(known.get(name, getattr(self, name)), dtype=field.dtype, device=field.device)
        sizes = zip(reversed(array.shape), reversed(field.shape), strict=False)
        if any(own not in (1, size) for own, size in sizes):
            raise ValueError(
                f"{name} has shape {list(array.shape)}, which does not fit values of shape "
                f"{list(field.shape)}. Give it their shape; or for new cells, pass theirs: "
                f"likelihood(prediction, {name}=...)."
            )
        return differentiable(array)

    def get_fantasy_likelihood(self, **arrays: Array) -> Self:
        """Make a copy whose arrays go on with those of further rows."""
        other = copy.deepcopy(self)
        for name, array in arrays.items():
            old = getattr(self, name)
            setattr(other, name, torch.cat([old, torch.as_tensor(array).to(old)]))
        return other

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **known: Any
    ) -> Tensor:
        """Compute each observation's predictive log density.

        The quadrature is centred on each integrand's mode, since a large count is far narrower than the
        field.
        """
        arrays = torch.broadcast_tensors(function_dist.mean, function_dist.variance, observations)
        mean, variance, observations = map(differentiable, arrays)

        def integrand(field: Tensor) -> Tensor:
            return self.forward(field, **known).log_prob(observations) - (field - mean) ** 2 / (2 * variance)

        with torch.no_grad():
            mode = modes(integrand, mean, 2 * variance.sqrt(), _MODE_TOLERANCE)
            curvature = slope_and_curvature(integrand, mode)[1]
        nodes, weights = normal_nodes(mode)
        terms = integrand(mode + nodes / curvature.sqrt()) + nodes**2 / 2 + weights.log()
        return terms.logsumexp(0) - (curvature * variance).log() / 2
