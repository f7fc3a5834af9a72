"""The field behind scattered sites, as a prior for a likelihood that is not Gaussian."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...fields.local import Covariance, Sets
from ...latent.dense import DensePrior
from ...latent.neighbours import NUGGET, NeighbourPrior, observed_first
from ...latent.prior import Prior
from ..likelihood.latent.evidence import Extended
from ..likelihood.parts.parameter import with_step
from .covariance import Scale, SpatialCovariance
from .posterior import cells_of
from .selection import SMOOTHNESSES, STRONG_EVIDENCE

SEARCHED_NEIGHBOURS = 12  # parameters need fewer than predictions do
_STEP = 4.0  # a label or a small count says less of a parameter than a Gaussian value does
_SHORTER = 0.5  # a smoother kernel that fits the same data has about this share of the lengthscale


def searchable(covariance: SpatialCovariance) -> SpatialCovariance:
    """Free every parameter but the nugget's, whose place the likelihood takes."""
    return replace(with_step(covariance, _STEP), nugget=with_step(covariance.nugget, None))


def smoother(covariance: SpatialCovariance) -> Extended | None:
    """Raise the smoothness of a single term by one."""
    (scale,) = covariance.scales
    if scale.nu == SMOOTHNESSES[-1]:
        return None
    term = Scale.start(scale.nu + 1, _SHORTER * float(scale.lengthscale), scale.outputs.matrix)
    return Extended(searchable(replace(covariance, scales=(term,))), STRONG_EVIDENCE)


def stretched(covariance: SpatialCovariance, cells: int) -> Extended | None:
    """Add anisotropy, at the price that the Bayesian information criterion sets."""
    dims = len(covariance.unit)
    if covariance.stretch is not None or dims == 1:
        return None
    return Extended(searchable(covariance.stretchable()), (dims * (dims + 1) // 2 - 1) * math.log(cells) / 2)


def _noise_free(covariance: SpatialCovariance, points: Tensor) -> Covariance:
    among = covariance.among(points, noisy=0)

    def with_nugget(a: Sets, b: Sets) -> Tensor:
        found = among(a, b)
        return found + NUGGET * torch.eye(found.shape[-1]).to(found) if a is b else found

    return with_nugget


def site_priors(
    near: SpatialCovariance, points: Tensor, observed: Tensor, neighbours: int | None
) -> Callable[[SpatialCovariance], Prior]:
    """Give the prior of the ``[sites, outputs]`` cells, for any covariance ``near`` this one.

    It is exact if ``neighbours`` is None, and otherwise Vecchia's approximation.
    """
    if neighbours is None:
        cells = cells_of(torch.ones_like(observed))
        return lambda covariance: DensePrior(_noise_free(covariance, points)(cells, cells)[0])
    shared = max(4, round(neighbours / observed.shape[1] ** 0.6))
    stages, one_site = (
        observed_first(near.placed(points), observed, shared),
        cells_of(torch.ones_like(observed[:1])),
    )

    def prior_of(covariance: SpatialCovariance) -> Prior:
        among = _noise_free(covariance, points)
        return NeighbourPrior(among, stages, among(one_site, one_site)[0].diagonal().repeat(len(points)))

    return prior_of
