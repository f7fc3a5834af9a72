"""Products with Kronecker matrices, mode by mode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

_BLOCK = 48


def _banded_product(matrix: Tensor, stacked: Tensor) -> Tensor:
    """Skips the zero columns of each block of rows, as tapered and triangular matrices have."""
    parts = []
    for rows in matrix.split(_BLOCK):
        used = rows.any(0).nonzero()
        span = slice(int(used[0]), int(used[-1]) + 1) if len(used) else slice(0)
        parts.append(torch.bmm(rows[:, span].contiguous().expand(len(stacked), -1, -1), stacked[:, span]))
    return torch.cat(parts, 1)


def mode_product(values: Tensor, matrix: Tensor, mode: int) -> Tensor:
    """Multiply every fibre along ``mode`` by a dense matrix, without permuting the array."""
    mode %= values.dim()
    before, after = values.shape[:mode], values.shape[mode + 1 :]
    if math.prod(after) == 1:
        result = values.reshape(-1, values.shape[mode]) @ matrix.T
    else:
        stacked = values.reshape(math.prod(before), values.shape[mode], -1)
        large = len(matrix) >= 3 * _BLOCK and values.numel() >= 10**6 and values.is_cpu
        if matrix.requires_grad and len(stacked) > 1 and stacked.shape[2] < len(matrix):
            # The gradient of a batched product holds a whole matrix for each member of the batch.
            result = (stacked.mT.contiguous() @ matrix.T).mT.contiguous()
        elif large and not (values.requires_grad or matrix.requires_grad) and not matrix[0, -1]:
            result = _banded_product(matrix, stacked)
        else:
            result = torch.bmm(matrix.expand(len(stacked), -1, -1), stacked)
    return result.view(*before, len(matrix), *after)


def kron_matmul(factors: Sequence[Tensor], values: Tensor) -> Tensor:
    """``values @ kron(*factors).T`` for ``[..., columns]`` values."""
    result = values.unflatten(-1, [factor.shape[1] for factor in factors])
    for back, factor in enumerate(reversed(factors), 1):
        result = mode_product(result, factor, -back)
    return result.flatten(-len(factors))


def kron(factors: Sequence[Tensor]) -> Tensor:
    return reduce(lambda a, b: (a[:, None, :, None] * b[:, None]).flatten(2).flatten(0, 1), factors)
