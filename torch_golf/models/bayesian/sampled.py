"""The interface of the models that are fitted by MCMC."""

from __future__ import annotations

import hashlib
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from ...fields.posterior import Prediction
from ...files import PathLike, under
from ...infer.chains import Checkpoint, Sampler, State, run_chains
from ...infer.diagnostics import diagnose, warn_if_poor
from ...linalg.random import normal
from ...progress import progress_bar
from ..base import Model
from ..storage import kernel_build

_FROZEN_CHAINS = 8
_STEPS_BETWEEN_DRAWS = 3


@dataclass(eq=False, kw_only=True)
class SampledModel(Model):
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

    def __post_init__(self) -> None:
        super().__post_init__()
        if min(self.chains, self.samples, self.keep) < 1 or self.warmup < 0:
            raise ValueError("chains, samples and keep must be at least 1, and warmup at least 0.")

    @abstractmethod
    def _start(self, generator: torch.Generator, learned: State | None = None) -> State:
        """A first state. ``learned`` is a state for other data, whose parameters are to be kept."""

    @abstractmethod
    def _step(self, state: State, generator: torch.Generator, warming: int, frozen: bool = False) -> None:
        """One sweep, which replaces entries of the state and never writes into them."""

    @abstractmethod
    def _traced(self, state: State) -> State: ...

    @abstractmethod
    def _fields(self, state: State) -> State:
        """At least ``signal`` ``[n, p]``, and ``noise``: variances that broadcast to it."""

    def _observe(self, signal: Tensor, noise: Tensor, generator: torch.Generator) -> Tensor:
        return signal + noise.sqrt() * normal(signal.shape, signal, generator)

    def _fingerprint(self, generator: torch.Generator) -> str:
        options = [
            (f.name, getattr(self, f.name)) for f in fields(self) if not f.name.startswith("checkpoint")
        ]
        digest, data = hashlib.sha256(repr((type(self).__name__, options)).encode()), self._data
        for tensor in (data.values, data.inputs, *data.outputs, *data.extras.values(), generator.get_state()):
            digest.update(b"" if tensor is None else tensor.cpu().numpy().tobytes())
        kernel = getattr(self, "kernel", None)
        if kernel is None:
            return digest.hexdigest()
        own = hashlib.sha256(kernel_build(kernel).encode())
        for tensor in kernel.state_dict().values():
            own.update(tensor.cpu().numpy().tobytes())
        return f"{digest.hexdigest()} {own.hexdigest()}"

    def _fit(self, generator: torch.Generator, progress: bool | None) -> None:
        name, saving = type(self).__name__, None
        if self.checkpoint is not None:
            saving = Checkpoint(Path(self.checkpoint), self.checkpoint_seconds, self._fingerprint(generator))
        sampler = Sampler(lambda _, stream: self._start(stream), self._step, self._traced, self._fields)
        with progress_bar(progress, f"sampling {name}", self.chains * (self.warmup + self.samples)) as bar:
            self._state |= run_chains(
                sampler, self.chains, self.warmup, self.samples, self.keep, generator, bar, saving
            )
        self.report = {"method": "MCMC", "draws": self.chains * self.samples}
        self.report["converged"] = warn_if_poor(name, self.diagnostics)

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
        with progress_bar(False, "") as bar:
            self._state |= run_chains(
                sampler, count, min(self.warmup, samples // 2), samples, self.keep, generator, bar
            )
        self.report |= {"draws": count * samples, "frozen": True}

    def _with_new_rows(self, points: Tensor, generator: torch.Generator) -> Self:
        data = self._data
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
        """Kept states in random order; once they run out, each is moved on by a few sweeps."""
        kept = self._kept()
        order = torch.randperm(len(kept), generator=generator, device=generator.device).tolist()
        for number in range(count):
            state = kept[order[number % len(kept)]]
            for _ in range(_STEPS_BETWEEN_DRAWS if number >= len(kept) else 0):
                self._step(state, generator, 0, frozen=self.report.get("frozen", False))
            for name in [name for name in state if name.startswith("_")]:
                del state[name]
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
        self._data  # noqa: B018 (raises if the model is not fitted)
        return under("trace", self._state)

    @property
    def diagnostics(self) -> dict[str, dict[str, float]]:
        """The worst ``r_hat`` and ``ess`` of each entry of `trace`."""
        return diagnose(self.trace)

    def to_arviz(self) -> Any:
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz needs ArviZ: install torch-golf[arviz].") from None
        return arviz.from_dict(posterior={name: draws.cpu().numpy() for name, draws in self.trace.items()})
