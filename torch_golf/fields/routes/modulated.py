"""The route for Markov kernels times features."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...runtime.higher_derivatives import lazily
from ...statespace import StateSpace
from ...statespace.modulated import Modulated, Wave
from ...statespace.modulated.blocked import BlockFactor
from ...statespace.modulated.likelihood import gram_logdet
from ..mixed import MixedField
from .base import Route, through_rows, unless_nan


@dataclass(frozen=True)
class ModulatedField:
    covariance: Modulated
    noise: Tensor  # [n]

    @classmethod
    def of(cls, field: MixedField) -> ModulatedField | None:
        """Each cell is a row, whose features are its output's loadings."""
        (latents, *others), (n, p) = field.latents, (field.rows, field.outputs)
        if others or field.white is not None or not isinstance(latents, StateSpace):
            return None
        times, waves = latents.timeline.inputs[:, 0].double().repeat_interleave(p), []
        times = times - times[0].detach()
        for loadings, *parameters in zip(
            *(each.double() for each in (field.mixing.T, *latents.parameters)), strict=True
        ):
            for term, rate, variance, frequency in zip(latents.form, *parameters, strict=True):
                wave = Wave.matern(term.order, rate, variance).weighted(loadings.repeat(n)[:, None])
                waves.append(wave.turning(times, frequency) if term.oscillates else wave)
        return cls(Modulated(times, tuple(waves)), field.noise.expand(n, p).flatten())


class ModulatedRoute(Route):
    """A Kalman filter in the form of a Cholesky factor. It computes in float64."""

    name = "kalman"

    def __init__(self, field: ModulatedField, observed: Tensor | None) -> None:
        super().__init__(observed)
        self.dtype, self._timeline = field.noise.dtype, field.covariance.timeline
        seen = torch.ones_like(field.noise, dtype=torch.bool) if observed is None else observed
        self._noise, self._seen = (
            self._timeline.sort(each[:, None])[:, 0] for each in (field.noise.double(), seen)
        )
        self._covariance = field.covariance.in_order()

    def _factored(self, noise: Tensor, *tensors: Tensor) -> BlockFactor:
        return BlockFactor(Modulated.of(tensors), noise, self._seen)

    @property
    def _leaves(self) -> list[Tensor]:
        return [self._noise, *self._covariance.tensors]

    @cached_property
    def _factor(self) -> BlockFactor:
        with torch.no_grad():
            return self._factored(*self._leaves)

    def _solve_rows(self, rows: Tensor) -> Tensor:
        sides = self._timeline.sort(rows.T.double())
        solved = lazily(
            lambda columns, *rest: [self._factored(*rest).solve(columns)],
            [sides, *self._leaves],
            lambda: self._factor.solve(sides),
        )
        return self._timeline.unsort(unless_nan(solved)).T.to(rows.dtype)

    def solve(self, columns: Tensor) -> Tensor:
        return through_rows(self._solve_rows, self._masked(columns))

    def gram_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        sides = self._timeline.sort(self._masked(columns).double())
        gram, logdet = gram_logdet(self._covariance, self._noise, self._seen, sides)
        return unless_nan(gram).to(columns.dtype), unless_nan(logdet).to(self.dtype)

    def quad_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        gram, logdet = self.gram_logdet(columns)
        return gram.diagonal(), logdet

    def logdet(self) -> Tensor:
        return self.gram_logdet(self._noise.new_zeros(len(self._noise), 1))[1]

    def variance(self) -> Tensor:
        """Noise-free posterior variances of every row."""
        found = lazily(lambda *each: [self._factored(*each).variance()], self._leaves)
        return self._timeline.unsort(unless_nan(found).clamp_min(0)[:, None])[:, 0].to(self.dtype)
