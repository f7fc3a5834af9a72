"""A compiled recurrence as a torch operator, with derivatives of every order, in either mode.

The tangent of a recurrence is a recurrence. So is whatever differentiates its reverse pass: that pass
is the gradient of ``seeds . outputs``, and mixed derivatives commute.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ...runtime.tracking import is_recording, is_transforming
from ..form import Form
from .program import Recursion, run_backward, run_forward
from .sweeps import SEGMENT

_forward_operator = torch.library.custom_op(
    "torch_golf::recur", run_forward, mutates_args=(), device_types="cpu"
)
_backward_operator = torch.library.custom_op(
    "torch_golf::recur_backward", run_backward, mutates_args=(), device_types="cpu"
)


@_forward_operator.register_fake
def _(name: str, start: Tensor, inputs: Sequence[Tensor], index: Tensor | None, n: int, marked: bool) -> Any:
    sides, carried, series = start.shape
    entries = Recursion.named(name).output_entries([carried, *(each.shape[2] for each in inputs)])
    segments = (n + SEGMENT - 1) // SEGMENT if marked else 0
    shapes = (sides, carried, series), (sides, n, entries, series), (sides, segments, carried, series)
    return tuple(start.new_empty(shape) for shape in shapes)


@_backward_operator.register_fake
def _(name: str, marks: Tensor, carry: Tensor, output: Tensor, inputs: Any, index: Any, wanted: Any) -> Any:
    sides, _, series = carry.shape
    shapes = [(sides, *each.shape[1:3], series) for each, want in zip(inputs, wanted, strict=True) if want]
    return [carry.new_empty(shape) for shape in (carry.shape, *shapes)]


def _summed(found: Sequence[Tensor], inputs: Sequence[Tensor], wanted: Sequence[bool]) -> list[Any]:
    each = iter(found)
    return [next(each).sum_to_size(x.shape) if want else None for x, want in zip(inputs, wanted, strict=True)]


def _keep(ctx: Any, inputs: Any, output: Any) -> None:
    ctx.name, start, arrays, index, _, _ = inputs
    ctx.wanted = [each.requires_grad for each in arrays]
    ctx.save_for_backward(index, output[2], start, *arrays)


def _operator_gradients(ctx: Any, carry: Tensor, output: Tensor, _: Any) -> Any:
    index, marks, start, *inputs = ctx.saved_tensors
    if torch.is_grad_enabled() and not is_recording():
        first, *rest = _Backward.apply(
            ctx.name, index, tuple(ctx.wanted), marks.detach(), carry, output, start, *inputs
        )
    else:
        first, *rest = _backward_operator(ctx.name, marks, carry, output, inputs, index, ctx.wanted)
    return None, first, _summed(rest, inputs, ctx.wanted), None, None, None


_forward_operator.register_autograd(_operator_gradients, setup_context=_keep)


def _with_changes(values: Sequence[Tensor], changes: Sequence[Tensor | None]) -> list[Tensor]:
    """Entries are the second axis from the end in every operand."""
    pairs = zip(values, changes, strict=True)
    return [
        torch.cat(torch.broadcast_tensors(a, torch.zeros_like(a) if b is None else b), -2) for a, b in pairs
    ]


@contextmanager
def _outer_tangents(saved: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """torch turns forward mode off inside ``jvp``, which would make a nested forward derivative zero."""
    with forward_ad._set_fwd_grad_enabled(True):
        yield [forward_ad.unpack_dual(each).primal for each in saved]


def _tangent(name: str) -> str:
    recursion = Recursion.named(name)
    return recursion._replace(tangent=recursion.tangent + 1).name


def _as_sides(size: int, dims: Sequence[int | None], tensors: Sequence[Tensor], whole: int) -> list[Tensor]:
    """A mapped dimension becomes more right-hand sides. The first ``whole`` tensors cannot share theirs."""
    moved = [
        each[None] if dim is None else each.movedim(dim, 0) for each, dim in zip(tensors, dims, strict=True)
    ]
    sides = moved[0].shape[1]
    return [
        each[0]
        if k >= whole and each.shape[:2] == (1, 1)
        else each.expand(size, sides, *each.shape[2:]).flatten(0, 1)
        for k, each in enumerate(moved)
    ]


def _refuse_batched(*grads: Tensor) -> None:
    if any(map(torch._C._functorch.is_legacy_batchedtensor, grads)):
        raise RuntimeError(
            "The compiled engine cannot take vectorize=True or is_grads_batched=True. Leave it out, "
            "or use torch.func, or engine='scan'."
        )


def _unfolded(size: int, results: Sequence[Tensor]) -> Any:
    return tuple(each.unflatten(0, (size, len(each) // size)) for each in results), (0,) * len(results)


class _Forward(torch.autograd.Function):
    @staticmethod
    def forward(*arguments: Any) -> Any:
        name, index, n, start, *inputs = arguments
        return run_forward(name, start, inputs, index, n, True)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.name, ctx.index, ctx.n, *operands = inputs
        ctx.mark_non_differentiable(output[2])
        ctx.save_for_backward(output[2], *operands)
        ctx.save_for_forward(output[2], *operands)

    @staticmethod
    def backward(ctx: Any, carry: Tensor, output: Tensor, _: Any) -> Any:
        _refuse_batched(carry, output)
        (marks, start, *inputs), wanted = ctx.saved_tensors, tuple(ctx.needs_input_grad[4:])
        if torch.is_grad_enabled() or is_transforming():
            first, *rest = _Backward.apply(ctx.name, ctx.index, wanted, marks, carry, output, start, *inputs)
        else:
            first, *rest = run_backward(ctx.name, marks, carry, output, inputs, ctx.index, wanted)
        return None, None, None, first, *_summed(rest, inputs, wanted)

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Any:
        with _outer_tangents(ctx.saved_tensors[1:]) as values:
            operands = _with_changes(values, changes[3:])
            carry, output, _ = _Forward.apply(_tangent(ctx.name), ctx.index, ctx.n, *operands)
            return *(_halves(each)[1].contiguous() for each in (carry, output)), None

    @staticmethod
    def vmap(info: Any, dims: Any, name: str, index: Any, n: int, *operands: Tensor) -> Any:
        sides = _as_sides(info.batch_size, dims[3:], operands, 1)
        return _unfolded(info.batch_size, _Forward.apply(name, index, n, *sides))


def _halves(both: Tensor) -> tuple[Tensor, Tensor]:
    half = both.shape[-2] // 2
    return both[..., :half, :], both[..., half:, :]


class _Backward(torch.autograd.Function):
    @staticmethod
    def forward(*arguments: Any) -> Any:
        name, index, wanted, marks, carry, output, _, *inputs = arguments
        return tuple(run_backward(name, marks, carry, output, inputs, index, wanted))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.name, ctx.index, ctx.wanted, _, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def _second(
        ctx: Any,
        saved: Sequence[Tensor],
        seed_changes: Sequence[Any],
        changes: Sequence[Any],
        wanted: tuple[bool, ...],
    ) -> Any:
        """The changes in the outputs, and in the gradients of the start and the ``wanted`` inputs."""
        seeds, name = saved[:2], _tangent(ctx.name)
        operands = _with_changes(saved[2:], changes)
        *results, marks = _Forward.apply(name, ctx.index, seeds[1].shape[1], *operands)
        firsts = [torch.zeros_like(a) if b is None else b for a, b in zip(seeds, seed_changes, strict=True)]
        grads = _Backward.apply(name, ctx.index, wanted, marks, *_with_changes(firsts, seeds), *operands)
        return [_halves(each)[1] for each in results], [_halves(each)[0] for each in grads]

    @staticmethod
    def backward(ctx: Any, start: Tensor, *rest: Tensor) -> Any:
        _refuse_batched(start, *rest)
        given, wanted = iter(rest), tuple(ctx.needs_input_grad[7:])
        changes = [start, *(next(given) if want else None for want in ctx.wanted)]
        seeds, (first, *grads) = _Backward._second(ctx, ctx.saved_tensors, (None, None), changes, wanted)
        return None, None, None, None, *seeds, first, *_summed(grads, ctx.saved_tensors[3:], wanted)

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Any:
        with _outer_tangents(ctx.saved_tensors) as saved:
            found = _Backward._second(ctx, saved, changes[4:6], changes[6:], ctx.wanted)[1]
            return tuple(each.contiguous() for each in found)

    @staticmethod
    def vmap(info: Any, dims: Any, name: str, index: Any, wanted: Any, *tensors: Tensor) -> Any:
        sides = _as_sides(info.batch_size, dims[3:], tensors, 4)
        return _unfolded(info.batch_size, _Backward.apply(name, index, wanted, *sides))


def recur(
    step: Callable[..., Any],
    form: Form,
    start: Tensor,
    inputs: Sequence[Tensor],
    n: int,
    index: Tensor | None = None,
    reverse: bool = False,
) -> tuple[Tensor, Tensor]:
    """Apply ``carry, output = step(ops, form, carry, *inputs)`` at ``n`` times.

    ``start`` is ``[R, C, B]`` and each input ``[R or 1, n or 1, entries, B or 1]``. With an
    ``index``, the first input is a table that it looks up. Returns the last carry and the
    ``[R, n, entries, B]`` outputs.
    """
    name = Recursion(step.__name__, form, reverse).name
    lookup = None if index is None else index.contiguous()
    if is_recording():
        return _forward_operator(name, start, list(inputs), lookup, n, True)[:2]
    tracked = torch.is_grad_enabled() and any(each.requires_grad for each in (start, *inputs))
    if tracked or is_transforming():
        return _Forward.apply(name, lookup, n, start, *inputs)[:2]
    return run_forward(name, start, inputs, lookup, n, False)[:2]
