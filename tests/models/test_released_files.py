"""Files that a release wrote give its answers. They stand for users' files: never regenerate them."""

import re
from pathlib import Path

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import load_file

import torch_golf as tg
from tests.saved_cases import CASES, CASES_SINCE_FORMAT_3, CHECKPOINTED, CHECKPOINTS, answers, showers

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMATS = {"format2_records": CASES, "format3": CASES | CASES_SINCE_FORMAT_3}
pytestmark = pytest.mark.filterwarnings(
    "ignore::torch_golf.ConvergenceWarning",
    "ignore::torch_golf.DataWarning",
    "ignore:The data is filled in 2 tiles",
)


@pytest.mark.parametrize(
    ("folder", "name"), [(folder, name) for folder in FORMATS for name in FORMATS[folder]]
)
def test_a_file_gives_the_same_answers(folder, name):
    if name == "tiled":
        pytest.importorskip("dask")
    expected = {
        key.removeprefix(f"{name}/"): value
        for key, value in load_file(FIXTURES / folder / "expected.safetensors").items()
        if key.startswith(f"{name}/")
    }
    found = answers(FORMATS[folder][name], tg.load(FIXTURES / folder / f"{name}.safetensors"))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4, equal_nan=True)


def test_a_filler_of_format_3_fills_as_its_model_does():
    data = showers()[0]
    filler, model = (tg.load(FIXTURES / "format3" / f"{name}.safetensors") for name in ("filler", "showers"))
    found = filler.fill(data)
    assert "censored" in str(found) and (found.filled - tg.fill(data, model).filled).abs().max() < 1e-6


@pytest.mark.parametrize("folder", FORMATS)
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_keeps_its_draws_and_carries_on(folder, name, tmp_path):
    """Each has two of its four draws."""
    released = FIXTURES / folder / f"checkpoint_{name}.safetensors"
    (tmp_path / "run").write_bytes(released.read_bytes())
    model = getattr(tg, name)(**CHECKPOINTED, checkpoint=tmp_path / "run").fit(CHECKPOINTS[name]()[0])
    for key, draws in model.trace.items():
        saved = load_file(released)[f"record.trace.{key}"]
        assert torch.equal(draws[0, :2], saved[:2]) and not torch.equal(draws[0, 2:], saved[2:])
    assert model.sample(3).isfinite().all()


def test_the_files_hold_every_kind_of_record_of_format_2():
    kinds = """CircleBasis Committee Coregion Correction Cycle FreeBasis Growth Inducing KernelBasis
    LatentNoise Lending LinearMean Matern Mean Network Noise Offset OutputScales Parameter Parts Preparation
    Range Recipe Regression Relations RelativeMatern Residual Scale Sealed Season Shape SpatialCovariance
    SpectralMatern Sum Warp"""
    headers = [
        safe_open(FIXTURES / "format2_records" / f"{name}.safetensors", "pt").metadata()["torch_golf"]
        for name in CASES
    ]
    assert set(re.findall(r"record\W+(\w+)\W+fields", " ".join(headers))) == {*kinds.split(), "Plateau"}
