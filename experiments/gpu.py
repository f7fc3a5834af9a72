"""The GPU check. It installs nothing, needs no library for files, and prints and saves each row as it comes.

With no GPU it rehearses on the simulated device, at small sizes. That shows that the check runs, and says
nothing about any GPU.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click
import numpy as np
import torch

from torch_golf.files import atomic

from . import data, demo
from .gpu_work import PROBLEMS, SMALL_PROBLEMS, bandwidth, fills, timings, training_step
from .measure import ROOT, Rows

STAGES = ("step", "timings", "fill", "tests", "oracles")
# The folders with tests that take a device and compare it with dense algebra. None needs a library for files.
_ORACLE_FOLDERS = ("linalg", "statespace", "fields", "kernels", "gp", "distributions", "models")
_MOST_WORKERS = 8  # each has a CUDA context of its own
_REHEARSED_SIDE = 24


@dataclass(frozen=True)
class Check:
    """The stages, on a GPU or on the simulated device, whose ``counts`` are then given."""

    device: torch.device
    counts: Any
    scene: Path | None
    folder: Path
    seconds: float

    @property
    def is_rehearsal(self) -> bool:
        return self.counts is not None

    @cached_property
    def _speed(self) -> float:
        return bandwidth(self.device, 2**20 if self.is_rehearsal else 2**31)

    def _with_fused_kernels(self) -> Any:
        if not self.is_rehearsal:
            return nullcontext()
        from tests.devices.simulator import interpreted_kernels

        return interpreted_kernels(self.counts)

    def step(self) -> Rows:
        with self._with_fused_kernels():
            yield from training_step(self.device, 30 if self.is_rehearsal else 10_000)

    def timings(self) -> Rows:
        yield {"memory bandwidth, GB/s": self._speed / 1e9}
        problems, repeats = (SMALL_PROBLEMS, 1) if self.is_rehearsal else (PROBLEMS, 5)
        with self._with_fused_kernels():
            yield from timings(self.device, problems, self._speed, repeats)

    def fill(self) -> Rows:
        """The rehearsal takes the scan, since Triton's interpreter would need hours for a whole fill."""
        if self.scene is None:
            cloudy, truth = (each.values for each in demo.scene())
        else:
            with np.load(self.scene) as arrays:
                cloudy, truth = arrays["cloudy"], arrays["truth"]
        if self.is_rehearsal:
            step = -(-min(cloudy.shape) // _REHEARSED_SIDE)
            cloudy, truth = cloudy[::step, ::step], truth[::step, ::step]
        yield {"scene": "the demo's" if self.scene is None else self.scene.name, "shape": cloudy.shape}
        yield from fills(self.device, cloudy, truth, self._speed, brief=self.is_rehearsal)

    def tests(self) -> Rows:
        # These two run the check itself, and compile ahead of time: neither uses the device.
        yield self._pytest("tests", "tests/devices", "-k", "not test_gpu_check and not real_gpus")

    def oracles(self) -> Rows:
        wanted = "cpu" if self.is_rehearsal else "cuda"
        yield self._pytest("oracles", *(f"tests/{name}" for name in _ORACLE_FOLDERS), "-k", wanted)

    def _pytest(self, stage: str, *selection: str) -> dict[str, Any]:
        """Each test's outcome is printed, and appended to a file, as soon as it is known."""
        command = [sys.executable, "-m", "pytest", "-v", "--tb=short", "-p", "no:cacheprovider", *selection]
        if find_spec("xdist") is not None:
            command += ["-n", str(min(os.cpu_count() or 1, _MOST_WORKERS)), "--dist", "worksteal"]
        command += [f"--outcomes={self.folder.resolve() / f'{stage}.outcomes.jsonl'}"]
        status = subprocess.run(command, cwd=ROOT, check=False, timeout=self.seconds).returncode
        return {"exit status": status} | ({"error": "Some tests failed; see above."} if status else {})

    def run(self, stage: str) -> bool:
        """Run a stage, and tell whether all went well. A failure is only one more row."""
        click.echo(f"\n== {stage}")
        began, rows = time.monotonic(), []

        def keep(row: dict[str, Any]) -> None:
            rows.append(row)
            click.echo("; ".join(f"{name}: {_shown(value)}" for name, value in row.items() if value != ""))
            with atomic(self.folder / f"{stage}.json") as draft:
                draft.write_text(json.dumps(rows, indent=1))

        try:
            keep(self._machine())
            for row in getattr(self, stage)():
                keep(row)
                if time.monotonic() - began > self.seconds:
                    raise TimeoutError(f"The stage was stopped after {self.seconds:g} s.")
        except Exception as error:
            traceback.print_exc()
            keep({"error": f"{type(error).__name__}: {error}"})
        keep({"stage, s": time.monotonic() - began})
        return not any("error" in row for row in rows)

    def _machine(self) -> dict[str, Any]:
        card = "none: a rehearsal" if self.is_rehearsal else torch.cuda.get_device_name(self.device)
        return {"GPU": card, "torch": str(torch.__version__), "CPU threads": torch.get_num_threads()}


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


@contextmanager
def _device() -> Iterator[tuple[torch.device, Any]]:
    if torch.cuda.is_available():
        yield torch.device("cuda", 0), None
        return
    click.echo(f"torch {torch.__version__} finds no GPU. This is a rehearsal, on a simulated device.")
    from tests.devices.simulator import DEVICE, second_device

    with second_device() as counts:
        yield DEVICE, counts


def _save_heaton(path: Path) -> None:
    cloudy, truth = data.heaton()
    with atomic(path) as draft, draft.open("wb") as stream:
        np.savez_compressed(stream, cloudy=cloudy.values, truth=truth.values)


@click.command()
@click.argument("stages", nargs=-1, type=click.Choice(STAGES))
@click.option(
    "--scene",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="An NPZ file with arrays `cloudy` and `truth`, to fill in place of the demo's scene.",
)
@click.option(
    "--save-heaton",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Only write Heaton's scene to this NPZ file, to take to a machine with no network.",
)
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), default="gpu-check", show_default=True
)
@click.option("--seconds", default=450.0, show_default=True, help="Stop a stage that has taken this long.")
def main(
    stages: tuple[str, ...], scene: Path | None, save_heaton: Path | None, out: Path, seconds: float
) -> None:
    """Run these STAGES, or all of them, in turn. Each saves its rows in the folder --out."""
    if save_heaton is not None:
        return _save_heaton(save_heaton)
    out.mkdir(parents=True, exist_ok=True)
    with _device() as (device, counts):
        check = Check(device, counts, scene, out, seconds)
        failed = [stage for stage in stages or STAGES if not check.run(stage)]
    if failed:
        raise click.ClickException(f"These stages failed: {', '.join(failed)}. Their rows are in {out}.")


if __name__ == "__main__":
    main()
