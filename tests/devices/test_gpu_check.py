import pytest
import torch

from experiments import gpu


def test_without_a_gpu_it_says_so_and_fails(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="no GPU"):
        gpu.main()


def test_its_table_compares_each_engine(accelerator):
    rows = list(
        gpu.timings(str(accelerator.device), [("series", 6, 2), ("coregionalization", 6, 3)], repeats=1)
    )
    for row in rows:
        assert min(row[name] for name in ("CPU", "device", "plain scan", "GPyTorch, estimated")) > 0
        assert row["difference"] < 1e-8
    assert [row["outputs"] for row in rows] == [2, 3]
