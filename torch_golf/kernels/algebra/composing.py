"""Sums and products of covariances inside a model's ``forward``, kept as kernel expressions.

GPyTorch multiplies two lazy covariances at once, through roots that take cubic time or are approximate.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor

from ...runtime.tracking import exactly_joined


class OnColumns(Kernel):
    """A kernel on some of the columns, which it sees in their original ``dtype``."""

    def __init__(self, kernel: Kernel, columns: range, dtype: torch.dtype) -> None:
        super().__init__(active_dims=tuple(columns))
        self.kernel, self._input_dtype = kernel, dtype

    def forward(self, x1: Tensor, x2: Tensor, **params: Any) -> Any:
        first = x1.to(self._input_dtype)
        return self.kernel(first, first if x1 is x2 else x2.to(self._input_dtype), **params)


class _Square(LazyEvaluatedKernelTensor):
    """``kernel(inputs)``. Slices and copies, which lack ``_call``, behave as their base class."""

    _call: tuple[Kernel, Tensor] | None = None

    def _combined(self, other: Any, kind: type) -> Any:
        if self._call is None or getattr(other, "_call", None) is None or self.shape != other.shape:
            return None
        (a, x), (b, y) = self._call, other._call
        if x.shape[:-1] != y.shape[:-1]:
            return None
        if x is not y:
            first, second = range(x.shape[-1]), range(x.shape[-1], x.shape[-1] + y.shape[-1])
            a, b, x = OnColumns(a, first, x.dtype), OnColumns(b, second, y.dtype), exactly_joined([x, y], -1)
            a, b = a.to(x.device), b.to(x.device)
        kernel = kind(a, b)
        return _square(kernel(x), kernel, x)

    def mul(self, other: Any) -> Any:
        found = self._combined(other, ProductKernel)
        return super().mul(other) if found is None else found

    def __add__(self, other: Any) -> Any:
        found = self._combined(other, AdditiveKernel)
        return super().__add__(other) if found is None else found


def _square(found: Any, kernel: Kernel, x: Tensor) -> Any:
    if type(found) is not LazyEvaluatedKernelTensor or found.params or found.shape[-1] != x.shape[-2]:
        return found
    square = _Square(found.x1, found.x2, kernel=found.kernel)
    square._call = (kernel, x)
    return square


@cache
def _composing_class(kind: type) -> type:
    def call(self: Any, x1: Tensor, x2: Tensor | None = None, *args: Any, **kwargs: Any) -> Any:
        found = kind.__call__(self, x1, x2, *args, **kwargs)
        plain = (x2 is None or x2 is x1) and not (args or kwargs)
        return _square(found, self, x1[:, None] if x1.dim() == 1 else x1) if plain else found

    return type(kind.__name__, (kind,), {"__call__": call, "_composes": True})


def _outermost(module: torch.nn.Module) -> Iterator[Kernel]:
    for child in module.children():
        yield from [child] if isinstance(child, Kernel) else _outermost(child)


@contextmanager
def composing(model: torch.nn.Module) -> Iterator[None]:
    """Meanwhile, the model's kernels have subclasses whose covariances add and multiply as expressions."""
    found: dict[Any, Any] = {each: type(each) for each in _outermost(model) if not hasattr(each, "_composes")}
    found = found if len(found) > 1 else {}
    try:
        for kernel, kind in found.items():
            kernel.__class__ = _composing_class(kind)
        yield
    finally:
        for kernel, kind in found.items():
            kernel.__class__ = kind
