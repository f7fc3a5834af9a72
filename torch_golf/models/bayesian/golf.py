"""GOLF by MCMC, with the factors integrated out (Gu and Li, 2022, Algorithm 1)."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...distributions import JointlyRobust
from ...errors import ConvergenceWarning, check_choice
from ...fields.gaps import GapSolver
from ...fields.orthogonal import OrthogonalField
from ...infer.chains import State
from ...infer.moves import accept, tuned
from ...linalg.kronecker import kron_matmul
from ...linalg.pcg import Map
from ...linalg.random import gamma, normal
from ...statespace import StateSpace
from ...statespace.timeline import Timeline
from ..correlations import kernel_basis, outer_sum
from ..data import Data
from ..likelihood.golf import GOLF
from .sampled import SampledModel

_TOLERANCE = 1e-3  # of the solves, in posterior standard deviations
_REFRESH = 25  # warm-up iterations between preconditioners
_LOG_LIMIT = 25.0  # the priors are cut off here, where the arithmetic would fail


@dataclass(eq=False, kw_only=True)
class BayesianGOLF(SampledModel):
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
        """Lends its gaps, trend and preconditioner."""
        golf = self._template()
        golf._state = {
            name: value
            for name, value in self._state.items()
            if name in ("location", "scale") or name.startswith("unit.")
        }
        golf._set_data(self._data)
        return golf

    @cached_property
    def _timeline(self) -> Timeline:
        return Timeline(self._data.inputs[:, 0])

    @cached_property
    def _estimate(self) -> State:
        golf = self._golf._with_data(self._data)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            golf._fit(torch.Generator(self._values.device).manual_seed(0), False)
        found = golf.hyperparameters
        # A fit with no noise would start the nuggets where the chain cannot move.
        noise = found["noise"].maximum(1e-3 * found["variance"].min())
        kernel = torch.stack([-found["lengthscale"][:, 0].log(), (noise / found["variance"][:, 0]).log()], 1)
        state = {"kernel": kernel, "range": -found["output_lengthscale"].log(), "noise": noise}
        if self.kernels == "shared":
            state["kernel"] = kernel[:1] + torch.stack([noise * 0, self._bases(state["range"])["_sizes"][0]])
        return state

    @cached_property
    def _priors(self) -> tuple[JointlyRobust, JointlyRobust]:
        spans = [
            ((points.amax(0) - points.amin(0)) / len(points) ** (1 / points.shape[1])).clamp_min(1e-12)
            for points in map(self._data.coordinates, range(self._data.values.dim()))
        ]
        weights = torch.cat([spans[0], spans[0].new_ones(1)])
        return JointlyRobust(weights, validate_args=False), JointlyRobust(
            torch.cat(spans[1:])[:, None], -0.5, validate_args=False
        )

    def _log_prior(self, which: int, logs: Tensor) -> Tensor:
        law = self._priors[which]
        inside = ((logs + law.weights.log()).abs() < _LOG_LIMIT).all(-1)
        return torch.where(inside, law.log_prob(logs.exp()) + logs.sum(-1), -torch.inf)

    def _bases(self, log_range: Tensor) -> State:
        axes = [self._data.coordinates(axis) for axis in range(1, self._data.values.dim())]
        reaches = (-log_range).exp().split([points.shape[1] for points in axes])
        pairs = [
            kernel_basis(points, self.output_nu, reach, rank)
            for points, reach, rank in zip(axes, reaches, self._golf._ranks, strict=True)
        ]
        return {f"_basis.{k}": basis for k, (_, basis) in enumerate(pairs)} | {
            "_sizes": outer_sum([values.log() for values, _ in pairs])
        }

    def _field(self, state: State, noise: Tensor | None = None) -> OrthogonalField:
        """``kernel`` holds the logs of the paper's inverse range beta and nugget eta; the noise is
        sigma_0^2.
        """
        noise, sizes = state["noise"] if noise is None else noise, state["_sizes"]
        log_rate, log_nugget = state["kernel"].clamp(-200, 200).expand(len(sizes), 2).unbind(1)
        variance = noise * (sizes - log_nugget if self.kernels == "shared" else -log_nugget).exp()
        latents = StateSpace.matern(self._timeline, self.nu, (-log_rate).exp(), variance)
        return OrthogonalField(
            tuple(state[f"_basis.{k}"] for k in range(self._data.values.dim() - 1)), latents, noise
        )

    def _start(self, generator: torch.Generator, learned: State | None = None) -> State:
        if learned is None:
            state = {
                name: value + 0.1 * normal(value.shape, value, generator)
                for name, value in self._estimate.items()
            }
            state["noise"] = self._estimate["noise"]
        else:
            state = {name: learned[name] for name in ("kernel", "range", "noise")}
        n, like = len(self._values), self._values
        state |= {
            "step.kernel": like.new_full((len(state["kernel"]), 2), n**-0.5),
            "step.range": like.new_full(state["range"].shape, 0.1),
        }
        state |= {
            "step.noise": like.new_tensor(n**-0.5),
            "completed": self._golf._problem.blanked,
        } | self._bases(state["range"])
        self._refresh_guide(state)
        self._draw_jointly(state, self._field(state), generator, True)
        return state

    def _refresh_guide(self, state: State) -> None:
        """The parameters behind the preconditioner are part of the state, so that a resumed run
        rebuilds it.
        """
        state |= {f"guide.{name}": state[name] for name in ("kernel", "range", "noise")}

    @cached_property
    def _guides(self) -> dict[bytes, Map | None]:
        return {}

    def _preconditioner(self, state: State) -> Map | None:
        guide = {name: state[f"guide.{name}"] for name in ("kernel", "range", "noise")}
        key = b"".join(value.cpu().numpy().tobytes() for value in guide.values())
        if key not in self._guides:
            self._guides.clear()
            self._guides[key] = self._golf._preconditioning()(
                self._field(guide | self._bases(guide["range"]))
            )
        return self._guides[key]

    def _draw_jointly(
        self, state: State, field: OrthogonalField, generator: torch.Generator, with_gaps: bool
    ) -> None:
        """The mean, and perhaps the gaps, with the factors integrated out: generalised least squares."""
        cells, trend = self._golf._cells[: None if with_gaps else 0], self._golf._problem.given.trend
        if trend is not None and self.mean == "column" and not len(cells):
            state["trend"] = trend.draw_per_output(field, state["completed"], generator)
            return
        size = len(cells) + (trend.size if trend else 0)
        direct = size <= 1 or size * self._values.numel() <= 20_000
        solver = GapSolver(
            field, cells, trend, direct, self._preconditioner(state) if len(cells) and not direct else None
        )
        data = state["completed"][None]
        unknowns = solver.solve(data + field.sample(1, generator) if size else data, _TOLERANCE)
        state["completed"] = (data + solver.scatter(unknowns))[0]
        state["trend"] = solver.trend.expand(solver.coefficients(unknowns))[0]

    def _update_kernels(
        self, state: State, residual: Tensor, generator: torch.Generator, warming: int
    ) -> None:
        """Steps 1 to 3. Distinct factors are independent, so all of them move in one batched step."""
        projected, total = self._field(state).project(residual), residual.square().sum()

        def density(trial: State, scores: Tensor) -> Tensor:
            """Per factor, leaving out what is the same for every basis: ``|y|^2 / noise``."""
            quad, logdet = self._field(trial).latents.quad_logdet(scores, trial["noise"])
            return -0.5 * (
                quad + logdet - scores.square().sum(0) / trial["noise"] - len(scores) * trial["noise"].log()
            )

        current = density(state, projected)
        for move in range(
            2
        ):  # the data fixes beta / eta far better than either, so move along and across that ridge
            along = residual.new_tensor([1.0, 2 * self.nu] if move else [0.0, 1.0])
            steps = state["step.kernel"].clone()
            kernel = state["kernel"] + steps[:, move, None] * along * normal(
                (len(steps), 1), steps, generator
            )
            proposed = density(state | {"kernel": kernel}, projected)
            ratio = (
                (proposed - current).sum_to_size(len(kernel))
                + self._log_prior(0, kernel)
                - self._log_prior(0, state["kernel"])
            )
            taken = accept(ratio, generator)
            steps[:, move] = tuned(steps[:, move], ratio, warming)
            state |= {"kernel": torch.where(taken[:, None], kernel, state["kernel"]), "step.kernel": steps}
            current = torch.where(taken, proposed, current)

        log_range = state["range"] + state["step.range"] * normal(state["range"].shape, total, generator)
        ratio = (self._log_prior(1, log_range[:, None]) - self._log_prior(1, state["range"][:, None])).sum()
        if ratio.isfinite():
            trial = state | {"range": log_range} | self._bases(log_range)
            scores = kron_matmul([basis.T for basis in self._field(trial).bases], residual)
            proposed = density(trial, scores)
            ratio = ratio + (proposed - current).sum()
            if accept(ratio, generator):
                state |= trial
                projected, current = scores, proposed
        state["step.range"] = tuned(state["step.range"], ratio, warming)

        # The noise moves once with the factors' variances held, and once with the nuggets held.
        shift = state["step.noise"] * normal((), total, generator)
        trial = state | {
            "noise": state["noise"] * shift.exp(),
            "kernel": state["kernel"] + torch.stack([0 * shift, shift]),
        }
        ratio = (density(trial, projected) - current).sum() + (
            self._log_prior(0, trial["kernel"]) - self._log_prior(0, state["kernel"])
        ).sum()
        ratio = ratio - 0.5 * (total * (1 / trial["noise"] - 1 / state["noise"]) + residual.numel() * shift)
        state |= trial if accept(ratio, generator) else {}
        state["step.noise"] = tuned(state["step.noise"], ratio, warming)
        one = total.new_ones(())
        quad = self._field(state, one).latents.quad_logdet(projected, one)[0].sum() + (
            total - projected.square().sum()
        ).clamp_min(0)
        state["noise"] = quad / 2 / gamma(one * residual.numel() / 2, generator)

    def _step(self, state: State, generator: torch.Generator, warming: int, frozen: bool = False) -> None:
        if "_sizes" not in state:
            state |= self._bases(state["range"])
        if not frozen:
            self._update_kernels(state, state["completed"] - state["trend"], generator, warming)
            if warming and warming % _REFRESH == 0:
                self._refresh_guide(state)
        field, exact = self._field(state), self.gaps == "exact" or frozen
        self._draw_jointly(state, field, generator, exact)
        assert isinstance(field.latents, StateSpace)
        scores = field.project(state["completed"] - state["trend"])
        state["factors"] = field.latents.sample_posterior(scores, state["noise"], 1, generator=generator)[0]
        state["_signal"] = field.mix(state["factors"]) + state["trend"]
        if not exact:
            cells = self._golf._cells
            drawn = state["_signal"].flatten()[cells] + state["noise"].sqrt() * normal(
                cells.shape, scores, generator
            )
            state["completed"] = (
                state["completed"].flatten().index_copy(0, cells, drawn).view_as(self._values)
            )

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
        signal = state.get("_signal")
        if signal is None:
            signal = self._field(state | self._bases(state["range"])).mix(state["factors"]) + state["trend"]
        return {"signal": signal, "noise": state["noise"]}

    def _with_new_rows(self, points: Tensor, generator: torch.Generator) -> BayesianGOLF:
        covariates, model = self._golf._start_mean().new_covariates(self._data, points[:, 1:]), self
        if covariates.shape[1] > 1:
            old = self._data.extras["input_covariates"]
            longer = torch.cat([old.reshape(len(old), -1), covariates[:, 1:]])
            model = self._with_data(replace(self._data, extras={"input_covariates": longer}))
        return SampledModel._with_new_rows(model, points[:, :1], generator)
