"""What GPPCA and OILMM share: loadings learned from the data, and latents on any inputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..linalg.eigen import orthonormalise, safe_eigh
from ..operators.fields.latents import Latents, MatrixLatents
from ..statespace import StateSpace
from ..statespace.form import matern_form
from ..statespace.timeline import Timeline
from .bases import product_matern
from .data import Data
from .optimise import Parameters, bounded
from .orthogonal import OrthogonalModel

MAX_LATENTS = 40  # when their number is chosen from the data
Scales = dict[str, Tensor | float]


def interpolate(values: Tensor, inputs: Tensor) -> Tensor:
    """Each column of ``[n, p]`` values filled linearly along 1-D inputs, and otherwise by its mean."""
    if inputs.shape[1] > 1:
        return torch.where(values.isnan(), values.nanmean(0), values).nan_to_num(0.0)
    order = inputs[:, 0].argsort(stable=True)
    x, columns = inputs[order, 0].cpu().numpy(), values[order].T.cpu().numpy().copy()
    for column in columns:
        gaps = np.isnan(column)
        column[gaps] = 0.0 if gaps.all() else np.interp(x[gaps], x[~gaps], column[~gaps])
    return torch.from_numpy(columns).to(values).T[order.argsort()]


def principal_axes(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Mean squares along the principal axes of ``[n, p]`` rows, largest first, and the axes."""
    if len(rows) >= rows.shape[1]:
        values, vectors = safe_eigh(rows.T @ rows / len(rows))
    else:
        _, singular, transposed = torch.linalg.svd(rows, full_matrices=False)
        values, vectors = singular.square() / len(rows), transposed.T
    return values.clamp_min(1e-12), vectors


def bic_rank(spectrum: Tensor, n: int, p: int) -> int:
    """The rank of probabilistic PCA with the best Bayesian information criterion."""
    ranks = torch.arange(1, max(2, min(len(spectrum), n // 4 + 1, MAX_LATENTS + 1))).to(spectrum)
    kept, spare = spectrum[: len(ranks)], (p - ranks).clamp_min(1)
    rest = ((spectrum.sum() - kept.cumsum(0)) / spare).clamp_min(1e-12)
    parameters = ranks * p - ranks * (ranks - 1) / 2
    return int((n * (kept.log().cumsum(0) + spare * rest.log()) + parameters * math.log(n)).argmin()) + 1


def free_basis_start(name: str, axes: Tensor, spectrum: Tensor, rest: float) -> tuple[Parameters, Scales]:
    """Turns within the span of ``axes`` and tilts out of it, each scaled by how well the data fixes it."""
    p, m = axes.shape
    start = {
        f"{name}.axes": axes.contiguous(),
        f"{name}.turn": axes.new_zeros(m, m),
        f"{name}.tilt": torch.zeros_like(axes),
    }
    scales: Scales = {f"{name}.turn": (p * spectrum[:, None] / spectrum).sqrt().tril(-1)}
    if m < p:
        scales[f"{name}.tilt"] = (p * (rest / spectrum).clamp(1e-8, 1)).sqrt()
    return start, scales


def free_basis(name: str, parameters: Parameters) -> Tensor:
    axes, turn, tilt = (parameters[f"{name}.{part}"] for part in ("axes", "turn", "tilt"))
    return orthonormalise(axes + tilt + axes @ (turn - axes.T @ tilt))


@dataclass(eq=False, kw_only=True)
class LearnedModel(OrthogonalModel):
    nu: float | Sequence[float] = 2.5
    standardise: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        matern_form(self.nu)

    def _standardising(self) -> tuple[str, str]:
        return "each", "each" if self.standardise else "all"

    def _dense_series(self, data: Data) -> int:
        """How many n x n matrices the latents need."""
        return 0 if data.inputs.shape[1] == 1 else min(data.shape[1], MAX_LATENTS)

    def _memory(self, data: Data) -> float:
        per_cell = self._BYTES_PER_CELL if data.values.isnan().any() else 40
        return per_cell * data.values.numel() + 100 * self._dense_series(data) * len(data.values) ** 2

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self._data.inputs[:, 0])

    @cached_property
    def _interpolated(self) -> Tensor:
        return interpolate(self._values, self._data.inputs) if len(self._cells) else self._values

    def _lengthscales(self, raw: Tensor) -> Tensor:
        return bounded(raw, 1e-2, 1e7) * self._state["unit.0"]

    def _covariance(self, a: Tensor, b: Tensor, lengthscale: Tensor, variance: Tensor) -> Tensor:
        terms = [
            variance[:, k, None, None] * product_matern(a, b, term.order - 0.5, lengthscale[:, k])
            for k, term in enumerate(matern_form(self.nu))
        ]
        return sum(terms[1:], terms[0])

    def _processes(self, inputs: Tensor, lengthscale: Tensor, variance: Tensor) -> Latents:
        """``lengthscale`` is ``[m, terms, dims]`` and ``variance`` ``[m, terms]``."""
        if inputs.shape[1] > 1:
            return MatrixLatents(self._covariance(inputs, inputs, lengthscale, variance))
        timeline = self._timeline if inputs is self._data.inputs else inputs[:, 0]
        return StateSpace.matern(timeline, self.nu, lengthscale[..., 0], variance, self.engine)

    def _kernel_start(self, series: Tensor, noise: float) -> tuple[Tensor, Tensor]:
        """Log lengthscales, the best of a coarse ladder, and log variances for ``[n, m]`` series."""
        inputs, terms, m = self._data.inputs, len(matern_form(self.nu)), series.shape[1]
        if inputs.shape[1] > 1:  # dense, so look at a sample
            stride = len(inputs) // 300 + 1
            inputs, series = inputs[::stride], series[::stride]
        variance = (series.square().mean(0).clamp_min(noise) / terms)[:, None].expand(m, terms)
        extent = float(((inputs.amax(0) - inputs.amin(0)) / self._state["unit.0"]).max().clamp_min(2))
        ladder = torch.linspace(0, math.log(extent), 5).to(series)
        spread = (torch.arange(terms).to(series) - (terms - 1) / 2)[:, None].expand(terms, inputs.shape[1])
        losses = []
        for rung in ladder:
            latents = self._processes(inputs, self._lengthscales(rung + spread).expand(m, -1, -1), variance)
            losses.append(torch.add(*latents.quad_logdet(series[None], series.new_tensor(noise)))[0])
        return ladder[torch.stack(losses).argmin(0)][:, None, None] + spread, variance.log()

    def _noise_start(self, series: Tensor, rest: float | None) -> float:
        """From the variance outside the loadings if there is any, and else from neighbouring inputs."""
        if rest is None:
            ordered = series[self._data.inputs[:, 0].argsort(stable=True)]
            rest = float(ordered.diff(dim=0).square().mean(0).nan_to_num(1.0).min()) / 4
        return max(rest, 1e-5)

    def _offset_start(self) -> tuple[Parameters, Scales]:
        """With gaps, the means of the observed values are not the best means."""
        if not len(self._cells):
            return {}, {}
        return {"offset": self._values.new_zeros(self._values.shape[1])}, {
            "offset": 0.3 * self._values.shape[1] ** 0.5
        }

    def _rest(self, spectrum: Tensor, m: int) -> Any:
        spare = self._values.shape[1] - m
        total = float(torch.linalg.vector_norm(self._interpolated) ** 2) / len(self._values)
        return max(total - float(spectrum[:m].sum()), 0.0) / spare if spare else None
