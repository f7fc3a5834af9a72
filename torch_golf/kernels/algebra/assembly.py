"""From a lazy covariance to the operator that suits its terms."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import (
    BlockInterleavedLinearOperator,
    KroneckerProductLinearOperator,
    LinearOperator,
    LowRankRootLinearOperator,
)
from torch import Tensor

from ...operators import StateSpaceLinearOperator
from ...operators.core.stock import evaluate, plain_kernels, plainly
from ...operators.lmc import as_mixture
from ...operators.low_rank import PlusLowRankLinearOperator
from ...operators.modulated import ModulatedLinearOperator
from ...runtime.tracking import interchangeable
from ...statespace import Term as Block
from ..mixing import MixingKernel
from .grids import on_grid
from .terms import Reader, Term, Terms, is_a

_UNROLLED_STATE = 9  # a larger one takes long to compile, and then runs no faster


def _stacked(values: list[Tensor], dtype: torch.dtype) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*values), -1).to(dtype)


def _is_low_rank(term: Term) -> bool:
    return not term.decays and term.wave.left is term.wave.right


def _root(reader: Reader, terms: list[Term]) -> Tensor:
    waves = [reader.whole(term) for term in terms]
    roots = [wave.left * wave.derivatives.sqrt()[..., None] for wave in waves]
    rows = torch.broadcast_shapes(reader.x.shape[:-1], *(each.shape[:-1] for each in roots))
    return torch.cat([each.expand(*rows, -1) for each in roots], -1)


def _engine(kernel: Any) -> str:
    return next(
        (each.engine for each in kernel.modules() if getattr(each, "engine", "auto") != "auto"), "auto"
    )


def _markov(
    reader: Reader, terms: list[Term], clock: int, dtype: torch.dtype, engine: str, unrolled: bool
) -> Any:
    """The engines that run many series at once take Matérn terms alone. They are best with small states."""
    batched = reader.x.dim() > 2 or any(term.wave.derivatives.dim() > 1 for term in terms)
    small = sum(term.size for term in terms) <= _UNROLLED_STATE
    if not all(term.is_matern for term in terms) or not (
        small or unrolled or batched or engine != "auto" or not reader.x.is_cpu
    ):
        return ModulatedLinearOperator.of(reader.times(clock), [reader.whole(term) for term in terms], dtype)
    return StateSpaceLinearOperator(
        reader.x[..., clock],
        _stacked([term.wave.rate for term in terms], dtype),
        _stacked([term.wave.derivatives[..., 0] for term in terms], dtype),
        _stacked([0 * term.wave.rate if term.frequency is None else term.frequency for term in terms], dtype),
        form=tuple(Block(term.wave.derivatives.shape[-1], term.frequency is not None) for term in terms),
        engine=engine,
    )


def _assembled(reader: Reader, terms: Terms, dtype: torch.dtype, engine: str, unrolled: bool = False) -> Any:
    if terms is None:
        return None
    low_rank, rest = ([term for term in terms if _is_low_rank(term) == wanted] for wanted in (True, False))
    clocks = [term.clock or 0 for term in rest if term.decays] or [0]
    if not all(reader.same_clock(clocks[0], clock) for clock in clocks):
        return None
    if not rest:
        root = _root(reader, low_rank).to(dtype)
        return LowRankRootLinearOperator(root) if root.shape[-1] < root.shape[-2] else None
    base = _markov(reader, rest, clocks[0], dtype, engine, unrolled)
    return PlusLowRankLinearOperator(base, _root(reader, low_rank)) if low_rank else base


def _of_kernel(
    kernel: Any, x: Tensor, dtype: torch.dtype, called: bool = False, unrolled: bool = False
) -> Any:
    reader, columns = Reader(x), list(range(x.shape[-1]))
    terms = reader.called(kernel, columns) if called else reader.read(kernel, columns)
    return _assembled(reader, terms, dtype, _engine(kernel), unrolled)


def _tasks(kernel: Any, x: Tensor, dtype: torch.dtype) -> Any:
    """One Matérn sum goes to the joint filter. Otherwise each task is a row, with its number as a column."""
    parts = list(kernel.covar_module_list) if is_a(kernel, kernels.LCMKernel) else [kernel]
    if len(parts) == 1:
        rows = _of_kernel(parts[0].data_covar_module, x, dtype, unrolled=True)
        if isinstance(rows, StateSpaceLinearOperator):
            tasks = parts[0].task_covar_module._eval_covar_matrix().to(dtype)
            return as_mixture(KroneckerProductLinearOperator(rows, tasks))
    count, dims = parts[0].num_tasks, x.shape[-1]
    repeated = x.repeat_interleave(count, -2)
    numbers = (torch.arange(repeated.shape[-2], device=x.device) % count).to(x.dtype)
    reader = Reader(torch.cat([repeated, numbers[:, None].expand(*repeated.shape[:-1], 1)], -1))
    products = [
        reader.product(
            reader.read(each.data_covar_module, list(range(dims))),
            reader.read(each.task_covar_module, [dims]),
        )
        for each in parts
    ]
    return _assembled(reader, reader.sum(products), dtype, "auto")


def _latents(kernel: Any, x: Tensor, dtype: torch.dtype) -> LinearOperator:
    found = _of_kernel(kernel, x, dtype, called=True, unrolled=True)
    return found if isinstance(found, StateSpaceLinearOperator) else kernel(x).evaluate_kernel()


def _of_lazy(covariance: LazyEvaluatedKernelTensor, dtype: torch.dtype, grids: bool) -> Any:
    kernel, x = covariance.kernel, covariance.x1
    if (
        covariance.params
        or covariance.last_dim_is_batch
        or x.shape != covariance.x2.shape
        or not interchangeable(x, covariance.x2)
    ):
        return None
    if is_a(kernel, kernels.LCMKernel) or is_a(kernel, kernels.MultitaskKernel):
        return _tasks(kernel, x, dtype)
    if is_a(kernel, MixingKernel):
        return kernel.mixed(x, partial(_latents, dtype=dtype))
    along = partial(_of_kernel, dtype=dtype, called=True, unrolled=True)
    found = on_grid(Reader(x), kernel, along) if grids else None
    return _of_kernel(kernel, x, dtype) if found is None else found


@plain_kernels()
def structured(covariance: LinearOperator, dtype: torch.dtype, grids: bool = True) -> LinearOperator | None:
    """The same covariance as one of our operators, or as a root; None if its kernels have no such form."""
    if isinstance(covariance, BlockInterleavedLinearOperator):
        base = covariance.base_linear_op
        if (
            isinstance(base, LazyEvaluatedKernelTensor)
            and not base.params
            and interchangeable(base.x1, base.x2)
        ):
            latents = _of_kernel(base.kernel, base.x1, dtype, unrolled=True)
            if isinstance(latents, StateSpaceLinearOperator):
                return as_mixture(BlockInterleavedLinearOperator(latents))
        return None
    found = _of_lazy(covariance, dtype, grids) if isinstance(covariance, LazyEvaluatedKernelTensor) else None
    return found if found is None or found.shape == covariance.shape else found.expand(covariance.shape)


def evaluated(covariance: LinearOperator) -> LinearOperator:
    """As GPyTorch builds it."""
    return plainly(as_mixture(evaluate(covariance)))
