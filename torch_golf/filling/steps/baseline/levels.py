"""Each pixel's own level and scale in a cube, whose first axis is time."""

from __future__ import annotations

import torch
from torch import Tensor

from ....numerics.filters import bell, seen_mean
from ....numerics.interpolation import bridge

_WIDTHS = (12.0, 4.0, 1.3)  # in cells, from coarse to fine
_TRUSTED_SHARE = 0.02  # of a window: with less of it observed, a layer defers to the coarser one
_ROUNDS = 3
_PRIOR_STEPS = 10  # a pixel's scale leans on that of all pixels, as if they were this many more steps
_LEAST_FIXED_SHARE = 0.1
_LEAST_STEPS = 8  # the level of fewer is mostly their noise


def smooth_in_space(values: Tensor) -> Tensor:
    """A quick fill of each time step from its own cells; an empty step takes its neighbours' mean."""
    axes = tuple(axis for axis in range(1, values.dim()) if values.shape[axis] > 2)
    means = bridge(values.flatten(1).nanmean(1, keepdim=True))
    smooth = means.view(-1, *[1] * (values.dim() - 1)).expand_as(values)
    for width in _WIDTHS:
        taps = bell(width, values)
        smooth = smooth + seen_mean(values - smooth, taps, axes, _TRUSTED_SHARE * (2.5 * width) ** len(axes))
    return smooth


def completed(values: Tensor) -> Tensor:
    """With the gaps roughly filled.

    Means over time are taken of this, since means over each pixel's own clear days would print the
    clouds' outlines on them.
    """
    steps = values.flatten(1).nanmean(1).view(-1, *[1] * (values.dim() - 1))
    level = (values - steps).nanmean(0, keepdim=True)
    level = torch.where(level.isnan(), smooth_in_space(level), level)
    for _ in range(_ROUNDS):
        whole = torch.where(values.isnan(), level + smooth_in_space(values - level), values)
        level = whole.mean(0, keepdim=True)
    return whole


def pixel_scales(anomalies: Tensor) -> Tensor:
    """Near 1. They go only part of the way, as a pixel's large and small features need not scale alike."""
    sizes = anomalies.abs()
    usual = sizes.nanmean().clamp_min(1e-12)
    own = (sizes.nansum(0) / usual + _PRIOR_STEPS) / ((~sizes.isnan()).sum(0) + _PRIOR_STEPS)
    return own[None] ** 0.6


def fixed_share(values: Tensor) -> float:
    """How much of the fine detail stays put through time. Zero unless it is enough to matter."""
    half, shares = len(values) // 2, []
    for axis in (axis for axis in range(1, values.dim()) if values.shape[axis] > 2 and half):
        detail = values.diff(dim=axis)
        early, late = detail[:half].nanmean(0), detail[half:].nanmean(0)
        shares.append(float((early * late).nanmean() / detail.square().nanmean()))
    share = sum(shares) / max(len(shares), 1) * (len(values) >= _LEAST_STEPS)
    return share if share > _LEAST_FIXED_SHARE else 0.0
