"""BCKL's local part: a sum of separable processes with compact support."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ....distributions import InverseWishart
from ....infer.chains import State
from ....infer.moves import Uniform, slice_step, uniforms
from ....linalg.kronecker import mode_product
from ....linalg.pcg import Map, pcg
from ....linalg.random import gamma, normal
from ....operators import SumKroneckerLinearOperator
from .axes import Axis

_TOLERANCE = 3e-3  # root-mean-square whitened residual of a solve
_REFRESH = 50  # warm-up iterations between preconditioners, after the first few
VARIANCE_PRIOR = (2.0, 0.1)  # inverse gamma, on the standardised scale


def _inverse(root: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(root, torch.eye(len(root)).to(root), upper=False)


def _gram(values: Tensor, mode: int) -> Tensor:
    fibres = values.movedim(mode, 0).flatten(1)
    return fibres @ fibres.T


class LocalPart:
    """State: ``local`` ``[Q, *shape]``, ``reach`` ``[Q, kernel axes]`` (log lengthscales), and ``cross``:
    ``[Q, P, P]`` covariances along the variable axis, or ``[Q, 1, 1]`` for a multiple of the identity.

    Args:
        axes: None for an axis with no coordinates. The last of those is the variable axis.
    """

    def __init__(
        self, axes: Sequence[Axis | None], shape: Sequence[int], components: int, wishart: bool
    ) -> None:
        self.shape, self.components, self.wishart = list(shape), components, wishart
        self.axes = {k: axis for k, axis in enumerate(axes) if axis is not None}
        self.variable = max(k for k, axis in enumerate(axes) if axis is None)
        self._preconditioners: dict[Any, tuple[bytes, Map | None]] = {}

    def start(self, like: Tensor, generator: torch.Generator) -> State:
        size, spread = (
            self.shape[self.variable] if self.wishart else 1,
            torch.arange(self.components).to(like)[:, None],
        )
        state = {"reach": spread + 0.1 * normal((self.components, len(self.axes)), like, generator)}
        state["cross"] = 0.3 / self.components * torch.eye(size).to(like).repeat(self.components, 1, 1)
        return state | {"width": like.new_full((2, self.components, len(self.axes)), 0.3)}

    def _matrices(self, reach: Tensor) -> dict[int, Tensor]:
        return {
            k: axis.correlation(value, True)
            for (k, axis), value in zip(self.axes.items(), reach.tolist(), strict=True)
        }

    def _term(self, reach: Tensor, cross: Tensor) -> list[Any]:
        factors: dict[int, Any] = self._matrices(reach)
        factors[self.variable] = (
            cross if self.wishart else DiagLinearOperator(cross[0].expand(self.shape[self.variable]))
        )
        return [factors.get(k, DiagLinearOperator(cross.new_ones(size))) for k, size in enumerate(self.shape)]

    def _covariance(self, reach: Tensor, cross: Tensor) -> SumKroneckerLinearOperator:
        return SumKroneckerLinearOperator(*(self._term(*pair) for pair in zip(reach, cross, strict=True)))

    def _preconditioner(self, name: Any, guide: Sequence[Tensor], build: Any) -> Map | None:
        key = b"".join(part.cpu().numpy().tobytes() for part in guide)
        if self._preconditioners.get(name, (None,))[0] != key:
            self._preconditioners.pop(name, None)
            self._preconditioners[name] = (key, build())
        return self._preconditioners[name][1]

    @staticmethod
    def _solve(
        covariance: SumKroneckerLinearOperator, seen: Tensor, rows: Tensor, preconditioner: Map | None
    ) -> Tensor:
        low = covariance.to(torch.float32)
        return pcg(
            lambda x: covariance.matmul(x.T).T * seen,
            rows * seen,
            preconditioner or (lambda x: x),
            atol=_TOLERANCE * float(seen.sum()) ** 0.5,
            single=lambda x: low.matmul(x.T).T * seen,
        ).x

    def draw(
        self, state: State, residual: Tensor, seen: Tensor, generator: torch.Generator, warming: int
    ) -> None:
        """All components jointly, by Matheron's rule on the observed cells."""
        if "guide.reach" not in state or warming in (4, 12, 25) or (warming and warming % _REFRESH == 0):
            state |= {f"guide.{name}": state[name] for name in ("reach", "cross", "noise")}
        seen, guide = seen.flatten(), [state[f"guide.{name}"] for name in ("reach", "cross", "noise")]

        def noisy(covariance: SumKroneckerLinearOperator, noise: Tensor) -> Any:
            return covariance.add_diagonal(
                noise.flatten() if noise.numel() == 1 else noise.expand(self.shape).flatten()
            )

        preconditioner = self._preconditioner(
            "field", guide, lambda: noisy(self._covariance(*guide[:2]), guide[2]).preconditioner(seen)
        )
        covariance = self._covariance(state["reach"], state["cross"])
        prior = torch.stack(
            [covariance._term_draws(term, 1, generator).view(self.shape) for term in covariance.terms]
        )
        surprise = residual - prior.sum(0) - state["noise"].sqrt() * normal(self.shape, residual, generator)
        weights = self._solve(noisy(covariance, state["noise"]), seen, surprise.view(1, -1), preconditioner)
        for part, product in zip(prior, covariance.term_products(weights.view(1, *self.shape)), strict=True):
            part += product[0]
        state["local"] = prior

    def update_kernels(
        self, state: State, residual: Tensor, weights: Tensor, generator: torch.Generator, warming: int
    ) -> None:
        """Changes each component's kernel, holding by turns its whitened form and the component itself.

        Either alone mixes slowly, the first when the noise is small and the second when it is large.
        ``draw`` must follow, because the covariance update integrates part of the field out.
        """
        stream, turn = uniforms(generator), int(state["sweep"]) % 2
        state |= {name: state[name].clone() for name in ("reach", "cross", "width")}
        fields = list(state["local"])
        for q in range(self.components):
            before = state["reach"][q].clone()
            if turn:
                self._centred(state, q, fields[q], generator, stream.random)
            else:
                target = residual - sum(fields[:q] + fields[q + 1 :])
                fields[q] = self._whitened(state, q, fields[q], target, weights, stream.random)
            if warming:
                state["width"][turn, q] += (
                    5 * (state["reach"][q] - before).abs() - state["width"][turn, q]
                ) / 5
        for q in range(self.components if self.wishart and turn else 0):
            state["cross"][q] = self._cross_covariance(state, q, fields[q], weights, generator)

    def _move(
        self,
        state: State,
        q: int,
        number: int,
        turn: int,
        likelihood: Any,
        uniform: Uniform,
        current: float | None = None,
    ) -> float:
        """Slice-samples one log lengthscale, under a standard normal prior. Returns the new likelihood."""
        old, width = float(state["reach"][q, number]), float(state["width"][turn, q, number])
        density = None if current is None else current - old * old / 2
        new, density = slice_step(
            lambda value: likelihood(value) - value * value / 2, old, width, uniform, density, step_out=False
        )
        state["reach"][q, number] = new
        return density + new * new / 2

    def _whitened(
        self, state: State, q: int, field: Tensor, target: Tensor, weights: Tensor, uniform: Uniform
    ) -> Tensor:
        def misfit(values: Tensor) -> float:
            return -0.5 * float(torch.sub(target, values).square_().flatten() @ weights.flatten())

        current, latest = misfit(field), [field]
        for number, (k, matrix) in enumerate(self._matrices(state["reach"][q]).items()):
            white = mode_product(latest[0], _inverse(torch.linalg.cholesky(matrix)), k)

            def likelihood(value: float, k: int = k, white: Tensor = white) -> float:
                latest[0] = mode_product(
                    white, torch.linalg.cholesky(self.axes[k].correlation(value, True)), k
                )
                return misfit(latest[0])

            current = self._move(state, q, number, 0, likelihood, uniform, current)
        if self.wishart:
            return latest[0]
        weighted = (weights * latest[0]).flatten()
        linear, square, variance = (
            float(weighted @ target.flatten()),
            float(weighted @ latest[0].flatten()),
            float(state["cross"][q]),
        )

        def density(stretch: float) -> float:
            """Of the log of the factor that multiplies the field."""
            prior = -2 * VARIANCE_PRIOR[0] * stretch - VARIANCE_PRIOR[1] / variance * math.exp(-2 * stretch)
            return math.exp(stretch) * (linear - 0.5 * square * math.exp(stretch)) + prior

        stretch = math.exp(slice_step(density, 0.0, 1.0, uniform, step_out=False)[0])
        state["cross"][q] *= stretch**2
        return latest[0] * stretch

    def _centred(
        self, state: State, q: int, field: Tensor, generator: torch.Generator, uniform: Uniform
    ) -> None:
        roots = {k: torch.linalg.cholesky(matrix) for k, matrix in self._matrices(state["reach"][q]).items()}
        white = (
            mode_product(field, _inverse(torch.linalg.cholesky(state["cross"][q])), self.variable)
            if self.wishart
            else field
        )
        for k, root in roots.items():
            white = mode_product(white, _inverse(root), k)
        half, squares = field.numel() / 2, [0.0]
        for number, (k, root) in enumerate(roots.items()):
            scatter, latest = root @ _gram(white, k) @ root.T, [root]

            def likelihood(
                value: float, k: int = k, scatter: Tensor = scatter, latest: list[Tensor] = latest
            ) -> float:
                latest[0] = torch.linalg.cholesky(self.axes[k].correlation(value, True))
                squares[0] = float((torch.cholesky_inverse(latest[0]) * scatter).sum()) / 2
                # A scalar variance is integrated out, since it and the lengthscale move together.
                fit = (
                    squares[0]
                    if self.wishart
                    else (VARIANCE_PRIOR[0] + half) * math.log(VARIANCE_PRIOR[1] + squares[0])
                )
                return -fit - 2 * half * float(latest[0].diagonal().log().mean())

            self._move(state, q, number, 1, likelihood, uniform)
            if number + 1 < len(roots):
                white = mode_product(white, _inverse(latest[0]) @ root, k)
        if not self.wishart:
            state["cross"][q] = (VARIANCE_PRIOR[1] + squares[0]) / gamma(
                field.new_tensor(VARIANCE_PRIOR[0] + half), generator
            )

    def _cross_covariance(
        self, state: State, q: int, field: Tensor, weights: Tensor, generator: torch.Generator
    ) -> Tensor:
        """Conjugate, given the field on the fibres that hold an observation."""
        size, seen = self.shape[self.variable], (weights > 0).any(self.variable).flatten()

        def correlation(reach: Tensor) -> SumKroneckerLinearOperator:
            return SumKroneckerLinearOperator(
                [f for k, f in enumerate(self._term(reach, state["cross"][q])) if k != self.variable]
            )

        guide, rows = state["guide.reach"][q], field.movedim(self.variable, 0).flatten(1) * seen
        preconditioner = self._preconditioner(q, [guide], lambda: correlation(guide).preconditioner(seen))
        scale = state["cross"][q].diagonal().sqrt()[:, None]  # makes the solver's tolerance relative
        scatter = (
            rows @ (scale * self._solve(correlation(state["reach"][q]), seen, rows / scale, preconditioner)).T
        )
        prior = 2 * VARIANCE_PRIOR[1] * torch.eye(size).to(field)
        degrees = size - 1 + 2 * VARIANCE_PRIOR[0] + int(seen.sum())
        return InverseWishart(degrees, prior + (scatter + scatter.T) / 2, validate_args=False).rsample(
            generator=generator
        )
