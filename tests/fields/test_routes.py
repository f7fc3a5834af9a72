import pytest
import torch
from linear_operator.operators import LinearOperator, RootLinearOperator

from tests import oracle
from tests.oracle import close, same_gradients
from torch_golf import ApproximationWarning
from torch_golf.operators import (
    LMCLinearOperator,
    ObservedLinearOperator,
    OrthogonalMixingLinearOperator,
    StateSpaceLinearOperator,
)
from torch_golf.statespace import Term, joint


def problem(kind, n=25, p=4, m=2, x=None):
    x = 10 * torch.rand(n) if x is None else x
    rates, variances = ((0.5 + torch.rand(m, 1)).requires_grad_() for _ in range(2))
    mixing = torch.randn(p, m, requires_grad=True)
    noise = (0.1 + torch.rand((1, 1) if kind == "orthogonal" else (n, p))).requires_grad_()
    dense = torch.stack(
        [oracle.matern(x, x, 2.5, 5**0.5 / r, v) for r, v in zip(rates, variances, strict=True)]
    )
    latents = StateSpaceLinearOperator(x, rates, variances, form=(Term(3),))
    if kind == "root":
        latents, dense = RootLinearOperator(dense[..., :5]), dense[..., :5] @ dense[..., :5].mT
    elif kind == "matrix":
        latents = dense
    orthogonal = kind == "orthogonal"
    operator = (OrthogonalMixingLinearOperator if orthogonal else LMCLinearOperator)(mixing, latents, noise)
    matrix = oracle.mixed(torch.linalg.qr(mixing).Q if orthogonal else mixing, dense)
    return operator, matrix + noise.expand(n, p).flatten().diag(), [rates, variances, mixing, noise]


def check(operator, matrix, leaves, route, logdet=True):
    seen = torch.rand(len(matrix)) > 0.4
    seen[8:16] = False
    restricted, block = ObservedLinearOperator(operator, seen, route), matrix[seen][:, seen]
    rhs = torch.randn(len(block), 2, requires_grad=True)
    pairs = [(restricted.solve(rhs), torch.linalg.solve(block, rhs))]
    if logdet:
        pairs.append((sum(restricted.inv_quad_logdet(rhs, True)), (rhs * pairs[0][1]).sum() + block.logdet()))
    for found, expected in pairs:
        close(found, expected)
        same_gradients(found, expected, [*leaves, rhs])
    return restricted, block


@pytest.mark.parametrize(
    ("kind", "route"),
    [
        ("orthogonal", "direct"),
        ("orthogonal", "joint"),
        ("lmc", "joint"),
        ("matrix", "projected"),
        ("root", "projected"),
        ("matrix", "dense"),
    ],
)
def test_exact_routes_match_dense(kind, route, device):
    assert check(*problem(kind), route)[0].route == route


@pytest.mark.parametrize("x", [torch.arange(70.0), (torch.arange(70.0) // 2) * 1.5])
def test_joint_filter_over_segments_with_many_outputs(x, monkeypatch):
    monkeypatch.setattr(joint, "_SEGMENT_BYTES", 1)
    check(*problem("lmc", n=70, p=3, m=5, x=x.double()), "joint")
    check(*problem("lmc", n=6, p=70, m=2), "joint")


@pytest.mark.parametrize("kind", ["orthogonal", "lmc"])
def test_iterative_route_solves_exactly_and_says_its_determinant_is_estimated(kind, device):
    operator, matrix, leaves = problem(kind, n=150)
    restricted, block = check(operator, matrix, leaves, "pcg", logdet=False)
    with pytest.warns(ApproximationWarning, match="standard error") as caught:
        found, again = restricted.logdet(), restricted.logdet()
    error = float(str(caught[0].message).split("about ")[1].split(")")[0])
    assert found == again
    assert abs(found - block.logdet()) < 5 * error < 0.2 * len(block)
    estimate, exact = (torch.autograd.grad(value, leaves[1])[0] for value in (found, block.logdet()))
    close(estimate, exact, 0.25)


@pytest.mark.parametrize("n", [200, 201])
def test_never_dense_on_either_side_of_800(n, monkeypatch):
    operator, matrix, _ = problem("orthogonal", n=n)
    rhs = torch.randn(4 * n, 1)
    monkeypatch.setattr(LinearOperator, "to_dense", lambda self: pytest.fail("went dense"))
    close(operator.solve(rhs), torch.linalg.solve(matrix, rhs))
    close((operator * 2.0).add_jitter(0.1).logdet(), (2 * matrix + 0.1 * torch.eye(4 * n)).logdet())
    assert operator.zero_mean_mvn_samples(2).shape == (2, 4 * n)


def test_lost_structure_is_announced_and_still_right():
    operator, matrix, _ = problem("lmc", n=210)
    total = ObservedLinearOperator(operator + torch.eye(840), torch.ones(840, dtype=torch.bool))
    with pytest.warns(ApproximationWarning, match="dense matrix"):
        close(total.logdet(), (matrix + torch.eye(840)).logdet())


def test_a_route_that_does_not_apply_is_refused():
    with pytest.raises(ValueError, match="It can take: dense, joint, pcg"):
        ObservedLinearOperator(problem("lmc")[0], torch.rand(100) > 0.5, "direct").logdet()


def test_operators_run_on_meta():
    with torch.device("meta"):
        x, rates, basis, rhs = (
            torch.empty(900),
            torch.empty(2, 1, requires_grad=True),
            torch.empty(3, 2),
            torch.empty(2700, 1),
        )
    latents = StateSpaceLinearOperator(x, rates, rates, form=(Term(2),))
    operator = (OrthogonalMixingLinearOperator(basis, latents + latents) * 2.0).add_jitter(0.1)
    quad, logdet = operator.inv_quad_logdet(rhs, logdet=True)
    (quad + logdet).backward()
    results = [operator @ rhs, operator.solve(rhs), operator.sample(2), operator.diagonal(), rates.grad]
    square = LMCLinearOperator(basis[:2], latents)
    assert all(result.is_meta for result in [*results, square.logdet(), square.solve(rhs[:1800])])
