"""The compiled loops over time: a forward sweep, and its checkpointed reverse sweep.

They are written as LLVM IR, which compiles some ten times faster than the same loops through numba.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from .emit import I64, PITCH, Body, run_step
from .machine import Function, machine_function

SEGMENT = 32  # steps between checkpoints; one segment's carries stay in cache


class Launch(NamedTuple):
    """A sweep's arguments. Each operand's address and three byte strides follow them."""

    first_task: Any  # a task is one right-hand side, for up to `lanes` series
    last_task: Any
    scratch: Any  # [slots, carried, PITCH]
    carry: Any  # [R, carried, B]
    marks: Any  # [R, segments, carried, B] checkpoints
    index: Any  # [n] table rows; null if there is no table
    segments: Any
    carried: Any
    series: Any
    lanes: Any
    n: Any


class _Sweep:
    """The IR that both sweeps share."""

    def __init__(self, name: str, body: Body, reverse: bool) -> None:
        self.module, self.itemsize, self.reverse = ir.Module(name), I64(body.itemsize), reverse
        function = ir.Function(self.module, ir.FunctionType(ir.VoidType(), [I64.as_pointer()]), name)
        self.builder = builder = ir.IRBuilder(function.append_basic_block())
        count = len(Launch._fields)
        given = [
            builder.load(builder.gep(function.args[0], [I64(k)]))
            for k in range(count + 4 * len(body.operands))
        ]
        self.given, self.operands = Launch(*given[:count]), given[count:]
        self.slot_bytes = builder.mul(self.given.carried, I64(PITCH * body.itemsize))

    def least(self, a: Any, b: Any) -> Any:
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    @contextmanager
    def loop(self, count: Any, backwards: bool = False) -> Iterator[Any]:
        with cgutils.for_range(self.builder, count) as loop:
            yield self.builder.sub(self.builder.sub(count, I64(1)), loop.index) if backwards else loop.index

    @contextmanager
    def tasks(self) -> Iterator[None]:
        """Sets the task's right-hand ``side``, and its series ``low:high``."""
        builder, given = self.builder, self.given
        blocks = builder.udiv(builder.add(given.series, builder.sub(given.lanes, I64(1))), given.lanes)
        with self.loop(builder.sub(given.last_task, given.first_task)) as number:
            task = builder.add(given.first_task, number)
            self.side, self.low = (
                builder.udiv(task, blocks),
                builder.mul(builder.urem(task, blocks), given.lanes),
            )
            self.high = self.least(builder.add(self.low, given.lanes), given.series)
            yield
        builder.ret_void()

    def slot(self, number: Any) -> Any:
        return self.builder.add(self.given.scratch, self.builder.mul(number, self.slot_bytes))

    def _copy(self, array: Any, block: Any, slot: Any, save: bool) -> None:
        """Between a scratch slot and the task's series in one ``[carried, B]`` block of an array."""
        builder, given, byte = self.builder, self.given, ir.IntType(8).as_pointer()
        size = builder.mul(builder.sub(self.high, self.low), self.itemsize)
        with self.loop(given.carried) as entry:
            row = builder.add(builder.mul(block, given.carried), entry)
            outer = builder.add(
                array, builder.mul(builder.add(builder.mul(row, given.series), self.low), self.itemsize)
            )
            inner = builder.add(slot, builder.mul(entry, builder.mul(I64(PITCH), self.itemsize)))
            target, source = (
                builder.inttoptr(each, byte) for each in ((outer, inner) if save else (inner, outer))
            )
            cgutils.raw_memcpy(builder, target, source, size, 1)

    def copy_carry(self, slot: Any, save: bool) -> None:
        self._copy(self.given.carry, self.side, slot, save)

    def copy_mark(self, segment: Any, slot: Any, save: bool) -> None:
        block = self.builder.add(self.builder.mul(self.side, self.given.segments), segment)
        self._copy(self.given.marks, block, slot, save)

    def span(self, segment: Any) -> tuple[Any, Any]:
        """A segment's first step, and how many it has."""
        start = self.builder.mul(segment, I64(SEGMENT))
        return start, self.least(I64(SEGMENT), self.builder.sub(self.given.n, start))

    def step(self, body: Body, number: Any, source: Any, target: Any) -> None:
        builder, given = self.builder, self.given
        time = builder.sub(builder.sub(given.n, I64(1)), number) if self.reverse else number
        row = I64(0)
        if body.has_table:
            row = builder.load(
                builder.inttoptr(builder.add(given.index, builder.mul(time, I64(8))), I64.as_pointer())
            )
        run_step(builder, body, self.operands, (self.side, time, row), (self.low, self.high), source, target)


def forward_sweep(step: Body, reverse: bool) -> Function:
    """Advance ``carry`` in place, saving checkpoints if ``marks`` has room for them."""

    def build(name: str) -> ir.Module:
        sweep = _Sweep(name, step, reverse)
        builder, given, here = sweep.builder, sweep.given, sweep.given.scratch
        with sweep.tasks():
            sweep.copy_carry(here, save=False)
            with sweep.loop(builder.udiv(builder.add(given.n, I64(SEGMENT - 1)), I64(SEGMENT))) as segment:
                with builder.if_then(builder.icmp_signed(">", given.segments, I64(0))):
                    sweep.copy_mark(segment, here, save=True)
                start, count = sweep.span(segment)
                with sweep.loop(count) as k:
                    sweep.step(step, builder.add(start, k), here, here)
            sweep.copy_carry(here, save=True)
        return sweep.module

    return machine_function(f"forward {reverse} {step.description}", build)


def backward_sweep(replay: Body, adjoint: Body, reverse: bool) -> Function:
    """Pull the adjoint ``carry`` back to the start, replaying each segment from its checkpoint."""

    def build(name: str) -> ir.Module:
        sweep = _Sweep(name, adjoint, reverse)
        builder, pulled = sweep.builder, sweep.slot(I64(SEGMENT))
        with sweep.tasks():
            sweep.copy_carry(pulled, save=False)
            with sweep.loop(sweep.given.segments, backwards=True) as segment:
                start, count = sweep.span(segment)
                sweep.copy_mark(segment, sweep.slot(I64(0)), save=False)
                with sweep.loop(builder.sub(count, I64(1))) as k:
                    sweep.step(
                        replay, builder.add(start, k), sweep.slot(k), sweep.slot(builder.add(k, I64(1)))
                    )
                with sweep.loop(count, backwards=True) as k:
                    sweep.step(adjoint, builder.add(start, k), sweep.slot(k), pulled)
            sweep.copy_carry(pulled, save=True)
        return sweep.module

    return machine_function(f"backward {reverse} {replay.description} {adjoint.description}", build)
