"""The compiled loops over time: a forward sweep, and its checkpointed reverse sweep."""

from __future__ import annotations

from typing import Any

from ...linalg.runtime import jit
from .emit import run_step

SEGMENT = 32  # steps between checkpoints; one segment's carries stay in cache


def _compile(function: Any, *keys: int) -> Any:
    # numba names cache files and symbols after the function, so each closure needs its own name.
    function.__name__ = function.__qualname__ = "_".join([function.__name__, *map(str, keys)])
    return jit(function)


def forward_sweep(step: int, reverse: bool) -> Any:
    """Advance ``carry [R, C, B]`` in place, saving checkpoints if ``marks`` has room for them."""

    def forward(
        operands: Any, index: Any, carry: Any, marks: Any, scratch: Any, n: int, lanes: int, tasks: Any
    ) -> None:
        here = scratch.ctypes.data
        blocks = (carry.shape[2] + lanes - 1) // lanes
        for task in range(tasks[0], tasks[1]):
            side, low = task // blocks, task % blocks * lanes
            high = low + lanes if low + lanes < carry.shape[2] else carry.shape[2]
            for c in range(carry.shape[1]):
                for b in range(low, high):
                    scratch[0, c, b - low] = carry[side, c, b]
            for k in range(n):
                if k % SEGMENT == 0 and marks.shape[1]:
                    for c in range(carry.shape[1]):
                        for b in range(low, high):
                            marks[side, k // SEGMENT, c, b] = scratch[0, c, b - low]
                t = n - 1 - k if reverse else k
                run_step(step, operands, (side, t, index[t] if index.size else 0), low, high, here, here)
            for c in range(carry.shape[1]):
                for b in range(low, high):
                    carry[side, c, b] = scratch[0, c, b - low]

    return _compile(forward, step, reverse)


def backward_sweep(replay: int, adjoint: int, reverse: bool) -> Any:
    """Pull the adjoint ``carry`` back to the start, replaying each segment from its checkpoint."""

    def backward(
        operands: Any, index: Any, carry: Any, marks: Any, scratch: Any, n: int, lanes: int, tasks: Any
    ) -> None:
        slots, slot = scratch.ctypes.data, scratch.strides[0]
        blocks = (carry.shape[2] + lanes - 1) // lanes
        for task in range(tasks[0], tasks[1]):
            side, low = task // blocks, task % blocks * lanes
            high = low + lanes if low + lanes < carry.shape[2] else carry.shape[2]
            for c in range(carry.shape[1]):
                for b in range(low, high):
                    scratch[SEGMENT, c, b - low] = carry[side, c, b]
            for segment in range(marks.shape[1] - 1, -1, -1):
                start = segment * SEGMENT
                count = SEGMENT if start + SEGMENT < n else n - start
                for c in range(carry.shape[1]):
                    for b in range(low, high):
                        scratch[0, c, b - low] = marks[side, segment, c, b]
                for k in range(count - 1):
                    t = n - 1 - start - k if reverse else start + k
                    where = (side, t, index[t] if index.size else 0)
                    run_step(replay, operands, where, low, high, slots + k * slot, slots + (k + 1) * slot)
                for k in range(count - 1, -1, -1):
                    t = n - 1 - start - k if reverse else start + k
                    where = (side, t, index[t] if index.size else 0)
                    run_step(adjoint, operands, where, low, high, slots + k * slot, slots + SEGMENT * slot)
            for c in range(carry.shape[1]):
                for b in range(low, high):
                    carry[side, c, b] = scratch[SEGMENT, c, b - low]

    return _compile(backward, replay, adjoint, reverse)
