"""Laws for the models' programs: observations with gaps, and priors that Pyro lacks."""

from __future__ import annotations

from typing import Any

import torch
from pyro.distributions import InverseGamma, TorchDistribution
from scipy.special import gammainccinv
from torch import Tensor
from torch.distributions import constraints

from ...runtime.random import normal, uniform


class Gappy(TorchDistribution):
    """Independent cells over the last ``dims`` axes of ``base``. A cell that is NaN is integrated out."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, base: Any, dims: int) -> None:
        self.base, self.has_rsample = base, base.has_rsample
        super().__init__(base.batch_shape[:-dims], base.batch_shape[-dims:], validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.independent(self.base.support, len(self.event_shape))

    @property
    def mean(self) -> Tensor:
        return self.base.mean

    @property
    def variance(self) -> Tensor:
        return self.base.variance

    def expand(self, batch_shape: Any, _instance: Any = None) -> Gappy:
        return Gappy(self.base.expand((*batch_shape, *self.event_shape)), len(self.event_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.base.sample(sample_shape)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.base.rsample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        terms = torch.where(value.isnan(), 0.0, self.base.log_prob(value.nan_to_num(0.0)))
        return terms.flatten(-len(self.event_shape)).sum(-1)


class Flat(TorchDistribution):
    """An improper prior: flat on the line, or with ``log`` flat in the logarithm.

    It has no draws of its own. Those that it gives lie near ``start``, and serve to start a search.
    """

    arg_constraints: dict[str, Any] = {}

    def __init__(self, start: Tensor, log: bool = False) -> None:
        self.start, self.log = start, log
        super().__init__(start.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.positive if self.log else constraints.real

    def expand(self, batch_shape: Any, _instance: Any = None) -> Flat:
        return Flat(self.start.expand(batch_shape), self.log)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        white = normal(self._extended_shape(sample_shape), self.start, None)
        return self.start * white.exp() if self.log else self.start + white

    def log_prob(self, value: Tensor) -> Tensor:
        return (-value.log() if self.log else 0 * value) + 0 * self.start


class VagueInverseGamma(InverseGamma):
    """An inverse gamma law whose draws are conditioned to lie below a ``ceiling``. Its density is unchanged.

    With a shape near zero, half of its mass lies beyond the largest floating-point number.
    """

    has_rsample = False

    def __init__(self, concentration: Tensor, rate: Tensor, ceiling: Tensor) -> None:
        super().__init__(concentration, rate)
        self.ceiling = ceiling

    def expand(self, batch_shape: Any, _instance: Any = None) -> VagueInverseGamma:
        return VagueInverseGamma(
            self.concentration.expand(batch_shape), self.rate.expand(batch_shape), self.ceiling
        )

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        below = torch.special.gammaincc(self.concentration, self.rate / self.ceiling)
        share = below * (1 - uniform(self._extended_shape(sample_shape), below, None))
        gammas = gammainccinv(self.concentration.cpu().numpy(), share.cpu().numpy())
        return self.rate / torch.as_tensor(gammas).to(self.rate)


class ReciprocalUniform(TorchDistribution):
    """Between ``low`` and ``high``, with a uniform reciprocal."""

    arg_constraints: dict[str, Any] = {}

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        super().__init__(low.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return constraints.interval(self.low, self.high)

    def expand(self, batch_shape: Any, _instance: Any = None) -> ReciprocalUniform:
        return ReciprocalUniform(self.low.expand(batch_shape), self.high.expand(batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        share = uniform(self._extended_shape(sample_shape), self.low, None)
        return 1 / torch.lerp(1 / self.high, 1 / self.low, share)

    def log_prob(self, value: Tensor) -> Tensor:
        density = -2 * value.log() - (1 / self.low - 1 / self.high).log()
        return torch.where(self.support.check(value), density, -torch.inf)
