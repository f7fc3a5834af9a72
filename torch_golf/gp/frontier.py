"""Later data and later predictions, from the filter's last state and without a pass over the history."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from gpytorch import likelihoods
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from ..kernels.algebra import as_one_series
from ..operators.core import QUIETLY_DENSE
from ..runtime.tracking import exactly_joined
from ..statespace.modulated import Modulated
from ..statespace.modulated.blocked import BlockFactor
from ..statespace.modulated.covariance import Filtered
from ..statespace.modulated.factor import ModulatedFactor
from .normal import as_exact_normal, task_layout
from .snapshot import Cache, Snapshot

_LEAST_ROWS = 1000  # fewer are filtered again as quickly
_LEAST_LEFT = 1e-7  # of the prior variance; less would have lost its digits


class _Rows(NamedTuple):
    """The prior at some inputs, cell by cell."""

    prior: MultivariateNormal
    covariance: Modulated
    mean: Tensor


def _prior_at(model: Any, inputs: Sequence[Tensor]) -> _Rows | None:
    """The first training row goes in front for a moment, since times and phases are counted from it."""
    pairs = zip(model.train_inputs, inputs, strict=True)
    prior = model._prior(*(exactly_joined([train[:1], each], 0) for train, each in pairs))
    series = as_one_series(prior.lazy_covariance_matrix, model._approximation())
    if series is None or prior.batch_shape or not task_layout(prior).get("interleaved", True):
        return None
    own = slice(prior.event_shape[1:].numel(), None)
    return _Rows(prior, series.rows(own), prior.loc[own].double())


def _noise_from(model: Any, start: int) -> Tensor | None:
    """Give the noise variances of the training cells from this row on, if they are independent."""
    likelihood, targets = model.likelihood, model.train_targets
    if type(likelihood) is likelihoods.FixedNoiseGaussianLikelihood:
        return likelihood.noise[start:] if likelihood.noise.shape == targets.shape else None
    is_usual = type(likelihood) in (likelihoods.GaussianLikelihood, likelihoods.MultitaskGaussianLikelihood)
    if not is_usual or getattr(likelihood, "rank", None):
        return None
    noise = likelihood._shaped_noise_covar(targets[start:].shape).diagonal()
    return noise if noise.dim() == 1 else None


def come_last(model: Any, inputs: Sequence[Tensor]) -> bool:
    """Tell cheaply whether these inputs may follow all of a long, unbatched series."""
    trains = model.train_inputs
    if (
        any(each.dim() != 2 for each in (*trains, *inputs))
        or len(trains[0]) < _LEAST_ROWS
        or model.route != "auto"
    ):
        return False
    rows = _prior_at(model, [exactly_joined([a[-1:], b], 0) for a, b in zip(trains, inputs, strict=True)])
    if rows is None or model.train_targets.dim() != len(rows.prior.event_shape):
        return False
    return bool(rows.covariance.times.min() >= rows.covariance.times[0])


@dataclass(frozen=True)
class Frontier(Cache):
    """What the first ``rows`` of the training data say about all times from their ``latest`` on."""

    state: Filtered
    latest: Tensor
    rows: int
    snapshot: Snapshot

    @classmethod
    @torch.no_grad()
    def of(cls, model: Any, earlier: Frontier | None) -> Frontier | None:
        """Take in the rows that an ``earlier`` one lacks; or all, if anything else has changed."""
        if earlier is not None and not earlier.snapshot.is_extended_by(model, earlier.rows):
            earlier = None
        start, count = 0 if earlier is None else earlier.rows, len(model.train_targets)
        if earlier is not None and start == count:
            return earlier
        rows, noise = (
            _prior_at(model, [each[start:] for each in model.train_inputs]),
            _noise_from(model, start),
        )
        if rows is None or noise is None or model.train_targets[start:].isinf().any():
            return None
        residual, covariance = (model.train_targets[start:].flatten() - rows.mean)[:, None], rows.covariance
        seen, residual = ~residual[:, 0].isnan(), residual.nan_to_num(0.0)
        if earlier is None:
            state = ModulatedFactor(covariance, noise, seen).filtered(residual)
        elif covariance.times.min() < earlier.latest:
            return cls.of(model, None)
        else:
            sort = covariance.timeline.sort
            factor = BlockFactor(
                covariance.in_order(),
                sort(noise.double()[:, None])[:, 0],
                sort(seen[:, None])[:, 0],
                earlier.state,
            )
            state = factor.filtered(sort(residual))
        return cls(state, covariance.times.max(), count, Snapshot(model))

    def predict(self, model: Any, inputs: Sequence[Tensor]) -> MultivariateNormal | None:
        """Give the posterior at a few inputs; None if any is earlier than the data's latest."""
        rows = _prior_at(model, inputs)
        if rows is None or len(rows.mean) > QUIETLY_DENSE or rows.covariance.times.min() < self.latest:
            return None
        reading, prior = rows.covariance.reading(self.state.time), rows.covariance.dense()
        covariance = prior - reading @ self.state.explained @ reading.T
        if not bool((covariance.diagonal() > _LEAST_LEFT * prior.diagonal()).all()):
            return None
        mean = (rows.mean + (reading @ self.state.mean)[:, 0]).view(-1, *rows.prior.event_shape[1:])
        dtype = rows.prior.loc.dtype
        return as_exact_normal(type(rows.prior)(mean.to(dtype), to_linear_operator(covariance.to(dtype))))
