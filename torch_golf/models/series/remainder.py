"""What a mean leaves of each series: an exponential Matérn process, plus white noise."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...runtime.random import normal
from ...saving.records import Record
from ...statespace import StateSpace
from ...statespace.timeline import Timeline

_LENGTHSCALES = (1.0, 4.0, 16.0, 64.0, 256.0)  # in steps
_NOISE_SHARES = (0.003, 0.05, 0.3, 0.7)
_FITTED_ROWS = 20_000


@dataclass(frozen=True)
class Remainder(Record, tag="remainder"):
    """Each field is ``[p]``."""

    lengthscale: Tensor
    variance: Tensor
    noise: Tensor

    @classmethod
    def fitted(cls, times: Tensor, values: Tensor, step: Tensor) -> Remainder:
        """Average a grid of settings by their likelihood, for each column of ``[n, p]`` values about zero."""
        if len(times) > _FITTED_ROWS and not values[:_FITTED_ROWS].isnan().all(0).any():
            times, values = times[:_FITTED_ROWS], values[:_FITTED_ROWS]
        timeline, counts = Timeline(times), (~values.isnan()).sum(0).clamp_min(1)
        ones, settings, evidence = values.new_ones(values.shape[1]), [], []
        for length in _LENGTHSCALES:
            process = StateSpace.matern(timeline, 0.5, length * step * ones)
            for share in _NOISE_SHARES:
                ratio = share / (1 - share)
                quad, logdet = process.quad_logdet(values, ratio)
                variance = (quad / counts).clamp_min(1e-12)
                settings.append(torch.stack([length * step * ones, variance, ratio * variance]).log())
                evidence.append(-(counts * variance.log() + logdet) / 2)
        return cls(*(torch.stack(evidence).softmax(0)[:, None] * torch.stack(settings)).sum(0).exp())

    def process(self, times: Tensor) -> StateSpace:
        return StateSpace.matern(times, 0.5, self.lengthscale, self.variance)

    def draw(self, times: Tensor, values: Tensor, with_noise: bool, generator: torch.Generator) -> Tensor:
        """Draw it once at every cell, given the ``values`` that are not NaN."""
        drawn = self.process(times).sample_posterior(values, self.noise, 1, generator=generator)[0]
        return drawn + self.noise.sqrt() * normal(drawn.shape, drawn, generator) if with_noise else drawn
