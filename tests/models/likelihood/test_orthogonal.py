import math
from dataclasses import replace

import pytest
import torch

import torch_golf as tg
from tests import oracle
from tests.oracle import close
from torch_golf.models.likelihood.parts import Inducing, Parameter
from torch_golf.saving.records import leaves, map_leaves

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
QUICK = {"max_steps": 1}


def field(n=14, shape=(5,), gaps=0.3):
    x = torch.arange(n) + 0.5 * torch.rand(n)
    phase = torch.linspace(0, 2, math.prod(shape)).view(shape)
    y = 10 + 3 * torch.sin(x.view(-1, *[1] * len(shape)) / 3 + phase) + 0.5 * torch.randn(n, *shape)
    y[3:] = oracle.with_gaps(y[3:], gaps)
    return x, y


def kernel(x, nus, lengthscale, variance):
    x, lengthscale = x.reshape(len(x), -1), lengthscale.reshape(len(nus), -1)
    return sum(
        v * math.prod(oracle.matern(t, t, nu, ell) for t, ell in zip(x.T, ells, strict=True))
        for nu, ells, v in zip(nus, lengthscale, variance, strict=True)
    )


def matrices(model, x):
    """The signal and noise covariances that the reported hyperparameters describe."""
    h, basis, eye = model.hyperparameters, model.loadings, torch.eye(len(x))
    nus = [model.nu] if isinstance(model.nu, float) else model.nu
    latents = [kernel(x, nus, *pair) for pair in zip(h["lengthscale"], h["variance"], strict=True)]
    signal = oracle.mixed(basis, latents)
    if "residual_variance" in h:
        rest = kernel(x, nus, h["residual_lengthscale"], h["residual_variance"])
        signal = signal + torch.kron(rest, torch.eye(len(basis)) - basis @ basis.T)
    noise = torch.kron(eye, h["noise"] * torch.eye(len(basis)) + basis * h.get("latent_noise", 0) @ basis.T)
    scale = h["scale"].repeat(len(x))
    return signal * scale * scale[:, None], noise * scale * scale[:, None], h["offset"].repeat(len(x))


def exact(model, x, y, design=None):
    """Universal kriging: means and covariances of the field and of the observations, and the likelihood."""
    signal, noise, offset = matrices(model, x)
    seen, total = ~y.flatten().isnan(), signal + noise
    precision, centred = total[seen][:, seen].inverse(), (y.flatten() - offset)[seen]
    design = torch.zeros(len(seen), 1) if design is None else design
    spread = torch.linalg.pinv(design[seen].T @ precision @ design[seen], hermitian=True, rtol=1e-11)
    trend = design @ spread @ design[seen].T @ precision @ centred
    results = []
    for prior in (signal, total):
        weights = prior[:, seen] @ precision
        left = design - weights @ design[seen]
        results += [
            offset + trend + weights @ (centred - trend[seen]),
            prior - weights @ prior[seen] + left @ spread @ left.T,
        ]
    return *results, oracle.log_density(total, y.flatten() - offset - trend)


def check(model, x, y, design=None, new=None, **given):
    new = x[:2] + 0.3 if new is None else new
    both, size = torch.cat([x, new]), y.numel()
    longer = torch.cat([y, torch.full((len(new), *y.shape[1:]), math.nan)])
    mean, covariance, filled, noisy, density = exact(
        model, both, longer, None if design is None else design(both)
    )
    for part, where in [(slice(size), None), (slice(size, None), new)][: 1 + bool(len(new))]:
        extra = {} if where is None else given
        found = model.predict(where, **extra)
        close(found.mean.flatten(), mean[part], 1e-6)
        close(found.filled.flatten(), filled[part], 1e-6)
        tolerance = 5 * (2 / found.draws) ** 0.5 if found.draws else 1e-6
        close(found.variance.flatten(), covariance.diagonal()[part], tolerance)
        close(found.filled_variance.flatten(), noisy.diagonal()[part], tolerance)
        for noise, centre, spread in ((False, mean, covariance), (True, filled, noisy)):
            draws = model.sample(1500, where, noise=noise, seed=1, **extra)
            oracle.assert_gaussian(draws, centre[part], spread[part, part], 5.5)
    value, error = model.log_likelihood()
    assert abs(value - density) <= 5 * error + 1e-7
    assert (error > 0) == (model.route_used == "pcg")


def constant(p):
    return lambda x: torch.ones(len(x) * p, 1)


@pytest.mark.parametrize("route", ["direct", "pcg"])
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5,), {}),
        ((5,), {"rank": 2, "kernels": "distinct", "nu": 2.5}),
        ((3, 2), {"kernels": "shared"}),
        ((2, 2, 2), {"rank": (2, 1, 2)}),
    ],
)
def test_golf_matches_dense(shape, options, route, device):
    x, y = field(shape=shape)
    check(tg.GOLF(route=route, draws=2000, **options, **QUICK).fit(y, x), x, y, constant(math.prod(shape)))


@pytest.mark.parametrize("route", ["direct", "pcg"])
@pytest.mark.parametrize("mean", ["zero", "row", "column", "mixed"])
def test_golf_means_match_universal_kriging(mean, route):
    x, y = field(shape=(8,), gaps=0.15)
    height = torch.randn(8)
    given = {"output_covariates": height} if mean in ("row", "mixed") else {}
    given |= {"input_covariates": x.sqrt()} if mean in ("column", "mixed") else {}

    def design(t):
        row = torch.kron(torch.eye(len(t)), torch.stack([torch.ones(8), height], 1))
        column = torch.kron(torch.stack([torch.ones(len(t)), t.sqrt()], 1), torch.eye(8))
        return {"zero": None, "row": row, "column": column, "mixed": torch.cat([row, column], 1)}[mean]

    model = tg.GOLF(mean=mean, route=route, draws=2000, **QUICK).fit(y, x, **given)
    new = x[:0] if mean in ("row", "mixed") else x[:2] + 0.3
    check(model, x, y, design, new, **({"covariates": new.sqrt()} if mean == "column" else {}))


def test_golf_with_a_shared_kernel_is_the_separable_gp():
    (x, y), sites = field(), 4 * torch.rand(5, 2)
    model = tg.GOLF(kernels="shared", nu=1.5, route="pcg", draws=2000, **QUICK).fit(y, x, sites)
    h, signal = model.hyperparameters, matrices(model, x)[0]
    across = kernel(sites, [0.5], h["output_lengthscale"], [1.0])
    close(signal / signal[0, 0], torch.kron(oracle.matern(x, x, 1.5, h["lengthscale"][0, 0]), across), 1e-5)
    check(model, x, y, constant(5))


def simulate(n, p, noise=0.04):
    x, sites = torch.arange(float(n)), torch.arange(float(p))
    roots = [
        torch.linalg.cholesky(k)
        for k in (oracle.matern(x, x, 1.5, 6.0), oracle.matern(sites, sites, 0.5, 5.0))
    ]
    return roots[0] @ torch.randn(n, p) @ roots[1].T + noise**0.5 * torch.randn(n, p)


def test_em_reaches_the_maximum_that_gradients_find():
    y = oracle.with_gaps(simulate(40, 16))
    fits = [
        tg.GOLF(kernels="shared", nu=1.5, method=method, tolerance=1e-5).fit(y)
        for method in ("gradient", "em")
    ]
    assert all(fit.report["converged"] for fit in fits)
    assert abs(fits[0].log_likelihood().value - fits[1].log_likelihood().value) < 0.5
    h = fits[0].hyperparameters
    assert 4 < h["lengthscale"][0, 0] < 9
    assert 0.025 < h["noise"] * h["scale"][0] ** 2 < 0.06


def test_default_pcg_tolerances_do_not_bias_the_variance_in_a_large_gap():
    y = simulate(60, 60, 0.001)
    y[10:45, 10:45] = math.nan
    model = tg.GOLF(route="pcg", draws=1500).fit(y)
    estimated = model.predict().filled_variance
    model.route = "direct"
    exact_variance = model.condition(y).predict().filled_variance
    assert abs(estimated.sum() / exact_variance.sum() - 1) < 0.03


def test_a_large_grid_is_learned_from_windows_and_conditioned_whole():
    y = oracle.with_gaps(simulate(80, 60))
    whole, windowed = (tg.GOLF(max_fit_cells=limit, route="pcg").fit(y) for limit in (10**6, 3000))
    assert windowed.report["cells_used"] < 3000 < whole.report["cells_used"]
    assert (whole.predict().filled - windowed.predict().filled).square().mean().sqrt() < 0.05


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(tg.ConvergenceWarning, match="max_steps"):
        tg.GOLF(method="em", max_steps=1).fit(field()[1])


@pytest.mark.parametrize("route", ["direct", "joint", "pcg"])
@pytest.mark.parametrize(
    "build",
    [
        lambda **options: tg.GPPCA(factors=2, kernels="distinct", **options),
        lambda **options: tg.OILMM(latents=2, latent_noise=True, nu=1.5, **options),
        lambda **options: tg.OILMM(
            latents=2, residual=True, noise="per_output", standardise=True, nu=(0.5, 1.5), **options
        ),
    ],
    ids=["gppca", "latent noise", "residual"],
)
def test_learned_loadings_match_dense(build, route, device):
    x, y = field()
    order = torch.randperm(len(x))
    check(build(route=route, draws=2000, **QUICK).fit(y[order], x[order]), x[order], y[order])


@pytest.mark.parametrize("gaps", [0.0, 0.2])
def test_product_kernels_and_kronecker_bases_match_dense(gaps):
    x, y = 3 * torch.rand(14, 2), field(shape=(3, 2), gaps=gaps)[1]
    check(tg.GPPCA(factors=2, **QUICK).fit(y, x), x, y)
    check(tg.OILMM(latents=(2, 1), **QUICK).fit(y, x, [torch.rand(3), None]), x, y)


@pytest.mark.parametrize("route", ["direct", "joint"])
def test_the_gradient_of_the_exact_loss(route):
    x, y = field()
    model = tg.OILMM(
        latents=2, residual=True, latent_noise=True, noise="per_output", nu=0.5, route=route, **QUICK
    ).fit(y, x)
    parts = map_leaves(model._parts, Parameter, lambda each: Parameter(each.value.clone().requires_grad_()))
    found = model._problem.exact_loss(parts)
    model._keep(parts)
    signal, noise, offset = matrices(model, x)
    expected = -oracle.log_density(signal + noise, y.flatten() - offset)
    close(found + (~y.isnan()).sum() * model._state["scale"].log(), expected)
    oracle.same_gradients(found, expected, [each.value for each in leaves(parts, Parameter)], 1e-6)


def factor_data(n=150, p=8, lengthscales=(30.0, 30.0, 30.0), noise=0.1):
    x = torch.arange(float(n))
    basis = torch.linalg.qr(torch.randn(p, len(lengthscales))).Q
    roots = [
        torch.linalg.cholesky(oracle.matern(x, x, 2.5, ell) + 1e-9 * torch.eye(n)) for ell in lengthscales
    ]
    clean = torch.stack([root @ torch.randn(n) for root in roots], 1) @ basis.T
    return x, clean, clean + noise * torch.randn(n, p), basis


@pytest.mark.parametrize(("kernels", "p"), [("shared", 8), ("distinct", 8), ("shared", 70)])
def test_gppca_loadings_maximise_the_likelihood(kernels, p):
    x, _, y, _ = factor_data(40, p, (20.0, 4.0))
    model = tg.GPPCA(factors=2, kernels=kernels, centre=False, tolerance=1e-7).fit(y, x)
    h, basis = model.hyperparameters, model.loadings.clone().requires_grad_()
    leaves = [basis, *(h[name].log().requires_grad_() for name in ("lengthscale", "variance", "noise"))]
    latents = [kernel(x, [2.5], ell.exp(), v.exp()) for ell, v in zip(*leaves[1:3], strict=True)]
    covariance = oracle.mixed(torch.linalg.qr(basis).Q, latents) + leaves[3].exp() * torch.eye(y.numel())
    slopes = torch.autograd.grad(oracle.log_density(covariance, y / h["scale"]), leaves)
    assert slopes[0].abs().max() < 0.2
    assert all((slope.sum(0) if kernels == "shared" else slope).abs().max() < 0.05 for slope in slopes[1:])


@pytest.mark.parametrize("gaps", [0.0, 0.15])
def test_gppca_finds_the_factors_and_acts_like_a_pca(gaps):
    x, clean, y, basis = factor_data(300)
    y = oracle.with_gaps(y, gaps)
    model = tg.GPPCA().fit(y, x)
    assert model.loadings.shape == (8, 3)
    assert torch.linalg.svdvals(basis.T @ model.loadings).min() > 0.99
    close(model.inverse_transform(model.transform()), model.predict().mean)
    close(model.transform(y, x), model.transform())
    assert (model.predict().mean - clean).square().mean() < 0.002
    assert 0.9 < model.explained_variance_ratio.sum() < 1
    close(model.explained_variance.sum(), clean.var(0).sum(), 0.1)


def test_latent_posteriors_match_dense():
    x, y = field()
    for route in ("direct", "joint"):
        model = tg.OILMM(latents=2, route=route, **QUICK).fit(y, x)
        mean, covariance, *_ = exact(model, x, y)
        unmix = torch.kron(
            torch.eye(14), (model.loadings / model.hyperparameters["scale"][:, None]).T.contiguous()
        )
        found_mean, found_variance = model.latent_posterior()
        close(found_mean.flatten(), unmix @ (mean - model.hyperparameters["offset"].repeat(14)), 1e-6)
        close(found_variance.flatten(), (unmix @ covariance @ unmix.T).diagonal(), 1e-6)


def test_inducing_points_approach_the_exact_model():
    x, _, y, _ = factor_data(100)
    full = tg.OILMM(latents=3, **QUICK).fit(y, x)
    sparse = tg.OILMM(latents=3, inducing=50, **QUICK).fit(y, x)
    sparse._keep(replace(full._parts, latents=Inducing(full._parts.latents, Parameter(x[::2, None]))))
    found, expected = sparse.predict(x[:20] + 0.5), full.predict(x[:20] + 0.5)
    close(found.mean, expected.mean, 0.005)
    close(found.filled_variance, expected.filled_variance, 0.005)


def test_quasi_periodic_latents_extrapolate():
    x = torch.arange(150.0)
    clean = torch.sin(2 * math.pi * x[:, None] / 12 + torch.rand(4))
    model = tg.OILMM(latents=2, nu=0.5, period=12, harmonics=1).fit(
        clean[:120] + 0.1 * torch.randn(120, 4), x[:120]
    )
    assert (model.predict(x[120:]).mean - clean[120:]).square().mean().sqrt() < 0.06


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tg.GOLF().fit(torch.full((3, 3), math.nan)), "no observed value"),
        (lambda: tg.GOLF().fit(torch.full((3, 3), math.inf)), "infinite"),
        (lambda: tg.GOLF().fit(torch.randn(4, 3), torch.arange(3)), "inputs must have shape"),
        (lambda: tg.GOLF(rank=9).fit(torch.randn(4, 3)), "rank must be between"),
        (
            lambda: tg.GOLF(mean="row").fit(torch.tensor([[1.0, 2], [math.nan, math.nan]])),
            "input 1 has too few",
        ),
        (lambda: tg.GOLF(mean="linear"), "mean must be one of"),
        (lambda: tg.GOLF(route="joint").fit(torch.randn(4, 3)), "no trend"),
        (lambda: tg.GPPCA(factors=5).fit(torch.randn(9, 3)), "factors must be between"),
        (lambda: tg.GPPCA().fit(torch.randn(9, 3)).condition(torch.randn(9, 4)), "Fit a new model"),
        (lambda: tg.OILMM().predict(), "Call fit first"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, RuntimeError), match=message):
        call()
