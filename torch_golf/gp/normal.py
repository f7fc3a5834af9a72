"""The distributions that our models return: GPyTorch's, with whatever is done to them kept exact."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..kernels.algebra import Approximation, exact_covariance
from ..operators.core import StructuredOperator, condition
from ..operators.densities import log_density
from ..operators.exact import exact_sum


def task_layout(law: MultivariateNormal) -> dict[str, bool]:
    """Give the keyword that says how a multitask distribution orders its rows; nothing for any other."""
    return {"interleaved": law._interleaved} if isinstance(law, MultitaskMultivariateNormal) else {}


def flattened(law: MultivariateNormal, values: Tensor) -> Tensor:
    """Put values of the law's event shape in the order of its covariance's rows."""
    if not isinstance(law, MultitaskMultivariateNormal):
        return values
    return (values if law._interleaved else values.mT).flatten(-2)


def row_numbers(law: MultivariateNormal) -> Tensor:
    """Give each entry of an event its row in the covariance."""
    rows, event = torch.arange(law.loc.shape[-1], device=law.loc.device), law.event_shape
    return rows.view(event) if task_layout(law).get("interleaved", True) else rows.view(event[::-1]).T


def _among(covariance: Any, rows: Tensor) -> Any:
    return covariance._submatrix(rows, rows)


class ExactNormal(MultivariateNormal):
    """A `MultivariateNormal` whose draws, densities and entropy are exact. NaN in a value is integrated out.

    Attributes:
        as_written: the covariance as it was given. Its fast form is found only when that is first needed.
        approximation: what may be approximated to find it.
    """

    approximation: Approximation | None = None

    def __init__(
        self, mean: Tensor, covariance_matrix: LinearOperator | Tensor, *args: Any, **kwargs: Any
    ) -> None:
        super().__init__(mean, to_linear_operator(covariance_matrix), *args, **kwargs)

    @cached_property
    def _exact(self) -> StructuredOperator:
        return exact_covariance(self.as_written, self.loc.dtype, self.approximation)

    @property
    def _covar(self) -> StructuredOperator:
        return self._exact

    @_covar.setter
    def _covar(self, covariance: LinearOperator) -> None:
        self.as_written = covariance

    def _with(self, mean: Tensor, covariance: LinearOperator) -> Any:
        return type(self)(mean, covariance, **task_layout(self))

    @property
    def _whole(self) -> Any:
        """The covariance, with the whole batch."""
        covariance = self._exact
        return (
            covariance
            if covariance.batch_shape == self.batch_shape
            else covariance._expand_batch(self.batch_shape)
        )

    def log_prob(self, value: Tensor) -> Tensor:
        if isinstance(self, MultitaskMultivariateNormal):
            value = value.expand(torch.broadcast_shapes(value.shape, self.event_shape))
        return log_density(self._exact, self.loc, flattened(self, value))

    def entropy(self) -> Tensor:
        constant = self.loc.shape[-1] * (1 + math.log(2 * math.pi))
        return ((condition(self._exact).logdet() + constant) / 2).expand(self.batch_shape)

    def rsample(self, sample_shape: Any = (), base_samples: Tensor | None = None) -> Tensor:
        if base_samples is not None:
            return super().rsample(torch.Size(sample_shape), base_samples)
        draws = self.loc + self._whole.sample(math.prod(sample_shape))
        return draws[..., row_numbers(self)].reshape(*sample_shape, *self.batch_shape, *self.event_shape)

    def add_jitter(self, noise: float = 1e-4) -> Any:
        return self._with(self.mean, self._exact.add_jitter(noise))

    def unsqueeze(self, dim: int) -> Any:
        dims = len(self.batch_shape)
        if not -dims - 1 <= dim <= dims:
            raise IndexError(
                f"Dimension out of range (expected to be in range of [{-dims - 1}, {dims}], but got {dim})."
            )
        mean, dim = self.mean.expand(self.batch_shape + self.event_shape), dim % (dims + 1)
        return self._with(mean.unsqueeze(dim), self._whole.unsqueeze(dim))

    def __add__(self, other: Any) -> Any:
        if isinstance(other, int | float):
            return self._with(self.mean + other, self._exact)
        if not isinstance(other, MultivariateNormal):
            return super().__add__(other)
        theirs = exact_covariance(other.lazy_covariance_matrix, other.loc.dtype)
        if task_layout(other) != task_layout(self):
            theirs = _among(theirs, flattened(self, row_numbers(other)))
        total = self._exact + theirs  # two sums of Matérn terms at the same inputs become one
        return self._with(
            self.mean + other.mean,
            total if isinstance(total, StructuredOperator) else exact_sum(self._exact, theirs),
        )

    def __radd__(self, other: Any) -> Any:
        return self + other

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, int | float):
            return super().__mul__(other)
        return self._with(self.mean * other, self._exact * other**2)

    __rmul__ = __mul__

    def __getitem__(self, index: Any) -> Any:
        index, dims = index if isinstance(index, tuple) else (index,), len(self.batch_shape)
        spare = (slice(None),) * (dims + len(self.event_shape) - sum(each is not ... for each in index))
        at = next((k for k, each in enumerate(index) if each is ...), len(index))
        whole = (*index[:at], *spare, *index[at + 1 :])
        of_batch, of_event = whole[:dims], whole[dims:]
        is_plain = [all(isinstance(each, int | slice) for each in part) for part in (of_batch, of_event)]
        if (
            not any(is_plain)
            or len(of_event) > len(self.event_shape)
            or not row_numbers(self)[of_event].dim()
        ):
            return as_exact_normal(super().__getitem__(index))
        mean = self.mean.expand(self.batch_shape + self.event_shape)[of_batch][(..., *of_event)]
        covariance, rows = self._whole[of_batch] if dims else self._whole, row_numbers(self)[of_event]
        if not all(isinstance(each, slice) and each == slice(None) for each in of_event):
            kind = ExactNormal if rows.dim() == 1 else ExactMultitaskNormal
            return kind(mean, _among(covariance, rows.flatten()))
        return self._with(mean, covariance)


class ExactMultitaskNormal(ExactNormal, MultitaskMultivariateNormal):
    """The same for a `MultitaskMultivariateNormal`."""


def as_exact_normal(law: Any, approximation: Approximation | None = None) -> Any:
    """Convert one of GPyTorch's two classes. A user's own subclass stays as it is."""
    kinds = {MultivariateNormal: ExactNormal, MultitaskMultivariateNormal: ExactMultitaskNormal}
    if type(law) not in kinds:
        return law
    found = kinds[type(law)](law.mean, law.lazy_covariance_matrix, **task_layout(law))
    found.approximation = approximation
    return found


def as_written(law: MultivariateNormal) -> LinearOperator:
    """Give its covariance as the model's ``forward`` made it."""
    return law.as_written if isinstance(law, ExactNormal) else law.lazy_covariance_matrix
