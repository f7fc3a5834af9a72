"""The algebra of `form`, evaluated on tensors and assembled into small matrices."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from . import form as forms
from .form import Form, Scalar, Vector


class TensorOps:
    """The ``ops`` namespace for tensors."""

    exp, cos, sin = torch.exp, torch.cos, torch.sin

    @staticmethod
    def where_less(a: Scalar, b: Scalar, then: Scalar, otherwise: Scalar) -> Tensor:
        return torch.where(a < b, then, otherwise)

    @staticmethod
    def with_slope(value: Tensor, variable: Tensor, slope: Tensor) -> Tensor:
        return value


def assemble(rows: Sequence[Vector], like: Tensor) -> Tensor:
    """Stack tensors and floats into ``[rows, columns, *like.shape]``."""
    entries = [
        entry.expand_as(like) if isinstance(entry, Tensor) else like.new_full((), entry).expand_as(like)
        for row in rows
        for entry in row
    ]
    return torch.stack(entries).unflatten(0, (len(rows), -1))


def transition_matrices(form: Form, table: Tensor) -> Tensor:
    """``[T, E, B]`` table to ``[D, D, T, B]`` transitions."""
    zero = table.new_zeros(())
    size = forms.state_size(form)
    matrix: list[Vector] = [[zero] * size for _ in range(size)]
    transitions = forms.unpack(form, table.unbind(1))
    for (order, _), (decay, turn, _), start in zip(form, transitions, forms.readout(form), strict=True):
        rotation = [[turn[0], -turn[1]], [turn[1], turn[0]]] if turn else [[None]]
        for a, weights in enumerate(rotation):
            for b, weight in enumerate(weights):
                for i in range(order):
                    for j in range(i, order):
                        entry = decay[j - i] if weight is None else weight * decay[j - i]
                        matrix[start + a * order + i][start + b * order + j] = entry
    return assemble(matrix, table[:, 0])


def noise_matrices(form: Form, table: Tensor) -> Tensor:
    """``[T, E, B]`` table to ``[D, D, T, B]`` process noise covariances."""
    return assemble(forms.process_noise(form, list(table.unbind(1))), table[:, 0])


def stationary_matrices(form: Form, variances: Tensor) -> Tensor:
    """``[terms, B]`` variances to ``[D, D, B]`` stationary covariances."""
    return assemble(forms.stationary_covariance(form, list(variances)), variances[0])


def correlate(form: Form, covariance: Tensor, white: Tensor) -> Tensor:
    """Multiply ``[D, ...]`` white noise by the Cholesky factor of a block-diagonal covariance.

    A zero pivot, as at a repeated input, gives a zero column.
    """
    rows = []
    for k, start in forms.blocks(form):
        root: list[Vector] = []
        for i in range(form[k].order):
            root.append([])
            for j in range(i + 1):
                rest = covariance[start + i, start + j] - sum(root[i][m] * root[j][m] for m in range(j))
                pivot = rest if i == j else root[j][j]
                safe = torch.where(pivot > 0, pivot, 1.0)
                root[i].append(torch.where(pivot > 0, safe.sqrt() if i == j else rest / safe, 0.0))
            rows.append(sum(entry * white[start + j] for j, entry in enumerate(root[i])))
    return torch.stack(rows)  # type: ignore[arg-type]
