"""Updates of the local processes' parameters and of the noise (Section 4.2.4).

The paper slices each parameter with the whitened fields held (Eq. 25 and Algorithm 1). With much data that
barely moves, so here the fields are integrated out, and the likelihood is that of Eq. 15.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ....distributions import InverseWishart
from ....infer.sweep import Target
from ....infer.tuning import State
from .local_part import TOLERANCE, Component, LocalPart, Solver

# Of the state's ``reach``, and of the logs of factors on ``cross`` and ``noise``.
Prior = Callable[[State], Tensor]

_ENERGY_TOLERANCE = 0.03  # of a whole solve; its square is the error of a log density
MOST_CHANGE = 8.0  # of a logarithm along one path; beyond it the solves would stall


def _log_sizes(matrices: Tensor) -> Tensor:
    return matrices.diagonal(dim1=1, dim2=2).log().mean(1)


def shape_target(
    part: LocalPart, state: State, residual: Tensor, log_prior: Prior, generator: torch.Generator
) -> Target:
    """Give the density of the lengthscales, and of the variances over the noise (Eq. 15).

    The likelihood's determinant is out of reach. It cancels against that of an auxiliary draw whose precision
    is the same covariance ``C`` (Ellam et al., 2017), which leaves one solve for each evaluation. The size
    of ``C`` is far better known than its shape, so it follows along, holding ``r' C^-1 r``.
    `size_target` comes next, and then the fields must be redrawn.
    """
    residual, preconditioner, noise = (
        (residual * part.seen).view(1, -1),
        part.preconditioner(state),
        state["noise"],
    )
    sides = torch.cat([residual, part.prior_draws(state, generator)[1].view(1, -1)])
    solver = part.solver(part.components(state), noise)
    solved, auxiliary = solver.solve(sides, preconditioner, _ENERGY_TOLERANCE).x.split(1)
    held = (solved * (2 * residual - solver.matmul(solved))).sum()
    start = torch.cat([state["reach"].flatten(), _log_sizes(state["cross"]) - noise.log().mean()])
    visited: dict[tuple[float, ...], State] = {}

    def density(point: Tensor) -> Tensor:
        nonlocal solved
        if not (point - start).abs().max() < MOST_CHANGE:
            return point.new_tensor(-torch.inf)
        reach, stretch = point[: -part.count].view_as(state["reach"]), (point - start)[-part.count :].exp()
        trial = {"reach": reach, "cross": state["cross"] * stretch[:, None, None], "noise": noise}
        components = part.new_components(trial)
        fixed = part.solver([each.detached() for each in components], noise)
        solved = fixed.solve(residual, preconditioner, _ENERGY_TOLERANCE, solved).x
        both = torch.cat([solved, auxiliary])
        own, other = (both * part.solver(components, noise).matmul(both)).sum(1)
        quad = 2 * (residual * solved).sum() - own
        trial |= {name: trial[name] * quad / held for name in ("cross", "noise")}
        visited.setdefault(tuple(point.tolist()), {name: value.detach() for name, value in trial.items()})
        return log_prior(trial) - int(part.seen.sum()) / 2 * (quad * other).log()

    return Target(start, density, lambda point: visited[tuple(point.tolist())] | {"_quad": held})


def size_target(part: LocalPart, state: State, log_prior: Prior) -> Target:
    """Give the density of the log of a factor on every variance, with the local fields integrated out."""
    quad = state.pop("_quad")

    def entries(point: Tensor) -> State:
        return {name: state[name] * point.exp() for name in ("cross", "noise")}

    def density(point: Tensor) -> Tensor:
        return log_prior(state | entries(point)) - (part.seen.sum() * point + quad * (-point).exp())[0] / 2

    return Target(quad.new_zeros(1), density, entries)


def cross_covariances(
    part: LocalPart, state: State, prior: InverseWishart, generator: torch.Generator | None
) -> Tensor:
    """Draw each ``K_3`` of Eq. 11, given its field on the fibres that hold an observation.

    The inverse Wishart prior is conjugate. The fields must be redrawn next.
    """
    seen, none, drawn = part.seen.any(part.variable), state["noise"].new_zeros(()), []

    def solver(component: Component) -> Solver:
        return Solver([[f for k, f in enumerate(component.term) if k != part.variable]], none, seen)

    for q, component in enumerate(part.components(state)):
        guide = state["guide.reach"][q]
        preconditioner = part.remembered(
            q,
            [guide],
            lambda q=q, guide=guide: solver(Component(part, guide, state["cross"][q])).preconditioner(),
        )
        rows = state["local"][q].movedim(part.variable, 0).flatten(1) * seen.flatten()
        scale = state["cross"][q].diagonal().sqrt()[:, None]  # makes the solver's tolerance relative
        atol = TOLERANCE * float(seen.sum()) ** 0.5
        scatter = rows @ (scale * solver(component).solve(rows / scale, preconditioner, atol).x).T
        posterior = InverseWishart(prior.df + seen.sum(), prior.scale + (scatter + scatter.T) / 2, False)
        drawn.append(posterior.rsample(generator=generator))
    return torch.stack(drawn)
