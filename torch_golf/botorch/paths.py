"""BoTorch's pathwise draws: a prior of random features, which is approximate, and an exact update."""

from __future__ import annotations

from typing import Any

import torch
from botorch.sampling.pathwise import (
    GeneralizedLinearPath,
    KernelEvaluationMap,
    MatheronPath,
    gen_kernel_features,
)
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor

from .model import MultiOutputGP

_FEATURES = 2048


class _Level(torch.nn.Module):
    def __init__(self, level: Tensor) -> None:
        super().__init__()
        self.register_buffer("level", level)

    def forward(self, x: Tensor) -> Any:
        return self.level


@DrawMatheronPaths.register(MultiOutputGP)
@torch.no_grad()
def _draw(model: MultiOutputGP, *, sample_shape: torch.Size, **_: Any) -> MatheronPath:
    if model.batch_shape:
        raise ValueError("Pathwise draws need a model with no batch, so not a batch of fantasies.")
    (x,), count, kernel = model.train_inputs, model.num_outputs, model.covar_module
    tasks = x.new_ones(1, 1) if count == 1 else kernel.task_covar_module.covar_matrix.to_dense()
    kernel = kernel if count == 1 else kernel.data_covar_module
    features = gen_kernel_features(kernel, num_inputs=x.shape[-1], num_outputs=_FEATURES)
    white = torch.randn(sample_shape.numel(), count, features.num_outputs, dtype=x.dtype, device=x.device)
    prior, trained = psd_safe_cholesky(tasks) @ white, model.eval()._trained()
    drawn = (features(x) @ prior.mT).flatten(1).T
    drawn = drawn + trained.noise.diagonal().sqrt()[:, None] * torch.randn_like(drawn)
    update = (
        tasks @ trained.problem.route.solve(trained.problem.residual - drawn).T.unflatten(1, (-1, count)).mT
    )
    shape, level = (*sample_shape, *[count] * (count > 1), -1), model.centre + model.spread * model.level
    prior, update = ((each * model.spread[:, None]).reshape(shape) for each in (prior, update))
    return MatheronPath(
        GeneralizedLinearPath(features, prior, _Level(level[:, None] if count > 1 else level)),
        GeneralizedLinearPath(KernelEvaluationMap(kernel, x), update),
    )
