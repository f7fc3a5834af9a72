"""The orthogonal instantaneous linear mixing model (Bruinsma et al., 2020)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..linalg.kronecker import kron, kron_matmul
from ..operators.fields.latents import Latents, MatrixLatents
from ..operators.fields.orthogonal import OrthogonalField
from ..statespace import StateSpace, Term
from ..statespace.form import matern_form
from ..statespace.process import matern_rates
from .base import Prediction, check_choice
from .bases import kernel_basis, outer_sum, ranks_for
from .data import Data
from .learned import MAX_LATENTS, LearnedModel, Scales, bic_rank, free_basis, free_basis_start, principal_axes
from .optimise import Parameters, bounded
from .orthogonal import NOISE_FLOOR


@dataclass(eq=False, kw_only=True)
class OILMM(LearnedModel):
    """Outputs as ``U S^(1/2)`` times independent latents, with ``U`` orthonormal.

    Data with several output axes gets a Kronecker basis. An axis with coordinates takes its basis
    from a Matérn kernel over them, whose lengthscale is learned; an axis without starts from the data.

    Args:
        latents: per output axis, the paper's m. Default: chosen from the data.
        nu: Matérn smoothness of the latents; a sequence gives a sum. One-dimensional inputs use the
            Kalman filter, and others dense product kernels.
        kernels: ``"distinct"``, or ``"shared"`` for one kernel and a separable ``S``.
        period, harmonics: add this many slowly changing harmonics of a period to every latent.
        inducing: use this many inducing points, and Titsias's bound: an approximation.
        learn_basis: if false, axes without coordinates keep the data's principal axes.
        output_nu: smoothness of the kernels over the outputs.
        latent_noise: learn the paper's D, white noise on each latent.
        noise: ``"shared"``, or ``"per_output"`` by whitening (Appendix I).
        residual: what the basis leaves out follows one more GP, instead of white noise alone.
        standardise: divide each output by its standard deviation.

    See `OrthogonalModel` for the options that control fitting.
    """

    latents: int | Sequence[int] | None = None
    kernels: str = "distinct"
    period: float | None = None
    harmonics: int = 2
    inducing: int | None = None
    learn_basis: bool = True
    output_nu: float = 2.5
    latent_noise: bool = False
    noise: str = "shared"
    residual: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        matern_form(self.output_nu)
        check_choice("kernels", self.kernels, ("distinct", "shared"))
        check_choice("noise", self.noise, ("shared", "per_output"))
        if self.inducing is not None and (self.period is not None or self.residual or self.inducing < 1):
            raise ValueError(
                "inducing must be a positive count, and cannot be combined with period or residual."
            )
        if self.period is not None and not (self.period > 0 and self.harmonics >= 1):
            raise ValueError("period and harmonics must be positive.")

    def _dense_series(self, data: Data) -> int:
        return (
            0
            if self.inducing
            else super()._dense_series(data) + self.residual * data.shape[1] * (data.inputs.shape[1] > 1)
        )

    def _check(self, data: Data) -> None:
        if self.period is not None and data.inputs.shape[1] > 1:
            raise ValueError("period needs one-dimensional inputs.")
        ranks_for(self.latents, data.values.shape[1:], "latents")
        super()._check(data)

    def _axis_start(self, axis: int, rank: int | None) -> tuple[Parameters, Scales]:
        grid = self._interpolated.view_as(self._data.values)
        n, size, name = len(grid), grid.shape[axis], f"basis.{axis}"
        sample = grid[:: max(1, grid.numel() // 2**23)]
        rows = sample.movedim(axis, -1).reshape(-1, size)
        spectrum, axes = principal_axes(rows)
        if rank is None:
            plenty = self.residual and size <= MAX_LATENTS and n >= 30 * size
            rank = size if plenty else bic_rank(spectrum, len(rows), size)
        points = self._data.outputs[axis - 1]
        if points is not None:
            reach = ((points.amax(0) - points.amin(0)) / self._state[f"unit.{axis}"] / 3).clamp_min(1)
            return {f"{name}.range": reach.log(), f"{name}.size": reach.new_zeros(rank)}, {
                f"{name}.range": 1.0
            }
        if rank > len(spectrum):
            raise ValueError(f"{rank} latents cannot be learned from {len(rows)} rows. Ask for fewer.")
        start, scales = free_basis_start(
            name, axes[:, :rank], spectrum[:rank], float(spectrum[rank:].mean().nan_to_num(1.0))
        )
        start[f"{name}.size"] = (spectrum[:rank] / spectrum.mean()).log()
        scales = scales if self.learn_basis else {}
        return start, scales | ({f"{name}.size": size**0.5} if self.kernels == "shared" else {})

    def _bases(self, parameters: Parameters) -> tuple[tuple[Tensor, ...], list[Tensor]]:
        """Each axis's basis, and its share of ``log S``."""
        bases, sizes = [], []
        for axis, points in enumerate(self._data.outputs, 1):
            size = parameters[f"basis.{axis}.size"]
            if points is None:
                basis = free_basis(f"basis.{axis}", parameters)
            else:
                values, basis = kernel_basis(points, self.output_nu, self._range(parameters, axis), len(size))
                size = values.log()
            bases.append(basis)
            sizes.append(size)
        return tuple(bases), sizes

    def _range(self, parameters: Parameters, axis: int) -> Tensor:
        return bounded(parameters[f"basis.{axis}.range"], 0.2, 1e5) * self._state[f"unit.{axis}"]

    def _start(self) -> tuple[Parameters, Scales]:
        values, sizes = self._interpolated, self._data.values.shape[1:]
        (n, p), (start, scales) = values.shape, self._offset_start()
        ranks = [None] * len(sizes) if self.latents is None else ranks_for(self.latents, sizes, "latents")
        for axis, rank in enumerate(ranks, 1):
            more, more_scales = self._axis_start(axis, rank)
            start, scales = start | more, scales | more_scales
        bases, log_sizes = self._bases(start)
        series = kron_matmul([basis.T for basis in bases], values)
        m, rest = series.shape[1], self._rest(series.square().mean(0), series.shape[1])
        noise = self._noise_start(series, None if self.residual else rest)
        if self.residual and m < p:
            left = values - kron_matmul(bases, series)
            noise = min(noise, self._noise_start(left, None))
            lengthscale, variance = self._kernel_start(left[:, :: p // 8 + 1], noise)
            start |= {"residual.lengthscale": lengthscale.mean(0), "residual.variance": variance.mean(0)}
            scales |= {"residual.lengthscale": 1.0, "residual.variance": 1.0}
        lengthscale, variance = self._kernel_start(series, noise)
        own = {"lengthscale": lengthscale, "variance": variance - outer_sum(log_sizes)[:, None]}
        if self.period is not None:
            own["cycle.variance"] = own["variance"][:, :1] - 2 * torch.arange(self.harmonics).to(values)
            own["cycle.decay"] = values.new_full((m, 1), math.log(10))
            own["variance"] = own["variance"] - 1
        if self.kernels == "shared":
            own = {name: value.mean(0, keepdim=True) for name, value in own.items()}
        scales |= dict.fromkeys(own, (4 * p * len(own["variance"]) / m) ** 0.5) | {"noise": 1.0}
        start |= own | {"noise": values.new_tensor(math.log(noise))}
        if self.latent_noise:
            start["latent_noise"], scales["latent_noise"] = values.new_full((m,), math.log(noise)), 2 * p**0.5
        if self.noise == "per_output":
            start["whitening"], scales["whitening"] = values.new_zeros(p), 0.2 * p**0.5
        if self.inducing:
            order = self._data.inputs[:, 0].argsort(stable=True)
            start["inducing"] = self._data.inputs[
                order[torch.linspace(0, n - 1, min(n, self.inducing)).long()]
            ]
            scales["inducing"] = self._state["unit.0"]
        return start, scales

    def _kernels(self, parameters: Parameters, log_sizes: list[Tensor]) -> tuple[Tensor, Tensor]:
        variance = bounded(parameters["variance"] + outer_sum(log_sizes)[:, None], 1e-12, 1e9)
        return self._lengthscales(parameters["lengthscale"]).expand(len(variance), -1, -1), variance

    def _latents(self, parameters: Parameters, inputs: Tensor, log_sizes: list[Tensor]) -> Latents:
        lengthscale, variance = self._kernels(parameters, log_sizes)
        if self.inducing:
            points = parameters["inducing"]
            inner = self._covariance(points, points, lengthscale, variance)
            root = torch.linalg.cholesky(inner + 1e-9 * torch.diag_embed(inner.diagonal(dim1=1, dim2=2)))
            cross = self._covariance(points, inputs, lengthscale, variance)
            return MatrixLatents(torch.linalg.solve_triangular(root, cross, upper=False).mT, is_root=True)
        if self.period is None:
            return self._processes(inputs, lengthscale, variance)
        form, m = matern_form(self.nu), len(variance)
        decay = 1 / (self.period * bounded(parameters["cycle.decay"], 0.1, 1e6)).expand(m, self.harmonics)
        cycles = bounded(parameters["cycle.variance"] + outer_sum(log_sizes)[:, None], 1e-12, 1e9)
        frequencies = (
            2 * math.pi / self.period * torch.arange(1 - len(form), self.harmonics + 1).to(decay).clamp_min(0)
        )
        rates = torch.cat([matern_rates(form, lengthscale[..., 0]), decay], 1)
        form += (Term(1, True),) * self.harmonics
        return StateSpace(
            inputs[:, 0],
            form,
            rates,
            torch.cat([variance, cycles], 1),
            frequencies.expand(m, -1),
            self.engine,
        )

    def _field(self, parameters: Parameters, inputs: Tensor) -> OrthogonalField:
        (bases, log_sizes), residual, scale = self._bases(parameters), None, None
        if "residual.variance" in parameters:
            p = self._data.shape[1]
            lengthscale = self._lengthscales(parameters["residual.lengthscale"]).expand(p, -1, -1)
            residual = self._processes(
                inputs, lengthscale, bounded(parameters["residual.variance"], 1e-12, 1e9).expand(p, -1)
            )
        if "whitening" in parameters:
            scale = bounded(parameters["whitening"] - parameters["whitening"].mean(), 1e-2, 1e2)
        latent_noise = bounded(parameters["latent_noise"], 1e-12, 1e9) if self.latent_noise else 0.0
        noise = bounded(parameters["noise"], NOISE_FLOOR, 1e6)
        return OrthogonalField(
            bases, self._latents(parameters, inputs, log_sizes), noise, latent_noise, residual, scale
        )

    def _lost_variance(self, parameters: Parameters, inputs: Tensor) -> tuple[OrthogonalField, Tensor]:
        """``[n, m]``: the prior variance that the inducing points do not carry."""
        field = self._field(parameters, inputs)
        assert isinstance(field.latents, MatrixLatents)
        return field, (
            self._kernels(parameters, self._bases(parameters)[1])[1].sum(1) - field.latents.diagonal
        ).clamp_min(0)

    def _penalty(self, parameters: Parameters) -> Tensor | float:
        if not self.inducing:
            return 0.0
        field, lost = self._lost_variance(parameters, self._data.inputs)
        return 0.5 * (lost / (field.noise + field.latent_noise)).sum()

    def _predict(
        self, points: Tensor | None, generator: torch.Generator, progress: bool | None
    ) -> Prediction:
        found = super()._predict(points, generator, progress)
        if not self.inducing:
            return found
        field, lost = self._lost_variance(self._parameters, self._data.inputs if points is None else points)
        lost = lost @ kron(field.bases).square().T * (1.0 if field.scale is None else field.scale.square())
        return Prediction(
            found.mean, found.variance + lost, found.filled, found.filled_variance + lost, found.draws
        )

    def _describe(self, parameters: Parameters) -> dict[str, Any]:
        bases, log_sizes = self._bases(parameters)
        lengthscale, variance = self._kernels(parameters, log_sizes)
        field = self._field(parameters, self._data.inputs)
        described = {"lengthscale": lengthscale, "variance": variance}
        described["latent_noise"] = field.latent_noise + torch.zeros_like(variance[:, 0])
        for axis, (basis, size) in enumerate(zip(bases, log_sizes, strict=True), 1):
            described[f"output_covariance.{axis}"] = basis * size.exp() @ basis.T
            if f"basis.{axis}.range" in parameters:
                described[f"output_lengthscale.{axis}"] = self._range(parameters, axis)
        if "residual.variance" in parameters:
            described["residual_lengthscale"] = self._lengthscales(parameters["residual.lengthscale"])
            described["residual_variance"] = bounded(parameters["residual.variance"], 1e-12, 1e9)
        return described
