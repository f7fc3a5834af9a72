"""The route for Markov kernels times features."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ...runtime.tracking import is_readable
from ...statespace import StateSpace
from ...statespace.modulated import Modulated, Wave
from ...statespace.modulated.factor import ModulatedFactor
from ..latents import ModulatedLatents
from ..mixed import MixedField
from .base import Route, through_rows, unless_nan


def _of_matern_sums(latents: StateSpace) -> Iterator[Modulated]:
    times = latents.timeline.inputs[:, 0].double()
    times = times - times[0].detach()
    for parameters in zip(*(each.double() for each in latents.parameters), strict=True):
        waves = []
        for term, rate, variance, frequency in zip(latents.form, *parameters, strict=True):
            wave = Wave.matern(term.order, rate, variance)
            waves.append(wave.turning(times, frequency) if term.oscillates else wave)
        yield Modulated(times, tuple(waves))


def _loaded(features: Tensor, loadings: Tensor, rows: int) -> Tensor:
    return (features.expand(rows, -1)[:, None] * loadings[:, None]).flatten(0, 1)


@dataclass(frozen=True)
class ModulatedField:
    covariance: Modulated
    noise: Tensor  # [n]

    @classmethod
    def of(cls, field: MixedField) -> ModulatedField | None:
        """Each cell is a row, whose features are its output's loadings."""
        (latents, *others), (n, p) = field.latents, (field.rows, field.outputs)
        if others or field.white is not None or not isinstance(latents, StateSpace | ModulatedLatents):
            return None
        each = list(_of_matern_sums(latents)) if isinstance(latents, StateSpace) else latents.covariances
        waves = [
            Wave(*wave[:2], _loaded(wave.left, loadings, n), _loaded(wave.right, loadings, n))
            for latent, loadings in zip(each, field.mixing.T.double(), strict=True)
            for wave in latent.waves
        ]
        covariance = Modulated(each[0].times.repeat_interleave(p), tuple(waves))
        return cls(covariance, field.noise.expand(n, p).flatten())


class ModulatedRoute(Route):
    """A Kalman filter in the form of a Cholesky factor. It computes in float64."""

    name = "kalman"

    def __init__(self, field: ModulatedField, observed: Tensor | None) -> None:
        super().__init__(observed)
        self.noise = field.noise
        seen = torch.ones_like(field.noise, dtype=torch.bool) if observed is None else observed
        self._factor = ModulatedFactor(field.covariance, field.noise, seen)

    def solve(self, columns: Tensor) -> Tensor:
        solved = through_rows(lambda rows: self._factor.solve(rows.T).T, self._masked(columns))
        return unless_nan(solved).to(columns.dtype)

    def gram_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        gram, logdet = self._factor.gram_logdet(self._masked(columns))
        return unless_nan(gram).to(columns.dtype), unless_nan(logdet).to(self.noise.dtype)

    def quad_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        gram, logdet = self.gram_logdet(columns)
        return gram.diagonal(), logdet

    def logdet(self) -> Tensor:
        return self.gram_logdet(self.noise.new_zeros(len(self.noise), 1))[1]

    def variance_in_gaps(self) -> Tensor:
        return unless_nan(self._factor.variance()).to(self.noise.dtype) + self.noise


class CorrelatedNoiseRoute(ModulatedRoute):
    """For noise that is correlated within groups of ``p`` rows at one time, such as the tasks of one input.

    Each group's observed rows are whitened by the root of their noise. That only changes their features.
    `variance_in_gaps` is right for the gaps that share no noise with an observed row.
    """

    def __init__(self, field: ModulatedField, observed: Tensor | None, roots: Tensor) -> None:
        self._roots, rows = roots, len(field.noise)
        eye = torch.eye(roots.shape[-1], dtype=roots.dtype, device=roots.device)
        self._whitening = torch.linalg.solve_triangular(roots, eye, upper=False)
        waves = [
            Wave(*wave[:2], *(self._whitened(each.expand(rows, -1)) for each in wave[2:]))
            for wave in field.covariance.waves
        ]
        noise = torch.ones_like(field.noise) if observed is None else torch.where(observed, 1.0, field.noise)
        super().__init__(ModulatedField(Modulated(field.covariance.times, tuple(waves)), noise), observed)

    @classmethod
    def of(
        cls, field: ModulatedField, observed: Tensor | None, blocks: Tensor
    ) -> CorrelatedNoiseRoute | None:
        """Add ``[groups or 1, p, p]`` covariances to the field's noise; None if this route does not apply."""
        size = blocks.shape[-1]
        times = field.covariance.times.view(-1, size)
        noise = blocks.double() + torch.diag_embed(field.noise.view(-1, size))
        if observed is not None:
            seen = observed.view(-1, size)
            noise = torch.where(seen[:, :, None] & seen[:, None], noise, torch.diag_embed(~seen).to(noise))
        roots, failed = torch.linalg.cholesky_ex(noise)
        if is_readable(roots) and bool(failed.any() | (times != times[:, :1]).any()):
            return None
        return cls(field, observed, roots)

    def _whitened(self, columns: Tensor, transpose: bool = False) -> Tensor:
        matrices = self._whitening.mT if transpose else self._whitening
        return (matrices @ columns.double().unflatten(-2, matrices.shape[:2])).flatten(-3, -2)

    def solve(self, columns: Tensor) -> Tensor:
        return self._whitened(super().solve(self._whitened(self._masked(columns))), True).to(columns.dtype)

    def gram_logdet(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        gram, logdet = super().gram_logdet(self._whitened(self._masked(columns)))
        return gram.to(columns.dtype), logdet + 2 * self._roots.diagonal(0, 1, 2).log().sum().to(logdet)
