"""The precision of the linear model of coregionalization."""

from __future__ import annotations

import torch
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..fields.mixed import sandwich
from ..fields.routes import Route
from .core import StructuredOperator, condition
from .inverted import InverseRoute, InvertedLinearOperator
from .lmc import LMCLinearOperator


class LMCPrecisionLinearOperator(StructuredOperator):
    """``sum_l K_l^-1 (x) b_l b_l'``, where ``b_l`` is a row of the inverse mixing matrix.

    It is the inverse of ``LMCLinearOperator(mixing, latents)``, at a cost linear in the outputs.

    Args:
        mixing: ``[..., p, p]``, invertible.
        latents: ``[..., p, n, n]`` covariances (not precisions).
    """

    def __init__(self, mixing: Tensor, latents: LinearOperator | Tensor) -> None:
        if mixing.shape[-1] != mixing.shape[-2]:
            raise ValueError(f"Only a square mixing matrix gives a precision; got {list(mixing.shape)}.")
        super().__init__((mixing, 2), (to_linear_operator(latents).evaluate_kernel(), 3))

    def inverse(self) -> LMCLinearOperator:
        """Give the covariance whose precision this is."""
        return LMCLinearOperator(*self._args)

    def _size(self) -> torch.Size:
        return self.inverse().shape

    @property
    def _latent_route(self) -> Route:
        latents = self._args[1]
        return latents._route() if isinstance(latents, StructuredOperator) else condition(latents)

    @property
    def _unmixing(self) -> Tensor:
        return torch.linalg.inv(self._args[0])

    def _product(self, columns: Tensor) -> Tensor:
        """Lemma 1 of the paper."""
        return sandwich(self._unmixing.mT, self._latent_route.solve, columns)

    def _route(self) -> Route:
        return InverseRoute("mixing", self.inverse().matmul, lambda: -self.inverse().logdet())

    def latent_grams(self, columns: Tensor) -> Tensor:
        """``[p, k, k]``: ``V' K_l^-1 V`` of ``[n, k]`` columns ``V``, from which the density follows for any
        mixing.
        """
        return columns.T @ self._latent_route.solve(columns)

    def output_blocks(self) -> Tensor:
        """``[p, n, n]`` diagonal blocks: the precision of each output given the others (Appendix F)."""
        latents = self._args[1]
        if isinstance(latents, InvertedLinearOperator):
            precisions = latents.precision
        else:
            precisions = self._latent_route.solve(
                torch.eye(latents.shape[-1], dtype=self.dtype, device=self.device)
            )
        return (self._unmixing.square().T @ precisions.flatten(1)).view(precisions.shape)

    def output_product(self, values: Tensor, output: int) -> Tensor:
        """``[n]``: one output's rows of the operator, times ``[n, p]`` values."""
        unmixing = self._unmixing
        return unmixing[:, output] @ self._latent_route.solve((unmixing @ values.T)[..., None])[..., 0]

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        return self._product(self.inverse().sample(count, generator).movedim(0, -1)).movedim(-1, 0)
