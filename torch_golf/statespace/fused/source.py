"""A `Pass` as the source of a Triton kernel. Each lane runs one chunk of time for one series.

Every operand is ``[sides, rows, entries, series]`` with its own strides, which are zero where it is shared.
The first two hold the carries that enter and leave the chunks; the inputs and the outputs follow.
"""

from __future__ import annotations

import hashlib
import linecache
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from ..compiled.trace import Symbol, ancestors
from .passes import CARRY, Pass

SIZES = ("sides", "series", "chunks", "length", "n")
_AXES = ("side", "row", "entry", "series")
_FORMULAS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "neg": "-{}",
    "exp": "tl.exp({})",
    "cos": "tl.cos({})",
    "sin": "tl.sin({})",
    "where_less": "tl.where({} < {}, {}, {})",
    "with_slope": "{}",
}


def operand_names(recursion: Pass) -> list[str]:
    inputs = [f"in{k}" for k in range(len(recursion.entries))]
    return ["first", "last", *inputs, *(f"out{k}" for k in range(len(recursion.traced[1])))]


def integer_names(recursion: Pass) -> list[str]:
    return [*(f"{name}_{axis}" for name in operand_names(recursion) for axis in _AXES), *SIZES]


def _step(recursion: Pass, constants: dict[float, str]) -> list[str]:
    def name(value: Any) -> str:
        if isinstance(value, Symbol):
            return f"v{value.number}"
        return constants.setdefault(float(value), f"k{len(constants)}")

    def formula(node: Symbol) -> str:
        if node.op != "load":
            return _FORMULAS[node.op].format(*map(name, node.args))
        operand, entry = node.args
        return f"c{entry}" if operand == CARRY else f"tl.load(in{operand}_at + {entry} * in{operand}_entry)"

    moved, outputs = recursion.traced
    lines = [f"{each}_at = {each}_lane + t * {each}_row" for each in operand_names(recursion)[2:]]
    lines += [f"{name(node)} = {formula(node)}" for node in ancestors(sum(outputs, moved))]
    for k, output in enumerate(outputs):
        lines += [
            f"tl.store(out{k}_at + {e} * out{k}_entry, {name(v)}, mask=on)" for e, v in enumerate(output)
        ]
    return lines + [f"c{c} = tl.where(on, {name(value)}, c{c})" for c, value in enumerate(moved)]


def source(recursion: Pass, dtype: torch.dtype) -> str:
    """Lanes and steps beyond the end repeat the last one, and store nothing."""
    operands, constants = operand_names(recursion), dict[float, str]()
    step, largest = _step(recursion, constants), torch.finfo(dtype).max
    arguments = [
        *operands,
        *(f"{each}: tl.int64" for each in integer_names(recursion)),
        "BLOCK: tl.constexpr",
    ]
    lines = [
        "lane = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)",
        f"lanes = sides * chunks * series * {recursion.columns}",
        "live = lane < lanes",
        "lane = tl.minimum(lane, lanes - 1)",
        f"column = lane // series % {recursion.columns}",
        f"chunk = lane // (series * {recursion.columns}) % chunks",
        f"side = lane // (series * {recursion.columns} * chunks)",
        *(f"{each}_lane = {each} + side * {each}_side + lane % series * {each}_series" for each in operands),
        *(
            f"{each}_at = {each}_lane + chunk * {each}_row + column * {recursion.carried} * {each}_entry"
            for each in operands[:2]
        ),
    ]
    for value, name in constants.items():  # a bare literal would be rounded to float32
        finite = math.copysign(min(abs(value), largest), value)
        lines.append(f"{name} = tl.full([BLOCK], {finite!r}, tl.{str(dtype).removeprefix('torch.')})")
    lines += [f"c{c} = tl.load(first_at + {c} * first_entry)" for c in range(recursion.carried)]
    lines += [
        "for taken in range(length):",
        "    t = chunk * length + taken",
        "    on = live & (t < n)",
        f"    t = {'n - 1 - ' if recursion.reverse else ''}tl.minimum(t, n - 1)",
        *(f"    {line}" for line in step),
        *(f"tl.store(last_at + {c} * last_entry, c{c}, mask=live)" for c in range(recursion.carried)),
    ]
    return f"def {recursion.name}({', '.join(arguments)}):\n" + "".join(f"    {line}\n" for line in lines)


@cache
def function_of(recursion: Pass, dtype: torch.dtype) -> Callable[..., None]:
    """Triton reads a kernel's source through ``inspect``, which finds it in the cache of lines."""
    import triton.language

    text = source(recursion, dtype)
    filename = f"torch_golf_{hashlib.sha256(text.encode()).hexdigest()[:16]}.py"
    linecache.cache[filename] = (len(text), None, text.splitlines(True), filename)
    scope: dict[str, Any] = {"tl": triton.language, "__name__": __name__}
    exec(compile(text, filename, "exec"), scope)
    return scope[recursion.name]
