"""Generalized probabilistic principal component analysis (Gu and Shen, 2020)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import check_choice
from ...fields.latents import Latents
from ...linalg.eigen import safe_eigh
from ...linalg.stiefel import minimise_on_stiefel
from ..data import Array, Data, as_tensor
from .fitting import GRADIENT_STEPS
from .learned import MAX_LATENTS, LearnedModel, bic_rank, principal_axes
from .optimise import Search, warn_unconverged
from .parts import Factors, FreeBasis, Inputs, Mean, Noise, Parameter, Parts, RelativeMatern
from .parts.noise import NOISE_FLOOR
from .parts.parameter import averaged, with_step

_PROFILE_STEP = 30**0.5  # with the noise and loadings at their best, the likelihood is much flatter
_LEAST_RATIO = 0.01  # of signal to noise, to start a factor from
_STIEFEL_STEPS = 100  # for each evaluation; the next one starts where it ended


class Profiled(NamedTuple):
    kernels: RelativeMatern
    loadings: Tensor
    noise: Tensor


def _unit_noise_latents(kernels: RelativeMatern, count: int, inputs: Inputs) -> Latents:
    return kernels.processes(Factors.plain(count, kernels.unit), inputs)


def gram_matrices(kernels: RelativeMatern, values: Tensor, inputs: Inputs) -> Tensor:
    """``G_l = Y' (sigma^2 Sigma_l^-1 + I)^-1 Y``, one for each distinct kernel (eqs. 7 and 9)."""
    grams, markov = [], inputs.points.shape[1] == 1
    for latent in range(len(kernels.log_ratio.value)):
        # Kalman filters run side by side, while one dense factor serves every output.
        latents = _unit_noise_latents(
            kernels.select(slice(latent, latent + 1)), values.shape[1] if markov else 1, inputs
        )
        factor = latents.factor(values.new_ones(()))
        smoothed = factor.smooth(values[None])[0] if markov else factor.smooth(values.T[..., None])[..., 0].T
        grams.append(values.T @ smoothed)
    return torch.stack(grams)


def best_loadings(grams: Tensor, start: Tensor) -> Tensor:
    """The maximiser of ``sum_l a_l' G_l a_l``: eigenvectors for one ``G`` (Theorem 1), else a search (Theorem
    2).
    """
    if len(grams) == 1:
        return safe_eigh(grams[0])[1][:, : start.shape[1]]

    def objective(loadings: Tensor) -> tuple[Tensor, Tensor]:
        pulled = (grams @ loadings.T[..., None])[..., 0].T
        return -(loadings * pulled).sum(), -2 * pulled

    return minimise_on_stiefel(objective, start, max_iterations=_STIEFEL_STEPS)[0]


@dataclass(eq=False, kw_only=True)
class GPPCA(LearnedModel, tag="gppca"):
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

    >>> import torch, torch_golf as tg
    >>> values = torch.linspace(0, 9, 80).sin()[:, None] * torch.tensor([1.0, 2.0, -1.0])
    >>> tg.GPPCA(factors=1).fit(values + 0.05 * torch.randn(80, 3)).transform().shape
    torch.Size([80, 1])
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

    def _start_mean(self) -> Mean:
        return super()._start_mean() if self.centre else Mean()

    def _kernel_step(self, kernels: RelativeMatern, count: int) -> float:
        return (self._values.shape[1] * len(kernels.log_ratio.value) / count) ** 0.5

    def _profile_likelihood(
        self, start: RelativeMatern, values: Tensor, loadings: Tensor, fixed: bool = False
    ) -> Profiled:
        """Maximise eq. 14 over the kernels. The noise (eq. 13) and, unless ``fixed``, the loadings follow."""
        cells, count, total = self._values.numel(), loadings.shape[1], values.square().sum()
        inputs, noise = self._problem.inputs, total / cells

        def loss(kernels: RelativeMatern) -> Tensor:
            nonlocal loadings, noise
            if not fixed:
                with torch.no_grad():  # at their optimum, the loadings' own change does not count
                    loadings = best_loadings(gram_matrices(kernels, values, inputs), loadings)
            scores = values @ loadings
            quad, logdet = _unit_noise_latents(kernels, count, inputs).quad_logdet(
                scores[None], values.new_ones(())
            )
            noise = ((total - scores.square().sum()).clamp_min(0) + quad.sum()) / cells + NOISE_FLOOR
            return 0.5 * (noise.log() + logdet.sum() / cells)

        search = Search(with_step(start, _PROFILE_STEP * self._kernel_step(start, count)))
        converged = search.minimise(loss, self.tolerance / 100, GRADIENT_STEPS * self.max_steps, patience=2)[
            1
        ]
        loss(search.parts)
        self.report |= {
            "method": "profile likelihood",
            "converged": converged,
            "evaluations": search.evaluations,
        }
        return Profiled(search.parts, loadings, noise)

    def _first_guess(self, values: Tensor, loadings: Tensor, spectrum: Tensor) -> RelativeMatern:
        scores = values @ loadings
        noise = self._noise_start(scores, self._rest(spectrum, loadings.shape[1]))
        matern = self._start_matern(scores, noise).divided(math.log(noise))
        return RelativeMatern(matern.nu, matern.unit, matern.log_lengthscale, matern.log_variance)

    def _choose_factors(self, spectrum: Tensor, axes: Tensor) -> int:
        """Keep the principal axes whose own GP beats white noise by more than their BIC penalty."""
        (n, p), values = self._values.shape, self._interpolated
        most = min(
            2 * bic_rank(spectrum, n, p) + 2, max(1, p - 1), max(1, n // 4), MAX_LATENTS, len(spectrum)
        )
        loadings = axes[:, :most]
        found = self._profile_likelihood(
            self._first_guess(values, loadings, spectrum), values, loadings, fixed=True
        )
        scores = (values @ loadings * found.noise.rsqrt())[None]
        latents = _unit_noise_latents(found.kernels, most, self._problem.inputs)
        gains = scores[0].square().sum(0) - torch.add(*latents.quad_logdet(scores, values.new_ones(())))[0]
        return int((gains - (p - torch.arange(most).to(gains) + 1) * math.log(n)).cumsum(0).argmax()) + 1

    def _distinct_from(self, shared: Profiled, values: Tensor) -> Profiled:
        """They start from the shared fit, because a weak principal axis is mostly noise."""
        count, terms = shared.loadings.shape[1], len(shared.kernels.nu)
        ratio = ((values @ shared.loadings).square().mean(0) / shared.noise - 1).clamp_min(_LEAST_RATIO)
        start = replace(
            shared.kernels,
            log_lengthscale=Parameter(shared.kernels.log_lengthscale.value.expand(count, -1, -1)),
            log_ratio=Parameter((ratio / terms).log()[:, None].expand(count, terms)),
        )
        return self._profile_likelihood(start, values, shared.loadings)

    def _start(self) -> Parts:
        values = self._interpolated
        spectrum, axes = principal_axes(values)
        count = self.factors or self._choose_factors(spectrum, axes)
        wide = axes.shape[1] < len(axes)  # more outputs than inputs: work in the span of the data
        reduced = values @ axes if wide else values
        loadings = torch.eye(axes.shape[1], count).to(axes) if wide else axes[:, :count]

        found = self._profile_likelihood(
            averaged(self._first_guess(reduced, loadings, spectrum)), reduced, loadings
        )
        if self.kernels == "distinct":
            found = self._distinct_from(found, reduced)

        order = (reduced @ found.loadings).square().sum(0).argsort(descending=True)
        kernels = found.kernels.select(order) if self.kernels == "distinct" else found.kernels
        loadings = (axes @ found.loadings if wide else found.loadings)[:, order]
        return Parts(
            bases=(FreeBasis.start(loadings, spectrum[:count], float(found.noise)),),
            latents=with_step(kernels, self._kernel_step(kernels, count)),
            noise=Noise.start(float(found.noise), values),
            mean=self._start_mean(),
        )

    def _fit(self, generator: torch.Generator, progress: bool | None) -> None:
        if len(self._cells) or self.distributed:
            super()._fit(generator, progress)
            return self._drop_idle_factors(generator, progress)
        self._keep(self._start())
        if not self.report["converged"]:
            warn_unconverged("GPPCA", GRADIENT_STEPS * self.max_steps)
        return None

    def _drop_idle_factors(self, generator: torch.Generator, progress: bool | None) -> None:
        """The count was chosen on interpolated data, whose straight stretches can pass for a factor."""
        if self.factors is not None:
            return
        (n, p), field = self._values.shape, self._posterior.field
        means = self._posterior.latent_means()
        busy = max(1, int((means.square().sum(0) / field.noise > p * math.log(n)).sum()))
        if busy < means.shape[1]:
            fewer = self._with_data(self.data)
            fewer.factors = busy
            fewer._fit(generator, progress)
            self._keep(fewer._parts)
            self.report = fewer.report

    def transform(self, values: Array | None = None, inputs: Array | None = None) -> Tensor:
        """Give the ``[n, d]`` posterior means of the factors, for these values or the training data."""
        model = self if values is None else self.condition(values, inputs)
        with torch.no_grad():
            return model._posterior.latent_means() * self._unit

    def inverse_transform(self, factors: Array) -> Tensor:
        """Give the ``[n, p]`` noise-free outputs of ``[n, d]`` factors."""
        mixed = as_tensor(factors, "factors", self._values) / self._unit @ self.loadings.T
        return self._restore(self._with_offset(mixed))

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
        """``[d]``: the `explained_variance` as shares of the total, noise included."""
        explained = self.explained_variance
        return explained / (
            explained.sum() + self._values.shape[1] * self._posterior.field.noise * self._unit**2
        )
