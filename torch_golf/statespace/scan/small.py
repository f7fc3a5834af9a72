"""Algebra on many small matrices, stored ``[rows, columns, ...]``.

With the batch last, every operation is elementwise over long contiguous runs. That is several
times faster than ``torch.bmm`` at these sizes.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...runtime.tracking import batched_solve

_UNROLLED_UP_TO = 6
_FEW = 400  # matrices; near the top of a scan, the number of calls matters more than the work


def product(a: Tensor, b: Tensor, plus: Tensor | None = None) -> Tensor:
    """``a @ b + plus``."""
    if b.shape[-2] * b.shape[-1] <= _FEW and a.shape[1] > 1:
        result = (a.unsqueeze(2) * b).sum(1)
        return result if plus is None else result + plus
    columns, rows = a.unsqueeze(2).unbind(1), b.unbind(0)
    result = columns[0] * rows[0] if plus is None else torch.addcmul(plus, columns[0], rows[0])
    for column, row in zip(columns[1:], rows[1:], strict=True):
        result = result.addcmul(column, row)
    return result


def transpose(a: Tensor) -> Tensor:
    return a.transpose(0, 1)


def identity_like(a: Tensor) -> Tensor:
    size = a.shape[0]
    return torch.eye(size, dtype=a.dtype, device=a.device).view(size, size, *[1] * (a.dim() - 2))


def solve(a: Tensor, b: Tensor) -> Tensor:
    """``a^-1 b`` by unrolled elimination with branch-free pivoting.

    The adjugate formula is shorter, but it cancels catastrophically when the noise is small.
    """
    size = a.shape[0]
    if size > _UNROLLED_UP_TO or a.shape[-2] * a.shape[-1] <= _FEW:
        return batched_solve(a.movedim((0, 1), (-2, -1)), b.movedim((0, 1), (-2, -1))).movedim(
            (-2, -1), (0, 1)
        )
    rows = list(torch.cat([a, b], 1).unbind(0))
    for k in range(size):
        for i in range(k + 1, size):
            swap = rows[i][0].abs() > rows[k][0].abs()
            rows[k], rows[i] = torch.where(swap, rows[i], rows[k]), torch.where(swap, rows[k], rows[i])
        pivot = rows[k][1:] / rows[k][:1]
        rows = [pivot if i == k else torch.addcmul(r[1:], r[:1], pivot, value=-1) for i, r in enumerate(rows)]
    return torch.stack(rows)
