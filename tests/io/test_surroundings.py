"""Full disks, killed runs, damaged caches, forks and threads."""

import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import torch_golf as tg
from tests.io.test_datasets import FIELD, HOLE
from tests.io.test_layouts import QUICK
from tests.io.test_rasters import created
from tests.io.test_typed_tables import TABLE
from torch_golf import files
from torch_golf.errors import ignoring

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="It forks, or limits the size of files")
SCENE = np.where(HOLE, np.nan, FIELD)
WRITERS = {
    "npy": lambda name: np.save(name, SCENE),
    "tif": lambda name: created(name, SCENE[None]).close(),
    "nc": lambda name: xr.Dataset({"v": (("y", "x"), SCENE)}).to_netcdf(name),
    "cdf": lambda name: xr.Dataset({"v": (("y", "x"), SCENE)}).to_netcdf(name, format="NETCDF3_CLASSIC"),
    "csv": TABLE.to_csv,
    "xlsx": TABLE.to_excel,
    "parquet": TABLE.to_parquet,
}


def contents():
    return {str(path): path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def python(code, **settings):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | settings, capture_output=True, text=True
    )
    assert done.returncode in (0, -signal.SIGKILL), done.stderr[-2000:]
    return done.stdout


@contextmanager
def full_disk(size):
    import resource

    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@on_linux
@pytest.mark.parametrize("suffix", WRITERS)
def test_a_full_disk_leaves_the_earlier_outputs_as_they_were(suffix):
    WRITERS[suffix](f"in.{suffix}")
    tg.fill_file(f"in.{suffix}", f"out.{suffix}", **QUICK)
    before = contents()
    with full_disk(len(before[f"out.{suffix}"]) * 9 // 10), pytest.raises(OSError):
        tg.fill_file(f"in.{suffix}", f"out.{suffix}", **QUICK)
    assert contents() == before


@pytest.mark.parametrize("suffix", ["npy", "tif", "nc", "csv", "xlsx", "parquet"])
def test_a_draft_that_cannot_be_read_back_replaces_nothing(suffix, monkeypatch):
    def after_damage(draft, is_as_written):
        draft.write_bytes(draft.read_bytes()[: draft.stat().st_size // 2])
        real(draft, is_as_written)

    WRITERS[suffix](f"in.{suffix}")
    before, real = contents(), tg.io.checking.confirm
    for name, module in list(sys.modules.items()):
        if name.startswith("torch_golf.io") and hasattr(module, "confirm"):
            monkeypatch.setattr(module, "confirm", after_damage)
    with pytest.raises(OSError, match=f"out.{suffix} could not be read back"):
        tg.fill_file(f"in.{suffix}", f"out.{suffix}", **QUICK)
    assert contents() == before


@pytest.mark.parametrize("earlier", [[], ["a"], ["a", "b"]])
def test_outputs_appear_together_or_not_at_all(earlier, monkeypatch):
    def interrupted(draft, target):
        if draft.name == "b" and draft.read_text() == "new":
            raise KeyboardInterrupt
        real(draft, target)

    for name in earlier:
        Path(name).write_text("old")
    before, real = contents(), os.replace
    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt), files.together(["a", "b"]) as drafts:
        for draft in drafts:
            draft.write_text("new")
    assert contents() == before


KILLED = """
import os, signal
from torch_golf.files import together

real = os.replace
os.replace = lambda a, b: os.kill(os.getpid(), signal.SIGKILL) if b.name == {last!r} else real(a, b)
with together(["a", "b"]) as drafts:
    for draft in drafts:
        draft.write_text("new")
"""


@on_linux
@pytest.mark.parametrize("last", ["a", "b"])
def test_the_next_run_clears_a_killed_ones_drafts_and_spares_a_live_ones(last):
    Path("a").write_text("old"), Path("b").write_text("old")
    before = contents()
    python(KILLED.format(last=last))
    assert len(contents()) > 2
    with pytest.raises(ZeroDivisionError), files.together(["a", "b"]):
        raise ZeroDivisionError
    assert contents() == before
    with files.atomic("a") as slow:
        slow.write_text("slow")
        with files.atomic("a") as quick:
            quick.write_text("quick")
    assert contents() == before | {"a": b"slow"}


COMPILES = """
import numpy as np, torch
from torch_golf.linalg.grid_preconditioner import regress_last
from torch_golf.statespace import StateSpace

process = StateSpace.matern(torch.arange(9.0), 0.5, torch.ones(1))
print(regress_last(np.eye(3) + 1, 2), float(process.log_likelihood(torch.ones(9, 1), 0.1)))
print(sum(regress_last.stats.cache_hits.values()))
"""
LIMITED = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
"""


@on_linux
def test_a_damaged_compile_cache_is_rebuilt_and_a_full_one_is_done_without(tmp_path):
    def run(before=""):
        return python(
            before + COMPILES, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1"
        ).splitlines()

    answer, _ = run(LIMITED)
    assert run() == [answer, "0"]
    for suffixes, damage in [
        ((".nbi", ".o"), lambda content: b""),
        ((".nbc", ".o"), lambda content: content[:200] + bytes(50) + content[250:]),
    ]:
        for path in (each for each in tmp_path.rglob("*") if each.suffix in suffixes):
            path.write_bytes(damage(path.read_bytes()))
        assert run() == [answer, "0"]
    assert run() == [answer, "1"]


FORKS = """
import multiprocessing
import numpy as np, torch, torch_golf as tg

def total():
    values = np.random.default_rng(0).normal(size=(200, 2)).cumsum(0)
    values[50:60, 1] = np.nan
    return tg.fill(values, check=False, max_steps=1, nu=0.5).filled.sum() + float(torch.ones(10**6).sum())

torch.set_num_threads(2)
own = total()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(np.isclose(pool.apply_async(total).get(120), own), total() == own, torch.get_num_threads())
"""


@on_linux
def test_a_forked_pool_can_fill_after_its_parent_has():
    assert python(FORKS, OMP_WAIT_POLICY="passive").split() == ["True", "True", "2"]


def test_silence_in_one_thread_reaches_no_other_and_leaves_no_filter():
    entered, released = threading.Barrier(3), [threading.Event(), threading.Event()]

    def quietly(number):
        with ignoring(tg.DataWarning) as heard:
            entered.wait()
            released[number].wait()
            warnings.warn(f"from {number}", tg.DataWarning, stacklevel=1)
        return heard

    with pytest.warns(tg.DataWarning) as caught, ThreadPoolExecutor(2) as pool:
        before, jobs = list(warnings.filters), [pool.submit(quietly, number) for number in (0, 1)]
        entered.wait()
        warnings.warn("aloud", tg.DataWarning, stacklevel=1)
        for number, job in enumerate(jobs):
            released[number].set()
            assert job.result() == [f"from {number}"]
        assert warnings.filters == before
    assert [str(each.message) for each in caught] == ["aloud"]


def test_fills_in_threads_leave_the_warning_filters_alone():
    TABLE.to_csv("in.csv")
    expected, before = tg.fill_file("in.csv", "out.csv", max_steps=1).filled, list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda k: tg.fill_file("in.csv", f"out{k}.csv", max_steps=1).filled, range(3)))
    assert warnings.filters == before and all(each.equals(expected) for each in found)
