"""Single transitions, shared by the Pyro kernels and the models. Every loop is capped."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..runtime.random import uniform

Uniform = Callable[[], float]
Density = Callable[[Tensor], Tensor]  # a log density, up to a constant

MAX_EXPANSIONS = 1000
MAX_SHRINKS = 200


def uniforms(generator: torch.Generator | None) -> np.random.Generator:
    """A stream of cheap scalars, seeded from a torch generator."""
    device = "cpu" if generator is None else generator.device
    return np.random.default_rng(int(torch.randint(2**62, (), generator=generator, device=device)))


def _level(density: float, uniform: Uniform) -> float:
    if not math.isfinite(density):
        raise RuntimeError(
            f"The log density at the chain's current point is {density}. Start where it is finite."
        )
    return density + math.log(1 - uniform())


def _no_point() -> RuntimeError:
    return RuntimeError(
        f"The slice shrank {MAX_SHRINKS} times without finding a point. The log density must give the "
        "same value each time it is called at the same point."
    )


def slice_step(
    log_density: Callable[[float], float],
    x: float,
    width: float,
    uniform: Uniform,
    density: float | None = None,
    step_out: bool = True,
    warming: bool = False,
) -> tuple[float, float]:
    """Stepping out and shrinkage (Neal, 2003). Returns the new point and its log density.

    The last call of ``log_density`` is at the new point. While ``warming``, long searches speed up,
    which is not reversible.
    """
    level = _level(log_density(x) if density is None else density, uniform)
    left = x - width * uniform()
    ends = [left, left + width]
    for side, step in enumerate((-width, width) if step_out else ()):
        for count in range(MAX_EXPANSIONS + 1):
            if count == MAX_EXPANSIONS or abs(ends[side]) > 1e100:
                raise RuntimeError(
                    "Stepping out found no end to the slice. Either the posterior is improper, or width is "
                    "far too small; warm-up steps adapt it."
                )
            if not log_density(ends[side]) > level:
                break
            step *= 2 if warming and count > 3 else 1
            ends[side] += step
    for _ in range(MAX_SHRINKS):
        proposal = ends[0] + (ends[1] - ends[0]) * uniform()
        value = log_density(proposal)
        if value >= level:
            return proposal, value
        ends[int(proposal > x)] = proposal
    raise _no_point()


def rectangle_step(
    log_density: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    widths: np.ndarray,
    stream: np.random.Generator,
) -> np.ndarray:
    """Shrinks a randomly placed box (Neal, 2003, section 5.1).

    ``x`` is ``[..., k]``, and ``log_density`` gives ``[...]``: independent points move side by side.
    Its last call is at the new point.
    """
    level = np.vectorize(_level, excluded={1}, otypes=[float])(log_density(x), stream.random)
    low = x - widths * stream.random(x.shape)
    high = low + widths
    proposal, found = x, np.zeros(x.shape[:-1], bool)
    for _ in range(MAX_SHRINKS):
        proposal = np.where(found[..., None], proposal, low + (high - low) * stream.random(x.shape))
        found = np.asarray(found | (log_density(proposal) >= level))
        if found.all():
            return proposal
        low, high = np.where(proposal < x, proposal, low), np.where(proposal < x, high, proposal)
    raise _no_point()


def elliptical_angle(
    log_likelihood: Callable[[float], float], current: float, uniform: Uniform
) -> tuple[float, float]:
    """Elliptical slice sampling (Murray et al., 2010): the next state is ``x cos(angle) + draw
    sin(angle)``.
    """
    level, angle = _level(current, uniform), 2 * math.pi * uniform()
    ends = [angle - 2 * math.pi, angle]
    for _ in range(MAX_SHRINKS):
        value = log_likelihood(angle)
        if value >= level:
            return angle, value
        ends[angle > 0] = angle
        angle = ends[0] + (ends[1] - ends[0]) * uniform()
    raise _no_point()


def accept(log_ratio: Tensor, generator: torch.Generator | None) -> Tensor:
    """Metropolis decisions; NaN is a rejection."""
    return uniform(log_ratio.shape, log_ratio, generator).log() < log_ratio
