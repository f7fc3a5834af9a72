"""The fused implementation of `Engine`, which has to earn its place beside the plain scan."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...runtime.higher_derivatives import with_higher_derivatives
from ...runtime.tracking import is_recording, is_tracked, is_transforming
from ..compiled import steps
from ..compiled.engine import CompiledEngine
from ..form import Form, state_size
from ..interface import Chain, apart
from ..scan.engine import ScanEngine
from .launch import Recurrence, run
from .passes import pass_of

_TRIAL_SHAPE = (2, 29, 3)  # sides, steps and series; chunks of 4 and then 3 both leave a remainder
_TOLERANCES = {torch.float32: 1e-3, torch.float64: 1e-9}


def _recur(
    step: Any, form: Form, start: Tensor, inputs: list[Tensor], n: int, reverse: bool = False
) -> Tensor:
    recursion = pass_of(step, form, start.shape[1], tuple(each.shape[2] for each in inputs), reverse)
    if is_tracked(start, *inputs):
        return Recurrence.apply(recursion, n, start, *inputs)
    return run(recursion, start, inputs, n)[1]


class _Unchecked(CompiledEngine):
    """The compiled engine's recursions, run by Triton."""

    def _outputs(
        self,
        step: Callable[..., Any],
        chain: Chain,
        start: Tensor,
        inputs: list[Tensor],
        n: int,
        reverse: bool = False,
    ) -> Tensor:
        table = chain.rows if chain.index is None else chain.rows[chain.index]
        return _recur(step, chain.form, start, [table[None], *inputs], n, reverse)

    def tabulate(self, chain: Chain) -> Tensor:
        start = chain.parameters.new_empty(1, 0, chain.parameters.shape[1])
        inputs = [chain.steps[None, :, None], chain.parameters[None, None]]
        return _recur(steps.tabulate, chain.form, start, inputs, len(chain.steps))[0]


_FUSED, _SCAN = _Unchecked(), ScanEngine()


def _trial(method: str, form: Form, like: Tensor) -> tuple[Chain, list[Any]]:
    """A small problem with uneven steps and gaps, and the arguments of that method."""
    sides, n, series = _TRIAL_SHAPE

    def numbers(*shape: int) -> Tensor:
        count = torch.arange(torch.Size(shape).numel(), dtype=like.dtype, device=like.device)
        return 1 + 0.5 * count.square().sin().view(shape)

    chain = Chain(form, numbers(3 * len(form), series), 0.5 * numbers(n, 1), None)
    chain = replace(chain, table=_SCAN.tabulate(chain))
    noise, data = torch.where(numbers(n, series) > 1.4, torch.inf, 0.3), numbers(sides, n, series) - 1
    gains = _SCAN.gains(chain, noise.to(like.dtype), n)
    arguments: dict[str, list[Any]] = {
        "gains": [noise.to(like.dtype), n],
        "innovations": [gains, data],
        "look_back": [gains, data],
        "variance": [gains],
        "matmul": [data],
        "propagate": [numbers(sides, n, state_size(form), series)],
    }
    return chain, arguments.get(method, [])


def _as_function(engine: Any, method: str, chain: Chain, arguments: list[Any]) -> tuple[Any, list[Tensor]]:
    """The method as a function of its tensors alone, and those."""
    given: list[Any] = [chain.parameters, chain.steps, chain.table, *arguments]

    def function(*tensors: Tensor) -> list[Tensor]:
        rest = iter(tensors)
        parameters, lengths, table, *others = (
            next(rest) if isinstance(each, Tensor) else each for each in given
        )
        return [getattr(engine, method)(Chain(chain.form, parameters, lengths, chain.index, table), *others)]

    return function, [each for each in given if isinstance(each, Tensor)]


def _answers(engine: Any, method: str, chain: Chain, arguments: list[Any], tracked: bool) -> list[Tensor]:
    function, tensors = _as_function(engine, method, chain, arguments)
    leaves = [each.detach().requires_grad_(tracked) for each in tensors]
    (result,) = function(*leaves)
    if not tracked:
        return [result]
    return [result, *torch.autograd.grad(result.sin().sum(), leaves, materialize_grads=True)]


@cache
def _passes_trial(
    method: str, flags: tuple[bool, ...], tracked: bool, form: Form, dtype: torch.dtype, device: torch.device
) -> bool:
    """Runs the method's kernels, and with ``tracked`` those of its gradient, beside the plain scan."""
    try:
        with torch.inference_mode(False), torch.enable_grad():
            chain, arguments = _trial(method, form, torch.empty(0, dtype=dtype, device=device))
            found, expected = (
                _answers(each, method, chain, [*arguments, *flags], tracked) for each in (_FUSED, _SCAN)
            )
            errors = [(a - b).abs().max() / (1 + b.abs().max()) for a, b in zip(found, expected, strict=True)]
            error = float(torch.stack(errors).detach().max())
        if error <= _TOLERANCES[dtype]:
            return True
        trouble = f"disagrees with the plain scan by {error:.1g}"
    except Exception as failure:  # a compiler, a driver or a device can fail in any way
        trouble = f"failed with {type(failure).__name__}: {failure}"
    warnings.warn(
        f"On a small trial, the fused kernel for {method!r} in {dtype} on {device} {trouble}. "
        "The plain scan takes its place, which is exact but slower. Pass engine='scan' to skip this trial.",
        RuntimeWarning,
        stacklevel=2,
    )
    return False


def _call(method: str, chain: Chain, *arguments: Any, flags: tuple[bool, ...] = ()) -> Tensor:
    """Higher derivatives, forward mode and ``torch.compile`` take the plain scan too."""
    plain, tensors = _as_function(_SCAN, method, chain, [*arguments, *flags])
    like = tensors[-1]
    if is_recording() or is_transforming() or like.dtype not in _TOLERANCES:
        return plain(*tensors)[0]
    if not _passes_trial(method, flags, is_tracked(*tensors), chain.form, like.dtype, like.device):
        return plain(*tensors)[0]
    return with_higher_derivatives([getattr(_FUSED, method)(chain, *arguments, *flags)], plain, tensors)[0]


class FusedEngine:
    def tabulate(self, chain: Chain) -> Tensor:
        return _call("tabulate", chain)

    def likelihood(self, chain: Chain, noise: Tensor, data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shape = (len(data), data.shape[2])
        chain, noise, data = apart(replace(chain, table=self.tabulate(chain)), noise, data)
        gaps = data.isnan()
        gains = self.gains(chain, noise.masked_fill(gaps[0], torch.inf), data.shape[1])
        errors, precision = self.innovations(chain, gains, data.masked_fill(gaps, 0.0))[0], gains[:, -2]
        missing = precision == 0
        quad, logdet = (errors * errors * precision).sum(0), -(precision + missing).log().sum(0)
        return (
            quad.view(shape),
            logdet.view(shape),
            (len(missing) - missing.sum(0, dtype=quad.dtype)).view(shape),
        )

    def gains(self, chain: Chain, noise: Tensor, length: int) -> Tensor:
        return _call("gains", chain, noise, length)

    def innovations(self, chain: Chain, gains: Tensor, data: Tensor, invert: bool = False) -> Tensor:
        return _call("innovations", chain, gains, data, flags=(invert,))

    def look_back(self, chain: Chain, gains: Tensor, innovations: Tensor, solve: bool) -> Tensor:
        return _call("look_back", chain, gains, innovations, flags=(solve,))

    def variance(self, chain: Chain, gains: Tensor) -> Tensor:
        return _call("variance", chain, gains)

    def matmul(self, chain: Chain, data: Tensor) -> Tensor:
        return _call("matmul", chain, data)

    def propagate(self, chain: Chain, shocks: Tensor) -> Tensor:
        return _call("propagate", chain, shocks)
