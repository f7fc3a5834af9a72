"""Batched preconditioned conjugate gradients. Right-hand sides are the rows of ``[R, N]``."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import ConvergenceWarning

Map = Callable[[Tensor], Tensor]

_SINGLE_GAIN = 1e-4  # how far one float32 round tries to cut the residual
_MAX_ROUNDS = 12
_ROUGH_ITERATIONS = 500
_CHECK_EVERY = 4  # iterations, on a device, where a check waits for it; a row that is done stands still
_PATIENCE = 60  # float32 iterations that may pass without the residual's energy halving


@dataclass(frozen=True)
class Solution:
    x: Tensor
    iterations: int
    converged: bool
    steps: tuple[tuple[Tensor, Tensor], ...] = ()  # the step lengths and direction weights


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _iterate(
    matmul: Map,
    residual: Tensor,
    direction: Tensor,
    precondition: Map,
    goal: Tensor,
    limit: int,
    patience: int | None = None,
) -> Solution:
    x, energy, steps = torch.zeros_like(residual), _dot(residual, direction), []
    mark, every = energy, 1 if residual.is_cpu else _CHECK_EVERY
    for iteration in range(limit + 1):
        active = ~(energy <= goal)
        if iteration == limit or (iteration % every == 0 and not active.any() & energy.isfinite().all()):
            break
        if patience and iteration and iteration % patience == 0:
            if (active & (energy > mark / 2)).any():
                break
            mark = energy
        product = matmul(direction)
        length = torch.where(active, energy / _dot(direction, product), 0.0)
        x.addcmul_(length, direction)
        residual = torch.addcmul(residual, length, product, value=-1)
        smoothed = precondition(residual)
        previous, energy = energy, _dot(residual, smoothed)
        weight = torch.where(active, energy / previous, 0.0)
        direction = torch.addcmul(smoothed, weight, direction)
        steps.append((length, weight))
    return Solution(x, iteration, not bool(active.any()), tuple(steps))


@torch.no_grad()
def pcg(
    matmul: Map,
    rhs: Tensor,
    precondition: Map = lambda residual: residual,
    *,
    rtol: float = 1e-10,
    atol: float = 0.0,
    start: Tensor | None = None,
    single: Map | None = None,
    max_iterations: int = 5000,
) -> Solution:
    """Solve ``A x = rhs`` until ``sqrt(r' M^-1 r)`` is below ``atol``, or ``rtol`` of its start.

    If ``single`` is a float32 version of ``matmul``, it does the iterations, and ``matmul`` checks
    and corrects the result. Should that stall, the solver carries on with ``matmul`` alone.

    Warns:
        ConvergenceWarning: if the tolerance was not reached.
    """
    x = torch.zeros_like(rhs) if start is None else start
    residual = rhs if start is None else rhs - matmul(start)
    direction = precondition(residual)
    energy = _dot(residual, direction)
    goal = (max(rtol, 10 * torch.finfo(rhs.dtype).eps) ** 2 * energy).clamp_min(atol**2)
    used = 0
    for _ in range(_MAX_ROUNDS):
        if single is None or bool((energy <= goal).all()):
            break
        scale = energy.sqrt().clamp_min(1e-300)
        aim = (0.8 * goal / scale**2).clamp_min(_SINGLE_GAIN**2).float()
        budget = (max_iterations - used) // 2
        scaled = (residual / scale).float(), (direction / scale).float()
        inner = _iterate(single, *scaled, precondition, aim, budget, _PATIENCE)
        used += inner.iterations
        if not inner.x.sum().isfinite():
            break
        x = torch.addcmul(x, scale, inner.x)
        residual = rhs - matmul(x)
        direction = precondition(residual)
        previous, energy = energy, _dot(residual, direction)
        if bool(((energy > goal) & (energy > 0.25 * previous)).any()):
            break
    last = _iterate(matmul, residual, direction, precondition, goal, max_iterations - used)
    if not last.converged:
        warnings.warn(
            f"Conjugate gradients did not converge in {used + last.iterations} iterations, so the result "
            "is inexact. The covariance is close to singular: raise the noise, or use float64.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return Solution(x + last.x, used + last.iterations, last.converged, last.steps)


@torch.no_grad()
def rough_pcg(matmul: Map, rhs: Tensor, precondition: Map, atol: float) -> Solution:
    """For float32 and a loose tolerance. Nothing checks the result, so a steep descent counts as failure."""
    direction = precondition(rhs)
    goal = (_SINGLE_GAIN**2 * _dot(rhs, direction)).clamp_min(atol**2)
    found = _iterate(matmul, rhs, direction, precondition, goal, _ROUGH_ITERATIONS, _PATIENCE)
    return replace(found, converged=found.converged and bool((goal <= atol**2).all()))


def lanczos_quadrature(steps: Sequence[tuple[Tensor, Tensor]], function: Map) -> Tensor:
    """For each row that conjugate gradients solved, average a function of the matrix's eigenvalues.

    The ``steps`` are each iteration's ``[R, 1]`` lengths and direction weights. Each eigenvalue is weighed by
    its share of the row.
    """
    lengths, weights = (torch.cat(part, 1).double() for part in zip(*steps, strict=True))
    averages = []
    for length, weight in zip(lengths, weights, strict=True):
        length, weight = length[length > 0], weight[length > 0][:-1]
        diagonal = 1 / length
        diagonal[1:] += weight / length[:-1]
        values, vectors = torch.linalg.eigh(diagonal.diag() + (weight.sqrt() / length[:-1]).diag(-1))
        averages.append((vectors[0].square() * function(values)).sum())
    return torch.stack(averages)


def lanczos_logdet(matmul: Map, probes: Tensor, rtol: float = 1e-4) -> tuple[Tensor, Tensor]:
    """A stochastic estimate of ``log|A|`` and its standard error, from rows of unit-variance noise."""
    averages = lanczos_quadrature(pcg(matmul, probes, rtol=rtol).steps, torch.log)
    spread, mean = torch.std_mean((probes.square().sum(1) * averages).to(probes.dtype))
    return mean, spread / len(probes) ** 0.5
