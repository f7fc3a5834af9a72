"""A rough value of the field behind each observation. A Gaussian fit to those starts the real one."""

from __future__ import annotations

from collections.abc import Callable

import torch
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.distributions import Laplace, Normal, StudentT

from ....latent.targets import Targets
from ....likelihoods import PerOutput
from ....likelihoods.censored import CensoredNormal
from ....likelihoods.densities import conditional, modes, slope_and_curvature

_LEVEL_SD = 100.0  # keeps the level finite where every count is zero
_PULL = 0.25  # of the level on each cell, as a share of what an average observation knows
_TOLERANCE = 1e-3


def _cell_densities(likelihood: Likelihood, values: Tensor) -> Callable[[Tensor], Tensor]:
    cells = torch.arange(values.numel(), device=values.device).view(values.shape)
    return Targets(likelihood, values, cells, values.numel()).cell_densities


def working_values(likelihood: Likelihood, values: Tensor, shared_level: bool) -> Tensor:
    """Take ``[n, ...]`` observations to the field's scale, such as that of log rates. Gaps stay gaps.

    Each is the mode of its own likelihood, pulled a little towards the level that suits all the rows.
    """
    if isinstance(likelihood, PerOutput):
        return torch.stack(
            [working_values(own, column, shared_level) for own, column in likelihood.columns(values)], -1
        )
    if isinstance(
        conditional(likelihood, torch.zeros_like(values)), Normal | StudentT | Laplace | CensoredNormal
    ):
        return values
    densities, gaps = _cell_densities(likelihood, values), values.isnan()
    zero = values.new_zeros(() if shared_level else values.shape[1:])

    def of_level(level: Tensor) -> Tensor:
        return densities(level.expand_as(values)).sum_to_size(zero.shape) - (level / _LEVEL_SD).square() / 2

    level = modes(of_level, zero, torch.ones_like(zero), _TOLERANCE)
    pull = (
        _PULL * slope_and_curvature(of_level, level)[1].abs() / (~gaps).sum_to_size(zero.shape).clamp_min(1)
    )

    def of_cells(field: Tensor) -> Tensor:
        return densities(field) - pull * (field - level).square() / 2

    found = modes(of_cells, level.expand_as(values), torch.ones_like(values), _TOLERANCE)
    return found.masked_fill(gaps, torch.nan)
