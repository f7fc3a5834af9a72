"""OILMM and GOLF under a likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ....errors import ConvergenceWarning, ignoring
from ....fields.gaps import batches
from ....fields.orthogonal import OrthogonalField
from ....latent.choice import field_prior
from ....latent.dense import dense_if_few
from ....latent.iterative import VARIANCE_DRAWS
from ....latent.prior import Prior
from ....progress import progress_bar
from ....runtime.random import Seed, as_generator
from ...base import LogLikelihood
from ...data import Data
from ..fitting import GRADIENT_STEPS, Fit
from ..orthogonal import OrthogonalModel
from ..parts import Inputs, Mean, Offset, Parts
from ..parts.parameter import with_step
from .evidence import SEARCH_SHARE
from .inference import LatentInference
from .model import ModelWithLikelihood

_START_STEPS, _START_TOLERANCE = 3, 1e-2  # of the Gaussian fit


@dataclass(eq=False, kw_only=True)
class OrthogonalModelWithLikelihood(OrthogonalModel, ModelWithLikelihood):
    """A noise that differs from cell to cell breaks the orthogonal split.

    So the pseudo-observations go to the joint filter where its state is small, and otherwise to conjugate
    gradients, with the split as their preconditioner.
    """

    def _needing_gaussian_noise(self) -> dict[str, bool]:
        """Say of each setting that a likelihood rules out whether it is in use."""
        return {"distributed=True": self.distributed, "route='direct'": self.route == "direct"}

    def _check(self, data: Data) -> None:
        used = [name for name, is_used in self._needing_gaussian_noise().items() if is_used]
        if self.likelihood is not None and used:
            raise ValueError(f"{used[0]} needs Gaussian noise. Leave it out, or leave out likelihood=.")
        super()._check(data)

    @property
    def _stopping(self) -> tuple[float, int]:
        return SEARCH_SHARE * self.tolerance, GRADIENT_STEPS * self.max_steps

    def _latent_starts(self, generator: torch.Generator) -> tuple[list[Parts], Tensor]:
        """Fit the working values briefly, as if they were Gaussian."""
        piece = self._pieces()[0]
        fit = Fit([piece._problem], self.method, _START_TOLERANCE, _START_STEPS)
        with (
            progress_bar(False, "") as bar,
            ignoring(ConvergenceWarning),
        ):
            parts, _ = fit.run(piece._start(), generator, bar, piece._rough_completion)
        mean = Mean() if isinstance(parts.mean, Offset) else parts.mean
        noise = parts.noise.variance.expand(self.data.shape[1])
        return [replace(parts, noise=with_step(parts.noise, None), mean=mean)], noise

    def _noise_free(self, parts: Parts, data: Data, inputs: Inputs) -> OrthogonalField:
        return replace(parts.field(data, inputs), noise=data.values.new_zeros(()))

    def _priors(self, near: Parts, data: Data, searching: bool) -> Callable[[Parts], Prior]:
        inputs, observed = Inputs(data.inputs, self.engine), ~data.values.isnan().flatten()

        def prior_of(parts: Parts) -> Prior:
            prior = field_prior(self._noise_free(parts, data, inputs), observed, self.route)
            return dense_if_few(prior, searching) if self.route == "auto" else prior

        return prior_of

    def _penalty(self, parts: Parts) -> Tensor | float:
        return parts.latents.penalty()

    def log_likelihood(self, *, seed: Seed = 0) -> LogLikelihood:
        """Compute the log density of the observed values, with any trend at its best fit.

        On the PCG route it is an estimate, and comes with its standard error. Under a ``likelihood`` it is an
        approximation whose error is not known, so the standard error is NaN.
        """
        if self.likelihood is None:
            return super().log_likelihood(seed=seed)
        return LatentInference(self).log_evidence()

    @property
    def route_used(self) -> str:
        """How the data is conditioned on: ``"direct"``, ``"joint"``, ``"pcg"`` or ``"dense"``.

        The last serves only a few cells, under a ``likelihood``.
        """
        return super().route_used if self.likelihood is None else self._gaussian.system.name

    def latent_posterior(self, *, seed: Seed = 0) -> tuple[Tensor, Tensor]:
        """Give the ``[n, m]`` means and variances of the latent processes, for the standardised data."""
        if self.likelihood is None:
            return super().latent_posterior(seed=seed)
        fit, field, generator = (
            self._gaussian,
            self._problem.field(self._parts),
            as_generator(seed, self._values.device),
        )

        def projected(flat: Tensor) -> Tensor:
            return field.project(flat.unflatten(-1, self.data.shape) / self._units.scale)

        with torch.no_grad():
            spans = batches(VARIANCE_DRAWS, 4 * len(fit.mean))
            squares = [
                projected(fit.system.deviations(len(span), generator)).square().sum(0) for span in spans
            ]
            return projected(fit.state.field), torch.stack(squares).sum(0) / VARIANCE_DRAWS

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The fitted model is ``offset + scale * (loadings @ latents + noise)``; see the reference."""
        return self._with_likelihood(super().hyperparameters)
