"""A model's parts, put together."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ....fields.orthogonal import OrthogonalField
from ....linalg.kronecker import kron
from ....records import Record
from ...correlations import outer_sum
from ...data import Data
from .bases import Basis
from .inducing import Inducing
from .means import Mean
from .noise import Effect, Noise
from .terms import Factors, Inputs, LatentTerm


@dataclass(frozen=True)
class Parts(Record):
    """``mean + kron(bases) @ latents + noise``, and further ``effects`` (GOLF, eq. 1; OILMM, Model 2)."""

    bases: tuple[Basis, ...]
    latents: LatentTerm
    noise: Noise
    mean: Mean
    effects: tuple[Effect, ...] = ()

    def _mixing(self, data: Data) -> tuple[tuple[Tensor, ...], Factors]:
        vectors, log_sizes = zip(*(basis.decompose(data) for basis in self.bases), strict=True)
        shapes = tuple((len(each), each.shape[1]) for each in vectors)
        return vectors, Factors(outer_sum(list(log_sizes)), self.noise.variance, shapes)

    def field(self, data: Data, inputs: Inputs) -> OrthogonalField:
        """At any ``inputs``, for the outputs of ``data``."""
        vectors, factors = self._mixing(data)
        field = OrthogonalField(vectors, self.latents.processes(factors, inputs), factors.noise)
        for effect in self.effects:
            field = effect.add_to(field, inputs)
        return field

    def lost_variance(self, data: Data, inputs: Inputs) -> Tensor | None:
        """``[n, p]`` prior variances that inducing points leave out of the field."""
        if not isinstance(self.latents, Inducing):
            return None
        field = self.field(data, inputs)
        lost = self.latents.lost_variance(self._mixing(data)[1], inputs) @ kron(field.bases).square().T
        return lost if field.scale is None else lost * field.scale.square()

    def penalty(self, data: Data, inputs: Inputs) -> Tensor | float:
        """What the loss adds to the likelihood: priors, or the trace term of Titsias's bound."""
        if not isinstance(self.latents, Inducing):
            return self.latents.penalty()
        field, lost = self.field(data, inputs), self.latents.lost_variance(self._mixing(data)[1], inputs)
        return 0.5 * (lost / (field.noise + field.latent_noise)).sum()

    def describe(self, data: Data) -> dict[str, Tensor]:
        factors = self._mixing(data)[1]
        described = {"noise": factors.noise} | self.latents.describe(factors)
        for effect in self.effects:
            described |= effect.describe(factors.noise)
        return described
