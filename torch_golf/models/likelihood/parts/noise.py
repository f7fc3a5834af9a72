"""The noise, and the other effects that a model may add to its mixed latents."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from ....fields.orthogonal import OrthogonalField
from ....saving.records import Record
from .matern import Matern
from .parameter import Parameter, averaged, bounded, with_step
from .terms import VARIANCE_RANGE, Factors, Inputs, LatentTerm

NOISE_FLOOR = 1e-6  # of the data's variance
_SCALE_RANGE = (1e-2, 1e2)
_SAMPLED_OUTPUTS = 8  # enough to start the residual's kernel

# Steps, for a parameter that all the data informs.
_LATENT_NOISE_STEP = 2.0
_SCALE_STEP = 0.2  # small, since rescaling one output moves it off the loadings


@dataclass(frozen=True)
class Noise(Record, tag="noise"):
    """White noise of one variance: the papers' sigma squared."""

    log_variance: Parameter

    @classmethod
    def start(cls, variance: float, like: Tensor) -> Noise:
        return cls(Parameter(like.new_tensor(math.log(variance)), 1.0))

    @property
    def variance(self) -> Tensor:
        return bounded(self.log_variance.value, NOISE_FLOOR, 1e6)


class Effect(Record):
    def add_to(self, field: OrthogonalField, inputs: Inputs) -> OrthogonalField:
        raise NotImplementedError

    def describe(self, like: Tensor) -> dict[str, Tensor]:
        """Entries of `hyperparameters`."""
        return {}


@dataclass(frozen=True)
class LatentNoise(Effect, tag="latent_noise"):
    """White noise on each latent: OILMM's D."""

    log_variance: Parameter

    @classmethod
    def start(cls, variance: float, latents: int, values: Tensor) -> LatentNoise:
        step = _LATENT_NOISE_STEP * values.shape[1] ** 0.5
        return cls(Parameter(values.new_full((latents,), math.log(variance)), step))

    def add_to(self, field: OrthogonalField, inputs: Inputs) -> OrthogonalField:
        return replace(field, latent_noise=bounded(self.log_variance.value, *VARIANCE_RANGE))

    def describe(self, like: Tensor) -> dict[str, Tensor]:
        return {"latent_noise": bounded(self.log_variance.value, *VARIANCE_RANGE)}


@dataclass(frozen=True)
class OutputScales(Effect, tag="output_scales"):
    """A scale for each output, which gives each its own noise level (OILMM, Appendix I)."""

    log_scale: Parameter

    @classmethod
    def start(cls, values: Tensor) -> OutputScales:
        outputs = values.shape[1]
        return cls(Parameter(values.new_zeros(outputs), _SCALE_STEP * outputs**0.5))

    def add_to(self, field: OrthogonalField, inputs: Inputs) -> OrthogonalField:
        logs = self.log_scale.value
        return replace(field, scale=bounded(logs - logs.mean(), *_SCALE_RANGE))


@dataclass(frozen=True)
class Residual(Effect, tag="residual"):
    """One more process, followed by every direction that the loadings leave out."""

    term: LatentTerm

    @classmethod
    def start(
        cls, nu: float | Sequence[float], left: Tensor, inputs: Inputs, unit: Tensor, noise: float
    ) -> Residual:
        """From what the loadings have ``left`` of the ``[n, p]`` data."""
        sample = left[:, :: left.shape[1] // _SAMPLED_OUTPUTS + 1]
        return cls(with_step(averaged(Matern.start(nu, sample, inputs, unit, noise)), 1.0))

    def add_to(self, field: OrthogonalField, inputs: Inputs) -> OrthogonalField:
        return replace(field, residual=self.term.processes(Factors.plain(field.outputs, field.noise), inputs))

    def describe(self, like: Tensor) -> dict[str, Tensor]:
        return {
            f"residual_{name}": value[0] for name, value in self.term.describe(Factors.plain(1, like)).items()
        }
