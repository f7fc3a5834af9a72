"""Generalized probabilistic principal component analysis (Gu and Shen, 2020)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..linalg.eigen import safe_eigh
from ..linalg.stiefel import minimise_on_stiefel
from ..operators.fields.orthogonal import OrthogonalField
from .base import check_choice
from .data import Data, as_tensor
from .learned import MAX_LATENTS, LearnedModel, Scales, bic_rank, free_basis, free_basis_start, principal_axes
from .optimise import Parameters, Search, bounded, warn_unconverged
from .orthogonal import NOISE_FLOOR


@dataclass(eq=False, kw_only=True)
class GPPCA(LearnedModel):
    """PCA whose scores are Gaussian processes of the inputs.

    Complete data is fitted by the profile likelihood. With gaps, that fit to interpolated data
    starts a search of the exact likelihood.

    Args:
        factors: the paper's d. Default: chosen by the Bayesian information criterion.
        kernels: ``"shared"``, which gives the loadings in closed form, or ``"distinct"``.
        nu: Matérn smoothness. Inputs with several dimensions get a product of such kernels.
        centre: subtract each output's mean.
        standardise: divide each output by its standard deviation.

    See `OrthogonalModel` for the options that control fitting.
    """

    factors: int | None = None
    kernels: str = "shared"
    centre: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernels", self.kernels, ("shared", "distinct"))

    def _standardising(self) -> tuple[str, str]:
        return "each" if self.centre else "none", super()._standardising()[1]

    def _check(self, data: Data) -> None:
        if self.factors is not None and self._given is None and not 1 <= self.factors <= min(data.shape):
            raise ValueError(
                f"factors must be between 1 and {min(data.shape)} for this data; got {self.factors}."
            )
        super()._check(data)

    def _kernel(self, parameters: Parameters, m: int) -> tuple[Tensor, Tensor]:
        ratio = bounded(parameters["ratio"], 1e-8, 1e12)  # the paper's tau: signal to noise
        return self._lengthscales(parameters["lengthscale"]).expand(m, -1, -1), ratio.expand(m, -1)

    def _field(self, parameters: Parameters, inputs: Tensor) -> OrthogonalField:
        basis, noise = free_basis("basis", parameters), bounded(parameters["noise"], NOISE_FLOOR, 1e6)
        lengthscale, ratio = self._kernel(parameters, basis.shape[1])
        return OrthogonalField((basis,), self._processes(inputs, lengthscale, ratio * noise), noise)

    def _grams(self, parameters: Parameters, values: Tensor) -> Tensor:
        """The paper's ``G_l = Y' (sigma^2 Sigma_l^-1 + I)^-1 Y``, one for each distinct kernel."""
        inputs, p, one = self._data.inputs, values.shape[1], values.new_ones(())
        grams = []
        for lengthscale, ratio in zip(*self._kernel(parameters, len(parameters["ratio"])), strict=True):
            copies = (
                p if inputs.shape[1] == 1 else 1
            )  # Kalman filters run side by side; a dense factor is shared
            factor = self._processes(
                inputs, lengthscale.expand(copies, -1, -1), ratio.expand(copies, -1)
            ).factor(one)
            smoothed = (
                factor.smooth(values[None])[0]
                if copies == p
                else factor.smooth(values.T[..., None])[..., 0].T
            )
            grams.append(values.T @ smoothed)
        return torch.stack(grams)

    def _best_loadings(self, parameters: Parameters, values: Tensor, start: Tensor) -> Tensor:
        grams = self._grams(parameters, values)
        if len(grams) == 1:
            return safe_eigh(grams[0])[1][:, : start.shape[1]]

        def objective(loadings: Tensor) -> tuple[Tensor, Tensor]:
            pulled = (grams @ loadings.T[..., None])[..., 0].T
            return -(loadings * pulled).sum(), -2 * pulled

        return minimise_on_stiefel(objective, start, max_iterations=100)[0]

    def _profile(
        self, start: Parameters, values: Tensor, loadings: Tensor, fixed: bool = False
    ) -> tuple[Parameters, Tensor]:
        """Maximise over the kernels, with the noise and, unless ``fixed``, the loadings at their best."""
        cells, m, total = self._values.numel(), loadings.shape[1], values.square().sum()
        found = {"loadings": loadings}

        def loss(parameters: Parameters) -> Tensor:
            if not fixed:
                with torch.no_grad():  # at their optimum, the loadings' own change does not count
                    found["loadings"] = self._best_loadings(parameters, values, found["loadings"])
            scores = values @ found["loadings"]
            latents = self._processes(self._data.inputs, *self._kernel(parameters, m))
            quad, logdet = latents.quad_logdet(scores[None], values.new_ones(()))
            found["noise"] = ((total - scores.square().sum()).clamp_min(0) + quad.sum()) / cells + NOISE_FLOOR
            return 0.5 * (found["noise"].log() + logdet.sum() / cells)

        scale = (30 * self._values.shape[1] * len(start["ratio"]) / m) ** 0.5
        search = Search(
            {name: start[name] for name in ("lengthscale", "ratio")}, {"lengthscale": scale, "ratio": scale}
        )
        converged = search.minimise(loss, self.tolerance / 100, 10 * self.max_steps, patience=2)[1]
        loss(search.parameters)
        self.report |= {
            "method": "profile likelihood",
            "converged": converged,
            "evaluations": search.evaluations,
        }
        return search.parameters | {"noise": found["noise"].log()}, found["loadings"]

    def _first_guess(self, values: Tensor, loadings: Tensor, spectrum: Tensor) -> Parameters:
        scores = values @ loadings
        noise = self._noise_start(scores, self._rest(spectrum, loadings.shape[1]))
        lengthscale, variance = self._kernel_start(scores, noise)
        return {"lengthscale": lengthscale, "ratio": variance - math.log(noise)}

    def _choose_factors(self, spectrum: Tensor, axes: Tensor) -> int:
        """Keep the principal axes whose own GP beats white noise by more than their BIC penalty."""
        (n, p), values = self._values.shape, self._interpolated
        most = min(
            2 * bic_rank(spectrum, n, p) + 2, max(1, p - 1), max(1, n // 4), MAX_LATENTS, len(spectrum)
        )
        loadings = axes[:, :most]
        fitted, _ = self._profile(self._first_guess(values, loadings, spectrum), values, loadings, fixed=True)
        scores = (values @ loadings * (-fitted["noise"] / 2).exp())[None]
        latents = self._processes(self._data.inputs, *self._kernel(fitted, most))
        gains = scores[0].square().sum(0) - torch.add(*latents.quad_logdet(scores, values.new_ones(())))[0]
        return int((gains - (p - torch.arange(most).to(gains) + 1) * math.log(n)).cumsum(0).argmax()) + 1

    def _start(self) -> tuple[Parameters, Scales]:
        values = self._interpolated
        spectrum, axes = principal_axes(values)
        m = self.factors or self._choose_factors(spectrum, axes)
        wide = axes.shape[1] < len(axes)  # more outputs than inputs: work in the span of the data
        reduced, loadings = (
            (values @ axes, torch.eye(axes.shape[1], m).to(axes)) if wide else (values, axes[:, :m])
        )
        start = self._first_guess(reduced, loadings, spectrum)
        start = {name: value.mean(0, keepdim=True) for name, value in start.items()}
        start, loadings = self._profile(start, reduced, loadings)
        if self.kernels == "distinct":  # from the shared fit, because a weak principal axis is mostly noise
            ratio = ((reduced @ loadings).square().mean(0) / start["noise"].exp() - 1).clamp_min(0.01).log()
            start = {name: start[name].expand(m, *start[name].shape[1:]) for name in ("lengthscale", "ratio")}
            start["ratio"] = ratio[:, None].expand_as(start["ratio"]) - math.log(start["ratio"].shape[1])
            start, loadings = self._profile(start, reduced, loadings)
        order = (reduced @ loadings).square().sum(0).argsort(descending=True)
        start |= {name: start[name][order] for name in ("lengthscale", "ratio") if len(start[name]) == m}
        loadings = (axes @ loadings if wide else loadings)[:, order]
        basis, scales = free_basis_start("basis", loadings, spectrum[:m], float(start["noise"].exp()))
        offset, offset_scale = self._offset_start() if self.centre else ({}, {})
        scale = (values.shape[1] * len(start["ratio"]) / m) ** 0.5
        return start | basis | offset, scales | offset_scale | {
            "lengthscale": scale,
            "ratio": scale,
            "noise": 1.0,
        }

    def _fit(self, generator: torch.Generator, progress: bool | None) -> None:
        if len(self._cells) or self.distributed:
            super()._fit(generator, progress)
            return self._drop_idle_factors(generator, progress)
        self._keep(self._start()[0])
        if not self.report["converged"]:
            warn_unconverged("GPPCA", 10 * self.max_steps)
        return None

    def _drop_idle_factors(self, generator: torch.Generator, progress: bool | None) -> None:
        """The count was chosen on interpolated data, whose straight stretches can pass for a factor."""
        if self.factors is not None:
            return
        (n, p), field = self._values.shape, self._posterior.field
        means = field.factors[0].smooth(field.project(self._posterior.completed))[0]
        busy = max(1, int((means.square().sum(0) / field.noise > p * math.log(n)).sum()))
        if busy < means.shape[1]:
            fewer = self._with_data(self._data)
            fewer.factors = busy
            fewer._fit(generator, progress)
            self._keep(fewer._parameters)
            self.report = fewer.report

    def _describe(self, parameters: Parameters) -> dict[str, Any]:
        lengthscale, ratio = self._kernel(parameters, parameters["basis.axes"].shape[1])
        return {
            "lengthscale": lengthscale,
            "variance": ratio * bounded(parameters["noise"], NOISE_FLOOR, 1e6),
        }

    def transform(self, values: Any = None, inputs: Any = None) -> Tensor:
        """``[n, d]`` posterior means of the factors, for the training data or for other data."""
        model = self if values is None else self.condition(values, inputs)
        with torch.no_grad():
            field = model._posterior.field
            return field.factors[0].smooth(field.project(model._posterior.completed))[0] * self._unit

    def inverse_transform(self, factors: Any) -> Tensor:
        """The noise-free outputs of ``[n, d]`` factors."""
        mixed = as_tensor(factors, "factors", self._values) / self._unit @ self.loadings.T
        return self._restore(mixed + self._parameters.get("offset", 0.0))

    @property
    def _unit(self) -> Tensor | float:
        return 1.0 if self.standardise else self._state["scale"]

    @property
    def explained_variance(self) -> Tensor:
        """``[d]``: each factor's posterior mean square over the inputs."""
        mean, variance = self.latent_posterior()
        return (mean.square() + variance).mean(0) * self._unit**2

    @property
    def explained_variance_ratio(self) -> Tensor:
        """The same, as shares of the total, noise included."""
        explained = self.explained_variance
        return explained / (
            explained.sum() + self._values.shape[1] * self._posterior.field.noise * self._unit**2
        )
