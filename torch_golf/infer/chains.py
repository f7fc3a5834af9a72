"""Running a model's Markov chains in bounded memory, with checkpoints."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch

from ..files import check_writable
from ..saving.tensor_files import prefixed, read_tensors, under, write_tensors
from .tuning import State

_KEPT_NUMBERS = 2 * 10**7


@dataclass(frozen=True)
class Sampler:
    """A transition must depend on nothing but the state and the generator, or resuming would differ.

    Entries of the state that start with an underscore are not kept with the draws.
    """

    start: Callable[[int, torch.Generator], State]  # of a numbered chain
    step: Callable[[State, torch.Generator, int], None]  # in place; the warm-up count, or 0 after it
    traced: Callable[[State], State]  # small, recorded at every draw
    fields: Callable[[State], State]  # large, summarised by running moments


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    seconds: float
    fingerprint: str  # of everything that determines the run
    upgrade: Callable[[State, State, torch.Generator], tuple[State, State]] | None = None  # from format 1


class Lengths(NamedTuple):
    chains: int
    warmup: int
    samples: int

    @property
    def sweeps(self) -> int:
        return self.chains * (self.warmup + self.samples)


def _accumulate(record: State, fields: State, count: int) -> None:
    """Welford's update of ``mean.*`` and ``variance.*``."""
    for name, value in fields.items():
        if count == 1:
            record[f"mean.{name}"] = torch.zeros_like(value)
            record[f"variance.{name}"] = torch.zeros_like(value)
        change = value - record[f"mean.{name}"]
        record[f"mean.{name}"].add_(change, alpha=1 / count)
        record[f"variance.{name}"].mul_(1 - 1 / count).addcmul_(change, change, value=(count - 1) / count**2)


def _store(record: State, prefix: str, values: State, place: int, places: int) -> None:
    for name, value in prefixed(prefix, values).items():
        if name not in record:
            record[name] = value.new_zeros(places, *value.shape)
        record[name][place] = value


def _resume(checkpoint: Checkpoint | None, generator: torch.Generator) -> tuple[int, State, State]:
    if checkpoint is None:
        return 0, {}, {}
    check_writable(checkpoint.path)
    if not checkpoint.path.exists():
        return 0, {}, {}
    tensors, header = read_tensors(checkpoint.path, "checkpoint")
    if header["fingerprint"] != checkpoint.fingerprint:
        raise ValueError(
            f"{checkpoint.path} belongs to a run with other data, options or seed. "
            "Delete it, or choose another path."
        )
    generator.set_state(tensors.pop("generator"))
    tensors = {name: value.to(generator.device) for name, value in tensors.items()}
    state, record = under("state", tensors), under("record", tensors)
    if checkpoint.upgrade is not None and header["format_version"] == 1:
        state, record = checkpoint.upgrade(state, record, generator)
    return header["done"], state, record


def _keep(record: State, state: State, chain: int, draw: int, lengths: Lengths, keep: int) -> None:
    """The first state to be kept settles which entries are, and how many states."""
    (chains, _, samples), kept = lengths, under("kept", record)
    if kept:
        lasting, each = {name: state[name] for name in kept}, len(next(iter(kept.values()))) // chains
    else:
        lasting = {name: value for name, value in state.items() if not name.startswith("_")}
        fitting = _KEPT_NUMBERS // sum(value.numel() for value in lasting.values())
        each = max(1, min(samples, min(keep, fitting) // chains))
    if (draw + 1) * each // samples > draw * each // samples:
        _store(record, "kept", lasting, draw * each // samples * chains + chain, each * chains)


def run_chains(
    sampler: Sampler,
    lengths: Lengths,
    keep: int,
    generator: torch.Generator,
    bar: Any,
    checkpoint: Checkpoint | None = None,
) -> State:
    """Run the chains one after another.

    Returns ``trace.*`` as ``[chains, samples, ...]``, ``mean.*`` and ``variance.*`` of the fields,
    and ``kept.*``: up to ``keep`` evenly spaced states, fewer if they are large.
    """
    done, state, record = _resume(checkpoint, generator)
    bar.update(done)
    saved_at = time.monotonic()
    chains, warmup, samples = lengths
    for count in range(done + 1, lengths.sweeps + 1):
        chain, iteration = divmod(count - 1, warmup + samples)
        if iteration == 0:
            state = sampler.start(chain, generator)
        sampler.step(state, generator, iteration + 1 if iteration < warmup else 0)
        # Reloaded tensors are contiguous, and a sum's rounding depends on the layout.
        state = {name: value.contiguous() for name, value in state.items()}
        if iteration >= warmup:
            draw = iteration - warmup
            _store(record, "trace", sampler.traced(state), chain * samples + draw, chains * samples)
            _accumulate(record, sampler.fields(state), chain * samples + draw + 1)
            _keep(record, state, chain, draw, lengths, keep)
        bar.update()
        if checkpoint is not None and time.monotonic() - saved_at >= checkpoint.seconds:
            tensors = (
                prefixed("state", state) | prefixed("record", record) | {"generator": generator.get_state()}
            )
            write_tensors(
                checkpoint.path, "checkpoint", tensors, {"fingerprint": checkpoint.fingerprint, "done": count}
            )
            saved_at = time.monotonic()
    return {
        name: value.unflatten(0, (chains, samples)) if name.startswith("trace.") else value
        for name, value in record.items()
    }
