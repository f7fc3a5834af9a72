"""A model's parts, put together."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ....fields.orthogonal import OrthogonalField
from ....linalg.kronecker import kron
from ....saving.records import Record
from ...correlations import outer_sum
from ...data import Data
from .bases import Basis
from .inducing import Inducing
from .means import Mean
from .noise import Effect, Noise
from .terms import Factors, Inputs, LatentTerm

Mixing = tuple[tuple[Tensor, ...], Tensor]  # each axis's loadings, and the latents' log sizes


@dataclass(frozen=True)
class Parts(Record, tag="parts"):
    """``mean + kron(bases) @ latents + noise``, and further ``effects`` (GOLF, eq. 1; OILMM, Model 2)."""

    bases: tuple[Basis, ...]
    latents: LatentTerm
    noise: Noise
    mean: Mean
    effects: tuple[Effect, ...] = ()

    def mixing(self, data: Data) -> Mixing:
        vectors, log_sizes = zip(*(basis.decompose(data) for basis in self.bases), strict=True)
        return vectors, outer_sum(list(log_sizes))

    def _factors(self, mixing: Mixing) -> Factors:
        return Factors(
            mixing[1], self.noise.variance, tuple((len(each), each.shape[1]) for each in mixing[0])
        )

    def field(self, data: Data, inputs: Inputs, mixing: Mixing | None = None) -> OrthogonalField:
        """At any ``inputs``, for the outputs of ``data``. Pass the `mixing` if it is at hand."""
        mixing = mixing or self.mixing(data)
        vectors, factors = mixing[0], self._factors(mixing)
        field = OrthogonalField(vectors, self.latents.processes(factors, inputs), factors.noise)
        for effect in self.effects:
            field = effect.add_to(field, inputs)
        return field

    def lost_variance(self, data: Data, inputs: Inputs) -> Tensor | None:
        """``[n, p]`` prior variances that inducing points leave out of the field."""
        if not isinstance(self.latents, Inducing):
            return None
        field = self.field(data, inputs)
        lost = (
            self.latents.lost_variance(self._factors(self.mixing(data)), inputs)
            @ kron(field.bases).square().T
        )
        return lost if field.scale is None else lost * field.scale.square()

    def penalty(self, data: Data, inputs: Inputs) -> Tensor | float:
        """What the loss adds to the likelihood: priors, or the trace term of Titsias's bound."""
        if not isinstance(self.latents, Inducing):
            return self.latents.penalty()
        field, lost = (
            self.field(data, inputs),
            self.latents.lost_variance(self._factors(self.mixing(data)), inputs),
        )
        return 0.5 * (lost / (field.noise + field.latent_noise)).sum()

    def describe(self, data: Data) -> dict[str, Tensor]:
        factors = self._factors(self.mixing(data))
        described = {"noise": factors.noise} | self.latents.describe(factors)
        for effect in self.effects:
            described |= effect.describe(factors.noise)
        return described
