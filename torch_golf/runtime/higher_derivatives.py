"""Higher derivatives for a fast computation that has only a first one, or none.

They come from the same computation written in plain torch, which runs only when they are needed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .tracking import is_recording, is_tracked, is_transforming

Plain = Callable[..., Sequence[Tensor]]


class _HigherDerivatives(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plain: Plain, always: bool, count: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.plain, ctx.always = plain, always
        ctx.save_for_backward(*tensors[count:])
        return tuple(each.clone() for each in tensors[:count])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        leaves, again = ctx.saved_tensors, torch.is_grad_enabled()
        if not (again or ctx.always):
            return None, None, None, *grads, *[None] * len(leaves)
        with torch.enable_grad():
            # One leaf may depend on another. Aliases keep their derivatives apart.
            aliases = [each.view_as(each) for each in leaves]
            pairs = [pair for pair in zip(ctx.plain(*aliases), grads, strict=True) if pair[0].requires_grad]
            wanted = [each for each in aliases if each.requires_grad]
            outputs, seeds = zip(*pairs, strict=True) if pairs else ((), ())
            found = iter(
                torch.autograd.grad(outputs, wanted, seeds, create_graph=again, allow_unused=True)
                if pairs
                else [None] * len(wanted)
            )
        return (
            None,
            None,
            None,
            *[None] * len(grads),
            *(next(found) if each.requires_grad else None for each in aliases),
        )


def with_higher_derivatives(
    results: Sequence[Tensor], plain: Plain, leaves: Sequence[Tensor], always: bool = False
) -> Sequence[Tensor]:
    """The ``results``, which equal ``plain(*leaves)``.

    The plain form runs only if a gradient is to be differentiated again or, with ``always``, for any
    gradient.
    """
    if not is_tracked(*leaves):
        return results
    return _HigherDerivatives.apply(plain, always, len(results), *results, *leaves)


def lazily(function: Plain, leaves: Sequence[Tensor], value: Callable[[], Tensor] | None = None) -> Tensor:
    """``function(*leaves)[0]``, which builds its graph only if a gradient is asked for.

    ``value`` is a quicker way to the same result.
    """
    if is_transforming() or is_recording():
        return function(*leaves)[0]
    with torch.no_grad():
        result = function(*leaves)[0] if value is None else value()
    return with_higher_derivatives([result], function, leaves, always=True)[0]
