"""Generators on other devices, rounded products, devices without float64, and CUDA graphs."""

import subprocess
import sys
from pathlib import Path

import gpytorch
import pyro
import pytest
import torch

import torch_golf as tg
from tests import oracle
from tests.devices.test_gp import agree, build, loss_and_gradient, moved
from tests.devices.test_models import scene
from torch_golf.runtime import devices, tracking
from torch_golf.runtime.random import seeded_global_stream
from torch_golf.statespace import StateSpace
from torch_golf.statespace.fused.launch import chunk_length

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
ROOT = Path(__file__).parents[2]
QUICK = {"max_steps": 1, "nu": 0.5}


def test_a_cpu_generator_seeds_draws_on_a_device(accelerator):
    there = accelerator.device
    x, result = torch.arange(6.0).to(there), tg.fill(scene().numpy(), device=there, check=False, **QUICK)
    draws = [
        lambda generator: torch.as_tensor(result.sample(1, generator)),
        lambda generator: result.model.sample(1, seed=generator),
        lambda generator: StateSpace.matern(x, 0.5, x[1:2]).sample(1, generator),
        lambda generator: tg.distributions.StateSpaceGP(x, 2.0, noise=0.1, nu=0.5).rsample((), generator),
        lambda generator: tg.distributions.Wishart(x[4], x[1:3].diag()).rsample((), generator),
    ]
    for draw in draws:
        generator = torch.Generator().manual_seed(0)
        first, second, again = draw(generator), draw(generator), draw(generator.manual_seed(0))
        assert torch.equal(first, again) and not torch.equal(first, second)


def test_drawing_from_pyro_on_the_cpu_leaves_every_gpu_alone(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    for name in ("get_rng_state", "set_rng_state", "manual_seed_all"):
        monkeypatch.setattr(torch.cuda, name, lambda *_: pytest.fail("A GPU was touched."))
    before, draws = torch.get_rng_state(), []
    for _ in range(2):
        with seeded_global_stream(torch.Generator().manual_seed(3)):
            draws.append(pyro.sample("x", pyro.distributions.Normal(0.0, 1.0)))
    assert draws[0] == draws[1] and torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("dims", [2, 6])
def test_distances_keep_the_digits_of_near_points_and_have_a_gradient_at_zero(dims, accelerator):
    points = (1e6 + torch.rand(3, 5, dims)).requires_grad_()
    found = devices.distances(*[points.to(accelerator.device)] * 2).cpu()
    squares = (points[:, :, None] - points[:, None]).square().sum(-1)
    expected = (squares + torch.eye(5)).sqrt() - torch.eye(5)
    oracle.close(found, expected)
    oracle.same_gradients(found, expected, [points])


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def test_tf32_does_not_reach_the_filter(fused, tf32):
    x, scales, variances = torch.rand(9), torch.tensor([0.7, 1.3]), torch.tensor([1.2345, 0.5432])
    x32, *parameters = (each.float().to(fused.device) for each in (x, scales, variances))
    found = StateSpace.matern(x32, 1.5, *parameters).factor(0.1).logdet().cpu().double()
    priors = [oracle.matern(x, x, 1.5, *each) for each in zip(scales, variances, strict=True)]
    oracle.close(found, (torch.stack(priors) + 0.1 * torch.eye(9)).logdet(), 2e-6)


def test_under_tf32_the_solver_iterates_in_float64(accelerator, request):
    y = scene(12, 8)
    field = tg.GOLF(route="pcg", **QUICK).fit(y).condition(y.to(accelerator.device))._posterior.field
    assert field.single() is not None
    request.getfixturevalue("tf32")
    assert field.single() is None


def test_under_tf32_a_float32_model_that_needs_matrix_products_warns(accelerator, tf32):
    loss_and_gradient(moved(build("series", 20).float(), accelerator.device))
    with pytest.warns(tg.ApproximationWarning, match="TF32"):
        loss_and_gradient(moved(build("orthogonal", 20, 0.0).float(), accelerator.device))


@pytest.fixture
def without_float64(simulated, monkeypatch):
    """The device refuses float64, as Apple's does."""
    real = simulated._run

    def refusing(*arguments):
        result = real(*arguments)
        if isinstance(result, simulated.DeviceTensor) and result.dtype == torch.float64:
            raise TypeError("Cannot convert a MPS Tensor to float64 dtype. Please use float32 instead.")
        return result

    monkeypatch.setattr(simulated, "_run", refusing)
    return simulated.DEVICE


def test_without_float64_a_tensor_is_filled_on_the_cpu_and_comes_back(without_float64):
    y = scene().float()
    found, expected = (tg.fill(each, check=False, **QUICK) for each in (y.to(without_float64), y))
    for a, b in zip(*((each.filled, each.std, each.sample(1, 0)) for each in (found, expected)), strict=True):
        assert a.device == without_float64 and torch.equal(a.cpu(), b)
    counts = (10 * y.nan_to_num(-99.9)).int().to(without_float64)
    assert tg.fill(counts, missing=-999, check=False, **QUICK).filled.dtype == torch.float32


def test_without_float64_whatever_needs_it_says_to_use_the_cpu(without_float64, tmp_path):
    y, there = scene().float(), without_float64
    tg.GOLF(**QUICK).fit(y).save(tmp_path / "model")
    model = moved(build("coregionalization", 20).float(), there)
    for work in (
        lambda: tg.GOLF().fit(y.to(there)),
        lambda: tg.load(tmp_path / "model", there),
        lambda: loss_and_gradient(model),
        lambda: loss_and_gradient(moved(build("trend", 20).float(), there)),
        lambda: model.eval()(y[:3, :1].to(there)),
    ):
        with pytest.raises(ValueError, match="needs float64.*CPU"):
            work()


def test_a_step_neither_waits_nor_uploads_while_a_graph_is_captured(fused, monkeypatch):
    model = build("series", 30)
    there = moved(model, fused.device)
    loss_and_gradient(there)
    monkeypatch.setattr(tracking, "is_capturing", lambda tensor: not tensor.is_cpu)
    fused.restart()
    with gpytorch.settings.debug(False):
        found = loss_and_gradient(there)
    fused.within(synchronisations=0, uploads=0)
    agree(found, loss_and_gradient(model), fused.device)


@pytest.mark.parametrize("series", [1, 500, 4096, 8192, 30_000, 40_000, 10**6])
def test_a_large_gpu_gets_several_programs_for_each_multiprocessor(series):
    n, multiprocessors = 10**7 if series == 1 else 10**4, 132
    chunks = -(-n // chunk_length(n, series, 3, 1024 * multiprocessors))
    assert chunks * series / 128 >= 2 * multiprocessors
    assert chunks == 1 or chunks * series <= 1024 * multiprocessors


def test_the_simulator_refuses_to_load_beside_a_gpu():
    code = "import torch; torch.cuda.is_available = lambda: True; import tests.devices.simulator"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "ImportError" in done.stderr
