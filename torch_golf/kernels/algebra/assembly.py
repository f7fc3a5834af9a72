"""From a lazy covariance to the operator that suits its terms."""

from __future__ import annotations

from dataclasses import replace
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

from ...memory import require_memory
from ...operators import StateSpaceLinearOperator
from ...operators.core import StructuredOperator
from ...operators.core.conditioning import holds_structure
from ...operators.core.stock import evaluate, plain_kernels, plainly
from ...operators.exact import as_exact
from ...operators.lmc import as_mixture
from ...operators.low_rank import PlusLowRankLinearOperator
from ...operators.modulated import ModulatedLinearOperator
from ...runtime.tracking import interchangeable
from ...statespace import Term as Block
from ...statespace.modulated import Modulated
from ..mixing import MixingKernel
from .grids import on_grid
from .reader import Approximation, Reader, is_a
from .rules import SINGLE_RULES
from .tasks import TASK_RULES
from .terms import Term, Terms

_RULES = SINGLE_RULES | TASK_RULES
_DENSE_KERNELS = (kernels.RBFKernel, kernels.MaternKernel, kernels.RQKernel, kernels.SpectralMixtureKernel)
_WRAPPERS = (kernels.ScaleKernel, kernels.AdditiveKernel, kernels.ProductKernel)
_ADVICE = (
    "This kernel has no exact fast form. Pass approximate=True to torch_golf.ExactGP, "
    "or wrap the kernel in NearestNeighbourKernel."
)
_CHECKED_ENTRIES = 1e8
_LARGEST_DENSE = 30_000  # rows; the gradient of a larger dense factor would take over 30 GB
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


def _one_clock(reader: Reader, terms: list[Term]) -> int | None:
    clocks = [term.clock or 0 for term in terms if term.decays] or [0]
    return clocks[0] if all(reader.same_clock(clocks[0], clock) for clock in clocks) else None


def assembled(
    reader: Reader, terms: Terms, dtype: torch.dtype, engine: str = "auto", as_latents: bool = False
) -> Any:
    """Choose an operator for these terms. Latents need all of theirs in one filter."""
    if terms is None or (clock := _one_clock(reader, terms)) is None:
        return None
    low_rank = [term for term in terms if _is_low_rank(term) and not as_latents]
    rest = [term for term in terms if as_latents or not _is_low_rank(term)]
    whites = [term.white.to(dtype) for term in terms if term.white is not None]
    if not rest:
        root = _root(reader, low_rank).to(dtype)
        return LowRankRootLinearOperator(root) if root.shape[-1] < root.shape[-2] and not whites else None
    base = _markov(reader, rest, clock, dtype, engine, as_latents)
    base = base.add_diagonal(sum(whites)) if whites else base
    return PlusLowRankLinearOperator(base, _root(reader, low_rank)) if low_rank else base


def reader_of_cells(x: Tensor, tasks: int, approximation: Approximation | None = None) -> Reader:
    """Make a reader with a row for each input and task."""
    return Reader(x if tasks == 1 else x.repeat_interleave(tasks, -2), _RULES, approximation, tasks)


def _of_kernel(
    reader: Reader, kernel: Any, dtype: torch.dtype, called: bool = False, as_latents: bool = False
) -> Any:
    terms = (reader.called if called else reader.read)(kernel, reader.columns)
    return assembled(reader, terms, dtype, _engine(kernel), as_latents)


def _of_tasks(reader: Reader, kernel: Any, dtype: torch.dtype) -> Any:
    """One Matérn sum times a matrix of tasks goes to the joint filter. Otherwise each cell is a row."""

    def latents(inner: Any, x: Tensor) -> LinearOperator:
        found = _of_kernel(replace(reader, x=x), inner, dtype, called=True, as_latents=True)
        return inner(x).evaluate_kernel() if found is None else found

    if is_a(kernel, kernels.ScaleKernel):
        base = _of_tasks(reader, kernel.base_kernel, dtype)
        return None if base is None else base.mul(kernel.outputscale.to(dtype)[..., None, None])
    if is_a(kernel, MixingKernel):
        return kernel.mixed(reader.x, latents)
    is_single = is_a(kernel, kernels.LCMKernel) and len(kernel.covar_module_list) == 1
    single = kernel.covar_module_list[0] if is_single else kernel
    if is_a(single, kernels.MultitaskKernel):
        rows = _of_kernel(reader, single.data_covar_module, dtype, as_latents=True)
        if isinstance(rows, StateSpaceLinearOperator):
            tasks = single.task_covar_module.covar_matrix.to_dense().to(dtype)
            return as_mixture(KroneckerProductLinearOperator(rows, tasks))
    count = kernel.num_outputs_per_input(reader.x, reader.x)
    return _of_kernel(reader_of_cells(reader.x, count, reader.approximation), kernel, dtype)


def _is_square(covariance: Any) -> bool:
    """Tell whether it is a plain call of a kernel on one set of inputs."""
    return (
        isinstance(covariance, LazyEvaluatedKernelTensor)
        and not (covariance.params or covariance.last_dim_is_batch)
        and covariance.x1.shape == covariance.x2.shape
        and interchangeable(covariance.x1, covariance.x2)
    )


def _expanded(found: Any, like: LinearOperator) -> Any:
    return found if found is None or found.shape == like.shape else found.expand(like.shape)


def structured(
    covariance: LinearOperator,
    dtype: torch.dtype,
    approximation: Approximation | None = None,
    grids: bool = True,
    as_latents: bool = False,
) -> LinearOperator | None:
    """The same covariance as one of our operators, or as a root; None if its kernels have no such form."""
    if approximation is None or not (approximation.is_asked_for or approximation.errors):
        found = _structured(covariance, dtype, None, grids, as_latents)
        if found is not None or approximation is None or approximation.rows <= _LARGEST_DENSE:
            return found
    approximation.errors.clear()
    found = _structured(covariance, dtype, approximation, grids, as_latents)
    if found is None:
        approximation.errors.clear()
    approximation.announce()
    return found


@plain_kernels()
def _structured(
    covariance: LinearOperator,
    dtype: torch.dtype,
    approximation: Approximation | None,
    grids: bool,
    as_latents: bool,
) -> LinearOperator | None:
    if isinstance(covariance, BlockInterleavedLinearOperator):  # independent outputs
        latents = _structured(covariance.base_linear_op, dtype, approximation, grids, as_latents=True)
        is_series = isinstance(latents, StateSpaceLinearOperator | ModulatedLinearOperator)
        return as_mixture(BlockInterleavedLinearOperator(latents)) if is_series else None
    if not _is_square(covariance):
        return None
    kernel, reader = covariance.kernel, reader_of_cells(covariance.x1, 1, approximation)
    if (
        covariance.shape[-1] != reader.x.shape[-2]
        or is_a(kernel, MixingKernel)
        or is_a(kernel, kernels.MultitaskKernel)
    ):
        return _expanded(_of_tasks(reader, kernel, dtype), covariance)

    def along(factor: Any, x: Tensor) -> Any:
        return _of_kernel(reader_of_cells(x, 1), factor, dtype, called=True, as_latents=True)

    found = on_grid(reader, kernel, along) if grids and not as_latents else None
    if found is None:
        found = _of_kernel(reader, kernel, dtype, as_latents=as_latents)
    return _expanded(found, covariance)


@plain_kernels()
def as_one_series(covariance: LinearOperator, approximation: Approximation | None) -> Modulated | None:
    """Give an unbatched covariance as waves whose features at a row depend only on it and the first."""
    if not _is_square(covariance) or covariance.batch_shape:
        return None
    tasks = covariance.shape[-1] // covariance.x1.shape[-2]
    reader = replace(reader_of_cells(covariance.x1, tasks, approximation), tables=False)
    terms = reader.read(covariance.kernel, reader.columns)
    if terms is None or (clock := _one_clock(reader, terms)) is None:
        return None
    return Modulated(reader.times(clock), tuple(map(reader.whole, terms)))


def evaluated(covariance: LinearOperator) -> LinearOperator:
    """As GPyTorch builds it. A matrix that cannot fit is refused before it is begun."""
    if isinstance(covariance, LazyEvaluatedKernelTensor):
        parts = [type(each) for each in covariance.kernel.modules() if isinstance(each, kernels.Kernel)]
        if covariance.shape.numel() > _CHECKED_ENTRIES and all(
            each in _DENSE_KERNELS + _WRAPPERS for each in parts
        ):
            needed, what = covariance.shape.numel() * covariance.x1.element_size(), "The dense covariance"
            require_memory(needed, what, covariance.device, _ADVICE)
    return plainly(as_mixture(evaluate(covariance)))


def _holds_kernels(covariance: LinearOperator) -> bool:
    parts = (part for part in covariance._args if isinstance(part, LinearOperator))
    return isinstance(covariance, LazyEvaluatedKernelTensor) or any(map(_holds_kernels, parts))


def exact_covariance(
    covariance: LinearOperator | Tensor,
    dtype: torch.dtype,
    approximation: Approximation | None = None,
    as_latents: bool = False,
) -> StructuredOperator:
    """Give any covariance in the fastest form in which its draws and densities are exact."""
    if not isinstance(covariance, LinearOperator) or isinstance(covariance, StructuredOperator):
        return as_exact(covariance)
    found = structured(covariance, dtype, approximation, as_latents=as_latents)
    if found is None:
        is_ready = holds_structure(covariance) and not _holds_kernels(covariance)
        found = as_mixture(covariance) if is_ready else evaluated(covariance)
    return as_exact(found)
