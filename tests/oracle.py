"""Dense float64 Gaussian algebra. Nothing here imports the package."""

import math

import torch


def matern(a, b, nu, lengthscale, variance=1.0):
    x = math.sqrt(2 * nu) * (a[:, None] - b[None, :]).abs() / lengthscale
    return variance * {0.5: 1, 1.5: 1 + x, 2.5: 1 + x + x**2 / 3}[nu] * torch.exp(-x)


def mixed(mixing, latents):
    """Interleaved covariance of ``latents @ mixing.T``."""
    return sum(
        torch.kron(latent.contiguous(), torch.outer(column, column))
        for latent, column in zip(latents, mixing.T, strict=True)
    )


def log_density(covariance, values):
    """Of the entries that are not NaN."""
    seen = ~values.flatten().isnan()
    block, y = covariance[seen][:, seen], values.flatten()[seen]
    return -0.5 * (y @ torch.linalg.solve(block, y) + torch.logdet(block) + len(y) * math.log(2 * math.pi))


def posterior(prior, noise, values):
    """Mean and covariance of the noise-free field, given its noisy entries that are not NaN."""
    seen = ~values.flatten().isnan()
    noise = torch.as_tensor(noise).expand(values.shape).flatten()
    weights = torch.linalg.solve(prior[seen][:, seen] + torch.diag(noise[seen]), prior[seen]).T
    return weights @ values.flatten()[seen], prior - weights @ prior[seen]


def with_gaps(values, share=0.3):
    return values.masked_fill(torch.rand(values.shape) < share, math.nan)


def close(actual, expected, tolerance=1e-8):
    """Agreement relative to the largest expected entry."""
    scale = float(expected.detach().abs().max().clamp_min(1e-3))
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale)


def same_gradients(actual, expected, leaves, tolerance=1e-7):
    weights = torch.randn(expected.shape)
    found = torch.autograd.grad((actual * weights).sum(), leaves, retain_graph=True, materialize_grads=True)
    wanted = torch.autograd.grad(
        (expected * weights).sum(), leaves, retain_graph=True, materialize_grads=True
    )
    for a, b in zip(found, wanted, strict=True):
        close(a, b, tolerance)


def assert_gaussian(draws, mean, covariance, sigmas=5.0):
    """Independent draws have this mean and covariance, within their Monte Carlo errors."""
    draws, count = draws.flatten(1), len(draws)
    variance = covariance.diagonal().clamp_min(0)
    centred = draws - mean
    assert (centred.mean(0).abs() <= sigmas * (variance / count).sqrt() + 1e-6).all()
    error = ((variance[:, None] * variance[None] + covariance**2) / count).sqrt()
    assert ((centred.T @ centred / count - covariance).abs() <= sigmas * error + 1e-6).all()


def assert_chain_mean(chain, expected, sigmas=4.5, batches=20, extra_error=0.0):
    """A correlated chain ``[draws, ...]`` has this mean, within its batch-means standard error."""
    usable = len(chain) // batches * batches
    means = chain[:usable].double().unflatten(0, (batches, -1)).mean(1)
    error = (means.var(0) / batches + extra_error**2).sqrt()
    scores = (means.mean(0) - expected).abs() / (error + 1e-12)
    assert (scores <= sigmas).all(), f"z-scores {scores}"


def isotropic(a, b, nu, lengthscale):
    """Between ``[n, dims]`` points."""
    distances = ((a[:, None] - b).square().sum(-1) + 1e-300).sqrt()
    return matern(distances.flatten(), torch.zeros(1), nu, lengthscale).view(distances.shape)


def globe(degrees, radius=6371.0):
    lon, lat = (degrees * math.pi / 180).T
    return radius * torch.stack([lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()], 1)
