"""Counts."""

from __future__ import annotations

from typing import Any, ClassVar

from pyro import distributions
from torch import Tensor

from .base import Array, CellLikelihood


class Poisson(CellLikelihood):
    """Counts whose mean is ``exposure * exp(field)``. GPyTorch's own has a softplus link, and no exposure.

    Args:
        exposure: the area, time or population behind each count. Default: 1.

    >>> import torch, torch_golf as tg
    >>> tg.likelihoods.Poisson(exposure=[1.0, 10.0])(torch.zeros(2)).mean.tolist()
    [1.0, 10.0]
    """

    NEUTRAL: ClassVar[dict[str, float]] = {"exposure": 1.0}
    exposure: Tensor

    def __init__(self, exposure: Array | None = None) -> None:
        super().__init__(exposure=exposure)
        if not bool(((self.exposure >= 0) & self.exposure.isfinite()).all()):
            raise ValueError("exposure must be finite, and not negative.")

    def forward(self, function_samples: Tensor, *args: Any, **known: Any) -> distributions.Poisson:
        return distributions.Poisson(
            self._array("exposure", function_samples, known) * function_samples.exp()
        )

    def expected_log_density(self, targets: Tensor, mean: Tensor, variance: Tensor, **known: Any) -> Tensor:
        """Average the log density over a normal field, in closed form."""
        law = self.forward(mean, **known)
        return law.log_prob(targets) - law.rate * (variance / 2).expm1()
