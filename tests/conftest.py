import json
import os
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path

import pytest
import torch
from gpytorch import settings

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"

DATA = Path(os.environ.get("TORCH_GOLF_DATA", Path(__file__).parents[2] / "shared" / "data" / "raw"))


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the default torch device of every test")
    parser.addoption("--outcomes", type=Path, help="a file to append each test's outcome to, as it comes")


@dataclass(frozen=True)
class Outcomes:
    """A run that is cut short prints no summary, so this keeps what it had found."""

    path: Path

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or report.failed:
            row = {"test": report.nodeid, "outcome": report.outcome, "seconds": report.duration}
            with self.path.open("a") as stream:
                print(json.dumps(row | {"details": report.longreprtext}), file=stream)


def pytest_configure(config):
    if config.getoption("--outcomes") and "PYTEST_XDIST_WORKER" not in os.environ:
        config.pluginmanager.register(Outcomes(config.getoption("--outcomes")))


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Tests that take this run on every device there is, and so do their oracles."""
    with nullcontext() if request.param == torch.get_default_device().type else torch.device(request.param):
        yield torch.device(request.param)


@pytest.fixture(autouse=True)
def _seeded_float64(request):
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    chosen = request.config.getoption("--device")
    with nullcontext() if chosen == "cpu" else torch.device(chosen):
        yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture(autouse=True)
def _gpytorch_defaults():
    """Importing BoTorch changes them for the whole process."""
    with (
        settings.fast_computations(True, True, True),
        settings.max_cholesky_size(800),
        settings.max_eager_kernel_size(512),
    ):
        yield


@pytest.fixture(params=["quick", pytest.param("full", marks=pytest.mark.slow)])
def length(request):
    """``length(full, quick)`` picks the length of a chain or list. `make test-slow` runs the full ones."""
    return lambda full, quick: full if request.param == "full" else quick


@pytest.fixture
def real_file():
    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not distributed with the project; set TORCH_GOLF_DATA to its folder")
        return DATA / name

    return find
