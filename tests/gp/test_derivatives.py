"""Second derivatives, forward mode and torch's transforms, on every route."""

import math

import gpytorch
import pyro
import pytest
import torch
from gpytorch import kernels
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.func import functional_call, grad, hessian, jacfwd, jacrev, jvp, vmap

import torch_golf as tg
from tests import oracle
from tests.gp.expressions import Model, objective
from torch_golf.statespace.modulated import anchored

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace:DeprecationWarning"
)
TWO = torch.Size([2])


def markov(**options):
    return tg.kernels.StateSpaceMaternKernel(1.5, **options)


def mixed(kind, latent=markov):
    return lambda: kind(latent(batch_shape=TWO), 3)


ORTHOGONAL, FREE = tg.kernels.OrthogonalMixingKernel, tg.kernels.CoregionalizationKernel
CASES = {
    "kalman": (markov, "auto"),
    "scan": (lambda: markov(engine="scan"), "auto"),
    "features": (lambda: markov() * kernels.LinearKernel() + kernels.ConstantKernel(), "auto"),
    "woodbury": (lambda: kernels.PolynomialKernel(2), "auto"),
    "tapered": (lambda: tg.kernels.TaperedKernel(kernels.RBFKernel(), 2.0), "auto"),
    "neighbours": (lambda: tg.kernels.NearestNeighbourKernel(kernels.RBFKernel(), 20), "auto"),
    "kronecker": (
        lambda: tg.kernels.SumKroneckerKernel([[markov(), kernels.RBFKernel()]], [torch.arange(3.0)]),
        "auto",
    ),
    "orthogonal": (mixed(ORTHOGONAL), "orthogonal"),
    "direct": (mixed(ORTHOGONAL), "direct"),
    "pcg": (mixed(ORTHOGONAL), "pcg"),
    "joint": (mixed(FREE), "joint"),
    "projected": (mixed(FREE, kernels.RBFKernel), "projected"),
}


class Outcome(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, new):
        found = self.model.eval()(new)
        prediction = found.mean.sum() + found.lazy_covariance_matrix.diagonal().sum()
        return prediction, objective(self.model)


def as_function(name, route=None):
    """A prediction and the likelihood, as functions of the raw parameters and a new input."""
    torch.manual_seed(0)
    (kernel, usual), x = CASES[name], 4 * torch.rand(9, 1)
    kernel = kernel()
    y = torch.randn(9, kernel.num_outputs_per_input(x, x)).squeeze(-1)
    y.view(-1)[4] = 0.0 if name == "orthogonal" else math.nan
    shared = (
        gpytorch.likelihoods.MultitaskGaussianLikelihood(3, has_task_noise=False) if y.dim() > 1 else None
    )
    module = Outcome(Model(x, y, kernel, shared, route or usual))
    named = dict(module.named_parameters())

    def function(vector):
        parts = vector[1:].split([each.numel() for each in named.values()])
        moved = {
            key: old.detach() + part.view_as(old)
            for (key, old), part in zip(named.items(), parts, strict=True)
        }
        return torch.stack(functional_call(module, moved, (1 + vector[:1, None],)))

    return function, 0.1 * torch.randn(1 + sum(each.numel() for each in named.values()))


@pytest.mark.filterwarnings("ignore:The log determinant:torch_golf.ApproximationWarning")
@pytest.mark.parametrize("name", CASES)
def test_every_route(name, monkeypatch):
    monkeypatch.setattr(anchored, "_COMPILED_FROM", 0)
    (ours, at), (dense, _) = as_function(name), as_function(name, "dense")
    a, b, weights = torch.randn_like(at), torch.randn_like(at), torch.tensor([1.0, 0.7])

    def scalar(function):
        return lambda vector: function(vector) @ weights

    slope = torch.autograd.functional.jacobian(scalar(dense), at)
    curvature = torch.autograd.functional.vhp(scalar(dense), at, a)[1]
    oracle.close(torch.autograd.functional.vhp(scalar(ours), at, a)[1], curvature, 1e-6)
    with forward_ad.dual_level():
        oracle.close(
            forward_ad.unpack_dual(scalar(ours)(forward_ad.make_dual(at, a))).tangent, slope @ a, 1e-6
        )
    oracle.close(jvp(grad(scalar(ours)), (at,), (a,))[1], curvature, 1e-6)
    oracle.close(jvp(lambda v: jvp(scalar(ours), (v,), (b,))[1], (at,), (a,))[1], curvature @ b, 1e-6)
    assert gradgradcheck(ours, at.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_gpytorchs_own_kernels_have_second_derivatives_here(nu):
    x, y = torch.rand(12, 2), torch.randn(15).index_fill(0, torch.arange(12, 15), math.nan)
    model, new = Model(x, y[:12], kernels.MaternKernel(nu)), torch.rand(3, 2)
    prior, noise = (
        oracle.isotropic(*[torch.cat([x, new])] * 2, nu, model.kernel.lengthscale[0, 0]),
        model.likelihood.noise,
    )
    ours = objective(model), model.eval()(new).mean.sum()
    dense = (
        oracle.log_density(prior + noise * torch.eye(15), y),
        oracle.posterior(prior, noise, y)[0][12:].sum(),
    )
    for pair in zip(ours, dense, strict=True):
        slopes = [
            torch.autograd.grad(each, model.kernel.raw_lengthscale, create_graph=True)[0] for each in pair
        ]
        oracle.same_gradients(*slopes, list(model.parameters()), 1e-6)


def test_so_do_its_multitask_kernels():
    kernel = kernels.LCMKernel([kernels.RBFKernel(), kernels.RQKernel()], 2)
    module, new = Outcome(Model(torch.rand(6, 2), torch.randn(6, 2), kernel)), torch.rand(2, 2)
    names, values = zip(*module.named_parameters(), strict=True)
    assert gradgradcheck(
        lambda *each: functional_call(module, dict(zip(names, each, strict=True)), (new,)),
        values,
        fast_mode=True,
    )


@pytest.mark.parametrize("name", ["kalman", "features", "orthogonal", "joint"])
def test_vmap(name):
    function, at = as_function(name)
    points = torch.stack([at, 2 * at])
    oracle.close(vmap(function)(points), torch.stack([function(each) for each in points]))


def densities(engine):
    x, y = 5 * torch.rand(12), oracle.with_gaps(torch.randn(12, 1))

    def ours(logs, x=x):
        return (
            tg.statespace.StateSpace.matern(x, 1.5, logs[:1].exp(), engine=engine)
            .log_likelihood(y, logs[1].exp())
            .sum()
        )

    def dense(logs, x=x):
        seen = ~y[:, 0].isnan()
        covariance = oracle.matern(x[seen], x[seen], 1.5, logs[0].exp()) + logs[1].exp() * torch.eye(
            int(seen.sum())
        )
        return -0.5 * (
            (y[seen].T @ covariance.inverse() @ y[seen]).sum()
            + 2 * torch.linalg.cholesky(2 * math.pi * covariance).diagonal().log().sum()
        )

    return ours, dense, torch.tensor([0.2, -2.0]), x


@pytest.mark.parametrize("engine", ["compiled", "scan"])
def test_the_engines(engine):
    ours, dense, at, x = densities(engine)
    for derivative in (lambda f: jacrev(hessian(f)), lambda f: jacfwd(jacfwd(f))):
        oracle.close(derivative(ours)(at), derivative(dense)(at), 1e-7)
    both = torch.stack([x, 2 * x.flip(0)])
    oracle.close(vmap(grad(ours), (None, 0))(at, both), torch.stack([grad(dense)(at, each) for each in both]))
    even = torch.arange(12.0).requires_grad_()  # whose equal steps must not share a derivative
    assert gradcheck(ours, (at.requires_grad_(), even), check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(ours, (at, even), check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_the_compiled_engine_is_one_graph(backend):
    ours, dense, at, _ = densities("compiled")
    found, expected = torch.compile(ours, fullgraph=True, backend=backend)(at.requires_grad_()), dense(at)
    oracle.close(found, expected)
    oracle.same_gradients(found, expected, [at])


@pytest.mark.parametrize("kind", ["series", "LMCNormal", "OrthogonalMixingNormal"])
def test_pyro_can_trace_it(kind):
    x, y = 5 * torch.rand(15), oracle.with_gaps(torch.randn(15, 2), 0.1)

    def model():
        length = pyro.sample("length", pyro.distributions.LogNormal(0.0, 1.0))
        if kind == "series":
            return pyro.sample(
                "y", tg.distributions.StateSpaceGP(x, length, noise=length / 9, nu=1.5), obs=y[:, 0]
            )
        latents = tg.operators.StateSpaceLinearOperator(
            x, 1 / length.expand(2, 1), torch.ones(2, 1), form=(tg.statespace.Term(2),)
        )
        return pyro.sample("y", getattr(tg.distributions, kind)(torch.eye(2) + length, latents, 0.1), obs=y)

    found = []
    for traced in (False, True):
        potential = pyro.infer.mcmc.util.initialize_model(model, jit_compile=traced, skip_jit_warnings=True)[
            1
        ]
        at = torch.tensor(0.3, requires_grad=True)
        value = potential({"length": at})
        found.append(torch.stack([value.detach(), *torch.autograd.grad(value, at)]))
    oracle.close(*found)


def test_a_large_iterative_problem_refuses_what_it_cannot_do():
    x = 1000 * torch.rand(6100, 1)
    model = Model(x, torch.randn(6100), tg.kernels.TaperedKernel(kernels.RBFKernel(), 0.5))
    with pytest.warns(tg.ApproximationWarning), pytest.raises(RuntimeError, match="Second derivatives"):
        torch.autograd.grad(objective(model), list(model.parameters()), create_graph=True)
