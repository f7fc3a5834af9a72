"""GOLF by MCMC, with the factors integrated out (Gu and Li, 2022)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ....distributions import JointlyRobust
from ....errors import ConvergenceWarning, check_choice, ignoring
from ....fields.trend import Trend
from ....infer.sweep import Update
from ....infer.tuning import State, Turn
from ....runtime.random import normal
from ....statespace import StateSpace
from ....statespace.process import Factor
from ...data import Data
from ...likelihood.golf import GOLF
from ..laws import Flat
from ..program import Program, Site, white_noise
from ..sampled import SampledModel
from .factors import Factors
from .sweep import TOLERANCE, Moves

_JITTER = 1e-9  # of a factor's variance: the program's factors need a density


@dataclass(eq=False, kw_only=True)
class BayesianGOLF(SampledModel, tag="bayesian_golf"):
    """`GOLF` with the paper's priors: jointly robust on the kernels, flat on the mean and the log noise.

    Chains start near a short maximum-likelihood fit.

    Args:
        nu, rank, output_nu, mean: as for `GOLF`, with a single ``nu``.
        kernels: ``"shared"`` or ``"distinct"``.
        gaps: ``"exact"`` draws all gaps and the mean jointly, by conjugate gradients; ``"paper"``
            draws the gaps given the factors, which is cheaper and mixes slowly in large gaps.

    See `SampledModel` for the options that control the chains.
    """

    nu: float = 0.5
    kernels: str = "distinct"
    rank: int | Sequence[int] | None = None
    output_nu: float = 0.5
    mean: str = "constant"
    gaps: str = "exact"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("nu", self.nu, (0.5, 1.5, 2.5))
        check_choice("kernels", self.kernels, ("shared", "distinct"))
        check_choice("gaps", self.gaps, ("exact", "paper"))
        self._template()

    def _template(self) -> GOLF:
        kernels = "shared" if self.kernels == "shared" else "smooth"
        return GOLF(
            nu=self.nu,
            kernels=kernels,
            rank=self.rank,
            output_nu=self.output_nu,
            mean=self.mean,
            tolerance=1e-3,
            max_steps=12,
        )

    def _extras(self) -> tuple[str, ...]:
        return self._template()._extras()

    def _standardising(self) -> tuple[str, str]:
        return self._template()._standardising()

    def _check(self, data: Data) -> None:
        self._template()._check(data)

    @cached_property
    def _golf(self) -> GOLF:
        golf = self._template()
        golf._state = {
            name: value
            for name, value in self._state.items()
            if name in ("location", "scale") or name.startswith("unit.")
        }
        golf._set_data(self.data)
        return golf

    @cached_property
    def _factors(self) -> Factors:
        return Factors(self.data, self.nu, self.output_nu, self._golf._ranks, self.kernels == "shared")

    @cached_property
    def _moves(self) -> Moves:
        return Moves(self._golf, self._factors, self._sites, self._weights)

    @cached_property
    def _estimate(self) -> State:
        golf = self._golf._with_data(self.data)
        with ignoring(ConvergenceWarning):
            golf._fit(torch.Generator(self._values.device).manual_seed(0), False)
        found = golf.hyperparameters
        # A fit with no noise would start the nuggets where the chain cannot move.
        noise = found["noise"].maximum(1e-3 * found["variance"].min())
        kernel = torch.stack([-found["lengthscale"][:, 0].log(), (noise / found["variance"][:, 0]).log()], 1)
        state = {"kernel": kernel, "range": -found["output_lengthscale"].log(), "noise": noise}
        if self.kernels == "shared":
            state["kernel"] = kernel[:1] + torch.stack(
                [noise * 0, self._factors.bases(state["range"])["_sizes"][0]]
            )
        return state

    @cached_property
    def _weights(self) -> tuple[Tensor, Tensor]:
        """Of the jointly robust priors on the factors' kernels and on the loadings' kernel."""
        spans = [
            ((points.amax(0) - points.amin(0)) / len(points) ** (1 / points.shape[1])).clamp_min(1e-12)
            for points in map(self.data.coordinates, range(self.data.values.dim()))
        ]
        return torch.cat([spans[0], spans[0].new_ones(1)]), torch.cat(spans[1:])[:, None]

    def _default_sites(self) -> dict[str, Site]:
        (own, others), square = self._weights, self._state["scale"] ** 2
        count, one = 1 if self.kernels == "shared" else math.prod(self._golf._ranks), own.new_ones(())
        return {
            "kernel": Site(JointlyRobust(own.expand(count, 2), validate_args=False), "kernel", one, log=True),
            "output_rate": Site(
                JointlyRobust(others, -0.5, validate_args=False), "range", one, log=True, shape=(len(others),)
            ),
            "noise": Site(Flat(0.1 * square, log=True), "noise", square),
        }

    @property
    def _trend(self) -> Trend:
        return self._golf._problem.given.trend or Trend(self.data.shape)

    def _field_laws(self) -> dict[str, Any]:
        like, size = self._values, self._trend.size
        laws = {"white": white_noise((len(like), math.prod(self._golf._ranks)), like)}
        return laws | ({"mean": Flat(like.new_zeros(size))} if size else {})

    def _roots(self, state: State) -> tuple[Factor, Tensor]:
        """Of the factors' covariances, and the jitter in those."""
        latents = self._factors.field(self._factors.with_bases(state)).latents
        assert isinstance(latents, StateSpace)
        jitter = _JITTER * latents.parameters[1].T
        return latents.factor(jitter), jitter

    def _coloured(self, state: State, sites: State) -> State:
        coefficients, state = (
            sites.get("mean", self._values.new_zeros(0)),
            self._factors.with_bases(dict(state)),
        )
        fields = {"factors": self._roots(state)[0].colour(sites["white"])}
        return state | fields | {"trend": self._trend.expand(coefficients[None])[0]}

    def _unused(self, coefficients: Tensor) -> Tensor:
        """A mixed mean has more coefficients than it needs. In the program the rest are standard normal."""
        return coefficients - self._trend.reduce(self._trend.expand(coefficients[None]))[0]

    def _generated(self, sites: State) -> State:
        weight = (
            {"log_weight": -self._unused(sites["mean"]).square().sum() / 2} if self.mean == "mixed" else {}
        )
        return super()._generated(sites) | weight

    def _whitened(self, state: State, generator: torch.Generator) -> State:
        (roots, jitter), factors = self._roots(state), state["factors"]
        sites = {"white": roots.whiten(factors + jitter.sqrt() * normal(factors.shape, factors, generator))}
        if self._trend.size:
            sites["mean"] = self._trend.reduce(state["trend"].expand_as(self._values)[None])[0]
        if self.mean == "mixed":
            sites["mean"] += self._unused(normal(sites["mean"].shape, factors, generator))
        return sites

    def _from_sites(self, sites: State, state: State, generator: torch.Generator) -> State:
        moved = super()._from_sites(sites, state, generator) | {"completed": self._golf._problem.blanked}
        return moved | self._moves.draw_gaps(moved, Turn(generator, 0, {}))

    def _start(self, generator: torch.Generator, learned: State | None = None) -> State:
        if learned is None:
            state = {
                name: value + 0.1 * normal(value.shape, value, generator)
                for name, value in self._estimate.items()
            }
            state["noise"] = self._estimate["noise"]
        else:
            state = {name: learned[name] for name in ("kernel", "range", "noise")}
        turn = Turn(generator, 0, {})
        state |= {"completed": self._golf._problem.blanked} | self._moves.guide(state, turn)
        state |= self._moves.draw_mean(True, state, turn)
        return state | self._moves.draw_factors(state, turn)

    def _sweep(self, program: Program) -> list[Update]:
        return self._moves.sweep(program, self.gaps == "exact")

    def _fit(self, generator: torch.Generator, progress: bool | None) -> None:
        super()._fit(generator, progress)
        most = int(self._state.get("kept.iterations", torch.zeros(1)).max())
        if most:
            self.report |= {"solver_tolerance": TOLERANCE, "solver_iterations": most}

    def _traced(self, state: State) -> State:
        log_rate, log_nugget = state["kernel"].unbind(1)
        noise = state["noise"] * self._state["scale"] ** 2
        return {
            "lengthscale": (-log_rate).exp(),
            "variance": noise / log_nugget.exp(),
            "output_lengthscale": (-state["range"]).exp(),
            "noise": noise,
        }

    def _fields(self, state: State) -> State:
        return {"signal": self._factors.signal(state), "noise": state["noise"]}

    def _with_new_rows(self, points: Tensor, generator: torch.Generator) -> BayesianGOLF:
        covariates, model = self._golf._start_mean().new_covariates(self.data, points[:, 1:]), self
        if covariates.shape[1] > 1:
            old = self.data.extras["input_covariates"]
            longer = torch.cat([old.reshape(len(old), -1), covariates[:, 1:]])
            model = self._with_data(replace(self.data, extras={"input_covariates": longer}))
        return SampledModel._with_new_rows(model, points[:, :1], generator)
