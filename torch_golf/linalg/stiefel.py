"""Minimisation over matrices with orthonormal columns, by the search of Wen and Yin (2013)."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .eigen import orthonormalise

_MAX_BACKTRACKS = 30


def _cayley_step(point: Tensor, gradient: Tensor, length: float) -> Tensor:
    left, right = torch.cat([gradient, point], 1), torch.cat([point, -gradient], 1)
    system = 0.5 * length * right.T @ left
    system.diagonal().add_(1)
    return point - length * left @ torch.linalg.solve(system, right.T @ point)


@torch.no_grad()
def minimise_on_stiefel(
    objective: Callable[[Tensor], tuple[Tensor, Tensor]],
    point: Tensor,
    tolerance: float = 1e-7,
    max_iterations: int = 1000,
) -> tuple[Tensor, bool]:
    """Follow Cayley curves with Barzilai-Borwein steps and a non-monotone line search.

    ``objective`` returns a value and its Euclidean gradient. Returns the last point, and whether
    the Riemannian gradient fell below ``tolerance`` times the Euclidean one.
    """

    def evaluate(at: Tensor) -> tuple[float, Tensor]:
        value, gradient = objective(at)
        # The symmetric part along the point does not move it, and would only swamp the rest.
        inner = at.T @ gradient
        return float(value), gradient - at @ (inner + inner.T) / 2

    scale = float(objective(point)[1].norm())
    reference, slope = evaluate(point)
    length, memory = 1 / max(scale, 1e-300), 1.0
    for iteration in range(max_iterations):
        size = float(slope.norm())
        if size <= tolerance * scale:
            return orthonormalise(point), True
        for _ in range(_MAX_BACKTRACKS):
            moved = _cayley_step(point, slope, length)
            value, new_slope = evaluate(moved)
            if value <= reference - 1e-4 * length * size**2:
                break
            length /= 5
        else:  # no descent is left above rounding
            return orthonormalise(point), True
        step, change = moved - point, new_slope - slope
        cross = abs(float((step * change).sum())) + 1e-300
        length = (
            float(step.square().sum()) / cross
            if iteration % 2
            else cross / (float(change.square().sum()) + 1e-300)
        )
        reference, memory = (0.85 * memory * reference + value) / (0.85 * memory + 1), 0.85 * memory + 1
        point, slope = moved, new_slope
    return orthonormalise(point), False
