"""The model."""

from __future__ import annotations

from typing import Any

import gpytorch
import torch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.utils import gpt_posterior_settings
from botorch.models.utils.gpytorch_modules import (
    get_covar_module_with_dim_scaled_prior,
    get_gaussian_likelihood_with_lognormal_prior,
)
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from linear_operator import to_linear_operator
from torch import Tensor

from ..gp import ExactGP

_LEAST_NOISE = 1e-4  # of an output's variance, as in BoTorch's own models


class MultiOutputGP(ExactGP, GPyTorchModel, FantasizeMixin):
    """Correlated outputs that share a kernel, each standardised. Fit it with `ExactMarginalLogLikelihood`.

    Args:
        train_X: ``[n, d]``, best scaled to the unit cube.
        train_Y: ``[n, m]``, with NaN for the outcomes that were not measured.
        covar_module: the kernel over the inputs. Default: Matérn-5/2, with BoTorch's priors.
    """

    def __init__(self, train_X: Tensor, train_Y: Tensor, covar_module: Kernel | None = None) -> None:
        if train_X.dim() != 2 or train_Y.dim() != 2 or len(train_X) != len(train_Y):
            raise ValueError(
                "Expected [n, d] inputs and [n, m] outcomes; "
                f"got {list(train_X.shape)} and {list(train_Y.shape)}."
            )
        if train_Y.isnan().all(0).any():
            raise ValueError("An outcome has no measured value, so its scale is unknown. Drop its column.")
        count, centre = train_Y.shape[1], train_Y.nanmean(0)
        spread = (train_Y - centre).square().nanmean(0).sqrt()
        spread = torch.where(spread > 0, spread, 1.0)
        likelihood = get_gaussian_likelihood_with_lognormal_prior()
        if count > 1:
            likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(
                count,
                has_global_noise=False,
                noise_prior=gpytorch.priors.LogNormalPrior(-4.0, 1.0),
                noise_constraint=gpytorch.constraints.GreaterThan(_LEAST_NOISE, transform=None),
            )
            likelihood.initialize(raw_task_noises=torch.full((count,), 0.01))
        super().__init__(train_X, ((train_Y - centre) / spread).squeeze(-1), likelihood)
        self._num_outputs = count
        self._supports_cache_root = count == 1  # BoTorch's cache takes the outcomes for independent
        self.register_buffer("centre", centre)
        self.register_buffer("spread", spread)
        self.register_parameter("level", torch.nn.Parameter(torch.zeros(count)))
        if covar_module is None:
            covar_module = get_covar_module_with_dim_scaled_prior(train_X.shape[1], use_rbf_kernel=False)
        self.covar_module = covar_module if count == 1 else _coregionalised(covar_module, count)
        self.to(train_X)

    @property
    def batch_shape(self) -> torch.Size:
        return self.train_targets.shape[: -1 if self.num_outputs == 1 else -2]

    def forward(self, x: Tensor) -> MultivariateNormal:
        mean = self.level.expand(*x.shape[:-1], -1)
        if self.num_outputs == 1:
            return MultivariateNormal(mean[..., 0], self.covar_module(x))
        return MultitaskMultivariateNormal(mean, self.covar_module(x))

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """In the outcomes' units. A tensor of ``observation_noise`` holds variances, in those units too."""
        self.eval()
        with gpt_posterior_settings():
            found = self(X)
            found = self.likelihood(found) if observation_noise is True else found
            covariance = found.lazy_covariance_matrix.to_dense()
        shape = (*found.batch_shape, X.shape[-2], self.num_outputs)
        spread = self.spread.repeat(X.shape[-2])
        mean, covariance = (
            self.centre + self.spread * found.mean.reshape(shape),
            covariance * spread * spread[:, None],
        )
        if isinstance(observation_noise, Tensor):
            covariance = covariance + torch.diag_embed(observation_noise.expand(shape).flatten(-2))
        if output_indices is not None:
            kept = torch.arange(len(spread), device=X.device).view(shape[-2:])[:, output_indices].flatten()
            mean, covariance = mean[..., output_indices], covariance[..., kept[:, None], kept]
        kind, mean = (
            (MultivariateNormal, mean[..., 0]) if mean.shape[-1] == 1 else (MultitaskMultivariateNormal, mean)
        )
        posterior = GPyTorchPosterior(kind(mean, to_linear_operator(covariance)))
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Any:
        """``Y`` may hold NaN too."""
        if noise is not None:
            raise ValueError("MultiOutputGP learns its noise, so new observations cannot bring their own.")
        return self.get_fantasy_model(X, ((Y - self.centre) / self.spread).squeeze(-1))


def _coregionalised(kernel: Any, count: int) -> Any:
    """It starts with half of each variance shared, where GPyTorch would start at random."""
    with torch.random.fork_rng(devices=[]):
        found = gpytorch.kernels.MultitaskKernel(kernel, count, rank=count - 1)
    tasks = found.task_covar_module
    tasks.initialize(covar_factor=0.5 * torch.ones(count, count - 1).tril() / torch.arange(1, count))
    tasks.var = torch.full((count,), 0.5)
    return found
