"""Maximum likelihood by quasi-Newton steps, alone or inside accelerated EM."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, Generic

import torch
from torch import Tensor

from ...errors import ConvergenceWarning
from ...saving.records import Tree, leaves, map_leaves
from .parts import Parameter

_MEMORY = 4  # past EM steps used for extrapolation
_DRIFT_GAIN = 0.01  # per cell
_SETBACK = 0.2  # per cell: a leap that raises the loss by more is taken back
_MAX_LEAP = 10.0  # an extrapolation may be this many times as long as the plain step


class _LBFGS(torch.optim.LBFGS):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """The inherited one imports torch's compiler, which takes longer than a small fill."""
        self.param_groups.append(self.defaults | param_group)


class Search(Generic[Tree]):
    """L-BFGS over every `Parameter` that has a step, in any tree of parts.

    The search itself stays on the host, since it branches on every number that it computes. Each line search
    makes at most so many ``trials``.
    """

    def __init__(self, start: Tree, trials: int = 12) -> None:
        self._start = start
        free = [each.value for each in leaves(start, Parameter) if each.step is not None]
        self._sizes = [value.numel() for value in free]
        self._device = free[0].device
        self.position = free[0].new_zeros(sum(self._sizes), device="cpu").requires_grad_()
        self._optimiser = _LBFGS(
            [self.position], max_iter=1, max_eval=trials, history_size=30, line_search_fn="strong_wolfe",
            tolerance_grad=1e-12, tolerance_change=1e-14,
        )  # fmt: skip
        self.evaluations = 0
        self.loss = math.inf  # where the last search ended

    def _at(self, position: Tensor) -> Tree:
        moves = iter(position.to(self._device).split(self._sizes))

        def moved(start: Parameter) -> Parameter:
            if start.step is None:
                return start
            return Parameter(start.value + start.step * next(moves).view_as(start.value), start.step)

        return map_leaves(self._start, Parameter, moved)

    @property
    def parts(self) -> Tree:
        return self._at(self.position.detach())

    def forget(self) -> None:
        """The curvature."""
        self._optimiser.state.clear()

    def minimise(
        self,
        loss: Callable[[Tree], Tensor],
        tolerance: float,
        max_steps: int,
        share: float = 0.0,
        patience: int = 4,
        bar: Any = None,
    ) -> tuple[float, bool]:
        """Step until ``patience`` steps running gain little, or until a line search finds no gain at all.

        Little is less than ``tolerance``, or than a ``share`` of the fall so far. Curvature is remembered
        from call to call. Returns the fall, and whether the rule was met.
        """
        last: list[Tensor] = []

        def closure() -> Tensor:
            if not last or not torch.equal(last[0], self.position):  # each step starts where the last ended
                self.evaluations += 1
                try:
                    with torch.enable_grad():
                        value = loss(self._at(self.position)).cpu()
                        (gradient,) = torch.autograd.grad(value, self.position)
                except torch.linalg.LinAlgError:
                    if not last:
                        raise
                    value, gradient = last[1] * math.nan, last[2]
                if not (value.isfinite() and gradient.isfinite().all()):
                    if not last:
                        raise FloatingPointError("The likelihood is not finite at the starting parameters.")
                    value, gradient = last[1] + 1 + last[1].abs(), torch.zeros_like(gradient)  # turn back
                last[:] = self.position.detach().clone(), value.detach(), gradient
            self.position.grad = last[2].clone()
            return last[1]

        state = self._optimiser.state[self.position]
        if "t" in state:
            state["t"] = 0.0  # the loss has changed, so the last step says nothing about its curvature
        first = self.loss = float(closure())
        small_gains = 0
        for _ in range(max_steps):
            self._optimiser.step(closure)
            previous, self.loss = self.loss, float(closure())
            small_gains = (
                small_gains + 1 if previous - self.loss < max(tolerance, share * (first - self.loss)) else 0
            )
            if bar is not None:
                bar.update()
            if small_gains == patience or self.loss == previous:
                return first - self.loss, True
        return first - self.loss, False


def accelerated_em(
    search: Search[Any], step: Callable[[], float], tolerance: float, max_steps: int, bar: Any
) -> tuple[int, bool]:
    """Iterate ``step``, which moves the ``search`` and returns its gain, with Anderson mixing.

    Stops when two steps running gain less than ``tolerance``. Returns the count and whether it did.
    """
    last = search.position.detach().clone()  # the end of the last plain step
    ends: list[Tensor] = []
    moves: list[Tensor] = []
    position, small_gains, previous, stride, level = search.position, 0, math.inf, 0.0, math.inf
    for count in range(1, max_steps + 1):
        before = position.detach().clone()
        gain = step()
        bar.update()
        if search.loss + gain > level + _SETBACK and not torch.equal(before, last):
            position.data.copy_(last)  # the leap landed somewhere far worse
            search.forget()
            ends, moves, stride, level = [last], moves[-1:], 0.0, math.inf
            continue
        level, last = search.loss, position.detach().clone()
        small_gains = small_gains + 1 if gain < tolerance else 0
        if small_gains == 2:
            return count, True
        move = position.detach() - before
        # A variance on its way to zero drifts at a steady rate, which Anderson mixing cannot extrapolate.
        drifting = (
            gain > max(0.7 * previous, _DRIFT_GAIN) and torch.cosine_similarity(move, moves[-1], 0) > 0.9
        )
        stride = min(2 * stride + 1, _MAX_LEAP / 2) if drifting else 0.0
        position.data += stride * move
        if gain > previous or count <= 2 or drifting:  # it overshot, or the map is not yet linear
            ends, moves = [], []
        previous = gain
        ends, moves = [*ends[-_MEMORY:], position.detach().clone()], [*moves[-_MEMORY:], move]
        if len(ends) > 1 and count < max_steps:
            changes = torch.stack(moves).diff(dim=0)
            gram = changes @ changes.T
            gram.diagonal().add_(1e-3 * gram.diagonal() + 1e-300)
            leap = -torch.linalg.solve(gram, changes @ moves[-1]) @ torch.stack(ends).diff(dim=0)
            position.data += leap * min(1.0, float(_MAX_LEAP * moves[-1].norm() / (leap.norm() + 1e-300)))
    return max_steps, False


def warn_unconverged(name: str, steps: int) -> None:
    warnings.warn(
        f"{name} was still improving after {steps} steps. Its predictions are exact for the parameters "
        "reached; raise max_steps to improve those.",
        ConvergenceWarning,
        stacklevel=5,
    )
