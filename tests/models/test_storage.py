import json
from pathlib import Path

import gpytorch
import pytest
import torch
from safetensors.torch import load_file, save_file

import torch_golf as tg
from tests import oracle
from tests.models.likelihood.test_orthogonal import field
from torch_golf.saving import tensor_files as files
from torch_golf.saving.migrations import format1

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"
SAMPLED = [tg.LMC, tg.BCKL, tg.BayesianGOLF, tg.CoxProcess]


@pytest.mark.parametrize("name", ["GOLF", "GPPCA", "OILMM", "LMC", "BCKL", "BayesianGOLF", "CoxProcess"])
def test_files_of_format_1_open_whole(name):
    """The fixtures stand for users' files: never regenerate them."""
    model = tg.load(FIXTURES / "format1" / f"{name}.safetensors")
    expected = load_file(FIXTURES / "format1" / "predictions.safetensors")
    assert type(model).__name__ == name
    found = model.predict()
    oracle.close(torch.stack([found.filled, found.filled_variance, found.mean]), expected[name], 1e-6)
    assert model.sample(2, torch.tensor([2.5])).isfinite().all()
    assert (
        tg.fill(found.filled[:8].masked_fill(torch.eye(8, 4) > 0, torch.nan).round(), model)
        .filled.isfinite()
        .all()
    )


MORE = FIXTURES / "format1_options"


def expected_of(name):
    return {
        key.removeprefix(name): value
        for key, value in load_file(MORE / "expected.safetensors").items()
        if key.split("/")[0] == name
    }


@pytest.mark.parametrize("name", sorted(path.stem for path in MORE.glob("[go]*")))
def test_every_part_of_format_1_is_migrated_and_saved_again(name, tmp_path):
    """These too were written by the release of format 1."""
    old, expected = tg.load(MORE / f"{name}.safetensors"), expected_of(name)
    old.save(tmp_path / "again")
    for model in (old, tg.load(tmp_path / "again")):
        found = model.predict()
        described = {f"/{key}": value for key, value in model.hyperparameters.items()}
        described[""] = torch.stack([found.filled, found.filled_variance, found.mean, found.variance])
        described["/log_likelihood"] = torch.tensor(model.log_likelihood().value)
        for key, value in expected.items():
            oracle.close(described[key], value, 1e-6)


@pytest.mark.parametrize("name", ["LMC", "LMC_line", "BCKL", "BayesianGOLF", "CoxProcess"])
def test_checkpoints_of_format_1_keep_their_draws_and_carry_on(name, tmp_path):
    """Each has two of its four draws. The sampler that would have made the others is gone."""
    given, path = expected_of(f"checkpoint_{name}"), MORE / f"checkpoint_{name}.safetensors"
    (tmp_path / "run").write_bytes(path.read_bytes())
    options = {"chains": 1, "warmup": 3, "samples": 4, "keep": 2, "checkpoint": tmp_path / "run"}
    kind, saved = getattr(tg, name.split("_")[0]), load_file(path)
    with pytest.warns(tg.DataWarning, match="another sampler"):
        model = kind(**options, checkpoint_seconds=0).fit(given["/values"], given["/inputs"])
    for key, draws in model.trace.items():
        assert torch.equal(draws[0, :2], saved[f"record.trace.{key}"][:2])
        assert draws[0, 2:].abs().min() > 0
    first, second = (model._fields(state)["signal"] for state in model._kept())
    assert not torch.equal(first, second) and model.sample(3).isfinite().all()
    again = kind(**options).fit(given["/values"], given["/inputs"])  # from the file as it now is
    assert torch.equal(again.predict().mean, model.predict().mean)


def test_a_finished_checkpoint_of_format_1_gives_its_result_under_its_own_default_lengths(
    tmp_path, monkeypatch
):
    given = expected_of("checkpoint_BCKL")
    tensors, header = files.read_tensors(MORE / "checkpoint_BCKL.safetensors", "checkpoint")
    files.write_tensors(tmp_path / "run", "checkpoint", tensors, header | {"done": 7})
    monkeypatch.setitem(format1.DEFAULT_LENGTHS, "bckl", (1, 3, 4))
    with pytest.warns(tg.DataWarning, match="another sampler"):
        model = tg.BCKL(warmup=3, keep=2, checkpoint=tmp_path / "run").fit(given["/values"], given["/inputs"])
    assert model.report["draws"] == 4
    assert torch.equal(model._state["mean.signal"], tensors["record.mean.signal"])


@pytest.mark.parametrize("name", ["GOLF", "OILMM", "LMC", "BCKL"])
def test_a_part_of_format_1_that_is_lost_gives_no_bare_error_later(name, tmp_path):
    tensors, header = files.read_tensors(FIXTURES / "format1" / f"{name}.safetensors", "model")
    refused = 0
    for lost in tensors:
        kept = {key: value for key, value in tensors.items() if key != lost}
        save_file(kept, tmp_path / "model", {"torch_golf": json.dumps(header)})
        try:
            model = tg.load(tmp_path / "model")
        except ValueError as error:
            refused += "model is damaged" in str(error)
        else:
            model.predict()
    assert refused > 5


def test_newer_truncated_and_pickled_files_are_refused(tmp_path, monkeypatch):
    model = tg.load(FIXTURES / "format1" / "GOLF.safetensors")
    with monkeypatch.context() as patch:
        patch.setattr(files, "FORMAT_VERSION", 99)
        model.save(tmp_path / "newer")
    (tmp_path / "cut").write_bytes((tmp_path / "newer").read_bytes()[:-10])
    torch.save({}, tmp_path / "pickle")
    for name, message in [("newer", "Upgrade"), ("cut", "truncated"), ("pickle", "not a torch_golf model")]:
        with pytest.raises(ValueError, match=message):
            tg.load(tmp_path / name)


def test_a_users_kernel_is_saved_by_its_parameters(tmp_path):
    x, y = torch.rand(14, 2), field()[1]
    model = tg.LMC(kernel=gpytorch.kernels.RQKernel().initialize(alpha=3.0), warmup=2, samples=4).fit(y, x)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="kernel="):
        tg.load(tmp_path / "model")
    oracle.close(
        tg.load(tmp_path / "model", kernel=gpytorch.kernels.RQKernel()).predict(x[:2] / 2).mean,
        model.predict(x[:2] / 2).mean,
    )


@pytest.mark.parametrize("kind", SAMPLED)
def test_a_killed_run_resumes_to_the_same_result(kind, tmp_path, monkeypatch):
    y = field(24, (30,) if kind is tg.BayesianGOLF else (6,))[1].abs().round()
    x = torch.rand(24, 2) if kind is tg.LMC else None
    options = {"chains": 2, "warmup": 17, "samples": 4}
    unbroken, steps, step = kind(**options).fit(y, x), [], kind._step

    def dying(self, *args):
        steps.append(1)
        if len(steps) in (17, 41):  # in the first chain's warm-up, then among the second's draws
            raise KeyboardInterrupt
        step(self, *args)

    monkeypatch.setattr(kind, "_step", dying)
    options |= {"checkpoint": tmp_path / "run", "checkpoint_seconds": 0}
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            kind(**options).fit(y, x)
    resumed = kind(**options).fit(y, x)
    assert len(steps) == 44
    assert all(torch.equal(value, resumed._state[name]) for name, value in unbroken._state.items())
    with pytest.raises(ValueError, match="other data, options or seed"):
        kind(**options).fit(y, x, seed=1)


@pytest.mark.parametrize("kind", SAMPLED)
def test_the_shared_sampler_interface(kind):
    y = field(10, (3,))[1].round()
    with pytest.warns(tg.ConvergenceWarning, match="R-hat"):
        model = kind(chains=2, warmup=3, samples=6, keep=4).fit(y)
    assert dict(model.to_arviz().posterior.sizes).items() >= {"chain": 2, "draw": 6}.items()
    assert set(model.diagnostics) == set(model.trace)
    draws = model.sample(9, noise=False, seed=0)
    assert len(draws.flatten(1).unique(dim=0)) == 9
    assert torch.equal(draws, model.sample(9, noise=False, seed=0))
