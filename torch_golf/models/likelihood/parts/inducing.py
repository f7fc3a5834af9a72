"""Titsias's inducing-point approximation of a term."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ....fields.latents import MatrixLatents
from .parameter import Parameter
from .terms import Factors, Inputs, LatentTerm

_JITTER = 1e-9  # relative


@dataclass(frozen=True)
class Inducing(LatentTerm, tag="inducing"):
    """The part of ``term`` that its values at ``points`` explain."""

    term: LatentTerm
    points: Parameter

    @classmethod
    def start(cls, term: LatentTerm, inputs: Tensor, unit: Tensor, count: int) -> Inducing:
        """At inputs evenly ranked along the first dimension."""
        ranks = torch.linspace(0, len(inputs) - 1, min(len(inputs), count)).long()
        return cls(term, Parameter(inputs[inputs[:, 0].argsort(stable=True)[ranks]], unit))

    def processes(self, factors: Factors, inputs: Inputs) -> MatrixLatents:
        points = self.points.value
        inner = self.term.covariance(factors, points, points)
        root = torch.linalg.cholesky(inner + _JITTER * torch.diag_embed(inner.diagonal(dim1=1, dim2=2)))
        cross = self.term.covariance(factors, points, inputs.points)
        return MatrixLatents(torch.linalg.solve_triangular(root, cross, upper=False).mT, is_root=True)

    def lost_variance(self, factors: Factors, inputs: Inputs) -> Tensor:
        """``[n, m]``: the prior variance that the points do not carry."""
        anywhere = self.points.value[:1]  # the term is stationary
        whole = self.term.covariance(factors, anywhere, anywhere)[:, 0, 0]
        return (whole - self.processes(factors, inputs).diagonal).clamp_min(0)

    def describe(self, factors: Factors) -> dict[str, Tensor]:
        return self.term.describe(factors)
