"""Which run a checkpoint belongs to, and how one of format 1 carries on."""

from __future__ import annotations

import hashlib
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ...errors import DataWarning
from ...infer.chains import Checkpoint, Lengths
from ...infer.tuning import State
from ...saving.migrations import format1
from ...saving.records import tag_of
from ...saving.tensor_files import prefixed, read_tensors, under
from ..storage import kernel_build

_RETUNING = 100  # sweeps, at most
_NOT_OF_THE_RUN = ("checkpoint", "checkpoint_seconds", "method")  # any method that has a checkpoint is MCMC


def _digest(model: Any, options: dict[str, Any], generator: torch.Generator) -> Any:
    digest, data = hashlib.sha256(repr((type(model).__name__, list(options.items()))).encode()), model.data
    for tensor in (data.values, data.inputs, *data.outputs, *data.extras.values(), generator.get_state()):
        digest.update(b"" if tensor is None else tensor.cpu().numpy().tobytes())
    return digest


def _fingerprint(model: Any, options: dict[str, Any], generator: torch.Generator) -> str:
    digest, kernel = _digest(model, options, generator), getattr(model, "kernel", None)
    if kernel is not None:
        digest.update(kernel_build(kernel).encode())
        for tensor in kernel.state_dict().values():
            digest.update(tensor.cpu().numpy().tobytes())
    return f"2:{digest.hexdigest()}"


def _format_1_lengths(model: Any) -> Iterator[Lengths]:
    """What the same call meant then: a length that is now the default may have been left out."""
    defaults = Lengths(*format1.DEFAULT_LENGTHS.get(tag_of(type(model)), format1.DEFAULT_LENGTHS[None]))
    choices = []
    for name, old_default in defaults._asdict().items():
        length = getattr(model, name)
        choices.append({length, old_default} if length == getattr(type(model), name) else {length})
    return itertools.starmap(Lengths, itertools.product(*choices))


def _upgrade(model: Any, state: State, record: State, generator: torch.Generator) -> tuple[State, State]:
    warnings.warn(
        f"{model.checkpoint} is from a release with another sampler. Its draws and its chain lengths are "
        "kept, and today's sampler draws the rest. Make sure that any kernel of your own is the same. "
        "A new run would mix better: delete the file for that.",
        DataWarning,
        stacklevel=7,
    )
    state, kept = format1.current_state(state), prefixed("kept", format1.current_state(under("kept", record)))
    for sweep in range(min(model.warmup, _RETUNING)):
        model._step(state, generator, sweep + 1)
    return state, {name: value for name, value in record.items() if not name.startswith("kept.")} | kept


def planned(model: Any, generator: torch.Generator) -> tuple[Lengths, Checkpoint | None]:
    """The run that a `SampledModel` is to make, or to finish."""
    lengths = Lengths(model.chains, model.warmup, model.samples)
    if model.checkpoint is None:
        return lengths, None
    path = Path(model.checkpoint)
    options = {f.name: getattr(model, f.name) for f in fields(model) if f.name not in _NOT_OF_THE_RUN}
    checkpoint = partial(Checkpoint, path, model.checkpoint_seconds)
    found = read_tensors(path, "checkpoint")[1]["fingerprint"] if path.is_file() else None
    known = {name: value for name, value in options.items() if name not in format1.LATER_OPTIONS}
    for old in _format_1_lengths(model) if found else ():
        if found == _digest(model, known | old._asdict(), generator).hexdigest():
            return old, checkpoint(found, partial(_upgrade, model))
    return lengths, checkpoint(_fingerprint(model, options, generator))
