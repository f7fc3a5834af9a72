"""Successes out of so many trials."""

from __future__ import annotations

from typing import Any, ClassVar

from pyro import distributions
from torch import Tensor
from torch.nn.functional import logsigmoid

from .base import Array, CellLikelihood


class _SmoothBinomial(distributions.Binomial):
    """torch writes this density with an absolute value, which loses its curvature at even odds."""

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        trials, failures = self.total_count, self.total_count - value
        ways = (trials + 1).lgamma() - (value + 1).lgamma() - (failures + 1).lgamma()
        return ways + trials * logsigmoid(self.logits) - failures * self.logits


class Binomial(CellLikelihood):
    """Counts of successes, where the field is the log odds of each trial.

    Args:
        trials: how many stand behind each count. Default: 1, for labels of 0 and 1.

    >>> import torch, torch_golf as tg
    >>> tg.likelihoods.Binomial(trials=[4, 10])(torch.zeros(2)).mean.tolist()
    [2.0, 5.0]
    """

    NEUTRAL: ClassVar[dict[str, float]] = {"trials": 1.0}
    trials: Tensor

    def __init__(self, trials: Array | None = None) -> None:
        super().__init__(trials=trials)
        if not bool(((self.trials >= 0) & (self.trials % 1 == 0)).all()):
            raise ValueError("trials must be whole numbers, none negative.")

    def forward(self, function_samples: Tensor, *args: Any, **known: Any) -> distributions.Binomial:
        return _SmoothBinomial(self._array("trials", function_samples, known), logits=function_samples)
