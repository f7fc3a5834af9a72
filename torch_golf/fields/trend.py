"""Linear means with flat priors on their coefficients."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..runtime.random import from_precision, normal
from .orthogonal import OrthogonalField


class Trend:
    """The mean ``B_out H_out' + H_in B_in + c`` of an ``[n, p]`` array, in orthonormal coordinates.

    Args:
        of_outputs: ``[p, q]`` covariates; each input has its own coefficients for them.
        of_inputs: ``[n, q]`` covariates; each output has its own coefficients for them.
        constant: one shared level. Use it alone.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        of_outputs: Tensor | None = None,
        of_inputs: Tensor | None = None,
        constant: bool = False,
    ) -> None:
        self.shape, self.constant = shape, constant
        self._outputs = None if of_outputs is None else _orthonormal(of_outputs)[0]
        self._inputs: Tensor | None
        self._triangle: Any
        self._inputs, self._triangle = (None, None) if of_inputs is None else _orthonormal(of_inputs)
        n, p = shape
        self._sizes = [
            int(constant),
            0 if of_outputs is None else n * of_outputs.shape[1],
            0 if of_inputs is None else p * of_inputs.shape[1],
        ]
        self.size = sum(self._sizes)

    def check(self, observed: Tensor) -> None:
        for basis, seen, name in ((self._outputs, observed, "input"), (self._inputs, observed.T, "output")):
            if basis is not None:
                grams = (seen.to(basis) @ (basis[:, :, None] * basis[:, None]).flatten(1)).unflatten(
                    1, (basis.shape[1], -1)
                )
                short = (torch.linalg.matrix_rank(grams, hermitian=True) < basis.shape[1]).nonzero()
                if len(short):
                    raise ValueError(
                        f"The mean gives each {name} {basis.shape[1]} coefficient(s), but {name} "
                        f"{int(short[0])} has too few observed values to fix them. Use mean='constant'."
                    )

    def _own_part(self, coefficients: Tensor) -> Tensor:
        """The two sets of coefficients overlap; the overlap belongs to the outputs' set."""
        basis = self._inputs
        return coefficients if basis is None else coefficients - basis @ (basis.T @ coefficients)

    def expand(self, coefficients: Tensor, new_covariates: Tensor | None = None) -> Tensor:
        """The mean, broadcastable to ``[R, n, p]``, or its rows for the covariates of new inputs."""
        level, per_input, per_output = coefficients.split(self._sizes, 1)
        count, (n, p) = len(coefficients), self.shape
        mean = level.sum(1)[:, None, None] / (n * p) ** 0.5
        if self._outputs is not None:
            mean = mean + self._own_part(per_input.reshape(count, n, -1)) @ self._outputs.T
        if self._inputs is not None:
            basis = self._inputs
            if new_covariates is not None:
                basis = torch.linalg.solve(self._triangle, new_covariates, left=False)
            mean = mean + basis @ per_output.reshape(count, -1, p)
        return mean

    def reduce(self, data: Tensor) -> Tensor:
        """The transpose of `expand`, which is also the least-squares fit."""
        parts = [data.new_zeros(len(data), 0)]
        if self.constant:
            parts.append(data.sum((1, 2))[:, None] / data[0].numel() ** 0.5)
        if self._outputs is not None:
            parts.append(self._own_part(data @ self._outputs).flatten(1))
        if self._inputs is not None:
            parts.append((self._inputs.T @ data).flatten(1))
        return torch.cat(parts, 1)

    def draw_per_output(
        self, field: OrthogonalField, data: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """A posterior draw of a mean that has only ``of_inputs``, given the complete ``[n, p]`` grid.

        Such a mean splits along the loadings, so each factor is its own generalised least squares
        (GOLF, Theorem 1).
        """
        basis = self._inputs
        assert basis is not None and self._outputs is None and field.scale is None and field.residual is None
        solved = field.factors[0].solve(basis.T[..., None].expand(-1, -1, field.latents.series))
        root = torch.linalg.cholesky(torch.einsum("atl,tb->lab", solved, basis))
        inside = from_precision(root, (solved * field.project(data)).sum(1).T, generator).T
        rest = basis.T @ data + field.noise.sqrt() * normal((basis.shape[1], self.shape[1]), data, generator)
        return basis @ (rest + field.mix(inside - field.project(rest)))


def _orthonormal(covariates: Tensor) -> tuple[Tensor, Tensor]:
    if not covariates.isfinite().all() or torch.linalg.matrix_rank(covariates) < covariates.shape[1]:
        raise ValueError("The covariates hold NaN or are linearly dependent. Drop the redundant ones.")
    return torch.linalg.qr(covariates)
