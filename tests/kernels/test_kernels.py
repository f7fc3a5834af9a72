import copy
import math
import pickle
import unittest

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase

from tests import oracle
from tests.oracle import close
from torch_golf import ApproximationWarning, kernels
from torch_golf.operators import StateSpaceLinearOperator


class OneDimensional(BaseKernelTestCase):
    """The stock suite assumes ten input dimensions; these kernels pick one of them."""

    def create_kernel_no_ard(self, **kwargs):
        kwargs["active_dims"] = list(kwargs.get("active_dims", [0]))[:1]
        return self.kind(**kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(ard_num_dims=1, **kwargs)

    def create_data_no_batch(self):
        return torch.randn(20, 10)


class Plain(OneDimensional):
    """Indexing a kernel also indexes its active_dims buffer, so the batch tests use 1-D data."""

    def create_kernel_no_ard(self, **kwargs):
        return super().create_kernel_no_ard(**kwargs) if "active_dims" in kwargs else self.kind(**kwargs)

    def create_data_single_batch(self):
        return torch.randn(2, 3, 1)

    def create_data_double_batch(self):
        return torch.randn(3, 2, 20, 1)

    def create_data_no_batch(self):
        return torch.randn(20, 1)

    def check_active(self, dims):
        x = torch.randn(20, 10)
        close(self.kind(active_dims=dims)(x).to_dense(), self.kind()(x[:, list(dims)]).to_dense())

    def test_active_dims_list(self):
        self.check_active([4])

    def test_active_dims_range(self):
        self.check_active(range(3, 4))


class TestMatern(Plain, unittest.TestCase):
    kind = kernels.StateSpaceMaternKernel


class TestCosine(Plain, unittest.TestCase):
    kind = kernels.StateSpaceCosineKernel


class TestPeriodic(Plain, unittest.TestCase):
    kind = kernels.StateSpacePeriodicKernel


class TestQuasiPeriodic(Plain, unittest.TestCase):
    kind = kernels.StateSpaceQuasiPeriodicKernel


class TestOrthogonalMixing(BaseKernelTestCase, unittest.TestCase):
    kind = kernels.OrthogonalMixingKernel

    def create_kernel_no_ard(self, ard_num_dims=None, batch_shape=(), **kwargs):
        latent = RBFKernel(ard_num_dims=ard_num_dims, batch_shape=torch.Size([*batch_shape, 2]))
        return self.kind(latent, num_tasks=3, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(num_dims, **kwargs)


class TestCoregionalization(TestOrthogonalMixing):
    kind = kernels.CoregionalizationKernel


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_matern_matches_the_formula(nu, device):
    kernel = kernels.StateSpaceMaternKernel(nu).initialize(lengthscale=0.7)
    a, b = torch.randn(9), torch.randn(5)
    close(kernel(a, b).to_dense(), oracle.matern(a, b, nu, 0.7))
    close(kernel(a, b[:1].expand(9), diag=True), oracle.matern(a, b, nu, 0.7)[:, 0])


def test_periodic_forms_and_their_truncation():
    x = 5 * torch.rand(12)
    reference = PeriodicKernel().initialize(lengthscale=1.2, period_length=1.7)(x).to_dense()
    periodic = kernels.StateSpacePeriodicKernel().initialize(lengthscale=1.2, period_length=1.7)
    assert (periodic(x).to_dense() - reference).abs().max() <= periodic.truncation_error + 1e-12 < 1e-6
    quasi = kernels.StateSpaceQuasiPeriodicKernel().initialize(
        lengthscale=1.2, period_length=1.7, decay_lengthscale=3.0
    )
    close(quasi(x).to_dense(), reference * oracle.matern(x, x, 0.5, 3.0), 1e-6)
    noisy = quasi(x).evaluate_kernel().add_jitter(0.1)
    close(noisy.logdet(), noisy.to_dense().logdet())
    cosine = kernels.StateSpaceCosineKernel().initialize(lengthscale=2.0, period_length=1.7)
    close(
        cosine(x).to_dense(), oracle.matern(x, x, 1.5, 2.0) * torch.cos(2 * math.pi * (x[:, None] - x) / 1.7)
    )
    with pytest.warns(ApproximationWarning, match="Raise harmonics"):
        periodic.initialize(lengthscale=0.05)(x).evaluate_kernel()


def test_scaled_sums_with_noise_stay_state_space():
    def build(kind):
        return ScaleKernel(kind(nu=0.5)) + ScaleKernel(kind(nu=1.5), batch_shape=torch.Size([2]))

    x = torch.randn(7)
    noisy = build(kernels.StateSpaceMaternKernel)(x).add_jitter(0.1).evaluate_kernel()
    assert isinstance(noisy, StateSpaceLinearOperator)
    close(noisy.to_dense(), build(MaternKernel)(x).add_jitter(0.1).to_dense(), 1e-7)


@pytest.mark.parametrize("kind", [kernels.OrthogonalMixingKernel, kernels.CoregionalizationKernel])
def test_mixing_kernels_scale_copy_and_keep_their_priors(kind):
    prior = gpytorch.priors.NormalPrior(1.0, 1.0)
    latent = kernels.StateSpaceMaternKernel(1.5, batch_shape=torch.Size([2]), lengthscale_prior=prior)
    latent.lengthscale = torch.tensor([0.5, 2.0])
    own = {"scales_prior" if kind is kernels.OrthogonalMixingKernel else "mixing_prior": prior}
    kernel = ScaleKernel(kind(latent, num_tasks=3, **own)).initialize(outputscale=3.0)
    x = torch.randn(6)
    expected = 3 * oracle.mixed(
        kernel.base_kernel.mixing, [oracle.matern(x, x, 1.5, ell) for ell in (0.5, 2.0)]
    )
    for each in (kernel, copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
        close(each(x).to_dense(), expected)
        assert len(list(each.named_priors())) == 2
    assert any(parameter is latent.raw_lengthscale for parameter in kernel.parameters())


def test_bad_arguments_name_the_fix():
    with pytest.raises(ValueError, match="active_dims"):
        kernels.StateSpaceMaternKernel()(torch.randn(4, 2)).to_dense()
    with pytest.raises(ValueError, match="batch_shape"):
        kernels.OrthogonalMixingKernel(RBFKernel(), 3)
    with pytest.raises(ValueError, match="CoregionalizationKernel"):
        kernels.OrthogonalMixingKernel(RBFKernel(batch_shape=torch.Size([4])), 3)
