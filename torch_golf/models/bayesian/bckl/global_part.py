"""The global part ``X``: a CP decomposition (Eq. 8) whose factors have GP (Eq. 9) or Wishart (Eq. 10) priors.

State: ``factor.k`` ``[size, rank]``; and ``lengthscale.k`` ``[rank]``, in logs, or ``precision.k``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ....distributions import Wishart
from ....infer.sweep import Target
from ....infer.tuning import State
from ....runtime.random import normal
from .axes import LONG, Axis, PointAxis
from .columns import DenseColumn, MarkovColumn
from .local_part import Component


def contract(values: Tensor, matrices: Sequence[Tensor], keep: int) -> Tensor:
    """``[size of keep, k]``: sum the array against matching columns of every other axis's matrix."""
    others = sorted(
        (axis for axis in range(values.dim()) if axis != keep), key=lambda axis: values.shape[axis]
    )
    result = values.permute(keep, *others) @ matrices[others[-1]]
    for axis in reversed(others[:-1]):
        result = (result * matrices[axis]).sum(-2)
    return result


def row_grams(weights: Tensor, factors: Sequence[Tensor], keep: int) -> Tensor:
    """``[size of keep, k, k]``: for each row of that factor, the Gram matrix of its weighted regression."""
    rank = factors[0].shape[1]
    rows, columns = torch.triu_indices(rank, rank, device=weights.device)
    grams = weights.new_empty(weights.shape[keep], rank, rank)
    grams[:, rows, columns] = grams[:, columns, rows] = contract(
        weights, [f[:, rows] * f[:, columns] for f in factors], keep
    )
    return grams


def compose(factors: Sequence[Tensor]) -> Tensor:
    """Sum the outer products of matching columns (Eq. 8)."""
    first, columns, *others = factors
    for factor in others:
        columns = (columns[:, None] * factor).flatten(0, 1)
    return (first @ columns.T).view(*map(len, factors))


class GlobalPart:
    """The priors of the factors. An axis that is None has a Wishart prior (Eq. 10).

    Those axes carry the magnitude of each term, and the rest have unit variance (Eq. 9).
    """

    def __init__(self, axes: Sequence[Axis | None], shape: Sequence[int], rank: int) -> None:
        self.axes, self.shape, self.rank = axes, shape, rank
        self.carrier = max(k for k, axis in enumerate(axes) if axis is None)

    def prior_mean(self, axis: int) -> float:
        """Give the prior mean of a log lengthscale, whose prior variance is 1."""
        return math.log(max(1.0, min(10.0, self.shape[axis] / 4)))

    def precision_prior(self, axis: int, like: Tensor) -> Wishart:
        degrees = self.shape[axis] + 2
        return Wishart(degrees, torch.eye(self.shape[axis]).to(like) / degrees, validate_args=False)

    def start(self, like: Tensor, generator: torch.Generator) -> State:
        state = {}
        for k, (axis, size) in enumerate(zip(self.axes, self.shape, strict=True)):
            state[f"factor.{k}"] = 0.3 * normal((size, self.rank), like, generator)
            if axis is None:
                state[f"precision.{k}"] = torch.eye(size).to(like)
            else:
                state[f"lengthscale.{k}"] = like.new_full((self.rank,), self.prior_mean(k) - 1)
        return state

    def factors(self, state: State) -> list[Tensor]:
        return [state[f"factor.{k}"] for k in range(len(self.shape))]

    def field(self, state: State) -> Tensor:
        return compose(self.factors(state))

    def untangled(self, state: State) -> State:
        """A matrix as its singular vectors. Columns that repeat each other would take very long to merge."""
        factors, long = self.factors(state), [k for k, size in enumerate(self.shape) if size > 1]
        if len(long) != 2 or min(self.shape[k] for k in long) < self.rank:
            return {}
        weights = math.prod(factor for k, factor in enumerate(factors) if k not in long)
        (left, first), (right, second) = (torch.linalg.qr(factors[k]) for k in long)
        inner, sizes, outer = torch.linalg.svd(first * weights @ second.T)
        found = [torch.ones_like(factor) for factor in factors]
        for k, vectors in zip(long, (left @ inner, right @ outer.T), strict=True):
            found[k], sizes = vectors * len(vectors) ** 0.5, sizes / len(vectors) ** 0.5
        found[self.carrier] = found[self.carrier] * sizes
        return {f"factor.{k}": factor for k, factor in enumerate(found)}

    def transformed(self, verb: str, state: State, k: int, columns: Tensor) -> Tensor:
        """``"colour"`` white noise into the factor of axis ``k``, or ``"whiten"`` that."""
        axis = self.axes[k]
        if axis is None:
            root = torch.linalg.cholesky(state[f"precision.{k}"]).T
            return (
                root @ columns
                if verb == "whiten"
                else torch.linalg.solve_triangular(root, columns, upper=True)
            )
        roots = map(axis.root, state[f"lengthscale.{k}"])
        return torch.cat(
            [getattr(root, verb)(c) for root, c in zip(roots, columns.split(1, 1), strict=True)], 1
        )


class AxisPass:
    """Redraws each column of the factor of axis ``k``, and with it what the local fields share with it.

    Args:
        residual: the data less the global part and the local fields.
        weights: the noise's precisions, zero in the gaps.
    """

    def __init__(
        self,
        part: GlobalPart,
        k: int,
        state: State,
        residual: Tensor,
        weights: Tensor,
        components: Sequence[Component],
    ) -> None:
        self.part, self.k, self.state, self.axis = part, k, state, part.axes[k]
        self.factors = factors = part.factors(state)
        self.factor, self.stretch = factors[k].clone(), factors[k].new_ones(part.rank)
        # Two passes over the data serve every column's conditional.
        self.pull, self.grams = contract(residual * weights, factors, k), row_grams(weights, factors, k)
        self.components = components if part.shape[k] <= LONG else []
        self.overlaps, self.projections = [], []
        for q, component in enumerate(self.components):
            solved = [
                component.roots[j].solve(f) if j in component.roots else f for j, f in enumerate(factors)
            ]
            grams = [f.T @ s for j, (f, s) in enumerate(zip(factors, solved, strict=True)) if j != k]
            self.overlaps.append(math.prod(grams[1:], start=grams[0]) / component.variance)
            self.projections.append(contract(state["local"][q], solved, k) / component.variance)
        self.changes = [torch.zeros_like(self.factor) for _ in self.components]

    def _column(self, d: int) -> DenseColumn | MarkovColumn:
        precision, self._before = self.grams[:, d, d], [self.factor[:, d].clone()]
        self._before += [
            each[:, d] / gram[d, d] for each, gram in zip(self.projections, self.overlaps, strict=True)
        ]
        weighted = self.pull[:, d] + precision * sum(self._before)
        if isinstance(self.axis, PointAxis) and self.axis.markov:
            return MarkovColumn(self.axis, precision, weighted)
        shares = [
            (
                torch.eye(len(precision)).to(precision)
                if each.factors[self.k] is None
                else each.factors[self.k]
            )
            / gram[d, d]
            for each, gram in zip(self.components, self.overlaps, strict=True)
        ]
        return DenseColumn(precision, weighted, shares)

    def _density(
        self, column: DenseColumn | MarkovColumn, log_lengthscale: Tensor, variance: Tensor
    ) -> Tensor:
        if isinstance(column, MarkovColumn):
            return column.density(log_lengthscale, variance)
        assert self.axis is not None
        return column.density(self.axis.correlation(log_lengthscale).mul_(variance))

    def _redraw(self, column: DenseColumn | MarkovColumn, d: int, generator: torch.Generator | None) -> None:
        shared = []
        for component, gram in zip(self.components, self.overlaps, strict=True):
            white = normal((len(self.factor), 1), self.factor, generator) / gram[d, d].sqrt()
            shared.append(component.roots[self.k].colour(white) if self.k in component.roots else white)
        moves = [new - old for new, old in zip(column.draw(shared, generator), self._before, strict=True)]
        self.factor[:, d] += moves[0]
        self.pull -= sum(moves[1:], moves[0])[:, None] * self.grams[:, d]
        for q, move in enumerate(moves[1:]):
            self.changes[q][:, d] = move
            self.projections[q] += move[:, None] * self.overlaps[q][d]

    def entries(self) -> State:
        found = {f"factor.{self.k}": self.factor / self.stretch}
        if self.k != self.part.carrier:
            found[f"factor.{self.part.carrier}"] = self.factors[self.part.carrier] * self.stretch
        if self.changes:
            moved = [
                [*self.factors[: self.k], change, *self.factors[self.k + 1 :]] for change in self.changes
            ]
            found["local"] = self.state["local"] + torch.stack([compose(factors) for factors in moved])
        return found

    def draw(self, generator: torch.Generator | None) -> State:
        """Redraw every column with the parameters held (Eqs. 16 to 18)."""
        if self.axis is None:
            prior = torch.cholesky_inverse(torch.linalg.cholesky(self.state[f"precision.{self.k}"]))
        for d in range(self.part.rank):
            column = self._column(d)
            if self.axis is None:
                assert isinstance(column, DenseColumn)
                column.density(prior)
            else:
                self._density(column, self.state[f"lengthscale.{self.k}"][d], self.stretch[d])
            self._redraw(column, d, generator)
        return self.entries()

    def targets(self, log_prior: Callable[[Tensor], Tensor], generator: torch.Generator) -> Iterator[Target]:
        """Yield, for each column, the density of its parameters with the column integrated out (Eq. 19).

        The parameters are the log lengthscale, and the log of a factor on the magnitude. A draw fixes only a
        ratio of the two, so they must move together.
        """
        name, carrier = f"lengthscale.{self.k}", self.factors[self.part.carrier]
        sizes = (carrier * (self.state[f"precision.{self.part.carrier}"] @ carrier)).sum(0)
        for d in range(self.part.rank):
            column, logs = self._column(d), self.state[name].clone()

            def density(point: Tensor, d: int = d, column: Any = column, logs: Tensor = logs) -> Tensor:
                logs[d], variance = point[0], (2 * point[1]).exp()
                prior = log_prior(logs) + len(carrier) * point[1] - sizes[d] * variance / 2
                return prior + self._density(column, point[0], variance)

            def entries(point: Tensor, d: int = d, column: Any = column, logs: Tensor = logs) -> State:
                self.stretch[d] = point[1].exp()
                self._redraw(column, d, generator)
                return {name: logs} | (self.entries() if d + 1 == self.part.rank else {})

            yield Target(torch.stack([logs[d], logs.new_zeros(())]), density, entries)
