"""A periodic term whose shape drifts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ....statespace import Term
from .parameter import Parameter, bounded
from .terms import VARIANCE_RANGE, Components, Factors, LatentTerm

_MEMORY_RANGE = (0.1, 1e6)  # periods
_FIRST_MEMORY = 10.0
_ROLL_OFF = 2.0  # each harmonic starts with e^-2 of the variance of the one before


@dataclass(frozen=True)
class Cycle(LatentTerm, tag="cycle"):
    """Harmonics of one period, whose shape drifts over ``memory`` periods."""

    period: float
    log_variance: Parameter  # [m or 1, harmonics], relative to the latents' sizes
    log_memory: Parameter  # [m or 1, 1]

    @classmethod
    def start(cls, period: float, harmonics: int, log_variance: Tensor) -> Cycle:
        """From the ``[m, 1]`` log variances of the first harmonic."""
        variances = log_variance - _ROLL_OFF * torch.arange(harmonics).to(log_variance)
        return cls(
            period, Parameter(variances), Parameter(torch.full_like(log_variance, math.log(_FIRST_MEMORY)))
        )

    def state_space(self, factors: Factors) -> Components:
        variances = bounded(self.log_variance.value + factors.log_sizes[:, None], *VARIANCE_RANGE)
        harmonics = variances.shape[1]
        rates = 1 / (self.period * bounded(self.log_memory.value, *_MEMORY_RANGE))
        frequencies = 2 * math.pi / self.period * torch.arange(1, harmonics + 1).to(variances)
        form = (Term(1, oscillates=True),) * harmonics
        return Components(form, rates.expand_as(variances), variances, frequencies.expand_as(variances))
