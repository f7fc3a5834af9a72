import os
from pathlib import Path

import pytest
import torch

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"

DATA = Path(os.environ.get("TORCH_GOLF_DATA", Path(__file__).parents[2] / "shared" / "data" / "raw"))


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Makes the device the default, so that a test and its oracle both run there."""
    if request.param == "cpu":
        yield torch.device("cpu")
    else:
        with torch.device(request.param) as chosen:
            yield chosen


@pytest.fixture(autouse=True)
def _seeded_float64():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def real_file():
    def find(name):
        if not (DATA / name).exists():
            pytest.skip(f"{name} is not distributed with the project; set TORCH_GOLF_DATA to its folder")
        return DATA / name

    return find
