"""Means, beyond the location that standardising takes out."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ....fields.trend import Trend
from ....saving.records import Record
from ...data import Data
from .parameter import Parameter

_OFFSET_STEP = 0.3  # of an output's standard deviation; the observed mean is already close


@dataclass(frozen=True)
class Mean(Record, tag="zero_mean"):
    """Zero. Subclasses add a learned `offset`, or a `trend` whose coefficients are integrated out."""

    def offset(self) -> Tensor | None:
        """``[p]``."""
        return None

    def trend(self, data: Data) -> Trend | None:
        return None

    def new_covariates(self, data: Data, covariates: Tensor) -> Tensor | None:
        """The trend's design at new inputs, from the user's ``[n, q]`` covariates."""
        if covariates.shape[1]:
            raise ValueError("This model has no covariates of its inputs.")
        return None


@dataclass(frozen=True)
class Offset(Mean, tag="offset"):
    """A level for each output. With gaps, the mean of the observed values is not the best one."""

    level: Parameter

    @classmethod
    def start(cls, values: Tensor) -> Offset:
        outputs = values.shape[1]
        return cls(Parameter(values.new_zeros(outputs), _OFFSET_STEP * outputs**0.5))

    def offset(self) -> Tensor:
        return self.level.value


def _with_intercept(covariates: Tensor | None, size: int, name: str, like: Tensor) -> Tensor:
    ones = like.new_ones(size, 1)
    if covariates is not None and len(covariates) != size:
        raise ValueError(f"{name} must have {size} rows; got {len(covariates)}.")
    return ones if covariates is None else torch.cat([ones, covariates.reshape(size, -1)], 1)


@dataclass(frozen=True)
class LinearMean(Mean, tag="linear_mean"):
    """The means of GOLF's Table 1: ``"zero"``, ``"constant"``, ``"row"``, ``"column"`` or ``"mixed"``."""

    kind: str

    @property
    def covariates(self) -> tuple[str, ...]:
        """The names under which `fit` takes them."""
        row, column = ("output_covariates",), ("input_covariates",)
        return {"row": row, "column": column, "mixed": row + column}.get(self.kind, ())

    def trend(self, data: Data) -> Trend | None:
        if self.kind == "zero":
            return None
        n, p = data.shape
        of_outputs, of_inputs = [
            _with_intercept(data.extras.get(name), size, name, data.values)
            if name in self.covariates
            else None
            for name, size in (("output_covariates", p), ("input_covariates", n))
        ]
        trend = Trend((n, p), of_outputs, of_inputs, self.kind == "constant")
        trend.check(~data.values.isnan().flatten(1))
        return trend

    def new_covariates(self, data: Data, covariates: Tensor) -> Tensor:
        if self.kind in ("row", "mixed"):
            raise ValueError(
                f"mean={self.kind!r} has free coefficients at each input, so it cannot predict at new ones."
            )
        given = data.extras.get("input_covariates")
        wanted = 0 if given is None else given.reshape(len(given), -1).shape[1]
        if covariates.shape[1] != wanted:
            raise ValueError(f"Pass covariates= with {wanted} column(s) for the new inputs.")
        return _with_intercept(covariates, len(covariates), "covariates", covariates)
