"""Running a `Pass` in five launches, whatever its length, and its gradient in five more."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor

from .passes import Pass
from .source import function_of, integer_names, operand_names

BLOCK = 128  # lanes of a program: one for each thread of four warps
OPTIONS = {"enable_fp_fusion": True}
_LEVELS = 3  # of chunks within chunks; a million steps become three loops of a hundred
_LANES_PER_MULTIPROCESSOR = 1024  # enough to hide the wait for memory
_USUAL_MULTIPROCESSORS = 128  # for a device that does not say
_LEAST_CHUNKS = 4  # summaries at least double the work, so fewer chunks would not repay them


@cache
def _kernel(recursion: Pass, dtype: torch.dtype) -> Any:
    """One binary serves every shape, so the one that was checked is the one that runs."""
    import triton

    names = operand_names(recursion) + integer_names(recursion)
    return triton.jit(function_of(recursion, dtype), do_not_specialize=names)


@cache
def _identity(recursion: Pass, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Kept, because an upload waits for the device."""
    return torch.tensor(recursion.identity, dtype=dtype, device=device).view(1, 1, -1, 1)


@cache
def lanes_to_fill(device: torch.device) -> int:
    """Count the lanes that keep the whole device busy."""
    if device.type != "cuda":
        return _LANES_PER_MULTIPROCESSOR * _USUAL_MULTIPROCESSORS
    return _LANES_PER_MULTIPROCESSOR * torch.cuda.get_device_properties(device).multi_processor_count


def chunk_length(n: int, series: int, levels: int, lanes: int) -> int:
    """Choose how many of ``n`` steps one lane takes, so that about so many ``lanes`` are at work."""
    most_chunks = lanes // max(series, 1)
    if most_chunks < _LEAST_CHUNKS:
        return n
    return min(n, max(math.ceil(n ** (1 / levels)), math.ceil(n / most_chunks)))


def launch(recursion: Pass, lanes: int, arrays: Sequence[Tensor], integers: Sequence[int]) -> None:
    device = arrays[0].device
    block = 1 << (lanes - 1).bit_length() if device.type == "cpu" else BLOCK  # the interpreter is NumPy
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        _kernel(recursion, arrays[0].dtype)[(-(-lanes // block),)](*arrays, *integers, BLOCK=block, **OPTIONS)


def in_chunks(
    recursion: Pass, first: Tensor, inputs: Sequence[Tensor], shape: tuple[int, int, int], length: int
) -> list[Tensor]:
    """The carries that leave the chunks, and the outputs. ``shape`` counts the sides, steps and series."""
    sides, n, series = shape
    chunks = -(-n // length)
    last = first.new_empty(sides, chunks, recursion.columns * recursion.carried, series)
    results = [last, *(first.new_empty(sides, n, len(each), series) for each in recursion.traced[1])]
    arrays = [
        first.expand_as(last),
        last,
        *(each.expand(sides, n, -1, series) for each in inputs),
        *results[1:],
    ]
    if any((each.dtype, each.device) != (first.dtype, first.device) for each in inputs):
        raise ValueError(f"Expected {first.dtype} data on {first.device} throughout.")
    if sides * series:
        integers = [*(step for each in arrays for step in each.stride()), sides, series, chunks, length, n]
        launch(recursion, sides * chunks * recursion.columns * series, arrays, integers)
    return results


def run(
    recursion: Pass, start: Tensor, inputs: Sequence[Tensor], n: int, levels: int = _LEVELS
) -> list[Tensor]:
    """The last carry and the outputs, with shapes as in `recur`."""
    sides, carried, series = start.shape
    length = chunk_length(n, sides * series, levels, lanes_to_fill(start.device)) if carried else 1
    entering = start[:, None]
    if carried and length < n:
        nothing = _identity(recursion, start.dtype, start.device)
        summaries = in_chunks(recursion.summary, nothing, inputs, (sides, n, series), length)
        entering = run(recursion.entering, start, summaries, summaries[0].shape[1], levels - 1)[1]
    last, *outputs = in_chunks(recursion, entering, inputs, (sides, n, series), length)
    return [last[:, -1], *outputs]


class Recurrence(torch.autograd.Function):
    """The output of a pass, with first derivatives."""

    @staticmethod
    def forward(ctx: Any, recursion: Pass, n: int, start: Tensor, *inputs: Tensor) -> Tensor:
        _, output, marks = run(recursion.marked, start, inputs, n)
        ctx.recursion = recursion
        ctx.save_for_backward(marks, *inputs)
        return output

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        marks, *inputs = ctx.saved_tensors
        first, *rest = run(
            ctx.recursion.adjoint, torch.zeros_like(marks[:, 0]), [marks, *inputs, grad], grad.shape[1]
        )
        wanted = zip(rest, inputs, ctx.needs_input_grad[3:], strict=True)
        return (
            None,
            None,
            first,
            *(each.sum_to_size(like.shape) if want else None for each, like, want in wanted),
        )
