"""Run a traced step over time as one differentiable torch operation."""

from __future__ import annotations

import ctypes
import struct
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ...linalg.runtime import in_parallel
from ..form import Form
from .emit import FIXED, LANES, PITCH, SOURCE, STEP, TABLE, TARGET, VECTOR_BYTES, Access, Body
from .sweeps import SEGMENT, Launch, backward_sweep, forward_sweep
from .trace import Graph, ancestors, differentiate

_THREADED_FROM = 20_000  # observations; below this, waking a thread costs more than it saves
_ALIGNMENT = 64  # bytes, so that no vector of the carry straddles two cache lines
_TRACING = threading.Lock()


class _Program:
    """A step traced for one form, dtype and layout of its inputs."""

    def __init__(
        self,
        step: Callable[..., Any],
        form: Form,
        carried: int,
        inputs: tuple[tuple[int, Access], ...],
        itemsize: int,
        reverse: bool,
    ) -> None:
        self.graph, self.itemsize, self.reverse = Graph(), itemsize, reverse
        self.carry = self._loads(SOURCE, carried)
        self.inputs = [self._loads(number, entries) for number, (entries, _) in enumerate(inputs)]
        self.access = tuple(access for _, access in inputs)
        self.next, self.outputs = step(self.graph, form, list(self.carry), *self.inputs)
        stores = [(TARGET, c, value) for c, value in enumerate(self.next)]
        stores += [(len(inputs), e, value) for e, value in enumerate(self.outputs)]
        self.forward = forward_sweep(self._body(stores, [Access(STEP)]), reverse)
        self._backward: dict[tuple[bool, ...], Any] = {}

    def _loads(self, operand: int, entries: int) -> list[Any]:
        return [self.graph.node("load", operand, entry) for entry in range(entries)]

    def _body(self, stores: list[tuple[int, int, Any]], more: list[Access]) -> Body:
        return Body(tuple(stores), (*self.access, *more), self.itemsize)

    def backward(self, wanted: tuple[bool, ...]) -> Any:
        """Its operands are the inputs, the output's adjoint, and the wanted gradients."""
        with _TRACING:
            if wanted not in self._backward:
                self._backward[wanted] = self._differentiate(wanted)
            return self._backward[wanted]

    def _differentiate(self, wanted: tuple[bool, ...]) -> Any:
        seeds = self._loads(TARGET, len(self.next)) + self._loads(len(self.inputs), len(self.outputs))
        adjoints = differentiate(list(zip(self.next + self.outputs, seeds, strict=True)))
        stores = [(TARGET, c, adjoints[symbol]) for c, symbol in enumerate(self.carry)]
        more = [Access(STEP)]
        for symbols, access, want in zip(self.inputs, self.access, wanted, strict=True):
            if want:
                operand = len(self.inputs) + len(more)
                more.append(Access(access.rows))
                for entry, symbol in enumerate(symbols):
                    so_far = 0.0 if access.rows == STEP else self.graph.node("load", operand, entry)
                    stores.append((operand, entry, adjoints[symbol] + so_far))
        # Replay only what the adjoint reads: running totals such as the log determinant drop out.
        needed: list[int] = []
        while True:
            reached = set(ancestors([value for _, _, value in stores] + [self.next[c] for c in needed]))
            grown = [c for c, symbol in enumerate(self.carry) if symbol in reached]
            if grown == needed:
                break
            needed = grown
        replay = self._body([(TARGET, c, self.next[c]) for c in needed], [])
        return backward_sweep(replay, self._body(stores, more), self.reverse)


_program = cache(_Program)


def _launch(
    sweep: Any,
    arrays: Sequence[Tensor],
    index: Tensor | None,
    carry: Tensor,
    marks: Tensor,
    n: int,
    slots: int,
) -> None:
    sides, carried, series = carry.shape
    size = carry.element_size()
    operands: list[int] = []
    for array in arrays:
        per_side, per_row, per_entry, _ = array.stride()
        operands += [array.data_ptr(), per_side * size * (len(array) > 1), per_row * size, per_entry * size]
    threads = torch.get_num_threads() if sides * series * n >= _THREADED_FROM else 1
    blocks = -(-series // LANES)
    if sides % threads:
        blocks = -(-blocks // threads) * threads
    width = VECTOR_BYTES // size
    lanes = -(-series // (width * blocks)) * width
    tasks = sides * -(-series // lanes)
    parts = min(threads, tasks)
    shared = (carry.data_ptr(), marks.data_ptr(), 0 if index is None else index.data_ptr(), marks.shape[1])

    def work(part: int) -> None:
        scratch = ctypes.create_string_buffer(slots * carried * PITCH * size + _ALIGNMENT)
        aligned = -(-ctypes.addressof(scratch) // _ALIGNMENT) * _ALIGNMENT
        given = Launch(
            tasks * part // parts, tasks * (part + 1) // parts, aligned, *shared, carried, series, lanes, n
        )
        sweep(struct.pack(f"{len(given) + len(operands)}q", *given, *operands))

    if tasks:
        in_parallel(work, parts)


def _forward(
    program: _Program, index: Tensor | None, n: int, start: Tensor, inputs: Sequence[Tensor], segments: int
) -> tuple[Tensor, Tensor, Tensor]:
    carry = start.detach().clone(memory_format=torch.contiguous_format)
    sides, carried, series = carry.shape
    output = carry.new_empty(sides, n, len(program.outputs), series)
    marks = carry.new_empty(sides, segments, carried, series)
    _launch(program.forward, [*inputs, output], index, carry, marks, n, 1)
    return carry, output, marks


class _Recurrence(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, program: _Program, index: Tensor | None, n: int, start: Tensor, *inputs: Tensor
    ) -> Any:
        carry, output, marks = _forward(program, index, n, start, inputs, -(-n // SEGMENT))
        ctx.program, ctx.index, ctx.n = program, index, n
        ctx.save_for_backward(marks, *inputs)
        return carry, output

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, carry_grad: Tensor, output_grad: Tensor) -> Any:
        marks, *inputs = ctx.saved_tensors
        wanted = tuple(ctx.needs_input_grad[4:])
        carry = carry_grad.clone(memory_format=torch.contiguous_format)
        grads = [
            (carry.new_empty if access.rows == STEP else carry.new_zeros)(
                len(carry), *array.shape[1:3], carry.shape[2]
            )
            for array, access, want in zip(inputs, ctx.program.access, wanted, strict=True)
            if want
        ]
        arrays = [*inputs, output_grad.contiguous(), *grads]
        _launch(ctx.program.backward(wanted), arrays, ctx.index, carry, marks, ctx.n, SEGMENT + 1)
        found = iter(grads)
        sums = [next(found).sum_to_size(x.shape) if w else None for x, w in zip(inputs, wanted, strict=True)]
        return None, None, None, carry, *sums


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
    sides, carried, series = start.shape
    layout, arrays = [], []
    for number, array in enumerate(inputs):
        rows = TABLE if number == 0 and index is not None else FIXED if array.shape[1] == 1 else STEP
        # The compiled code checks no bounds.
        if (
            array.shape[0] not in (1, sides)
            or array.shape[3] not in (1, series)
            or (rows == STEP and array.shape[1] != n)
            or (rows == TABLE and index is not None and len(index) != n)
            or (array.dtype, array.device.type) != (start.dtype, "cpu")
        ):
            raise ValueError(
                f"Expected {start.dtype} CPU data for {series} series of length {n}; got {array.dtype} on "
                f"{array.device} with {array.shape[3]} series of length {array.shape[1]}."
            )
        arrays.append(array if array.stride(3) == 1 or array.shape[3] == 1 else array.contiguous())
        layout.append((array.shape[2], Access(rows, array.shape[3] < series)))
    with _TRACING:
        program = _program(step, form, carried, tuple(layout), start.element_size(), reverse)
    lookup = None if index is None else index.contiguous()
    if torch.is_grad_enabled() and any(array.requires_grad for array in (start, *arrays)):
        return _Recurrence.apply(program, lookup, n, start, *arrays)
    return _forward(program, lookup, n, start, arrays, 0)[:2]
