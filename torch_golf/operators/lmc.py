"""The covariance of the linear model of coregionalization."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from linear_operator import to_linear_operator
from linear_operator.operators import (
    BlockInterleavedLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    RootLinearOperator,
)
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from ..fields.latents import Latents
from ..fields.mixed import MixedField, sandwich
from ..fields.routes import Field, Route
from ..fields.routes.mixed import InvertibleMixture
from ..fields.routes.modulated import ModulatedField
from ..runtime.higher_derivatives import lazily
from ..runtime.random import normal
from .core import NoisyOperator, as_latents, condition
from .core.stock import evaluate, product
from .modulated import ModulatedLinearOperator, last_variances
from .state_space import StateSpaceLinearOperator


class LMCLinearOperator(NoisyOperator):
    """``sum_l K_l (x) a_l a_l'`` plus diagonal noise, for data laid out inputs by outputs.

    Products cost ``m`` latent products. So do solves and the determinant if the mixing matrix is
    square and there is no noise; otherwise they take the cheapest exact route.

    Args:
        mixing: ``[..., p, m]``, the paper's A.
        latents: ``[..., m, n, n]`` covariances.
        noise: ``[..., n or 1, p or 1]`` variances.
    """

    iterative = True

    def __init__(self, mixing: Tensor, latents: LinearOperator | Tensor, noise: Tensor | None = None) -> None:
        latents = evaluate(latents)
        if (
            latents.dim() < 3
            or mixing.dim() < 2
            or latents.shape[-3] != mixing.shape[-1]
            or not latents.is_square
        ):
            raise ValueError(
                f"Expected mixing [..., p, m] and latents [..., m, n, n]; got {list(mixing.shape)} "
                f"and {list(latents.shape)}."
            )
        super().__init__((mixing, 2), (latents, 3), *([] if noise is None else [(noise, 2)]))
        self.latents, self.noise = self._args[1], None if noise is None else self._args[2]
        self.grid = (latents.shape[-1], mixing.shape[-2])

    @property
    def mixing(self) -> Tensor:
        """The ``[..., p, m]`` mixing matrix."""
        return self._args[0]

    def _size(self) -> torch.Size:
        return torch.Size((*self._batch, *[self.grid[0] * self.grid[1]] * 2))

    def _white_latents(self) -> bool:
        """Whether the latents are Markov plus constant white noise, which the joint filter can carry."""
        latents = self.latents
        return (
            isinstance(latents, StateSpaceLinearOperator)
            and latents.noise is not None
            and latents.noise.shape[-1] == 1
        )

    def own_latents(self) -> Latents | None:
        return None if self._white_latents() else as_latents(self.latents)

    def as_field(self) -> Field | None:
        mixing = self.mixing
        if self.noise is None:
            square = mixing.shape[-1] == mixing.shape[-2]
            return InvertibleMixture(mixing, condition(self.latents), self.grid[0]) if square else None
        if self._white_latents():
            return MixedField(mixing, (self.latents.process(),), self.noise, self.latents.noise[:, 0])
        return MixedField(mixing, (as_latents(self.latents),), self.noise)

    def variance_beyond(self, route: Route, noise: Tensor) -> Tensor | None:
        """The joint filter's variances get their derivatives from the filter over single cells."""
        if route.name not in ("joint", "kalman"):
            return super().variance_beyond(route, noise)
        if self._white_latents():
            return None
        rebuild = self.representation_tree()

        def by_cells(added: Tensor, *leaves: Tensor) -> list[Tensor]:
            field = ModulatedField.of(LMCLinearOperator.as_field(rebuild(*leaves).add_jitter(0.0)))  # type: ignore[arg-type]
            assert field is not None
            return [last_variances(field, route, added)]

        quickly = partial(super().variance_beyond, route, noise) if route.name == "joint" else None
        return lazily(by_cells, [noise, *self.representation()], quickly)  # type: ignore[arg-type]

    def _flat_noise(self) -> Tensor:
        assert self.noise is not None
        return self.noise.expand(*self._batch, *self.grid).flatten(-2)

    def _product(self, columns: Tensor) -> Tensor:
        mixed = sandwich(self.mixing, partial(product, self.latents), columns)
        return mixed if self.noise is None else torch.addcmul(mixed, self._flat_noise()[..., None], columns)

    def _diagonal(self) -> Tensor:
        diagonal = (self.mixing.square() @ self.latents.diagonal()).mT.flatten(-2)
        return diagonal if self.noise is None else diagonal + self._flat_noise()

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        p, mixing = self.grid[1], self.mixing
        each = torch.arange(mixing.shape[-1], device=self.device)
        indices = (row_index // p, col_index // p, *batch_indices)
        latents = self.latents._get_indices(
            *torch.broadcast_tensors(*(index[..., None] for index in indices), each)
        )
        entries = (
            mixing[(*batch_indices, row_index % p)] * mixing[(*batch_indices, col_index % p)] * latents
        ).sum(-1)
        if self.noise is None:
            return entries
        return entries + self._flat_noise()[(*batch_indices, row_index)] * (row_index == col_index)

    def _with_noise(self, noise: Tensor) -> Any:
        noise = noise[..., None] if noise.shape[-1] == 1 else noise.unflatten(-1, self.grid)
        return type(self)(self._args[0], self.latents, noise if self.noise is None else self.noise + noise)

    def _scaled(self, constant: Tensor) -> Any:
        batch = torch.broadcast_shapes(self._batch, constant.shape)
        latents = scale_latents(self._expand_batch(batch).latents, constant[..., None])
        return type(self)(
            self._args[0], latents, None if self.noise is None else self.noise * constant[..., None, None]
        )

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        processes = self.own_latents()
        if processes is None:
            latents = self.latents.sample(count, generator).mT
        else:
            latents = processes.sample(count, generator).unflatten(-1, (*self._batch, -1)).movedim(1, -2)
        draws = latents @ self.mixing.mT
        if self.noise is not None:
            draws = draws + self.noise.sqrt() * normal(draws.shape, draws, generator)
        return draws.flatten(-2)


def as_mixture(covariance: LinearOperator) -> LinearOperator:
    """Recognises GPyTorch's own multitask covariances when they are built on a state-space kernel."""
    if isinstance(covariance, BlockInterleavedLinearOperator):  # independent outputs
        latents = covariance.base_linear_op.evaluate_kernel()
        if isinstance(latents, StateSpaceLinearOperator | ModulatedLinearOperator):
            eye = torch.eye(latents.shape[-3], dtype=latents.dtype, device=latents.device)
            return LMCLinearOperator(eye, latents)
    elif isinstance(covariance, KroneckerProductLinearOperator) and len(covariance.linear_ops) == 2:
        rows, tasks = covariance.linear_ops
        if isinstance(rows, StateSpaceLinearOperator):
            latents = rows.unsqueeze(-3).expand(*rows.batch_shape, tasks.shape[-1], *rows.matrix_shape)
            return LMCLinearOperator(psd_safe_cholesky(tasks.to_dense()), latents)
    return covariance


def scale_latents(latents: LinearOperator, scales: Tensor) -> LinearOperator:
    """Multiply ``[..., m]`` covariances by non-negative scales, keeping roots as roots."""
    scales = scales[..., None, None]
    if isinstance(latents, RootLinearOperator):
        return type(latents)(latents.root.to_dense() * scales.sqrt())
    if isinstance(latents, StateSpaceLinearOperator | ModulatedLinearOperator):
        return latents.mul(scales)
    return to_linear_operator(latents.to_dense() * scales)
