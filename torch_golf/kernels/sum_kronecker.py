"""A sum of separable kernels on a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from ..operators import SumKroneckerLinearOperator
from .base import StructuredKernel


class SumKroneckerKernel(StructuredKernel):
    """``sum_q k_q0(x, x') k_q1(s1, s1') k_q2(s2, s2') ...``: inputs by a grid of outputs.

    It has one task for each point of the output grid, in row-major order.

    Args:
        terms: for each term, a kernel over the inputs and then one for each output axis.
        outputs: the coordinates of each output axis.
    """

    def __init__(self, terms: Sequence[Sequence[Kernel]], outputs: Sequence[Tensor], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not terms or any(len(term) != len(outputs) + 1 for term in terms):
            raise ValueError(
                f"Each term needs {len(outputs) + 1} kernels: "
                "one for the inputs and one for each output axis."
            )
        self.terms = torch.nn.ModuleList(torch.nn.ModuleList(term) for term in terms)
        self.outputs = [axis.reshape(len(axis), -1) for axis in outputs]
        self.num_tasks = math.prod(len(axis) for axis in outputs)

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return self.num_tasks

    def _operator(self, x: Tensor) -> SumKroneckerLinearOperator:
        axes = [x, *(axis.to(x if x.is_floating_point() else x.device) for axis in self.outputs)]
        terms: Any = self.terms
        return SumKroneckerLinearOperator(
            *([kernel(axis) for kernel, axis in zip(term, axes, strict=True)] for term in terms)
        )
