"""One-dimensional inputs in the caller's order, and the sorted steps between them."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ..runtime.tracking import is_readable, is_tracked, is_transforming

_PROBE = 64  # steps inspected before paying for a sort to find the distinct ones
_KEPT_ORDERS = 4
_ORDERS: dict[object, np.ndarray] = {}


class Timeline:
    """Inputs ``[n]``, or ``[n, B]`` if each series has its own. They may be unsorted or repeat.

    Sorted inputs are not moved, and even steps share one transition. On the CPU so do any equal steps.
    """

    def __init__(self, inputs: Tensor) -> None:
        if inputs.dim() not in (1, 2) or len(inputs) == 0:
            raise ValueError(f"Inputs must have shape [n] or [n, series], n > 0; got {list(inputs.shape)}.")
        self.inputs = inputs = inputs.reshape(len(inputs), -1)
        inspect = is_readable(inputs)
        if not inputs.is_floating_point():  # even a float64 would round nanoseconds since 1970
            inputs = (inputs - inputs[:1]).double()
        elif inputs.is_cpu:
            inputs = inputs.double()
        self.order: Tensor | None = None
        self.index: Tensor | None = None
        steps = _steps(inputs)
        low, high = _extremes(steps) if inspect else (-1.0, 0.0)
        if not low >= 0:
            self.order = _order(inputs.detach())
            steps = _steps(inputs.gather(0, self.order))
            low, high = _extremes(steps) if inspect else (low, high)
        if not high < math.inf:
            raise ValueError("Inputs contain NaN or infinity. Mark gaps in the targets, not in the inputs.")
        if inspect and not (steps.requires_grad or is_tracked(steps)):
            if low == high:
                steps = steps[:1, :1]
            elif steps.is_cpu and steps.shape[1] == 1 and _has_few_values(steps):
                distinct, self.index = steps[:, 0].unique(return_inverse=True)
                steps = distinct[:, None]
        self.steps = steps

    def __len__(self) -> int:
        return len(self.inputs)

    def sort(self, values: Tensor) -> Tensor:
        """Put ``[..., n or 1, B]`` values in time order."""
        if self.order is None or values.shape[-2] == 1:
            return values
        if self.order.shape[1] == 1:
            return values.index_select(-2, self.order[:, 0])
        return values.gather(-2, self.order.expand_as(values))

    def unsort(self, values: Tensor) -> Tensor:
        if self.order is None:
            return values
        return torch.zeros_like(values).scatter(-2, self.order.expand_as(values), values)


def _extremes(steps: Tensor) -> tuple[float, float]:
    low, high = torch.stack(steps.detach().aminmax()).tolist()  # one wait for the device
    return low, high


def _has_few_values(steps: Tensor) -> bool:
    return len(steps[:_PROBE].unique()) <= _PROBE // 4 < len(steps) <= 100_000


def _order(inputs: Tensor) -> Tensor:
    """Training sorts the same inputs at every step, so recent orders are tried first."""
    if not (inputs.is_cpu and is_readable(inputs)) or is_transforming():
        return inputs.argsort(dim=0, stable=True)
    key = (inputs.shape, inputs[:_PROBE].numpy().tobytes())
    known = _ORDERS.pop(key, None)
    if known is None or not (inputs.gather(0, torch.from_numpy(known)).diff(dim=0) >= 0).all():
        known = inputs.argsort(dim=0, stable=True).numpy().copy()
    _ORDERS[key] = known
    for old in list(_ORDERS)[:-_KEPT_ORDERS]:
        _ORDERS.pop(old, None)
    return torch.from_numpy(known)


def _steps(inputs: Tensor) -> Tensor:
    # The chain starts stationary, so any first step is right. Repeating the second keeps even grids even.
    if len(inputs) > _PROBE and is_readable(inputs) and not (is_tracked(inputs) or is_transforming()):
        steps = torch.empty_like(inputs)  # a second array of this size would cost a tenth of the filter
        steps[0] = torch.sub(inputs[1:], inputs[:-1], out=steps[1:])[0]
        return steps
    steps = inputs[1:] - inputs[:-1]
    return torch.cat([steps[:1] if len(steps) else inputs - inputs, steps])
