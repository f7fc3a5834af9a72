"""GPyTorch's own kernels and operators, kept off the shortcuts that have only a first derivative."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gpytorch import settings
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators, to_linear_operator
from torch import Tensor

from ...runtime.tracking import is_tracked, is_transforming

_PLAIN = (
    operators.DenseLinearOperator,
    operators.DiagLinearOperator,
    operators.MatmulLinearOperator,
    operators.RootLinearOperator,
)
_FIRST_ORDER = (
    operators.ConstantMulLinearOperator,
    operators.KroneckerProductLinearOperator,
    operators.MulLinearOperator,
)


@contextmanager
def plain_kernels() -> Iterator[None]:
    """RBF and Matérn kernels use ordinary tensor operations, and no root is approximate."""
    with settings.trace_mode(True), settings.fast_computations(covar_root_decomposition=False):
        yield


def evaluate(covariance: Any) -> Any:
    with plain_kernels():
        found = to_linear_operator(covariance).evaluate_kernel()
        lazy = isinstance(covariance, LazyEvaluatedKernelTensor) and covariance.x1 is covariance.x2
        rough = lazy and any(getattr(each, "nu", None) == 0.5 for each in covariance.kernel.modules())
        if rough and isinstance(found, operators.DenseLinearOperator):
            # A point's distance from itself is then the root of a rounding error, which an exponential feels.
            return to_linear_operator(found.to_dense().diagonal_scatter(covariance.diagonal(), 0, -2, -1))
        return found


def plainly(operator: Any) -> Any:
    """If derivatives are wanted, with matrices for the parts whose products have only a first one."""
    if type(operator) in (operators.SumLinearOperator, operators.SumKroneckerLinearOperator):
        return operators.SumLinearOperator(*map(plainly, operator.linear_ops))
    if not isinstance(operator, _FIRST_ORDER) or not is_tracked(*operator.representation()):
        return operator
    if not isinstance(operator, operators.KroneckerProductLinearOperator):
        return to_linear_operator(operator.to_dense())
    whole, *rest = (plainly(each).to_dense() for each in operator.linear_ops)
    for each in rest:
        whole = (whole[..., :, None, :, None] * each[..., None, :, None, :]).flatten(-4, -3).flatten(-2)
    return to_linear_operator(whole)


def product(operator: Any, columns: Tensor) -> Tensor:
    operator = plainly(operator)
    if type(operator) is operators.SumLinearOperator:
        first, *rest = (product(each, columns) for each in operator.linear_ops)
        return sum(rest, first)
    if isinstance(operator, _PLAIN):
        return operator._matmul(columns)
    if is_transforming() and not hasattr(operator, "as_field"):
        return operator.to_dense() @ columns
    return operator.matmul(columns)
