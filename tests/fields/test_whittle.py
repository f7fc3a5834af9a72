import numpy as np
import pytest
import scipy.fft
import torch

from torch_golf.fields.orthogonal import OrthogonalField
from torch_golf.fields.whittle import Periodogram, cosine_transform, even_step
from torch_golf.statespace import StateSpace


@pytest.mark.parametrize("n", [7, 10])
def test_the_cosine_transform_is_scipys(n):
    values = torch.randn(2, n, 3)
    np.testing.assert_allclose(
        cosine_transform(values).cpu(), scipy.fft.dct(values.cpu().numpy(), axis=1, norm="ortho"), atol=1e-12
    )


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_likelihood_is_within_a_hundredth_for_each_cell_of_the_dense_one(nu):
    x, lengthscales = 0.5 * torch.arange(400.0), torch.tensor([1.0, 3.0])
    basis = torch.linalg.qr(torch.randn(3, 2)).Q
    covariance = 0.2 * torch.eye(1200)
    for lengthscale, column in zip(lengthscales, basis.T, strict=True):
        r = (2 * nu) ** 0.5 * (x[:, None] - x).abs() / lengthscale
        kernel = (1 + r * (nu > 1) + r**2 / 3 * (nu > 2)) * torch.exp(-r)
        covariance += torch.kron(kernel, torch.outer(column, column))
    root = torch.linalg.cholesky(covariance)
    white = torch.randn(1200)
    field = OrthogonalField((basis,), StateSpace.matern(x, nu, lengthscales), torch.tensor(0.2))
    quad, logdet = Periodogram((root @ white).view(1, 400, 3), 0.5).quad_logdet(field, None)
    assert float(quad + logdet) == pytest.approx(float(white @ white + 2 * root.diag().log().sum()), abs=24)


def test_uneven_inputs_are_refused():
    assert even_step(torch.arange(50.0)[:, None] / 4) == 0.25
    assert even_step(torch.rand(50).cumsum(0)[:, None]) is None
