"""Fitting the model to an arranged array, and reading its posterior."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from ...models import BCKL
from ...models.base import Model
from ..estimate import Estimate
from ..request import Request
from . import choice
from .layout import Arrangement


def fit(request: Request, model: Any, arrangement: Arrangement, values: np.ndarray) -> Model | None:
    """``model`` is a name or an object. Constant data needs none."""
    tensor = torch.from_numpy(np.ascontiguousarray(values)).to(request.data.device)
    given = (tensor, arrangement.inputs, arrangement.outputs)
    if request.is_fitted:
        if request.options:
            raise TypeError(
                f"Options {sorted(request.options)} cannot change a model that is already fitted."
            )
        return model.condition(*given, seed=request.seed)
    if not np.fmax.reduce(values, None, initial=-np.inf) > np.fmin.reduce(values, None, initial=np.inf):
        return None
    dims = 1 if arrangement.inputs.ndim == 1 else arrangement.inputs.shape[1]
    unfitted = choice.build(model, values.shape, dims, bool(arrangement.layout.bands), request.options)
    return unfitted.fit(*given, seed=request.seed, progress=request.progress)


def _constant(values: np.ndarray) -> Estimate:
    mean = np.full_like(values, np.fmax.reduce(values, None, initial=-np.inf))
    sd = np.full_like(values, 0.0 if (~np.isnan(values)).sum() > 1 else np.nan)
    return Estimate(mean, sd, mean, sd, 0, lambda count, _: np.stack([mean] * count))


def predict(request: Request, model: Model | None, values: np.ndarray) -> Estimate:
    if model is None:
        return _constant(values)
    found = model.predict(seed=request.seed, progress=request.progress)
    moments = (found.filled, found.filled_variance.sqrt(), found.mean, found.variance.sqrt())
    mean, sd, field, field_sd = (each.cpu().numpy() for each in moments)
    return Estimate(
        mean,
        sd,
        field,
        field_sd,
        found.draws,
        lambda count, seed: model.sample(count, seed=seed).cpu().numpy(),
        model.global_part.cpu().numpy() if isinstance(model, BCKL) else None,
    )
