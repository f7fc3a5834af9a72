"""The covariance of latents mixed by orthonormal columns."""

from __future__ import annotations

from torch import Tensor

from ..fields.mixed import MixedField
from ..fields.orthogonal import OrthogonalField
from ..fields.routes import Field
from ..linalg.eigen import orthonormalise
from .lmc import LMCLinearOperator


class OrthogonalMixingLinearOperator(LMCLinearOperator):
    """`LMCLinearOperator` whose ``[..., p, m]`` basis is orthonormalised, by Gram-Schmidt.

    With one noise level and no gaps, solves and the determinant split into ``m`` separate problems.
    """

    @property
    def mixing(self) -> Tensor:
        basis = self._args[0]
        if basis.shape[-1] > basis.shape[-2]:
            raise ValueError(f"{basis.shape[-2]} outputs cannot have {basis.shape[-1]} orthogonal latents.")
        return orthonormalise(basis)

    def as_field(self) -> Field | None:
        field = super().as_field()
        if not isinstance(field, MixedField) or field.noise.numel() > 1:
            return field
        white = 0.0 if field.white is None else field.white
        return OrthogonalField((field.mixing,), field.latents[0], field.noise[0, 0], white)
