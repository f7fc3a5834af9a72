"""Kriging against dense algebra, and what it learns from fields whose covariance is known."""

import math

import numpy as np
import pytest
import torch

import torch_golf as tg
from tests.oracle import assert_gaussian, close, globe, isotropic, log_density, same_gradients, with_gaps
from torch_golf.fields.local import conditional_loss, in_sequence
from torch_golf.models.spatial.covariance import matern
from torch_golf.models.spatial.network import Network, NetworkPosterior, Records
from torch_golf.numerics.nearest import nearest_earlier, spread_order

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")


def field(points, nu=0.5, lengthscale=0.4, outputs=1, noise=0.1):
    covariance = isotropic(points, points, nu, lengthscale) + noise**2 * torch.eye(len(points))
    return torch.linalg.cholesky(covariance) @ torch.randn(len(points), outputs) @ (torch.eye(outputs) + 1)


def dense(model, places):
    """The interleaved covariances of the field and of the noise, and the mean, in the data's units."""
    found, count = model.hyperparameters, len(places)
    scale = found["scale"].repeat(count)
    prior = torch.kron(torch.ones(count, count), torch.eye(len(found["scale"])))
    for term in found["terms"]:
        moved = places @ term["metric"]
        prior = prior + torch.kron(
            isotropic(moved, moved, term["nu"], term["lengthscale"]), term["covariance"]
        )
    noise = torch.kron(torch.eye(count), found["noise"])
    return prior * scale * scale[:, None], noise * scale * scale[:, None], found["offset"].repeat(count)


def conditioned(model, places, values, noisy):
    prior, noise, mean = dense(model, places)
    seen, own = ~values.flatten().isnan(), prior + noisy * noise
    weights = torch.linalg.solve((prior + noise)[seen][:, seen], own[seen]).T
    return mean + weights @ (values.flatten() - mean)[seen], own - weights @ own[seen]


@pytest.mark.parametrize(
    ("dims", "outputs", "options"),
    [
        (2, 1, {}),
        (2, 2, {"nu": (0.5, 2.5), "anisotropy": True}),
        (3, 3, {"nu": 1.5}),
        (2, 2, {"sphere": True}),
    ],
)
def test_it_is_exact(dims, outputs, options, device, tmp_path):
    points = torch.rand(30, dims)
    points[1] = points[0]
    values = with_gaps(5 + 3 * field(points, outputs=outputs))
    inputs = (points * 2 - 1) * torch.tensor([180, 90]) if "sphere" in options else points
    places = globe(inputs) if "sphere" in options else points
    tg.Kriging(max_steps=3, **options).fit(values[:25], inputs[:25]).save(tmp_path / "m")
    model, values[25:] = tg.load(tmp_path / "m", device), math.nan
    prior, noise, mean = dense(model, places)
    assert model.is_exact
    assert model.log_likelihood().value == pytest.approx(
        float(log_density(prior + noise, values.flatten() - mean))
    )
    old, new, gaps = model.predict(), model.predict(inputs[25:]), values.flatten().isnan()
    for noisy, names in enumerate([("mean", "variance"), ("filled", "filled_variance")]):
        mean, covariance = conditioned(model, places, values, noisy)
        for name, expected in zip(names, (mean, covariance.diagonal()), strict=True):
            close(torch.cat([getattr(old, name), getattr(new, name)]).flatten(), expected, 1e-5)
        part = slice(25 * outputs, None)
        draws = model.sample(3000, inputs[25:], noise=bool(noisy), seed=0)
        assert_gaussian(draws, mean[part], covariance[part, part])
    assert (old.filled_variance.flatten()[~gaps[: 25 * outputs]] == 0).all()


@pytest.mark.parametrize("outputs", [1, 2])
def test_neighbours_come_close_to_it_and_say_so(outputs):
    points = torch.rand(160, 2)
    values = with_gaps(field(points, outputs=outputs), 0.1).masked_fill(
        (points - 0.5).norm(dim=1, keepdim=True) < 0.15, math.nan
    )
    with pytest.warns(tg.ApproximationWarning, match="neighbours alone"):
        model = tg.Kriging(nu=0.5, exact=50, max_steps=5).fit(values, points)
    assert not model.is_exact
    (mean, covariance), gaps = conditioned(model, points, values, 1), values.flatten().isnan()
    found, sd = model.predict(), covariance.diagonal()[gaps].sqrt()
    assert ((found.filled.flatten() - mean)[gaps] / sd).square().mean() < 0.02
    assert (found.filled_variance.flatten()[gaps].sqrt() / sd - 1).abs().max() < 0.03
    prior, noise, level = dense(model, points)
    assert abs(model.log_likelihood().value - log_density(prior + noise, values.flatten() - level)) < 2
    assert_gaussian(
        model.sample(1000, seed=0).flatten(1)[:, gaps],
        found.filled.flatten()[gaps],
        covariance[gaps][:, gaps],
    )


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_likelihood_and_its_gradient_are_exact_with_all_neighbours(nu):
    points, values = torch.rand(12, 2), with_gaps(torch.randn(12, 2))
    length, mixing = (
        torch.tensor(0.4, requires_grad=True),
        torch.tensor([[1.0, 0], [0.5, 1]], requires_grad=True),
    )

    def covariance(a, b):
        near = matern(torch.cdist(points[a.sites], points[b.sites]), nu, length)
        return near * (mixing @ mixing.T)[a.outputs[:, None], b.outputs] + 0.1 * torch.eye(len(a.outputs))

    seen = ~values.isnan()
    loss = conditional_loss(covariance, in_sequence(points, torch.zeros_like(seen), seen, 12), values)
    whole = torch.kron(isotropic(points, points, nu, length), mixing @ mixing.T) + 0.1 * torch.eye(24)
    expected = -log_density(whole, values) - int(seen.sum()) * math.log(2 * math.pi) / 2
    close(loss, expected, 1e-6)
    same_gradients(loss, expected, [length, mixing], 1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_earlier_neighbours_are_the_nearest(seed):
    stream = np.random.default_rng(seed)
    points = stream.normal(size=(150, 1 + seed % 3)).round(3 - seed)
    order = spread_order(points)
    assert sorted(order) == list(range(150))
    points = points[order]
    for k, found in enumerate(nearest_earlier(points, points, np.arange(150), 5)):
        distances = np.linalg.norm(points[:k] - points[k], axis=1)
        assert np.allclose(distances[found[found >= 0]], np.sort(distances)[:5])


def test_structure_is_found_only_where_it_is():
    points = torch.rand(250, 2)
    (plain,) = tg.Kriging().fit(field(points), points).hyperparameters["terms"]
    assert plain["nu"] == 0.5 and torch.allclose(plain["metric"], torch.eye(2))
    stretched = points @ torch.tensor([[1.0, 0.2], [-1.0, 0.2]])
    (found,) = tg.Kriging().fit(field(stretched, 2.5, noise=0.02), points).hyperparameters["terms"]
    along, across = (torch.tensor([[1.0, 1.0], [1.0, -1.0]]) @ found["metric"]).norm(dim=1)
    assert found["nu"] > 1 and 3 < across / along < 8


def test_a_second_scale_is_found():
    points = torch.rand(25, 1, 2).add(0.03 * torch.rand(25, 12, 2)).flatten(0, 1)
    values = field(points, 1.5, 0.01, noise=0.01) + 8 * field(points, 2.5, 0.5, noise=1e-3)
    short, long = sorted(
        float(term["lengthscale"]) for term in tg.Kriging().fit(values, points).hyperparameters["terms"]
    )
    assert 0.005 < short < 0.02 and long > 0.2


def test_many_outputs_are_modelled_in_groups():
    points = torch.rand(20, 2)
    model = tg.Kriging(nu=0.5, anisotropy=False, max_steps=1).fit(
        with_gaps(field(points, outputs=11)), points
    )
    assert sorted(k for term in model.hyperparameters["terms"] for k in term["outputs"]) == list(range(11))
    assert (model.predict().variance > 0).all()


def test_a_network_is_exact_for_its_model():
    points, times = torch.rand(9, 2), torch.arange(12.0) ** 1.2
    values = field(points[:7], outputs=12).T
    fitted = NetworkPosterior.fitted(Records(times, points[:7], values, 0 * values), False).network
    network = Network(
        fitted.levels, fitted.anomalies, fitted.level_unit, fitted.anomaly_unit, 0.1, ((0.6, 4.0),)
    )
    found = NetworkPosterior(network, Records(times, points[:7], values, 0 * values))

    def kriged(covariance, unit, known):
        moved = (points[:8] - covariance.centre) @ covariance.metric
        whole = 1 + covariance.noise * torch.eye(8)
        for each in covariance.scales:
            whole = whole + each.outputs.matrix * isotropic(moved, moved, each.nu, each.lengthscale)
        weights = torch.linalg.solve(whole[:7, :7], whole[:7, 7])
        return known @ weights, unit**2 * (whole[7, 7] - whole[7, :7] @ weights)

    level, level_variance = kriged(network.levels, network.level_unit, values.mean(0) - values.mean())
    anomaly, variance = kriged(network.anomalies, network.anomaly_unit, values - values.mean(0))
    errors = (0.6 * (-(times[:, None] - times).abs() / 4).exp() + 0.4 * torch.eye(12)) * variance
    prior = level_variance + 0.1 * anomaly.outer(anomaly) + found._volatility * errors * found._volatility.T
    own = torch.full((12, 2), math.nan)
    own[3:6, 0] = (values.mean() + level + anomaly)[3:6] + torch.tensor([0.5, -0.2, -0.3])
    gain, mean = torch.linalg.solve(prior[3:6, 3:6], prior[3:6]).T, values.mean() + level + anomaly
    mean, covariance = mean + gain @ (own[:, 0] - mean)[3:6], prior - gain @ prior[3:6]
    for actual, expected in zip(found.moments(points[7:], own), (mean, covariance.diagonal()), strict=True):
        close(actual[:, 0], expected, 1e-5)
    generator = torch.Generator().manual_seed(0)
    draws = torch.stack([found.draw(points[7:8], own[:, :1], values, generator) for _ in range(100)])
    assert_gaussian(draws, mean, covariance)
