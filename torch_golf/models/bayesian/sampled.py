"""The interface of the models that are fitted by MCMC."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from ...fields.posterior import Prediction
from ...files import PathLike
from ...infer.chains import Lengths, Sampler, run_chains
from ...infer.diagnostics import diagnose, warn_if_poor
from ...infer.sweep import TUNING
from ...infer.tuning import State
from ...progress import progress_bar
from ...runtime.random import as_generator, normal
from ...saving.tensor_files import prefixed, under
from .programmed import ProgrammedModel
from .resuming import planned

_FROZEN_CHAINS = 8
_STEPS_BETWEEN_DRAWS = 3


@dataclass(eq=False, kw_only=True)
class SampledModel(ProgrammedModel):
    """Fits by MCMC. Fields are summarised as the chains run, so memory does not grow with their length.

    Args:
        chains, warmup, samples: the number of chains, and each one's iterations. They run in turn.
        keep: how many whole states to keep, for joint draws and new inputs; fewer if they are large.
        checkpoint: a file to save progress in. The same call resumes from it, to the same result.
        checkpoint_seconds: the time between saves.
    """

    chains: int = 2
    warmup: int = 500
    samples: int = 500
    keep: int = 200
    checkpoint: PathLike | None = None
    checkpoint_seconds: float = 60.0

    _FIELD_TUNING: ClassVar[int] = 0  # sweeps that the fields' own updates need to tune themselves

    def __post_init__(self) -> None:
        super().__post_init__()
        if min(self.chains, self.samples, self.keep) < 1 or self.warmup < 0:
            raise ValueError("chains, samples and keep must be at least 1, and warmup at least 0.")

    @abstractmethod
    def _traced(self, state: State) -> State: ...

    def _observe(self, signal: Tensor, noise: Tensor, generator: torch.Generator) -> Tensor:
        return signal + noise.sqrt() * normal(signal.shape, signal, generator)

    def _fit(self, generator: torch.Generator, progress: bool | None) -> None:
        name, (lengths, checkpoint) = type(self).__name__, planned(self, generator)
        sampler = Sampler(lambda _, stream: self._start(stream), self._step, self._traced, self._fields)
        with progress_bar(progress, f"sampling {name}", lengths.sweeps) as bar:
            self._state |= run_chains(sampler, lengths, self.keep, generator, bar, checkpoint)
        self.report = {"method": "MCMC", "draws": lengths.chains * lengths.samples}
        self.report["converged"] = warn_if_poor(name, self.diagnostics)

    def _verify(self) -> None:
        super()._verify()
        state, generator = self._kept()[0], as_generator(0, self._values.device)
        self._predict(None, generator, False), self._traced(state), self._fields(state)

    def _kept(self) -> list[State]:
        kept = under("kept", self._state)
        return [dict(zip(kept, values, strict=True)) for values in zip(*kept.values(), strict=True)]

    def _recondition(self, generator: torch.Generator) -> None:
        """Short chains, each with the parameters held at one of the posterior's draws."""
        kept = self._kept()
        count = min(len(kept), _FROZEN_CHAINS)
        sampler = Sampler(
            lambda chain, stream: self._start(stream, kept[chain * len(kept) // count]),
            partial(self._step, frozen=True),
            lambda state: {},
            self._fields,
        )
        samples = max(1, self.chains * self.samples // (2 * count))
        lengths = Lengths(count, min(self.warmup, samples // 2), samples)
        with progress_bar(False, "") as bar:
            self._state |= run_chains(sampler, lengths, self.keep, generator, bar)
        self.report |= {"draws": count * samples, "frozen": True}

    def _with_new_rows(self, points: Tensor, generator: torch.Generator) -> Self:
        data = self.data
        if points.shape[1] != data.inputs.shape[1]:
            raise ValueError("This model has no covariates of its inputs.")
        longer = data.with_blank_rows(points)
        self._check(longer)
        other = self._with_data(longer)
        other._recondition(generator)
        return other

    def _predict(
        self, points: Tensor | None, generator: torch.Generator, progress: bool | None
    ) -> Prediction:
        if points is not None:
            return self._predict_new(points, generator)
        mean, variance = self._state["mean.signal"], self._state["variance.signal"]
        return Prediction(mean, variance, mean, variance + self._state["mean.noise"], self.report["draws"])

    def _predict_new(self, points: Tensor, generator: torch.Generator) -> Prediction:
        found, n = self._with_new_rows(points, generator)._predict(None, generator, False), len(self._values)
        return Prediction(
            found.mean[n:], found.variance[n:], found.filled[n:], found.filled_variance[n:], found.draws
        )

    def _states(self, count: int, generator: torch.Generator) -> Iterator[State]:
        """Kept states in random order. Once they run out, their fields are drawn anew."""
        kept, tuning = self._kept(), {}
        order = torch.randperm(len(kept), generator=generator, device=generator.device).tolist()
        if count > len(kept):
            scratch = dict(kept[0])
            for sweep in range(self._FIELD_TUNING):
                self._step(scratch, generator, sweep + 1, frozen=True)
            tuning = prefixed(TUNING, under(TUNING, scratch))
        for number in range(count):
            state = kept[order[number % len(kept)]]
            if number >= len(kept):
                moved = state | tuning
                for _ in range(_STEPS_BETWEEN_DRAWS):
                    self._step(moved, generator, 0, frozen=True)
                state |= {name: moved[name] for name in state if name in moved}
            yield state

    def _sample(self, count: int, points: Tensor | None, noise: bool, generator: torch.Generator) -> Tensor:
        if points is not None:
            return self._sample_new(count, points, noise, generator)
        each = map(self._fields, self._states(count, generator))
        return torch.stack(
            [
                self._observe(one["signal"], one["noise"], generator) if noise else one["signal"]
                for one in each
            ]
        )

    def _sample_new(self, count: int, points: Tensor, noise: bool, generator: torch.Generator) -> Tensor:
        return self._with_new_rows(points, generator)._sample(count, None, noise, generator)[
            :, len(self._values) :
        ]

    @property
    def trace(self) -> State:
        """``[chains, samples, ...]`` draws of the parameters, in the data's units."""
        self.data  # noqa: B018 (raises if the model is not fitted)
        return under("trace", self._state)

    @property
    def diagnostics(self) -> dict[str, dict[str, float]]:
        """The worst ``r_hat`` and ``ess`` of each entry of `trace`."""
        return diagnose(self.trace)

    def to_arviz(self) -> Any:
        """Give the `trace` as an ``arviz.InferenceData``. It needs the extra ``arviz``."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: install torch-golf[arviz].") from None
        return arviz.from_dict(posterior={name: draws.cpu().numpy() for name, draws in self.trace.items()})
