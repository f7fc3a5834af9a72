"""The Gaussian log density of values with gaps, under any of our operators."""

from __future__ import annotations

import torch
from torch import Tensor

from ..runtime.devices import needing_float64
from ..runtime.tracking import is_readable
from .core import StructuredOperator, condition


def log_density(covariance: StructuredOperator, mean: Tensor, values: Tensor) -> Tensor:
    """Give it for ``[..., N]`` values, whose batch broadcasts with the others. NaN is integrated out."""
    observed = ~values.isnan()
    centred = torch.where(observed, values.nan_to_num(0.0, torch.inf, -torch.inf) - mean, 0.0)
    size, batch = covariance.shape[-1], torch.broadcast_shapes(centred.shape[:-1], covariance.batch_shape)
    centred, observed = centred.to(covariance.dtype), observed.expand(*observed.shape[:-1], size)
    with needing_float64(values.device):
        if not covariance.batch_shape and (
            observed.dim() == 1 or (is_readable(observed) and bool(observed.all()))
        ):
            route = condition(
                covariance, observed if observed.dim() == 1 else None
            )  # one factor serves them all
            return route.log_likelihood(centred.reshape(-1, size).T).reshape(batch)
        whole = covariance if covariance.batch_shape == batch else covariance._expand_batch(batch)
        route = condition(whole, observed.expand(*batch, size))
        return route.log_likelihood(centred.expand(*batch, size)[..., None])[..., 0]
