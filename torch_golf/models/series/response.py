"""Series that respond to drivers with a delay, as a well does to rain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...fields.posterior import Prediction
from ...numerics.filters import exponential_averages, spread_of
from ...numerics.interpolation import bridge
from ...runtime.random import normal
from ..data import Data
from .base import Conditional, SeriesModel
from .remainder import Remainder

_COMPLETE = 0.95  # share of its rows that a driver has
_MOST_DRIVERS = 8  # more are reduced to their principal axes
_RATIO = 3.0  # between one time constant and the next
_RIDGES = (-2.0, 5.0, 15)  # powers of ten that the evidence chooses among, and how many
_ROUNDS = 2


def complete_columns(values: Tensor) -> list[int]:
    """List the columns of ``[n, p]`` values that can be drivers. Rows with no value at all do not count."""
    seen = ~values.isnan()
    return (seen.sum(0) >= _COMPLETE * seen.any(1).sum()).nonzero()[:, 0].tolist()


def _ridge_posterior(features: Tensor, values: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """Regress each of ``[n, p]`` white columns on its ``[q, n, p]`` features, with the likeliest ridge.

    Returns:
        The ``[p, q]`` means of the weights, and ``[p, q, q]`` roots of their covariances.
    """
    design = features.permute(2, 0, 1).contiguous()
    spectrum, axes = torch.linalg.eigh(design @ design.mT)
    pulls = (axes.mT @ (design @ values.T[..., None]))[..., 0]
    ridges = torch.logspace(*_RIDGES, dtype=values.dtype, device=values.device)[:, None, None]
    totals, squares = spectrum.clamp_min(0) + ridges, values.square().sum(0)
    unexplained = (squares - (pulls.square() / totals).sum(2)).clamp_min(1e-12 * squares + 1e-300)
    evidence = -count * unexplained.log() - (totals / ridges).log().sum(2)
    chosen = totals[evidence.argmax(0), torch.arange(len(pulls), device=values.device)]
    return (axes @ (pulls / chosen)[..., None])[..., 0], axes * chosen.rsqrt()[:, None]


@dataclass(eq=False, kw_only=True)
class DelayedResponse(SeriesModel, tag="delayed_response"):
    """Series as responses to the past of some complete columns, plus a Matérn process and noise of their own.

    Each driver passes through a bank of first-order filters, whose states are the regressors. Their weights
    have a Gaussian prior, and their uncertainty reaches the error bars. A driver's own few gaps are
    interpolated first.

    Args:
        drivers: the positions of the driving columns. Default: those that are at least 95% complete.
        time_constants: of the filters, in the inputs' units. Default: from one step to a tenth of the record.

    >>> import torch, torch_golf as tg
    >>> rain, head = torch.rand(400), torch.zeros(400)
    >>> for day in range(1, 400):
    ...     head[day] = 0.9 * head[day - 1] + rain[day] - 0.5
    >>> table = torch.stack([rain, head + 0.01 * torch.randn(400)], 1)
    >>> table[200:300, 1] = torch.nan
    >>> bool((tg.DelayedResponse().fit(table).predict().filled[:, 1] - head).abs().max() < 0.2)
    True
    """

    drivers: Sequence[int] | None = None
    time_constants: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.time_constants is not None and not min(self.time_constants, default=0) > 0:
            raise ValueError("time_constants must be one or more positive numbers.")

    def _check(self, data: Data) -> None:
        if self.drivers is not None and not set(self.drivers) <= set(range(data.shape[1])):
            raise ValueError(f"drivers must be positions of columns, from 0 to {data.shape[1] - 1}.")
        super()._check(data)

    def _filtered(self, times: Tensor, values: Tensor) -> Tensor:
        """Give the ``[q, n]`` drivers and the states of their filters."""
        drivers = bridge(values[:, self._state["drivers"]]) @ self._state["axes"]
        states = exponential_averages(times, drivers, self._state["time_constants"])
        return torch.cat([drivers[None], states]).permute(0, 2, 1).flatten(0, 1)

    def _features(self, times: Tensor, values: Tensor) -> Tensor:
        """Standardise those, and add a constant."""
        scaled = self._filtered(times, values) / self._state["spreads"][:, None]
        return torch.cat([scaled, torch.ones_like(scaled[:1])])

    def _choose_features(self, times: Tensor, values: Tensor) -> None:
        drivers = complete_columns(values) if self.drivers is None else list(self.drivers)
        if not 0 < len(drivers) < values.shape[1]:
            raise ValueError(
                "DelayedResponse needs some columns that drive, and some that respond. Pass drivers=, "
                "or give it a column that is at least 95% complete and one that is not."
            )
        axes, columns = torch.eye(len(drivers)).to(values), bridge(values[:, drivers])
        if len(drivers) > _MOST_DRIVERS:
            axes = torch.linalg.eigh(columns.T @ columns)[1][:, -_MOST_DRIVERS:]
        step = float(self._state["unit.0"])
        count = 1 + int(math.log(max(float(times[-1] - times[0]) / step / 10, 1), _RATIO))
        constants = self.time_constants or [step * _RATIO**k for k in range(count)]
        self._state |= {
            "drivers": torch.tensor(drivers, device=values.device),
            "axes": axes,
            "time_constants": values.new_tensor(constants),
        }
        self._state["spreads"] = spread_of(self._filtered(times, values).T)

    def _fit(self, generator: torch.Generator, progress: bool | None) -> None:
        times, values = self._in_order
        self._choose_features(times, values)
        seen, features = ~values.isnan(), self._features(times, values)
        responds = torch.ones_like(seen[0]).index_fill(0, self._state["drivers"], False)
        columns = features[..., None] * (seen & responds)
        white = columns, values.nan_to_num(0.0)
        for _ in range(_ROUNDS):
            weights, _ = _ridge_posterior(*white, seen.sum(0))
            remainder = Remainder.fitted(times, values - (weights @ features).T, self._state["unit.0"])
            factor = remainder.process(times).factor(torch.where(seen, remainder.noise, torch.inf))
            white = factor.whiten(columns), factor.whiten(values.nan_to_num(0.0))
        weights, roots = _ridge_posterior(*white, seen.sum(0))
        self._state |= {"weights": weights, "roots": roots * responds[:, None, None]}
        self._records["remainder"] = remainder

    def _has_many_parameters(self) -> bool:
        return True

    def _given_rows(self, times: Tensor, values: Tensor) -> Conditional:
        remainder, weights, roots = self._records["remainder"], self._state["weights"], self._state["roots"]
        features = self._features(times, values)

        def predict() -> Prediction:
            response, seen = (weights @ features).T, ~values.isnan()
            factor = remainder.process(times).factor(torch.where(seen, remainder.noise, torch.inf))
            mean, variance = response + factor.smooth((values - response).nan_to_num(0.0)), factor.variance()
            for direction in roots.unbind(2):  # the remainder makes up for some of an error in the weights
                error = (direction @ features).T
                variance = variance + (error - factor.smooth(error)).square()
            return Prediction(mean, variance, mean, variance + remainder.noise)

        def draw(with_noise: bool, generator: torch.Generator) -> Tensor:
            drawn = weights + (roots @ normal((*weights.shape, 1), weights, generator))[..., 0]
            response = (drawn @ features).T
            return response + remainder.draw(times, values - response, with_noise, generator)

        return Conditional(predict, draw)
