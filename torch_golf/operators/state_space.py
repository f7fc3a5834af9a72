"""The covariance of a state-space process."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..fields.latents import from_series, to_series
from ..fields.mixed import SeriesField
from ..runtime.random import normal
from ..runtime.tracking import interchangeable, is_readable, is_tracked
from ..statespace import StateSpace
from ..statespace.form import Form, correlation
from ..statespace.matrices import TensorOps
from .core import NoisyOperator


class StateSpaceLinearOperator(NoisyOperator):
    """A sum of Matérn terms on one axis, plus diagonal noise. Everything costs O(n).

    Args:
        inputs: ``[..., n]``, in any order. They may be integers.
        rates: ``[..., terms]``, each ``sqrt(2 nu) / lengthscale``.
        variances: ``[..., terms]``.
        frequencies: ``[..., terms]`` angular frequencies of the terms that oscillate.
        noise: ``[..., n or 1]`` variances.
        form: one `Term` for each term.
        engine: ``"compiled"``, ``"scan"``, ``"fused"``, or ``"auto"`` to choose by device.
    """

    def __init__(
        self,
        inputs: Tensor,
        rates: Tensor,
        variances: Tensor,
        frequencies: Tensor | None = None,
        noise: Tensor | None = None,
        *,
        form: Form,
        engine: str = "auto",
    ) -> None:
        frequencies = torch.zeros_like(rates) if frequencies is None else frequencies
        inputs = inputs if inputs.is_floating_point() else (inputs - inputs[..., :1]).double()
        if not rates.shape[-1] == variances.shape[-1] == frequencies.shape[-1] == len(form):
            raise ValueError(
                f"rates, variances and frequencies must end in {len(form)}, the number of terms."
            )
        parts = [part for part in (inputs, rates, variances, frequencies, noise) if part is not None]
        super().__init__(*((part, 1) for part in parts), form=tuple(form), engine=engine)
        self.inputs, self.rates, self.variances, self.frequencies = self._args[:4]
        self.noise = None if noise is None else self._args[4]
        self.form, self.engine = tuple(form), engine

    @property
    def dtype(self) -> torch.dtype:
        """That of the parameters. The inputs may be more precise."""
        return self.rates.dtype

    def _size(self) -> torch.Size:
        return torch.Size((*self._batch, self.inputs.shape[-1], self.inputs.shape[-1]))

    def process(self) -> StateSpace:
        """The noise-free processes, with the batch flattened."""
        inputs = self.inputs
        first = inputs[(0,) * len(self._batch)]
        expanded = all(
            size == 1 or not step for size, step in zip(self._batch, inputs.stride(), strict=False)
        )
        # Copies share a timeline only if their derivatives would be summed anyway.
        own = inputs.requires_grad and (inputs._base is None or not inputs._base.requires_grad)
        equal = (
            not expanded and not is_tracked(inputs) and is_readable(inputs) and bool((inputs == first).all())
        )
        shared = self._batch.numel() == 1 or equal or (expanded and not own)
        rates, variances, frequencies = (part.reshape(-1, len(self.form)) for part in self._args[1:4])
        times = first if shared else inputs.reshape(-1, len(first)).T
        return StateSpace(times, self.form, rates, variances, frequencies, self.engine)

    def series_noise(self) -> Tensor:
        """Give the ``[n or 1, B]`` noise variances of the series, with the batch flattened."""
        return self.rates.new_zeros(1, 1) if self.noise is None else to_series(self.noise[..., None])[0]

    def as_field(self) -> SeriesField:
        return SeriesField(self.process(), self.series_noise(), self.batch_shape)

    def own_latents(self) -> StateSpace | None:
        return self.process() if self.noise is None else None

    def as_series(self) -> StateSpace | None:
        return self.own_latents()

    def _product(self, columns: Tensor) -> Tensor:
        product = from_series(self.process().matmul(to_series(columns)), self._batch)
        return product if self.noise is None else torch.addcmul(product, self.noise[..., None], columns)

    def _diagonal(self) -> Tensor:
        diagonal = self.variances.sum(-1, keepdim=True).expand_as(self.inputs)
        return diagonal if self.noise is None else diagonal + self.noise

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        distance = (self.inputs[(*batch_indices, row_index)] - self.inputs[(*batch_indices, col_index)]).abs()
        distance = distance.to(self.dtype)
        rates, variances, frequencies = (part[batch_indices] for part in self._args[1:4])
        entries: Any = sum(
            variances[..., k] * correlation(TensorOps, term, distance, rates[..., k], frequencies[..., k])
            for k, term in enumerate(self.form)
        )
        if self.noise is None:
            return entries
        return entries + self.noise.expand_as(self.inputs)[(*batch_indices, row_index)] * (
            row_index == col_index
        )

    def _with(self, variances: Tensor, noise: Tensor | None) -> Any:
        return type(self)(self.inputs, self.rates, variances, self.frequencies, noise, **self._kwargs)

    def _with_noise(self, noise: Tensor) -> Any:
        return self._with(self.variances, noise if self.noise is None else self.noise + noise)

    def _scaled(self, constant: Tensor) -> Any:
        constant = constant[..., None]
        noise = None if self.noise is None else self.noise * constant
        return self._with(self.variances * constant, noise)

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, StateSpaceLinearOperator) or not interchangeable(self.inputs, other.inputs):
            return super().__add__(other)
        batch = torch.broadcast_shapes(self._batch, other._batch)
        pairs = zip(self._args[1:4], other._args[1:4], strict=True)
        rates, variances, frequencies = (
            torch.cat([part.expand(*batch, -1) for part in pair], -1) for pair in pairs
        )
        total = type(self)(
            self.inputs,
            rates,
            variances,
            frequencies,
            self.noise,
            form=self.form + other.form,
            engine=self.engine,
        )
        return total if other.noise is None else total._with_noise(other.noise)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        draws = from_series(self.process().sample(count, generator), self._batch).movedim(-1, 0)
        return (
            draws if self.noise is None else draws + self.noise.sqrt() * normal(draws.shape, draws, generator)
        )
