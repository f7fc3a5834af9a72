"""Matérn terms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ....statespace.form import matern_form
from ....statespace.process import matern_rates
from ...correlations import product_matern
from .parameter import Parameter, bounded
from .terms import VARIANCE_RANGE, Components, Factors, Inputs, LatentTerm

LENGTHSCALE_RANGE = (1e-2, 1e7)  # in steps between inputs: from white noise to a constant
_RATIO_RANGE = (1e-8, 1e12)
_RUNGS = 5  # starting lengthscales tried, from one step to the inputs' extent
_DENSE_SAMPLE = 300  # rows on which they are tried, where that takes cubic time


def smoothnesses(nu: float | Sequence[float]) -> tuple[float, ...]:
    return tuple(term.order - 0.5 for term in matern_form(nu))


@dataclass(frozen=True)
class MaternSum(LatentTerm):
    """A sum of Matérn kernels, each a product over the input dimensions (GPPCA, eq. 10).

    Attributes:
        unit: ``[dims]`` typical steps between inputs, in which lengthscales are measured.
    """

    nu: tuple[float, ...]
    unit: Tensor

    def scales(self, factors: Factors) -> tuple[Tensor, Tensor]:
        """``[m, terms, dims]`` lengthscales and ``[m, terms]`` variances."""
        raise NotImplementedError

    def _lengthscales(self, logs: Tensor, factors: Factors) -> Tensor:
        return (bounded(logs, *LENGTHSCALE_RANGE) * self.unit).expand(factors.count, -1, -1)

    def state_space(self, factors: Factors) -> Components:
        form, (lengthscale, variance) = matern_form(self.nu), self.scales(factors)
        return Components(form, matern_rates(form, lengthscale[..., 0]), variance, torch.zeros_like(variance))

    def covariance(self, factors: Factors, a: Tensor, b: Tensor) -> Tensor:
        lengthscale, variance = self.scales(factors)
        first, *rest = (
            variance[:, k, None, None] * product_matern(a, b, nu, lengthscale[:, k])
            for k, nu in enumerate(self.nu)
        )
        return sum(rest, first)

    def describe(self, factors: Factors) -> dict[str, Tensor]:
        lengthscale, variance = self.scales(factors)
        return {"lengthscale": lengthscale, "variance": variance}


@dataclass(frozen=True)
class Matern(MaternSum, tag="matern"):
    """Free lengthscales, and variances relative to the latents' sizes."""

    log_lengthscale: Parameter  # [m or 1, terms, dims]
    log_variance: Parameter  # [m or 1, terms]

    @classmethod
    def start(
        cls, nu: float | Sequence[float], series: Tensor, inputs: Inputs, unit: Tensor, noise: float
    ) -> Matern:
        """For each of ``[n, m]`` series, the best of a ladder of lengthscales. Terms share the variance."""
        nu, dims, count = smoothnesses(nu), inputs.points.shape[1], series.shape[1]
        if dims > 1:
            stride = len(series) // _DENSE_SAMPLE + 1
            inputs, series = Inputs(inputs.points[::stride]), series[::stride]
        variance = series.square().mean(0).clamp_min(noise) / len(nu)
        log_variance = Parameter(variance.log()[:, None].expand(count, len(nu)))
        extent = float(((inputs.points.amax(0) - inputs.points.amin(0)) / unit).max().clamp_min(2))
        ladder = torch.linspace(0, math.log(extent), _RUNGS).to(series)
        # Terms start a factor of e apart, so that they can take different roles.
        spread = (torch.arange(len(nu)).to(series) - (len(nu) - 1) / 2)[:, None].expand(len(nu), dims)
        losses = []
        for rung in ladder:
            trial = cls(nu, unit, Parameter((rung + spread)[None]), log_variance)
            latents = trial.processes(Factors.plain(count, series), inputs)
            losses.append(torch.add(*latents.quad_logdet(series[None], series.new_tensor(noise)))[0])
        best = ladder[torch.stack(losses).argmin(0)]
        return cls(nu, unit, Parameter(best[:, None, None] + spread), log_variance)

    def divided(self, log_divisor: Tensor | float) -> Matern:
        """With its variances divided."""
        return replace(
            self, log_variance=replace(self.log_variance, value=self.log_variance.value - log_divisor)
        )

    def scales(self, factors: Factors) -> tuple[Tensor, Tensor]:
        variance = bounded(self.log_variance.value + factors.log_sizes[:, None], *VARIANCE_RANGE)
        return self._lengthscales(self.log_lengthscale.value, factors), variance


@dataclass(frozen=True)
class RelativeMatern(MaternSum, tag="relative_matern"):
    """Variances as multiples of the noise, so that the noise can be profiled out."""

    log_lengthscale: Parameter  # [m or 1, terms, dims]
    log_ratio: Parameter  # [m or 1, terms]; GPPCA's tau

    def scales(self, factors: Factors) -> tuple[Tensor, Tensor]:
        ratio = bounded(self.log_ratio.value, *_RATIO_RANGE).expand(factors.count, -1)
        return self._lengthscales(self.log_lengthscale.value, factors), ratio * factors.noise

    def select(self, latents: Tensor | slice) -> RelativeMatern:
        """Of kernels that are distinct, those of some latents."""
        lengthscale, ratio = (
            replace(each, value=each.value[latents]) for each in (self.log_lengthscale, self.log_ratio)
        )
        return replace(self, log_lengthscale=lengthscale, log_ratio=ratio)
