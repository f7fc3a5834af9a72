"""Markov kernels in time, each times features of the inputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..fields.latents import ModulatedLatents
from ..fields.routes import Route
from ..fields.routes.base import through_rows
from ..fields.routes.modulated import ModulatedField, ModulatedRoute
from ..runtime.tracking import interchangeable, is_readable, is_tracked
from ..statespace.modulated import Modulated, Wave
from ..statespace.modulated.factor import draws, product
from .core import NoisyOperator


def last_variances(field: ModulatedField, route: Route, noise: Tensor) -> Tensor:
    """See `FieldOperator.variance_beyond`."""
    n, extra = len(noise), (0, len(field.noise) - len(noise))
    seen = torch.ones_like(noise, dtype=torch.bool) if route.observed is None else route.observed
    noisy = ModulatedField(field.covariance, field.noise + pad(noise, extra))
    return ModulatedRoute(noisy, pad(seen, extra)).variance_in_gaps()[n:]


class ModulatedLinearOperator(NoisyOperator):
    """``[..., n or 1]`` noise, which sets the dtype, plus the `Modulated` of these float64 tensors."""

    iterative = True

    def __init__(self, noise: Tensor, times: Tensor, *waves: Tensor) -> None:
        super().__init__((noise, 1), (times, 1), *zip(waves, (0, 1, 2, 2) * (len(waves) // 4), strict=True))
        self.noise = self._args[0]

    @classmethod
    def of(cls, times: Tensor, waves: Sequence[Wave], dtype: torch.dtype) -> ModulatedLinearOperator:
        return cls(times.new_zeros(1, dtype=dtype), times, *(each for wave in waves for each in wave))

    def _size(self) -> torch.Size:
        return torch.Size((*self._batch, *[self._args[1].shape[-1]] * 2))

    def as_field(self) -> ModulatedField:
        covariance = Modulated.of([each.double() for each in self._args[1:]])
        return ModulatedField(covariance, self.noise.expand(self.shape[-1]))

    def as_series(self) -> ModulatedLatents | None:
        if is_tracked(self.noise) or (is_readable(self.noise) and bool(self.noise.any())):
            return None
        return ModulatedLatents([each.as_field().covariance for each in self._each()], self.dtype)

    def variance_beyond(self, route: Route, noise: Tensor) -> Tensor | None:
        return last_variances(self.as_field(), route, noise)

    def _over_batch(self, parts: list[Tensor]) -> Tensor:
        return torch.stack(parts).reshape(*self._batch, *parts[0].shape)

    def _product(self, columns: Tensor) -> Tensor:
        if self._batch:
            return self._over_batch(
                [a._product(b) for a, b in zip(self._each(), columns.flatten(0, -3), strict=True)]
            )
        covariance = self.as_field().covariance

        found = through_rows(lambda rows: product(covariance, rows.T).T, columns)
        return found.to(columns.dtype) + self.noise[:, None] * columns

    def to_dense(self) -> Tensor:
        whole = self._over_batch([each.as_field().covariance.dense() for each in self._each()])
        return whole.to(self.dtype) + torch.diag_embed(self.noise.expand(self.shape[:-1]))

    def _diagonal(self) -> Tensor:
        diagonal = self._over_batch([each.as_field().covariance.diagonal() for each in self._each()])
        return diagonal.to(self.dtype) + self.noise

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns, *batch = torch.broadcast_tensors(row_index, col_index, *batch_indices)
        each = self._over_batch(
            [one.as_field().covariance.entries(rows.flatten(), columns.flatten()) for one in self._each()]
        )
        entries = each[
            (*(index.flatten() for index in batch), torch.arange(rows.numel(), device=self.device))
        ]
        return entries.view(rows.shape).to(self.dtype) + self.noise.expand(self.shape[:-1])[
            (*batch, rows)
        ] * (rows == columns)

    def _with_noise(self, noise: Tensor) -> Any:
        return type(self)(self.noise + noise, *self._args[1:])

    def _scaled(self, constant: Tensor) -> Any:
        scaled = [each * constant[..., None] if k % 4 == 1 else each for k, each in enumerate(self._args[2:])]
        return type(self)(self.noise * constant[..., None], self._args[1], *scaled)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        if self._batch:
            return self._over_batch([each.sample(count, generator) for each in self._each()]).movedim(-2, 0)
        field = self.as_field()
        return draws(field.covariance, field.noise, count, generator).T.to(self.dtype)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, ModulatedLinearOperator) and interchangeable(self._args[1], other._args[1]):
            return type(self)(self.noise + other.noise, *self._args[1:], *other._args[2:])
        return super().__add__(other)
