"""From LLVM IR to a function that Python can call, with the machine code cached on disk."""

from __future__ import annotations

import ctypes
import hashlib
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding, ir

from ...files import atomic
from ...runtime.numba_cache import read_checked, with_checksum

Function = Callable[[Any], None]  # of an array of 64-bit integers; it runs without the GIL

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_LOCK = threading.Lock()


def _cache_folders() -> list[Path]:
    """The same places that numba tries, in the same order."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        return [Path(chosen, "torch_golf")]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(__file__).with_name("__pycache__"), Path(home, "numba", "torch_golf")]


def _read(name: str) -> bytes | None:
    return next(filter(None, (read_checked(folder / name) for folder in _cache_folders())), None)


def _write(name: str, code: bytes) -> None:
    for folder in _cache_folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with atomic(folder / name) as draft:
                draft.write_bytes(with_checksum(code))
            return


class _Host:
    def __init__(self) -> None:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        triple, cpu = binding.get_process_triple(), binding.get_host_cpu_name()
        features = ""
        with suppress(RuntimeError):  # not every platform lists them
            features = binding.get_host_cpu_features().flatten()
        target = binding.Target.from_triple(triple)
        self.machine, owned = (target.create_target_machine(cpu, features, opt=2, jit=True) for _ in range(2))
        self.engine = binding.create_mcjit_compiler(binding.parse_assembly(""), owned)
        sources = [
            Path(__file__).with_name(f"{name}.py").read_bytes() for name in ("emit", "sweeps", "machine")
        ]
        self.identity = repr((triple, cpu, features, llvmlite.__version__, sources))
        self.functions: dict[str, Function] = {}

    def compile(self, module: ir.Module) -> bytes:
        # Tracing has already folded and shared every expression, so the IR goes straight to the back end.
        module.triple, module.data_layout = self.machine.triple, str(self.machine.target_data)
        return self.machine.emit_object(binding.parse_assembly(str(module)))


_host = cache(_Host)


def machine_function(description: str, build: Callable[[str], ir.Module]) -> Function:
    """``build(name)`` defines the function. It runs only if no code of this ``description`` is cached."""
    with _LOCK:
        host = _host()
        name = "sweep_" + hashlib.sha256((host.identity + description).encode()).hexdigest()[:32]
        if name not in host.functions:
            code = _read(f"{name}.o")
            if code is None:
                code = host.compile(build(name))
                _write(f"{name}.o", code)
            host.engine.add_object_file(binding.ObjectFileRef.from_data(code))
            host.engine.finalize_object()
            host.functions[name] = _SIGNATURE(host.engine.get_function_address(name))
        return host.functions[name]
