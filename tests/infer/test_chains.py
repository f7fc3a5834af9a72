import torch
from tqdm import tqdm

from tests.oracle import assert_gaussian, close
from torch_golf.infer.chains import Lengths, Sampler, run_chains
from torch_golf.infer.diagnostics import diagnose
from torch_golf.infer.hamiltonian import Hamiltonian
from torch_golf.infer.tuning import Turn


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


def test_a_limit_on_the_span_of_a_path_keeps_the_target():
    """A limit on the distance from the start would let paths into the tails, and never out again."""
    sampler, generator = Hamiltonian(1.0, path=3.0, span=2.0), torch.Generator().manual_seed(0)
    starts = torch.randn(1500, 1)
    turns = (Turn(generator, 0, {"step": torch.tensor(0.8)}) for _ in starts)
    ends = torch.stack(
        [sampler._move(lambda x: -x @ x / 2, *each) for each in zip(starts, turns, strict=True)]
    )
    moved = (ends != starts)[:, 0]
    assert 0.2 < moved.double().mean() < 0.8 and (ends - starts).abs().max() < 2
    assert_gaussian(ends, torch.zeros(1), torch.eye(1))
    gains = (ends.square() - starts.square())[moved]  # in balance, these are symmetric about zero
    assert gains.mean().abs() < 4 * gains.std() / len(gains) ** 0.5
