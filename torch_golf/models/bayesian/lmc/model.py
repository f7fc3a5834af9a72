"""The Bayesian linear model of coregionalization, dense or sparse (Alie, Stephens and Schmidt, 2024)."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ....errors import check_choice
from ....fields.posterior import Prediction
from ....infer.chains import State
from ....infer.moves import accept, tuned, uniforms
from ....kernels import StateSpaceMaternKernel
from ....linalg.random import from_precision, gamma, normal
from ...data import Data
from ..sampled import SampledModel
from .mixing_moves import centred_update, reversible_jumps
from .sites import DenseSites, MarkovSites


@dataclass(eq=False, kw_only=True)
class LMC(SampledModel):
    """``p`` outputs at scattered sites as ``mean + A w + noise``, for ``p`` unit-variance latents ``w``.

    An iteration costs O(p n^3) for ``n`` sites, or O(n) with one-dimensional inputs. Priors refer to
    the standardised data: standard normal on the entries of ``A`` and on the means.

    Args:
        mixing: ``"full"``; ``"triangular"``; ``"separable"`` (one lengthscale for all latents); or
            ``"sparse"``, which also samples the pattern of zeros.
        updates: of ``A``: ``"centred"``, ``"whitened"``, or ``"interweaved"`` for both.
        nu: smoothness of the isotropic Matérn correlation.
        kernel: any GPyTorch correlation kernel to use instead. Its inputs are divided by each
            latent's lengthscale, and its own parameters stay fixed.
        rate_bounds: a uniform prior on the inverse lengthscales, as in the paper. Default: log-normal,
            spanning the sites' spacing to their extent.
        noise_prior: shape and scale of the inverse gamma prior on each noise variance.
        inclusion: prior probability that an entry of a sparse ``A`` is not zero. Default: ``1 / p``.
        standardise: centre and scale each output, so that the priors scale with the data.

    See `SampledModel` for the options that control the chains.
    """

    mixing: str = "full"
    updates: str = "interweaved"
    nu: float = 0.5
    kernel: Any = None
    rate_bounds: Sequence[float] | None = None
    noise_prior: Sequence[float] = (1.0, 0.02)
    inclusion: float | None = None
    standardise: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("mixing", self.mixing, ("full", "triangular", "separable", "sparse"))
        check_choice("updates", self.updates, ("centred", "whitened", "interweaved"))
        check_choice("nu", self.nu, (0.5, 1.5, 2.5))
        if self.inclusion is not None and not 0 < self.inclusion < 1:
            raise ValueError(f"inclusion must be between 0 and 1; got {self.inclusion}.")
        if self.rate_bounds is not None and not 0 < self.rate_bounds[0] < self.rate_bounds[1]:
            raise ValueError(f"rate_bounds must be positive and increasing; got {self.rate_bounds}.")

    def _standardising(self) -> tuple[str, str]:
        return ("each", "each") if self.standardise else ("none", "none")

    def _is_markov(self, data: Data) -> bool:
        return data.inputs.shape[1] == 1 and (
            self.kernel is None or type(self.kernel) is StateSpaceMaternKernel
        )

    def _memory(self, data: Data) -> float:
        n, p = data.shape
        return 8 * n * p * (4 * p + 100) + 32 * p**3 if self._is_markov(data) else 64 * p * n**2 + 32 * p**3

    @cached_property
    def _sites(self) -> DenseSites | MarkovSites:
        inputs, kernel = self._data.inputs, self.kernel
        if not self._is_markov(self._data):
            return DenseSites(inputs, self.nu, kernel and copy.deepcopy(kernel).to(inputs))
        return (
            MarkovSites(inputs, self.nu, 1.0)
            if kernel is None
            else MarkovSites(inputs, kernel.nu, kernel.lengthscale.item())
        )

    @cached_property
    def _seen(self) -> tuple[Tensor, Tensor]:
        return (~self._values.isnan()).to(self._values), self._values.nan_to_num(0.0)

    @cached_property
    def _span(self) -> tuple[float, float]:
        """Logs of the shortest and longest plausible lengthscales."""
        if self.rate_bounds is not None:
            return -math.log(self.rate_bounds[1]), -math.log(self.rate_bounds[0])
        inputs, spacing = self._data.inputs, float(self._state["unit.0"].max())
        return math.log(spacing / 2), math.log(
            max(float((inputs.amax(0) - inputs.amin(0)).norm()), 2 * spacing)
        )

    def _log_prior(self, log_lengthscale: Tensor) -> Tensor:
        low, high = self._span
        if self.rate_bounds is None:
            return -0.5 * ((log_lengthscale - (low + high) / 2) / ((high - low) / 3)).square()
        return torch.where((low < log_lengthscale) & (log_lengthscale < high), -log_lengthscale, -torch.inf)

    def _start(self, generator: torch.Generator, learned: State | None = None) -> State:
        values, (low, high) = self._seen[1], self._span
        p = values.shape[1]
        eye, count = torch.eye(p).to(values), 1 if self.mixing == "separable" else p
        shares = 0.25 + 0.5 * torch.rand(count, generator=generator, dtype=values.dtype, device=values.device)
        mask = eye if self.mixing == "sparse" else torch.ones_like(eye).tril(p * (self.mixing == "full"))
        state = {
            "mixing": 0.8 * eye,
            "mask": mask > 0,
            "lengthscale": low + (high - low) * shares,
            "step": torch.full_like(shares, 0.3),
        }
        state |= {"noise": 0.2 * eye.diagonal(), "level": 0 * eye.diagonal()}
        return (learned or state) | {"field": values}

    def _update_lengthscales(
        self, state: State, latents: Tensor, generator: torch.Generator, warming: int
    ) -> None:
        """Holding ``V``.

        The field fixes variance / lengthscale^(2 nu) tightly, so ``A`` stretches in step.
        """
        old = state["lengthscale"]
        new = old + state["step"] * normal(old.shape, old, generator)
        proposal = self._sites.prepare(new.clamp(self._span[0] - 20, self._span[1] + 20))
        log_stretch = (new - old) * (self.nu if self.kernel is None else 0.0)
        stretch, mixing = log_stretch.exp(), state["mixing"]
        ratio = self._sites.log_density(proposal, latents / stretch) - self._sites.log_density(state, latents)
        ratio += (state["mask"].sum(0) - len(latents)) * log_stretch
        ratio -= (stretch**2 - 1) * mixing.square().sum(0) / 2
        ratio = ratio.sum_to_size(old.shape) + self._log_prior(new) - self._log_prior(old)
        taken = accept(ratio, generator)
        state |= self._sites.merge(state, proposal, taken) | {"step": tuned(state["step"], ratio, warming)}
        state["mixing"] = mixing * torch.where(taken, stretch, 1.0)

    def _update_centred(self, state: State, generator: torch.Generator) -> None:
        """The means, the mask and ``A``, holding ``mean + V``."""
        n, p = state["field"].shape
        total = state["field"] + state["level"]
        grams = self._sites.precision(state).latent_grams(torch.cat([total, total.new_ones(n, 1)], 1))
        inverse, eye = torch.linalg.inv(state["mixing"]), torch.eye(p).to(total)
        linear = inverse.T @ (inverse * grams[:, p, :p]).sum(1)
        state["level"] = _gaussian(inverse.T * grams[:, p, p] @ inverse + eye, linear, generator)
        state["field"] = total - state["level"]
        if self.updates == "whitened" and self.mixing != "sparse":
            return
        centre = torch.cat([eye, -state["level"][None]])
        small, stream = (centre.T @ grams @ centre).cpu().numpy(), uniforms(generator)
        mixing, mask = state["mixing"].cpu().numpy().copy(), state["mask"].cpu().numpy().copy()
        if self.mixing == "sparse" and p > 1:
            reversible_jumps(mixing, mask, small, n, self.inclusion or 1 / p, stream)
        if self.updates != "whitened":
            centred_update(mixing, mask, small, n, stream)
        state |= {
            "mixing": torch.from_numpy(mixing).to(total),
            "mask": torch.from_numpy(mask).to(total.device),
        }

    def _update_whitened(self, state: State, latents: Tensor, generator: torch.Generator) -> None:
        """Holding ``w``, each output is a linear regression on the latents and a constant."""
        (seen, values), p = self._seen, latents.shape[1]
        design = torch.cat([latents, latents.new_ones(len(latents), 1)], 1)
        weighted = (seen / state["noise"]).T[:, None] * design.T
        free = torch.cat([state["mask"] & (self.updates != "centred"), state["mask"].new_ones(p, 1)], 1)
        target = values - state["field"] if self.updates == "centred" else values
        precision = (weighted @ design) * (free[:, None] & free[..., None]) + torch.eye(p + 1).to(design)
        drawn = _gaussian(precision, (weighted @ target.T[..., None])[..., 0], generator) * free
        state["level"] = drawn[:, p]
        if self.updates != "centred":
            state |= {"mixing": drawn[:, :p], "field": latents @ drawn[:, :p].T}

    def _latents(self, state: State) -> Tensor:
        return torch.linalg.solve(state["mixing"], state["field"].T).T

    def _step(self, state: State, generator: torch.Generator, warming: int, frozen: bool = False) -> None:
        seen, values = self._seen
        if "_logdet" not in state:
            prepared = self._sites.prepare(state["lengthscale"])
            state |= self._sites.merge(
                prepared, prepared, torch.ones_like(state["lengthscale"], dtype=torch.bool)
            )
        state["field"] = self._sites.draw_field(state, values - state["level"], seen, generator)
        if frozen:
            return
        self._update_centred(state, generator)
        latents = self._latents(state)
        self._update_whitened(state, latents, generator)
        self._update_lengthscales(state, latents, generator, warming)
        squares = (seen * (values - state["level"] - state["field"]).square()).sum(0)
        state["noise"] = (self.noise_prior[1] + squares / 2) / gamma(
            self.noise_prior[0] + seen.sum(0) / 2, generator
        )

    def _traced(self, state: State) -> State:
        """Latents can swap and change sign, so the trace holds only what does not depend on that."""
        scale, mask = self._state["scale"].expand_as(state["noise"]), state["mask"].to(state["noise"])
        mixing = scale[:, None] * state["mixing"]
        traced = {"covariance": mixing @ mixing.T, "lengthscale": state["lengthscale"].exp().sort().values}
        traced |= {
            "noise": state["noise"] * scale**2,
            "mean": self._state["location"] + scale * state["level"],
        }
        return traced | ({"nonzero": mask.sum()} if self.mixing == "sparse" else {})

    def _fields(self, state: State) -> State:
        mask = state["mask"].to(state["noise"])
        return {
            "signal": state["field"] + state["level"],
            "noise": state["noise"],
            "independent": (mask @ mask.T == 0).to(mask),
        }

    @property
    def independence(self) -> Tensor:
        """``[p, p]`` posterior probabilities that two outputs share no latent, and so are independent."""
        if self.mixing != "sparse":
            raise ValueError("Probabilities of independence need mixing='sparse'.")
        return self._state["mean.independent"]

    def _predict_new(self, points: Tensor, generator: torch.Generator) -> Prediction:
        """Proposition 2: unmix, predict each latent, and mix again."""
        kept, first = self._kept(), points.new_zeros(())
        second = first
        for state in kept:
            mean, variance = self._sites.predict(state["lengthscale"], self._latents(state), points)
            mean = mean @ state["mixing"].T + state["level"]
            first, second = (
                first + mean / len(kept),
                second + (mean.square() + variance @ state["mixing"].square().T) / len(kept),
            )
        variance = (second - first.square()).clamp_min(0)
        return Prediction(first, variance, first, variance + self._state["mean.noise"], len(kept))

    def _sample_new(self, count: int, points: Tensor, noise: bool, generator: torch.Generator) -> Tensor:
        draws = []
        for state in self._states(count, generator):
            signal = (
                self._sites.draw_new(state["lengthscale"], self._latents(state), points, generator)
                @ state["mixing"].T
                + state["level"]
            )
            draws.append(self._observe(signal, state["noise"], generator) if noise else signal)
        return torch.stack(draws)


def _gaussian(precision: Tensor, linear: Tensor, generator: torch.Generator) -> Tensor:
    return from_precision(torch.linalg.cholesky(precision), linear, generator)
