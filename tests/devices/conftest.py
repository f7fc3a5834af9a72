"""Tests here run on CUDA where there is a GPU, and else on a simulated device. No process has both."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import pytest
import torch

from torch_golf.statespace.fused import engine, launch

HAS_GPU = torch.cuda.is_available()
if not HAS_GPU:
    from tests.devices import simulator


@dataclass
class Accelerator:
    """Only the simulator has ``counts``, and draws the same random numbers as the CPU."""

    device: torch.device
    counts: Any

    def restart(self):
        if self.counts is not None:
            self.counts.__init__()

    def within(self, **budget):
        if self.counts is not None:
            print(self.counts)
            over = {
                name: getattr(self.counts, name)
                for name in budget
                if getattr(self.counts, name) > budget[name]
            }
            assert not over, self.counts.places.most_common(8)


@pytest.fixture(params=["cuda" if HAS_GPU else "simulated"])
def accelerator():
    if HAS_GPU:
        yield Accelerator(torch.device("cuda", 0), None)
        return
    with simulator.second_device() as counts:
        yield Accelerator(simulator.DEVICE, counts)


@pytest.fixture
def simulated(accelerator):
    """The simulator itself, for the tests that change its rules."""
    if HAS_GPU:
        pytest.skip("The simulator cannot share a process with CUDA")
    return simulator


def _forget_kernels():
    launch._kernel.cache_clear()
    launch._identity.cache_clear()
    engine._passes_trial.cache_clear()


@pytest.fixture
def fused(accelerator):
    """The device takes the fused engine, and may not fall back. The simulator's is interpreted."""
    pytest.importorskip("triton", reason="Triton has no build for this platform")
    _forget_kernels()
    with (
        nullcontext() if HAS_GPU else simulator.interpreted_kernels(accelerator.counts),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("error", "On a small trial")
        yield accelerator
    _forget_kernels()
