"""The Triton kernels: in its interpreter, or on CUDA; and compiled ahead of time."""

import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests import oracle
from tests.oracle import close, same_gradients
from torch_golf.statespace import StateSpace, Term, choice
from torch_golf.statespace.compiled import steps
from torch_golf.statespace.fused import engine, launch
from torch_golf.statespace.fused.passes import covariance_entering, pass_of


@pytest.fixture
def untried(fused, monkeypatch):
    """Dense algebra is the judge here, so the trial beside the scan is left out."""
    monkeypatch.setattr(engine, "_passes_trial", lambda *_: True)
    yield fused.device
    monkeypatch.undo()


def leaf(*shape):
    return (0.5 + torch.rand(shape)).requires_grad_()


@pytest.mark.parametrize(("nus", "n"), [((2.5,), 31), ((0.5, 1.5), 1), ((0.5,), 70)])
def test_filter_smoother_and_reverse_pass_match_dense(nus, n, untried):
    x = 5 * torch.rand(n)
    x[n // 2] = x[0]
    scales, variances, noise, y = leaves = [leaf(2, len(nus)), leaf(2, len(nus)), leaf(n, 2), leaf(2, n, 2)]
    prior = torch.stack(
        [
            sum(oracle.matern(x, x, nu, scales[b, k], variances[b, k]) for k, nu in enumerate(nus))
            for b in (0, 1)
        ]
    )
    noisy, gappy = prior + noise.T.diag_embed() / 10, oracle.with_gaps(y, 0.3 * (n > 1))
    process = StateSpace.matern(x.to(untried), nus, scales.to(untried), variances.to(untried))
    assert process.engine == "fused"
    added, factor = noise.to(untried) / 10, process.factor(noise.to(untried) / 10)
    densities = [[oracle.log_density(noisy[b], each[:, b]) for b in (0, 1)] for each in gappy]
    pairs = [
        (
            process.log_likelihood(gappy.to(untried), added),
            torch.stack([torch.stack(row) for row in densities]),
        ),
        (factor.solve(y.to(untried)), torch.linalg.solve(noisy, y.transpose(0, 2)).transpose(0, 2)),
        (
            factor.smooth(y.to(untried)),
            (prior @ torch.linalg.solve(noisy, y.transpose(0, 2))).transpose(0, 2),
        ),
        (factor.variance(), (prior - prior @ noisy.inverse() @ prior).diagonal(0, 1, 2).T),
        (process.matmul(y.to(untried)), (prior @ y.transpose(0, 2)).transpose(0, 2)),
        (factor.colour(factor.whiten(y.to(untried))), y),
    ]
    for found, expected in pairs:
        close(found.cpu(), expected)
    same_gradients(
        *(torch.cat([each.cpu().flatten() for each in side]) for side in zip(*pairs, strict=True)), leaves
    )


def test_an_oscillator_with_inputs_of_its_own_and_second_derivatives(untried):
    x, rate, frequency, y = leaf(9, 2), leaf(2, 1), leaf(2, 1), torch.randn(9, 2)
    given = [each.to(untried) for each in (x, rate, rate.new_ones(2, 1), frequency)]
    found = StateSpace(given[0], (Term(1, True),), *given[1:]).log_likelihood(y.to(untried), 0.1).cpu().sum()
    expected = 0
    for b, t in enumerate(x.T):
        prior = oracle.matern(t, t, 0.5, 1 / rate[b]) * torch.cos(frequency[b] * (t[:, None] - t))
        expected = expected + oracle.log_density(prior + 0.1 * torch.eye(9), y[:, b])
    close(found, expected)
    same_gradients(found, expected, [x, rate, frequency])
    slopes = [torch.autograd.grad(each, rate, create_graph=True)[0] for each in (found, expected)]
    same_gradients(*slopes, [rate, frequency])


def test_draws_and_float32(untried):
    x, generator = 3 * torch.rand(7), torch.Generator(untried).manual_seed(0)
    process = StateSpace.matern(x.to(untried), 1.5, torch.ones(1).to(untried))
    oracle.assert_gaussian(process.sample(9000, generator).cpu(), 0, oracle.matern(x, x, 1.5, 1.0))
    exact = StateSpace.matern(torch.arange(1000.0), 2.5, torch.tensor([1e3]))
    y = oracle.with_gaps(exact.sample(1)[0] + 0.1 * torch.randn(1000, 1))
    low = StateSpace.matern(torch.arange(1000).to(untried), 2.5, torch.tensor([1e3]).float().to(untried))
    found = low.log_likelihood(y.float().to(untried), 0.01)
    assert found.dtype == torch.float32
    close(found.cpu().double(), exact.log_likelihood(y, 0.01), 1e-4)


@pytest.mark.parametrize("kind", ["covariance", "affine"])
def test_the_combining_step_is_associative(kind, untried):
    """Three summaries of real stretches of a filter, for each of 40 series, in both groupings."""
    process = StateSpace.matern(torch.rand(12, 40).cumsum(0), 2.5, 5 * torch.rand(40) + 0.1)
    noise, table = (
        (10 ** (-5 * torch.rand(12, 40))).masked_fill(torch.rand(12, 40) < 0.3, math.inf),
        process.chain.rows,
    )
    if kind == "covariance":
        recursion, inputs = pass_of(steps.gains, process.form, 6, (8, 1), False), [noise[:, None]]
        assert recursion.entering is covariance_entering(3)
    else:
        recursion = pass_of(steps.innovations, process.form, 3, (8, 5, 1), False)
        inputs = [process.factor(noise)._gains, torch.randn(12, 1, 40)]
    inputs = [each[None].to(untried) for each in (table, *inputs)]
    nothing = torch.tensor(recursion.identity).view(1, 1, -1, 1).to(untried)
    a, b, c = launch.in_chunks(recursion.summary, nothing, inputs, (1, 12, 40), 4)[0].split(1, 1)

    def combined(first, second):
        return launch.in_chunks(recursion.entering.summary, first, [second], (1, 1, 40), 1)[0]

    whole = launch.in_chunks(recursion.summary, nothing, inputs, (1, 12, 40), 12)[0].cpu()
    for found in (
        combined(combined(a, b), c),
        combined(a, combined(b, c)),
        combined(nothing, whole.to(untried)),
    ):
        torch.testing.assert_close(found.cpu(), whole, rtol=1e-7, atol=1e-9)
    assert not torch.allclose(combined(combined(b, a), c).cpu(), whole, rtol=1e-3)


@pytest.mark.parametrize("fault", ["crash", "wrong value", "wrong gradient"])
def test_a_kernel_that_fails_its_trial_gives_way_to_the_scan_with_one_warning(fault, fused, monkeypatch):
    real = launch.launch

    def faulty(recursion, lanes, arrays, integers):
        if fault == "crash" and recursion.name.startswith("gains"):
            raise OSError("no driver")
        real(recursion, lanes, arrays, integers)
        if recursion.name == {"wrong value": "gains_marked", "wrong gradient": "gains_adjoint"}.get(fault):
            arrays[-1].mul_(1.001)

    monkeypatch.setattr(launch, "launch", faulty)
    x, y, scale, there = torch.rand(6), torch.randn(6, 1), leaf(1), fused.device
    expected = oracle.log_density(oracle.matern(x, x, 0.5, scale) + 0.1 * torch.eye(6), y)
    with pytest.warns(RuntimeWarning, match="'gains'.*(no driver|disagrees).*plain scan") as caught:
        for _ in range(2):
            found = (
                StateSpace.matern(x.to(there), 0.5, scale.to(there)).log_likelihood(y.to(there), 0.1).cpu()[0]
            )
            close(found, expected)
            same_gradients(found, expected, [scale])
    assert sum("small trial" in str(each.message) for each in caught) == 1


def test_every_method_passes_its_trial_in_float32_and_in_inference_mode(fused):
    x, state = torch.rand(5).float().to(fused.device), torch.get_rng_state()
    with torch.inference_mode() if fused.counts is None else torch.no_grad():
        process = StateSpace.matern(x, 0.5, x[:1])
        factor = process.factor(0.1)
        draws = process.sample(1, torch.Generator(fused.device))
        results = [each(draws) for each in (process.matmul, factor.solve, factor.smooth, factor.colour)]
    assert all(each.isfinite().all() for each in (*results, factor.variance()))
    assert engine._passes_trial.cache_info().currsize == 9 and torch.equal(state, torch.get_rng_state())


def test_triton_is_optional_and_large_states_take_the_scan(monkeypatch):
    cuda, small, large = torch.device("cuda"), (Term(1), Term(2)), (Term(2, True),)
    monkeypatch.setattr(choice, "_HAS_TRITON", True)
    assert [choice.choose_engine("auto", cuda, form) for form in (small, large)] == ["fused", "scan"]
    monkeypatch.setattr(choice, "_HAS_TRITON", False)
    assert choice.choose_engine("auto", cuda, small) == "scan"
    with pytest.raises(ValueError, match="needs Triton"):
        choice.choose_engine("fused", cuda, small)


AHEAD_OF_TIME = """
import sys
import torch
from experiments.registers import kernels_of, recursions, usage
from torch_golf.statespace import Term

every = recursions((Term(3),))
heaviest = {each.name: each for name in ("gains", "variance") for each in kernels_of(every[name])}
for target in sys.argv[1:]:
    dtype, capability = target.split("-")
    for name in ("lengthen", "combine_3", "gains_adjoint", "variance_adjoint"):
        print(*usage(heaviest[name], getattr(torch, dtype), int(capability)))
"""


def test_the_heaviest_kernels_compile_for_real_gpus_without_spills(tmp_path, length):
    """In a process of its own, since the interpreter patches Triton's language."""
    pytest.importorskip("triton", reason="Triton has no build for this platform")
    settings = os.environ | {"TRITON_CACHE_DIR": str(tmp_path), "TRITON_INTERPRET": "0"}
    targets = ["float64-80", "float32-90", *length(["float32-80", "float64-90"], [])]
    found = subprocess.run(
        [sys.executable, "-c", AHEAD_OF_TIME, *targets],
        cwd=Path(__file__).parents[2],
        env=settings,
        capture_output=True,
        text=True,
    )
    rows = [tuple(map(int, line.split())) for line in found.stdout.splitlines()]
    assert len(rows) == 4 * len(targets), found.stderr
    assert all(16 < registers < 255 and not spilled for registers, spilled in rows)
