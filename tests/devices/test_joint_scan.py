import pytest
import torch

from tests import oracle
from tests.oracle import close, same_gradients
from torch_golf.statespace import StateSpace, joint_scan
from torch_golf.statespace.joint_scan import JointScan

INPUTS = {
    "unsorted": lambda: 10 * torch.rand(37),
    "even": lambda: torch.arange(33.0),
    "repeated": lambda: (torch.arange(70) // 2) * 1.5,
    "one": lambda: torch.zeros(1),
}


@pytest.mark.parametrize("noise_size", [0.3, 1e-7])
@pytest.mark.parametrize(
    ("inputs", "p", "m", "with_white"),
    [("unsorted", 3, 2, True), ("even", 2, 4, False), ("repeated", 9, 1, True), ("one", 5, 2, False)],
)
def test_it_matches_dense_algebra_over_several_segments(
    inputs, p, m, with_white, noise_size, device, monkeypatch
):
    monkeypatch.setattr(joint_scan, "_SEGMENT_NUMBERS", 1)
    x = INPUTS[inputs]()
    n, nus = len(x), (0.5, 2.5)
    scales, variances, white = (
        (0.5 + torch.rand(shape)).requires_grad_() for shape in ((m, 2), (m, 2), (m,))
    )
    mixing = torch.randn(p, m, requires_grad=True)
    log_noise = torch.rand(n, p, requires_grad=True)
    noise = noise_size * log_noise.exp()
    y = oracle.with_gaps(torch.randn(n, p), 0.4)
    y[5:9] = torch.nan
    seen = ~y.flatten().isnan()
    latents = [
        sum(oracle.matern(x, x, nu, scales[k, j], variances[k, j]) for j, nu in enumerate(nus))
        for k in range(m)
    ]
    signal = oracle.mixed(mixing, latents)
    prior = signal + oracle.mixed(mixing, white[:, None, None] * torch.eye(n)) * with_white
    block = (prior + noise.flatten().diag())[seen][:, seen]
    process = StateSpace.matern(x, nus, scales, variances)
    found = JointScan([process], mixing, noise, seen.view(n, p), white if with_white else None)
    tolerance = 1e-12 / noise_size
    close(found.logdet(), block.logdet(), tolerance)
    same_gradients(
        found.logdet(), block.logdet(), [scales, variances, white, mixing, log_noise], 10 * tolerance
    )
    solved = found.solve(torch.stack([y, 2 * y]))[1].flatten()
    close(solved[seen], torch.linalg.solve(block, 2 * y.flatten()[seen]), tolerance)
    assert not solved[~seen].any()
    for each, flag in ((signal, False), (prior, True)):
        expected = (each - each[:, seen] @ torch.linalg.solve(block, each[seen])).diagonal()
        close(found.variance(mixing, flag).flatten(), expected, tolerance)
