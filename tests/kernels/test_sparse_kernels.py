import math

import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood, MultitaskGaussianLikelihood
from linear_operator.operators import DiagLinearOperator, LinearOperator

import torch_golf as tg
from tests import oracle
from tests.gp.test_exact_gp import make
from tests.oracle import close, same_gradients
from torch_golf.kernels import (
    GraphDiffusionKernel,
    RegularizedLaplacianKernel,
    StateSpaceMaternKernel,
    SumKroneckerKernel,
    TaperedKernel,
)
from torch_golf.operators import ObservedLinearOperator, SumKroneckerLinearOperator, sum_kronecker
from torch_golf.operators.core import condition


def tapered_matrix(x, lengthscale, reach, taper="wendland"):
    distance = (x[:, None] - x).square().sum(-1).sqrt()
    r = distance / reach
    shape = (
        (1 - r) ** 4 * (1 + 4 * r)
        if taper == "wendland"
        else (1 - r) * (math.pi * r).cos() + (math.pi * r).sin() / math.pi
    )
    return torch.exp(-0.5 * (distance / lengthscale) ** 2) * shape * (r < 1)


def check_model(model, x, y, new, prior):
    noise = model.likelihood.noise
    size = y.numel()
    expected = (
        oracle.log_density(prior[:size, :size] + noise * torch.eye(size), y - model.level)
        / (~y.isnan()).sum()
    )
    found = tg.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    close(found, expected)
    same_gradients(found, expected, list(model.parameters()))
    mean, covariance = oracle.posterior(
        prior, noise, torch.cat([y - model.level, torch.full((len(new), *y.shape[1:]), math.nan)])
    )
    posterior = model.eval()(new)
    close(posterior.mean.flatten(), mean[size:] + model.level)
    close(posterior.variance.flatten(), covariance.diagonal()[size:])


@pytest.mark.parametrize(("dims", "taper"), [(1, "bohman"), (2, "wendland"), (3, "wendland")])
def test_a_tapered_kernel_in_a_model_matches_dense(dims, taper, device):
    x, y = 3 * torch.rand(63, dims), oracle.with_gaps(torch.randn(60))
    model = make(x[:60], y, ScaleKernel(TaperedKernel(RBFKernel(), 1.0, taper)), GaussianLikelihood())
    prior = model.kernel.outputscale * tapered_matrix(
        x, model.kernel.base_kernel.base_kernel.lengthscale, 1.0, taper
    )
    check_model(model, x[:60], y, x[60:], prior)


def test_a_large_tapered_covariance_stays_sparse(monkeypatch):
    x, kernel = 30 * torch.rand(900, 2), TaperedKernel(RBFKernel(), 2.0)
    matrix = tapered_matrix(x, kernel.base_kernel.lengthscale.detach(), 2.0) + 0.1 * torch.eye(900)
    monkeypatch.setattr(LinearOperator, "to_dense", lambda self: pytest.fail("went dense"))
    with torch.no_grad():
        operator = kernel(x).evaluate_kernel().add_jitter(0.1)
        close(operator.to_sparse().to_dense(), matrix)
        close(operator.solve(matrix[:, :2]), torch.eye(900, 2))
        oracle.assert_gaussian(operator.sample(3000), 0, matrix, 6.5)


@pytest.mark.parametrize(("dims", "taper"), [(2, "bohman"), (4, "wendland")])
def test_an_invalid_taper_is_refused(dims, taper):
    with pytest.raises(ValueError, match=f"not positive definite in {dims} dimensions"):
        TaperedKernel(RBFKernel(), 1.0, taper)(torch.rand(5, dims)).to_dense()


def test_graph_kernels_match_their_matrix_functions():
    distances = torch.cdist(*[torch.rand(6, 2)] * 2).fill_diagonal_(0)
    weights = torch.exp(-((distances / 0.5) ** 2)) - torch.eye(6)
    laplacian = torch.eye(6) - weights / torch.outer(weights.sum(0), weights.sum(0)).sqrt()
    nodes = torch.tensor([4.0, 0, 4, 2])
    for kind, function in [
        (GraphDiffusionKernel, lambda m: (-m).matrix_exp()),
        (RegularizedLaplacianKernel, lambda m: (torch.eye(6) + m).inverse()),
    ]:
        for kernel in (kind(weights), kind(distances=distances, bandwidth=0.5)):
            expected = function(kernel.lengthscale * laplacian)[nodes.long()][:, nodes.long()]
            close(kernel(nodes).to_dense(), expected)
            close(kernel(nodes, diag=True), expected.diagonal())
            same_gradients(kernel(nodes).to_dense(), expected, [kernel.raw_lengthscale])
    with pytest.raises(ValueError, match="symmetric"):
        GraphDiffusionKernel(weights.triu())


@pytest.mark.parametrize("stored_dense", [True, False])
def test_sum_of_kroneckers_with_every_kind_of_factor(stored_dense, monkeypatch):
    if not stored_dense:
        monkeypatch.setattr(sum_kronecker, "prefers_dense", lambda factor: False)
    t, s, scales = torch.arange(5.0), torch.arange(4.0)[:, None], 1 + torch.rand(2)
    band, root = tapered_matrix(s, 2.0, 2.5), torch.randn(2, 2)
    markov = StateSpaceMaternKernel(1.5).initialize(lengthscale=2.0)
    operator = SumKroneckerLinearOperator(
        [markov(t), band.to_sparse(), DiagLinearOperator(scales)], [torch.eye(5), band, root @ root.T]
    )
    matrix = torch.kron(torch.kron(oracle.matern(t, t, 1.5, 2.0), band), scales.diag()) + torch.kron(
        torch.kron(torch.eye(5), band), root @ root.T
    )
    seen, noisy = torch.rand(40) > 0.3, matrix + 0.01 * torch.eye(40)
    with torch.no_grad():
        close(operator.to_dense(), matrix)
        close(
            ObservedLinearOperator(operator.add_jitter(0.01), seen).solve(noisy[seen][:, seen]),
            torch.eye(int(seen.sum())),
        )
        oracle.assert_gaussian(operator.sample(4000), 0, matrix)


def test_the_sparse_inverse_needs_far_fewer_iterations_than_the_diagonal(monkeypatch):
    t = torch.arange(40.0)
    operator = SumKroneckerLinearOperator(
        *([oracle.matern(t, t, 1.5, ell)] * 2 for ell in (2.0, 6.0))
    ).add_jitter(0.01)
    seen, rhs, counts = torch.rand(1600) > 0.3, torch.randn(1600, 1), []
    for limit in (3000, 0):
        monkeypatch.setattr(sum_kronecker, "_PRECONDITIONED_UP_TO", limit)
        route = condition(operator, seen)
        route.solve(rhs)
        counts.append(route.inner.iterations)
    assert 5 * counts[0] < counts[1]


def test_sum_kronecker_kernel_in_a_model_matches_dense():
    x, s, y = 5 * torch.rand(12, 1), torch.arange(4.0)[:, None], oracle.with_gaps(torch.randn(10, 4))
    terms = [[StateSpaceMaternKernel(0.5), TaperedKernel(RBFKernel(), 2.5)] for _ in range(2)]
    model = make(
        x[:10], y, SumKroneckerKernel(terms, [s]), MultitaskGaussianLikelihood(4, has_task_noise=False)
    )
    prior = sum(
        torch.kron(
            oracle.matern(x[:, 0], x[:, 0], 0.5, a.lengthscale),
            tapered_matrix(s, b.base_kernel.lengthscale, 2.5),
        )
        for a, b in terms
    )
    check_model(model, x[:10], y, x[10:], prior)
