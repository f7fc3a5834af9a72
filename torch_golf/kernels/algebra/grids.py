"""A product of kernels over the axes of a grid: the other axes' eigenvectors split it into single series."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

from gpytorch import kernels
from torch import Tensor

from ...linalg.eigen import safe_eigh
from ...linalg.kronecker import kron
from ...operators import OrthogonalMixingLinearOperator, StateSpaceLinearOperator
from ...operators.core.submatrix import SelectedLinearOperator
from ...operators.lmc import scale_latents
from .composing import OnColumns
from .reader import Reader, is_a
from .tables import is_plain

_SERIES = range(17, 3001)  # fewer fit in one filter's state, and more make the eigenvectors too slow
_LEAST_FULL = 0.5
_NEGLIGIBLE, _APART = 1e-9, 1e-7  # of the largest eigenvalue, and of each one

Factor = tuple[Any, list[int]]  # a kernel, and the columns that it is called with


def _factors(reader: Reader, kernel: Any, columns: list[int], scales: list[Tensor]) -> Iterator[Factor]:
    """Of ``kernel.forward`` on these columns, if it is a product. Its ``scales`` are collected."""
    if is_a(kernel, kernels.ScaleKernel):
        scales.append(kernel.outputscale)
        yield from _factors(reader, kernel.base_kernel, columns, scales)
    elif is_a(kernel, kernels.ProductKernel) or is_a(kernel, OnColumns):
        for each in [kernel.kernel] if is_a(kernel, OnColumns) else kernel.kernels:
            if is_a(each, kernels.ProductKernel) or is_a(each, OnColumns):
                yield from _factors(reader, each, reader.columns_of(each, columns), scales)
            else:
                yield each, columns


def _spectrum(matrix: Tensor) -> tuple[Tensor, Tensor] | None:
    """None if eigenvalues repeat, since their vectors then have no derivative."""
    values, vectors = safe_eigh(matrix.double())
    large = values.detach()[values.detach() > _NEGLIGIBLE * values.detach()[0]]
    return (values.clamp_min(0), vectors) if bool((-large.diff() > _APART * large[1:]).all()) else None


def on_grid(
    reader: Reader, kernel: Any, along: Callable[[Any, Tensor], Any]
) -> SelectedLinearOperator | None:
    """``along(kernel, inputs)`` gives one factor's operator."""
    scales: list[Tensor] = []
    x, factors = reader.x, list(_factors(reader, kernel, list(range(reader.x.shape[-1])), scales))
    if len(factors) < 2 or kernel.batch_shape or not is_plain(kernel, x):
        return None
    axes = [found for each in factors if (found := reader.distinct(reader.columns_of(*each))) is not None]
    sizes = [len(rows) for rows, _ in axes]
    if len(axes) < len(factors) or len(x) < _LEAST_FULL * math.prod(sizes):
        return None
    for lead in sorted(range(len(axes)), key=lambda k: -sizes[k]):
        others = [k for k in range(len(axes)) if k != lead]
        series = along(factors[lead][0], x[axes[lead][0]][:, factors[lead][1]])
        if isinstance(series, StateSpaceLinearOperator) and math.prod(sizes) // sizes[lead] in _SERIES:
            break
    else:
        return None
    cells = axes[lead][1]
    for k in others:
        cells = cells * sizes[k] + axes[k][1]
    spectra = [
        found
        for k in others
        if (found := _spectrum(factors[k][0](x[axes[k][0]][:, factors[k][1]]).to_dense()))
    ]
    if len(spectra) < len(others) or len(cells.unique()) < len(cells):
        return None
    values = kron([each[:, None] for each, _ in spectra])[:, 0] * math.prod(scales)
    latents = scale_latents(series.expand(len(values), *series.shape), values.to(series.dtype))
    basis = kron([each for _, each in spectra]).to(series.dtype)
    return SelectedLinearOperator(OrthogonalMixingLinearOperator(basis, latents), cells)
