"""Which engine runs where."""

from __future__ import annotations

import os
from importlib.util import find_spec

import torch

from .compiled.engine import CompiledEngine
from .compiled.looped import LoopedEngine
from .form import Form, state_size
from .fused.engine import FusedEngine
from .interface import Engine
from .scan.engine import ScanEngine

ENGINES: dict[str, Engine] = {"compiled": CompiledEngine(), "scan": ScanEngine(), "fused": FusedEngine()}
FUSED_STATE = 3  # a larger state spills out of the registers
FUSED_DEVICES = ("cuda",)
UNROLLED_STATE = 14  # the time to compile grows faster than its square

_HAS_TRITON = find_spec("triton") is not None


def choose_engine(engine: str, device: torch.device, form: Form) -> str:
    fusable = _HAS_TRITON and device.type in FUSED_DEVICES
    if engine == "auto":
        return (
            "compiled"
            if device.type == "cpu"
            else "fused"
            if fusable and state_size(form) <= FUSED_STATE
            else "scan"
        )
    if engine not in ENGINES:
        raise ValueError(f"engine must be 'auto', 'compiled', 'scan' or 'fused'; got {engine!r}.")
    if engine == "compiled" and device.type != "cpu":
        raise ValueError(f"The compiled engine runs on the CPU, but the data is on {device}. Use 'scan'.")
    if engine == "fused" and not (fusable or (_HAS_TRITON and os.environ.get("TRITON_INTERPRET") == "1")):
        raise ValueError(
            f"The fused engine needs Triton and data on a CUDA device; the data is on {device}. Use 'auto'."
        )
    return engine


def engine_for(name: str, form: Form) -> Engine:
    return LoopedEngine() if name == "compiled" and state_size(form) > UNROLLED_STATE else ENGINES[name]
