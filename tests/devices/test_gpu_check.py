"""The GPU check, rehearsed. It runs in processes of its own, which have no library for files."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from experiments import gpu, gpu_work
from torch_golf.statespace.fused import launch

ROOT = Path(__file__).parents[2]
HIDDEN = "netCDF4 cftime rasterio dask distributed zarr openpyxl arviz"
HIDING = f"import sys; sys.modules.update(dict.fromkeys({HIDDEN!r}.split()))\n"
# Only the tests are told of a GPU, since torch itself would try to use it.
WATCHER = """
import json, os, torch

torch.cuda.is_available = lambda: sys._getframe(1).f_code.co_filename.startswith(os.path.abspath("tests"))

def pytest_collection_finish(session):
    with open(os.environ["WATCHED"], "w") as file:
        json.dump([str(torch.accelerator.current_accelerator()), [each.name for each in session.items]], file)
"""


def rows(folder, stage):
    return json.loads((folder / f"{stage}.json").read_text())


def test_the_rehearsal_trains_and_fills_without_libraries_for_files(simulated, tmp_path):
    pytest.importorskip("triton")
    truth = np.sin(np.arange(10)[:, None] / 3 + np.arange(6) / 4) + np.arange(60).reshape(10, 6) % 7 / 99
    np.savez(tmp_path / "scene.npz", cloudy=np.where(np.eye(10, 6), np.nan, truth), truth=truth)
    code = HIDING + "from experiments.gpu import main; main()"
    options = ["step", "fill", "--scene", tmp_path / "scene.npz", "--out", tmp_path]
    done = subprocess.run([sys.executable, "-c", code, *options], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and "rehearsal" in done.stdout, done.stderr
    step, (_, _, there, here, _) = rows(tmp_path, "step")[1], rows(tmp_path, "fill")
    assert step["engine"] == "fused" and step["difference"] < 1e-9
    assert "scan" in there["engine"] and there["rmse"] == pytest.approx(here["rmse"], rel=0.2)


@pytest.mark.parametrize("stage", ["tests", "oracles"])
def test_beside_a_gpu_its_tests_are_collected_without_the_simulator(stage, simulated, tmp_path, monkeypatch):
    real = subprocess.run
    (tmp_path / "watcher.py").write_text(HIDING + WATCHER)
    monkeypatch.setenv("PYTEST_ADDOPTS", "-p no:zarr")  # its plugin is still listed, though it is hidden
    monkeypatch.setenv("WATCHED", str(tmp_path / "seen"))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setattr(
        subprocess, "run", lambda command, **given: real([*command, "--co", "-qq", "-p", "watcher"], **given)
    )
    check = gpu.Check(torch.device("cuda"), None, None, tmp_path, 300)
    assert list(getattr(check, stage)()) == [{"exit status": 0}]
    accelerator, tests = json.loads((tmp_path / "seen").read_text())
    assert accelerator != "sim" and sum("cuda" in name for name in tests) > 50


def test_the_timings_name_the_engine_that_really_ran(fused, monkeypatch):
    def broken(*_):
        raise OSError("no driver")

    monkeypatch.setattr(launch, "launch", broken)
    with pytest.warns(RuntimeWarning, match="small trial"):
        found = list(gpu_work.timings(fused.device, gpu_work.SMALL_PROBLEMS, 1e9, repeats=1))
    engines = {(row["kind"], row["method"]): row.get("engine") for row in found}
    assert engines["series", "CPU"] == "compiled" and engines["series", "device"] == "scan"
    assert "joint scan" in engines["coregionalization", "device"]
    assert all(row["ms"] > 0 and "error" not in row for row in found if row["method"] != "CUDA graph")


def test_a_stage_that_fails_or_runs_late_keeps_its_earlier_rows(tmp_path, monkeypatch):
    def failing(self):
        yield {"ms": 1.0}
        assert rows(tmp_path, "timings")[-1] == {"ms": 1.0}
        raise MemoryError("full")

    monkeypatch.setattr(gpu.Check, "timings", failing)
    for seconds, error in ((60, "MemoryError: full"), (0, "TimeoutError")):
        assert not gpu.Check(torch.device("cpu"), object(), None, tmp_path, seconds).run("timings")
        _, first, second, _ = rows(tmp_path, "timings")
        assert first == {"ms": 1.0} and second["error"].startswith(error)
