"""Tests here run on a simulated device, and on CUDA too where there is one."""

import warnings
from dataclasses import dataclass

import pytest
import torch

from tests.devices.simulator import DEVICE, Counts, second_device
from torch_golf.statespace import choice
from torch_golf.statespace.fused import engine, launch


@dataclass
class Accelerator:
    """Only the simulator has ``counts``, and draws the same random numbers as the CPU."""

    device: torch.device
    counts: Counts | None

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


@pytest.fixture(params=["simulated", *(["cuda"] if torch.cuda.is_available() else [])])
def accelerator(request):
    if request.param == "cuda":
        yield Accelerator(torch.device("cuda", 0), None)
        return
    with second_device() as counts:
        yield Accelerator(DEVICE, counts)


def _forget_kernels():
    launch._kernel.cache_clear()
    launch._identity.cache_clear()
    engine._is_sound.cache_clear()


@pytest.fixture
def fused(accelerator, monkeypatch):
    """The device takes the fused engine, and may not fall back. The simulator's is interpreted."""
    pytest.importorskip("triton", reason="Triton has no build for this platform")
    real = launch.launch

    def interpreted(recursion, lanes, arrays, integers):
        accelerator.counts.launches += 1
        with torch.utils._python_dispatch._disable_current_modes():
            real(recursion, lanes, [each.host for each in arrays], integers)

    if accelerator.counts is not None:
        monkeypatch.setenv("TRITON_INTERPRET", "1")
        monkeypatch.setattr(choice, "FUSED_DEVICES", (DEVICE.type,))
        monkeypatch.setattr(launch, "launch", interpreted)
    _forget_kernels()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "On a small trial")
        yield accelerator
    _forget_kernels()
