"""Learning how the stations with long records predict other places, by letting them predict one another."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...models.spatial.network import Network, NetworkPosterior, Records
from ...numerics.interpolation import WEIGHTED_SITES, nearest_sites, shepard_weights
from ...numerics.quadrature import normal_moments
from ...saving.records import Record
from ..arranged import Arranged
from ..calibration import Calibration
from ..quantile_map import QuantileMap
from ..selection.scores import rms
from ..steps.warp import Warp, likeliest_warp, named_warp

_SAMPLED_CELLS = 100_000
_CASES_PER_STATION = 3  # independent ones: the error in a station's level is the same at all times


class Variable(NamedTuple):
    """One variable at the stations with long records. An angle is two of them, a cosine and a sine.

    Attributes:
        quantiles: ``[3, times, stations]``: a standard deviation below the medians, the medians, and one
            above.
        bounds: its lower and its upper.
    """

    times: Tensor
    points: Tensor
    quantiles: Tensor
    bounds: tuple[float, float]
    may_warp: bool

    def records(self, warp: Warp | None) -> Records:
        low, middle, high = self.quantiles if warp is None else warp.apply(self.quantiles)
        return Records(self.times, self.points, middle, ((high - low) / 2).square())

    @property
    def sampled_cells(self) -> Tensor:
        """The flat indices of some of the observed cells."""
        seen = (self.quantiles[0] == self.quantiles[2]).flatten().nonzero()[:, 0]
        return seen[:: len(seen) // _SAMPLED_CELLS + 1]


@dataclass(frozen=True)
class StationModel(Record, tag="station_model"):
    """How one variable is kriged: its network, on the scale of a warp."""

    network: Network
    warp: Warp | None


class _Trial(NamedTuple):
    """Each station predicted by the others, at a sample of its observed cells."""

    model: StationModel
    scores: Tensor
    errors: Tensor


def _left_out(variable: Variable, warp: Warp | None, sphere: bool) -> _Trial:
    posterior, cells = NetworkPosterior.fitted(variable.records(warp), sphere), variable.sampled_cells
    mean, variance = (each.flatten()[cells] for each in posterior.prior(posterior.left_out))

    def value(score: float) -> Tensor:
        warped = mean + score * variance.sqrt()
        return (warped if warp is None else warp.undo(warped)).clamp(*variable.bounds)

    scores = (posterior.records.values.flatten()[cells] - mean) / variance.sqrt()
    errors = normal_moments(value)[0] - variable.quantiles[1].flatten()[cells]
    return _Trial(StationModel(posterior.network, warp), scores, errors)


def _best_trial(variable: Variable, sphere: bool, transform: str | None) -> _Trial:
    """Take whichever predicts best: the likeliest warp, a milder one, or none."""
    if transform is not None or not variable.may_warp:
        return _left_out(variable, named_warp(transform), sphere)
    warp = likeliest_warp(Arranged(variable.quantiles[1], variable.times[:, None], (None,)))
    milder: list[Warp | None] = [] if warp is None else [warp.milder(), None] if warp.power == 0 else [None]
    trials = [_left_out(variable, each, sphere) for each in (warp, *milder)]
    return min(trials, key=lambda trial: np.nan_to_num(rms(trial.errors), nan=np.inf))


def _interpolation_errors(variable: Variable, network: Network) -> Tensor:
    """Give the errors when each station takes Shepard's mean of the others."""
    places, values = network.anomalies.placed(variable.points), variable.quantiles[1]
    distances, near = (each[:, 1:] for each in nearest_sites(places, places, WEIGHTED_SITES + 1))
    weights = values.new_zeros(len(near), len(near)).scatter_(1, near, shepard_weights(distances))
    return (values @ weights.T - values).flatten()[variable.sampled_cells]


@dataclass(frozen=True)
class StationKriging(Record, tag="station_kriging"):
    """A model for each variable, and the calibration of a station that has no record of its own."""

    models: tuple[StationModel, ...]
    calibration: Calibration

    @classmethod
    def fitted(cls, variables: Sequence[Variable], sphere: bool, transform: str | None) -> StationKriging:
        trials = [_best_trial(each, sphere, transform) for each in variables]
        relative = len(variables) > 1
        errors, plain = [], []
        for variable, trial in zip(variables, trials, strict=True):
            unit = variable.quantiles[1].std() if relative else 1.0
            errors.append(trial.errors / unit)
            plain.append(_interpolation_errors(variable, trial.model.network) / unit)
        scores = torch.cat([trial.scores for trial in trials]).cpu().numpy()
        quantile_map = QuantileMap.fitted(
            scores, _CASES_PER_STATION * sum(len(each.points) for each in variables)
        )
        calibration = Calibration(
            quantile_map, rms(torch.cat(errors)), rms(torch.cat(plain)), relative, len(scores)
        )
        return cls(tuple(trial.model for trial in trials), calibration)
