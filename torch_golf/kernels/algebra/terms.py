"""The terms that a kernel expression is read into: each is a Markov kernel on one column, times features."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import one_hot

from ...statespace.modulated import Wave


class Term(NamedTuple):
    """Its ``wave``, times a cosine if it has a ``frequency``.

    Attributes:
        clock: the column along which it decays or turns, if any.
        decays: false if it is only an inner product of features.
        is_matern: its wave is a scaled Matérn kernel or a constant, with no features.
        white: the ``[..., n]`` variances that an approximate wave lacks, which are added as white noise.
    """

    wave: Wave
    clock: int | None = None
    decays: bool = False
    is_matern: bool = False
    frequency: Tensor | None = None
    white: Tensor | None = None

    @classmethod
    def of_features(cls, features: Tensor) -> Term:
        """The inner products of ``[..., n, width]`` features."""
        return cls(Wave(features.new_zeros(()), features.new_ones(1), features, features))

    @classmethod
    def looked_up(cls, matrix: Tensor, index: Tensor) -> Term:
        """The entries of a ``[..., q, q]`` matrix at ``[..., n]`` indices. The matrix may be singular."""
        picks = one_hot(index, matrix.shape[-1]).double()
        return cls(Wave(picks.new_zeros(()), picks.new_ones(1), picks, picks @ matrix.double()))

    def scaled(self, scale: Tensor) -> Term:
        wave = self.wave._replace(derivatives=self.wave.derivatives * scale[..., None])
        return self._replace(wave=wave, white=None if self.white is None else self.white * scale[..., None])

    @property
    def size(self) -> int:
        return self.wave.size * (1 if self.frequency is None else 2)

    @property
    def variance(self) -> Tensor:
        """That of its wave, at each row."""
        return self.wave.derivatives[..., :1] * (self.wave.left * self.wave.right).sum(-1)


Terms = list[Term] | None  # None if there is no such form
