"""The cases of the configs, and their saved results.

A case names its function in ``run``. It may give ``published`` rows, a number of ``threads``, and a past
``commit`` whose package it is to use. Its other keys are the function's arguments.
"""

from __future__ import annotations

import hashlib
import inspect
import json
import platform
import re
import time
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from torch_golf.files import atomic

from .measure import ROOT, isolated, package_at

RESULTS = ROOT / "results"
_NOT_ARGUMENTS = ("run", "published", "threads", "commit")


def _rows(run: Any, threads: int | None, arguments: dict[str, Any]) -> tuple[list[dict[str, Any]], int]:
    torch.set_num_threads(threads or torch.get_num_threads())
    return list(run(**arguments)), torch.get_num_threads()


def _processor() -> str:
    with suppress(OSError, IndexError):
        return re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return platform.processor()


@dataclass(frozen=True)
class Case:
    config: str
    name: str
    settings: dict[str, Any]

    @classmethod
    def all_in(cls, config: Path) -> dict[str, Case]:
        return {
            name: cls(config.stem, name, each) for name, each in tomllib.loads(config.read_text()).items()
        }

    @property
    def function(self) -> Any:
        module, name = self.settings["run"].split(".")
        return getattr(import_module(f"experiments.{module}"), name)

    @property
    def takes_device(self) -> bool:
        return "device" in inspect.signature(self.function).parameters

    @property
    def _file(self) -> Path:
        return RESULTS / f"{self.config}.{self.name}.json"

    @property
    def _code(self) -> str:
        sources = [path.read_bytes() for path in sorted((ROOT / "torch_golf").rglob("*.py"))]
        return hashlib.sha256(repr((self.settings, sources)).encode()).hexdigest()

    @property
    def saved(self) -> dict[str, Any] | None:
        return json.loads(self._file.read_text()) if self._file.exists() else None

    @property
    def is_current(self) -> bool:
        return (self.saved or {}).get("code") == self._code

    def run(self, device: str = "cpu") -> dict[str, Any]:
        """In a fresh process. Results on the CPU are saved."""
        arguments = {key: value for key, value in self.settings.items() if key not in _NOT_ARGUMENTS}
        arguments |= {"device": device} if self.takes_device else {}
        code, function, began = self._code, self.function, time.perf_counter()
        with package_at(self.settings.get("commit")):
            (rows, threads), peak = isolated(_rows, function, self.settings.get("threads"), arguments)
        found = {"rows": rows, "seconds": time.perf_counter() - began, "peak": peak, "code": code}
        found |= {"threads": threads, "processor": _processor()}
        if device == "cpu":
            RESULTS.mkdir(exist_ok=True)
            with atomic(self._file) as draft:
                draft.write_text(json.dumps(found, default=lambda value: value.item()))
        return found
