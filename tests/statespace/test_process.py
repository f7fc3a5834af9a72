import math

import pytest
import torch
from llvmlite import ir
from torch.utils._python_dispatch import TorchDispatchMode

from tests import oracle
from tests.oracle import close, same_gradients
from torch_golf.statespace import StateSpace, Term
from torch_golf.statespace.compiled import machine

FORMS = [(0.5,), (1.5,), (2.5,), (0.5, 1.5)]
INPUTS = {
    "even": lambda: torch.arange(70.0) * 0.5,
    "few steps": lambda: torch.randint(1, 4, (70,)).cumsum(0) * 0.25,
    "unsorted": lambda: torch.rand(70) * 20,
    "repeated": lambda: torch.randint(0, 25, (70,)).double(),
    "nearly equal": lambda: torch.arange(35.0).repeat_interleave(2) + 1e-11 * torch.rand(70),
    "near 1e9": lambda: 1e9 + torch.rand(70) * 20,
    "tiny steps": lambda: torch.arange(70.0) * 1e-4,
    "huge steps": lambda: torch.arange(70.0) * 1e5,
    "one": lambda: torch.zeros(1),
    "two": lambda: torch.tensor([1.0, 0.5]),
}


@pytest.fixture(params=["compiled", "looped compiled", "scan", "unrolled scan"])
def engine(request, device, monkeypatch):
    if "compiled" in request.param and device.type != "cpu":
        pytest.skip("the compiled engine runs on the CPU only")
    if request.param == "looped compiled":  # as for a large state
        monkeypatch.setattr("torch_golf.statespace.choice.UNROLLED_STATE", 0)
    if request.param == "unrolled scan":  # the algebra that long series use
        monkeypatch.setattr("torch_golf.statespace.scan.small._FEW", 0)
    return request.param.split()[-1]


def build(x, nus, engine, series=5):
    lengthscale = (1 + torch.rand(series, len(nus))).requires_grad_()
    variance = (0.5 + torch.rand(series, len(nus))).requires_grad_()
    dense = [
        sum(oracle.matern(x, x, nu, lengthscale[b, k], variance[b, k]) for k, nu in enumerate(nus))
        for b in range(series)
    ]
    return StateSpace.matern(x, nus, lengthscale, variance, engine), dense, [lengthscale, variance]


@pytest.mark.parametrize(("nus", "inputs"), [(n, "unsorted") for n in FORMS] + [((2.5,), i) for i in INPUTS])
def test_likelihood_and_smoother_match_dense(nus, inputs, engine):
    x = INPUTS[inputs]()
    process, dense, leaves = build(x, nus, engine)
    noise = (0.01 + 0.1 * torch.rand(len(x), 5)).requires_grad_()
    y = oracle.with_gaps(torch.randn(len(x), 5), 0.3 * (len(x) > 2)).requires_grad_()
    expected = torch.stack([oracle.log_density(k + noise[:, b].diag(), y[:, b]) for b, k in enumerate(dense)])
    found = process.log_likelihood(y, noise)
    close(found, expected)
    same_gradients(found, expected, [*leaves, noise, y])
    exact = [oracle.posterior(k, noise[:, b], y[:, b]) for b, k in enumerate(dense)]
    mean, variance = process.predict(y, noise)
    close(mean, torch.stack([m for m, _ in exact], 1))
    close(variance, torch.stack([c.diagonal() for _, c in exact], 1))


@pytest.mark.parametrize("nus", [(2.5,), (0.5, 1.5)])
def test_products_solves_and_variances_with_gradients(nus, engine):
    process, dense, leaves = build(INPUTS["unsorted"](), nus, engine)
    noise = (0.01 + torch.rand(5)).requires_grad_()
    v = torch.randn(3, 70, 5, requires_grad=True)
    prior = torch.stack(dense)
    noisy = prior + noise[:, None, None] * torch.eye(70)
    factor = process.factor(noise)
    for found, expected, wrt in [
        (process.matmul(v), torch.einsum("bij,rjb->rib", prior, v), [v]),
        (factor.solve(v), torch.einsum("bij,rjb->rib", noisy.inverse(), v), [v, noise]),
        (factor.variance(), (prior - prior @ noisy.inverse() @ prior).diagonal(0, 1, 2).T, [noise]),
        (factor.logdet(), noisy.logdet(), [noise]),
    ]:
        close(found, expected)
        same_gradients(found, expected, leaves + wrt)
    close(factor.colour(factor.whiten(v)), v)
    close(factor.whiten(v).square().sum(1), (v * factor.solve(v)).sum(1))


def test_oscillating_terms_and_input_gradients(engine):
    x = (10 * torch.rand(30, 2)).requires_grad_()
    rates, variances, frequencies = leaves = [(0.5 + torch.rand(2, 2)).requires_grad_() for _ in range(3)]
    process = StateSpace(x, (Term(2, True), Term(1)), *leaves, engine)
    y = torch.randn(30, 2)
    expected = []
    for b, t in enumerate(x.T):
        wave = torch.cos(frequencies[b, 0] * (t[:, None] - t))
        k = oracle.matern(t, t, 1.5, math.sqrt(3) / rates[b, 0], variances[b, 0]) * wave
        k = k + oracle.matern(t, t, 0.5, 1 / rates[b, 1], variances[b, 1])
        expected.append(oracle.log_density(k + 0.1 * torch.eye(30), y[:, b]))
        close(process.matmul(y)[:, b], k @ y[:, b])
        close(process.predict(y, 0.1)[1][:, b], oracle.posterior(k, 0.1, y[:, b])[1].diagonal())
    close(process.log_likelihood(y, 0.1), torch.stack(expected))
    same_gradients(process.log_likelihood(y, 0.1), torch.stack(expected), [*leaves, x])


def test_a_large_state_has_second_derivatives_and_a_forward_mode():
    x, y = (10 * torch.rand(40)).sort().values, torch.randn(40, 1)
    y[7], form = math.nan, (Term(1, True), Term(2, True)) * 3
    leaves, lags, seen = (0.5 + torch.rand(3, 1, 6)).requires_grad_(), x[:, None] - x, ~y[:, 0].isnan()

    def ours(leaves):
        return StateSpace(x, form, *leaves).log_likelihood(y, 0.1)[0]

    k = 0.1 * torch.eye(40)
    for term, (rate, variance, frequency) in zip(form, leaves[:, 0].T, strict=True):
        nu = term.order - 0.5
        k = k + oracle.matern(x, x, nu, math.sqrt(2 * nu) / rate, variance) * torch.cos(frequency * lags)
    expected = oracle.log_density(k[seen][:, seen], y[seen, 0])
    same_gradients(ours(leaves), expected, [leaves])
    slopes = [torch.autograd.grad(each, leaves, create_graph=True)[0] for each in (ours(leaves), expected)]
    same_gradients(*slopes, [leaves])
    close(torch.func.jvp(ours, (leaves.detach(),), (torch.ones_like(leaves),))[1], slopes[1].sum())


@pytest.mark.parametrize("inputs", ["unsorted", "repeated", "tiny steps"])
def test_draws_have_the_prior_and_posterior_law(inputs, engine):
    x, new = INPUTS[inputs]()[:12], torch.tensor([3.0, -1.0, 0.5])
    both = torch.cat([x, new])
    process = StateSpace.matern(x, 2.5, torch.tensor([4.0]), 2.0, engine)
    prior = oracle.matern(both, both, 2.5, 4.0, 2.0)
    oracle.assert_gaussian(process.sample(20000), 0, prior[:12, :12])
    y = oracle.with_gaps(torch.randn(12, 1))
    mean, covariance = oracle.posterior(prior, 0.2, torch.cat([y[:, 0], torch.full((3,), math.nan)]))
    oracle.assert_gaussian(process.sample_posterior(y, 0.2, 20000, new), mean[12:], covariance[12:, 12:])
    close(process.predict(y, 0.2, new)[0][:, 0], mean[12:])


def test_lengthscale_of_ten_thousand_steps(engine):
    x = torch.arange(600.0)
    process = StateSpace.matern(x, 2.5, torch.tensor([1e4]), 1.0, engine)
    y = process.sample(1)[0] + 0.01 * torch.randn(600, 1)
    expected = oracle.log_density(oracle.matern(x, x, 2.5, 1e4) + 1e-4 * torch.eye(600), y)
    close(process.log_likelihood(y, 1e-4)[0], expected)


@pytest.mark.parametrize("seed", range(6))
def test_engines_agree_on_random_shapes_and_threads(seed):
    torch.manual_seed(seed)
    n, series = int(torch.randint(1, 400, ())), int(torch.randint(1, 150, ()))
    x, y = torch.rand(n) * 50, oracle.with_gaps(torch.randn(3, n, series))
    lengthscale = torch.randn(series).mul(2).exp().requires_grad_()
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        a, b = (
            StateSpace.matern(x, 2.5, lengthscale, engine=e).log_likelihood(y, 0.01)
            for e in ("compiled", "scan")
        )
        close(a, b)
        same_gradients(a, b, [lengthscale])
    finally:
        torch.set_num_threads(threads)


def test_float32_with_a_long_lengthscale(engine):
    x = torch.arange(3000.0)
    exact = StateSpace.matern(x, 2.5, torch.tensor([1e4]))
    y = (exact.sample(1)[0] + 0.1 * torch.randn(3000, 1)).float()
    found = StateSpace.matern(x.float(), 2.5, torch.tensor([1e4]).float(), engine=engine).log_likelihood(
        y, 0.01
    )
    assert found.dtype == torch.float32
    close(found.double(), exact.log_likelihood(y.double(), 0.01), 1e-4)


class Counter(TorchDispatchMode):
    calls = elements = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.calls += 1
        if isinstance(result, torch.Tensor):
            assert result.device.type == "meta" or result.dim() == 0, function
            self.elements += result.numel()
        return result


def test_scan_on_meta_has_log_depth_and_linear_work():
    def count(n):
        x, y = torch.empty(n, device="meta"), torch.empty(n, 2, device="meta")
        lengthscale = torch.empty(2, device="meta", requires_grad=True)
        with Counter() as counter:  # meta tensors hold no values, so any host read raises
            process = StateSpace.matern(x, 1.5, lengthscale)
            process.log_likelihood(y, 0.1).sum().backward()
            process.predict(y, 0.1, x)
            process.matmul(process.sample(2))
        return counter

    small, middle, large = count(2**14), count(2**16), count(2**18)
    assert 0 < large.calls - middle.calls == middle.calls - small.calls
    assert large.elements < 4.1 * middle.elements


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.tensor([0.0, math.nan]), 1.5, torch.ones(1)), "NaN or infinity"),
        ((torch.arange(3.0), 2.0, torch.ones(1)), "nu must be"),
        ((torch.arange(3.0), 1.5, -torch.ones(1)), "must be positive"),
        ((torch.arange(3.0), 1.5, torch.ones(1), 1.0, "gpu"), "engine must be"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        StateSpace.matern(*arguments)


def test_the_scan_engine_compiles_as_one_graph():
    def loss(x, y, lengthscale):
        return StateSpace.matern(x, 1.5, lengthscale, engine="scan").log_likelihood(y, 0.1).sum()

    given = (torch.rand(20), oracle.with_gaps(torch.randn(20, 2)), torch.ones(2, requires_grad=True))
    found, expected = torch.compile(loss, fullgraph=True, backend="aot_eager")(*given), loss(*given)
    close(found, expected)
    same_gradients(found, expected, given[2:])


def test_machine_code_is_cached_and_a_damaged_or_unwritable_cache_is_survived(tmp_path, monkeypatch):
    def build(name):
        built.append(name)
        module = ir.Module()
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [ir.IntType(64).as_pointer()]), name)
        builder = ir.IRBuilder(function.append_basic_block())
        builder.store(ir.IntType(64)(7), function.args[0])
        builder.ret_void()
        return module

    def run_in_a_new_host():
        hosts.append(machine._Host())
        monkeypatch.setattr(machine, "_host", lambda: hosts[-1])
        result = torch.zeros(1, dtype=torch.long, device="cpu")
        machine.machine_function("seven", build)(result.data_ptr())
        assert result == 7
        return len(built)

    built, hosts = [], []
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert [run_in_a_new_host(), run_in_a_new_host()] == [1, 1]
    (path,) = tmp_path.glob("*/*.o")
    path.write_bytes(path.read_bytes()[:-5])
    assert run_in_a_new_host() == 2
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(path))  # a file, so no folder can be made in it
    assert run_in_a_new_host() == 3
