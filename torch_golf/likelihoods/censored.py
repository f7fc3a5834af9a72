"""Values that are known only to lie below a limit, above one, or within an interval."""

from __future__ import annotations

import math
from typing import Any, ClassVar

import torch
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints
from torch.special import log_ndtr, ndtr

from .base import Array, CellLikelihood

_FAR = 40.0  # standard deviations, beyond which a limit changes no moment


def _log_between(low: Tensor, high: Tensor) -> Tensor:
    """Give the log probability that a standard normal lies between two scores, accurately in both tails."""
    is_upper = low + high > 0
    low, high = torch.where(is_upper, -high, low), torch.where(is_upper, -low, high)
    top = log_ndtr(high)
    return top + (-(log_ndtr(low) - top).expm1()).log()


class CensoredNormal(TorchDistribution):
    """A normal value, clamped to ``[lower, upper]``. See `Censored`."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real

    def __init__(self, loc: Tensor, scale: Tensor, lower: Tensor, upper: Tensor, width: Tensor) -> None:
        self.loc, self.scale, self.lower, self.upper, self.width = loc, scale, lower, upper, width
        shapes = (each.shape for each in (loc, scale, lower, upper, width))
        super().__init__(torch.broadcast_shapes(*shapes), validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        is_below, is_above = value <= self.lower, value >= self.upper
        score = (value.clamp(self.lower, self.upper) - self.loc) / self.scale
        inside = -(score.square() + math.log(2 * math.pi)) / 2 - self.scale.log()
        if self.width.any():
            half = torch.where(self.width > 0, self.width / (2 * self.scale), 1.0)
            inside = torch.where(self.width > 0, _log_between(score - half, score + half), inside)
        return torch.where(is_below | is_above, log_ndtr(torch.where(is_below, score, -score)), inside)

    def widened(self, variance: Tensor) -> CensoredNormal:
        """Integrate over a ``loc`` that is itself normal, with this variance."""
        scale = (self.scale.square() + variance).sqrt()
        return CensoredNormal(self.loc, scale, self.lower, self.upper, self.width)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        white = torch.randn(self._extended_shape(sample_shape), dtype=self.loc.dtype, device=self.loc.device)
        return (self.loc + self.scale * white).clamp(self.lower, self.upper).detach()

    def _standard_moments(self) -> tuple[Tensor, Tensor]:
        """Give the first two moments of the standard score, once it is clamped."""
        low, high = ((limit - self.loc) / self.scale for limit in (self.lower, self.upper))
        low, high = low.maximum(high.clamp_max(0) - _FAR), high.minimum(low.clamp_min(0) + _FAR)
        below, above = ndtr(low), ndtr(-high)
        at_low, at_high = ((-each.square() / 2).exp() / math.sqrt(2 * math.pi) for each in (low, high))
        first = low * below + high * above + at_low - at_high
        second = low**2 * below + high**2 * above + (1 - below - above) + low * at_low - high * at_high
        return first, second

    @property
    def mean(self) -> Tensor:
        return self.loc + self.scale * self._standard_moments()[0]

    @property
    def variance(self) -> Tensor:
        first, second = self._standard_moments()
        return self.scale.square() * (second - first.square()).clamp_min(0)


class Censored(CellLikelihood):
    """The field plus Gaussian noise, where some values are only bounds (Tobin, 1958).

    Each array is one number, or has a value for each cell.

    Args:
        gaussian: holds the noise: a ``GaussianLikelihood``, which is the default, or one with fixed noise.
        lower: a target at or below this says only that the value is at most ``lower``.
        upper: a target at or above this says only that the value is at least ``upper``.
        width: a target stands for the interval of this width around it. Zero marks an exact value.

    >>> import torch, torch_golf as tg
    >>> dry = tg.likelihoods.Censored(lower=0)(torch.zeros(1)).log_prob(torch.zeros(1))
    >>> round(dry.exp().item(), 2)
    0.5
    """

    NEUTRAL: ClassVar[dict[str, float]] = {"lower": -math.inf, "upper": math.inf, "width": 0.0}
    lower: Tensor
    upper: Tensor
    width: Tensor

    def __init__(
        self,
        gaussian: GaussianLikelihood | FixedNoiseGaussianLikelihood | None = None,
        *,
        lower: Array | None = None,
        upper: Array | None = None,
        width: Array | None = None,
    ) -> None:
        super().__init__(lower=lower, upper=upper, width=width)
        gaussian = GaussianLikelihood(noise_constraint=Positive()) if gaussian is None else gaussian
        if not isinstance(gaussian, GaussianLikelihood | FixedNoiseGaussianLikelihood):
            raise TypeError(
                "Censored takes a GaussianLikelihood or a FixedNoiseGaussianLikelihood, and then limits by "
                f"name, as in Censored(lower=0); got {type(gaussian).__name__}."
            )
        if not bool((self.lower < self.upper).all() and ((self.width >= 0) & self.width.isfinite()).all()):
            raise ValueError("lower must be below upper, and width must be finite and not negative.")
        self.gaussian = gaussian

    def forward(self, function_samples: Tensor, *args: Any, **known: Any) -> CensoredNormal:
        scale = known.get("noise", self.gaussian.noise).to(function_samples).sqrt()
        lower, upper, width = (self._array(name, function_samples, known) for name in self.NEUTRAL)
        return CensoredNormal(function_samples, scale, lower, upper, width)

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **known: Any
    ) -> Tensor:
        """Compute each observation's predictive log density, in closed form."""
        return (
            self.forward(function_dist.mean, **known).widened(function_dist.variance).log_prob(observations)
        )
