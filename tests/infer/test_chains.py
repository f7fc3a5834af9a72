import torch
from tqdm import tqdm

from tests.oracle import close
from torch_golf.infer.chains import Lengths, Sampler, run_chains
from torch_golf.infer.diagnostics import diagnose


def test_running_moments_equal_those_of_the_whole_trace():
    def step(state, generator, warming):
        state["x"] = 1e6 + torch.randn(3, generator=generator)

    record = run_chains(
        Sampler(lambda *_: {}, step, dict, dict), Lengths(2, 5, 50), 10, torch.Generator(), tqdm(disable=True)
    )
    close(record["mean.x"], record["trace.x"].mean((0, 1)))
    close(record["variance.x"], record["trace.x"].var((0, 1), correction=0))
    assert torch.equal(record["kept.x"], record["trace.x"][:, 9::10].transpose(0, 1).flatten(0, 1))


def test_diagnostics_tell_good_chains_from_bad():
    good = torch.randn(2, 1000)
    found = diagnose(
        {"good": good, "apart": good + torch.tensor([[0], [3]]), "slow": good.cumsum(1), "fixed": 0 * good}
    )
    assert found["good"]["r_hat"] < 1.01 < 1.5 < found["apart"]["r_hat"]
    assert found["slow"]["ess"] < 50 < 1500 < found["good"]["ess"]
    assert "fixed" not in found
