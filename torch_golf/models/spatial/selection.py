"""Fitting a spatial covariance, with as much structure as the likelihood supports."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...numerics.nearest import nearest
from ..likelihood.optimise import Search
from ..likelihood.parts.parameter import with_step
from .covariance import Coregion, Scale, SpatialCovariance, on_sphere

SMOOTHNESSES = (0.5, 1.5, 2.5)
_RUNGS = 4  # starting lengthscales, from the sites' spacing to their spread
_FIRST_NOISE = 0.1  # share of the variance
_UNLIKE_UNITS = 3.0  # axes whose spreads differ by more may be in different units
_APART = 4.0  # a second scale starts by splitting the first by this factor each way
_MANY_CELLS = 1000  # from here, steps are costly and the last ones change little
_SAMPLED_SITES = 2000
# Log likelihood that anything smoother than the exponential must gain. A few sites often look smooth by
# chance, and too smooth a kernel overshoots and is too sure of itself, where too rough a one loses little.
STRONG_EVIDENCE = 6.0

Loss = Callable[[SpatialCovariance], Tensor]


class Fitted(NamedTuple):
    covariance: SpatialCovariance
    loss: float  # minus the log posterior
    converged: bool


def _lengths(points: Tensor) -> list[float]:
    places = points.cpu().numpy()
    steps = nearest(places, places[:: len(places) // _SAMPLED_SITES + 1], 2)[0][:, 1]
    steps = steps[(steps > 0) & (steps < math.inf)]
    step = float(torch.from_numpy(steps).median()) if len(steps) else 1.0
    return torch.logspace(math.log10(2 * step), 0, _RUNGS, device="cpu").tolist()


def ladder(points: Tensor, unit: Tensor, nus: Sequence[float], between: Tensor) -> list[SpatialCovariance]:
    """List starting covariances whose lengthscales run from the sites' spacing to their spread."""
    centre, nugget, share = points.mean(0), Coregion.start(_FIRST_NOISE * between), between / len(nus)
    return [
        SpatialCovariance(
            centre,
            unit,
            tuple(Scale.start(nu, length * _APART**k, share) for k, nu in enumerate(nus)),
            nugget,
        )
        for length in _lengths((points - centre) / unit)
    ]


def units_of(points: Tensor, ball: int) -> list[Tensor]:
    """One unit for all axes; and one for each, if they may differ. The first ``ball`` share theirs."""
    spreads = points.var(0, correction=0)
    if ball:
        spreads[:ball] = spreads[:ball].sum()
    shared = spreads.max().sqrt()
    shared = torch.where(shared > 0, shared, 1.0)
    own = torch.where(spreads > (1e-12 * shared) ** 2, spreads.sqrt(), shared)
    if ball:
        return [own]
    return [shared.expand_as(own), own][: 1 + bool(own.max() > _UNLIKE_UNITS * own.min())]


def evenly_placed(inputs: Tensor, sphere: bool) -> Tensor:
    """In units of their spread. A pair of axes shares its unit unless that is absurd."""
    points = on_sphere(inputs) if sphere else inputs
    units = units_of(points, 3 * sphere)
    unlike = inputs.shape[1] > 2 or units[-1].max() > _UNLIKE_UNITS**3 * units[-1].min()
    return (points - points.mean(0)) / units[-1 if unlike else 0]


@dataclass(frozen=True)
class Selection:
    """Each addition must raise the likelihood by more than the Bayesian information criterion charges.

    Attributes:
        loss: minus the log likelihood of so many ``cells``.
        between: the outputs' covariance.
        nu: the terms' smoothnesses, or None to choose them.
        anisotropy: None to choose.
    """

    loss: Loss
    cells: int
    points: Tensor
    between: Tensor
    nu: Sequence[float] | None = None
    anisotropy: bool | None = None
    tolerance: float = 1e-4
    max_steps: int = 60
    bar: Any = None

    def _fitted(self, start: SpatialCovariance, roughness: float = 1.0) -> Fitted:
        search = Search(start)
        _, converged = search.minimise(
            lambda each: (self.loss(each) + each.penalty()) / self.cells,
            roughness * self.tolerance,
            self.max_steps,
            patience=2,
            bar=self.bar,
        )
        return Fitted(search.parts, search.loss * self.cells, converged)

    def _value(self, covariance: SpatialCovariance) -> float:
        return float(self.loss(covariance))

    def first(self, unit: Tensor) -> SpatialCovariance:
        """The best of a ladder of lengthscales."""
        return min(ladder(self.points, unit, self.nu or SMOOTHNESSES[:1], self.between), key=self._value)

    def _smoothest(self, best: Fitted) -> Fitted:
        for nu in SMOOTHNESSES[1:]:
            before = best.covariance
            length, matrix = float(before.scales[0].lengthscale), before.scales[0].outputs.matrix
            nugget = Coregion.start(before.noise + 0.01 * self.between)
            starts = [
                replace(before, scales=(Scale.start(nu, length * factor, matrix),), nugget=nugget)
                for factor in (1.0, 0.4, 0.1)
            ]
            found = self._fitted(min(starts, key=self._value), 3)
            if found.loss > best.loss - STRONG_EVIDENCE:
                break
            best = found
        return best

    def _split(
        self, covariance: SpatialCovariance, kinds: list[tuple[float, float, float]]
    ) -> SpatialCovariance:
        """The likeliest start for two scales. A kind is their smoothnesses, and the wider one's growth."""
        (scale,) = covariance.scales
        length, matrix = float(scale.lengthscale), scale.outputs.matrix + 1e-6 * self.between
        pairs = [
            (
                Scale.start(short, length / ratio, share * matrix),
                Scale.start(wide, length * reach, matrix * (1 - share)),
            )
            for short, wide, reach in dict.fromkeys(kinds)
            for ratio, share in ((1.5, 0.6), (_APART, 0.25), (_APART**2, 0.06), (_APART**3, 0.02))
        ]
        return min((replace(covariance, scales=pair) for pair in pairs), key=self._value)

    def _two_scales(self, best: Fitted) -> Fitted:
        """One exponential can also pass for two smooth terms that are far apart."""
        single, outputs, nu = best.covariance, len(self.between), best.covariance.scales[0].nu
        kinds = [[(nu, 1.5, 1.0), (nu, 1.5, _APART), (1.5, nu, _APART)]] + [[(1.5, 1.5, 0.7)]] * (nu < 1)
        added = 1 + outputs * (outputs + 1) // 2
        found = (self._if_better(best, self._split(single, each), added, STRONG_EVIDENCE) for each in kinds)
        return next((each for each in found if each is not best), best)

    def _if_better(self, best: Fitted, start: SpatialCovariance, added: int, least: float = 0.0) -> Fitted:
        found = self._fitted(start, 3 if self.cells > _MANY_CELLS else 1)
        return found if best.loss - found.loss > max(added * math.log(self.cells) / 2, least) else best

    def _stretched(self, best: Fitted) -> Fitted:
        if self.anisotropy:
            return self._fitted(best.covariance.stretchable())
        # Sites that lie almost in a plane, as on a small part of the globe, show only that plane's shape.
        spreads = torch.linalg.svdvals(best.covariance.placed(self.points))
        dims = int((spreads > 0.1 * spreads[0]).sum().clamp_min(2 * (len(spreads) > 1)))
        if self.anisotropy is None and dims > 1:
            return self._if_better(best, best.covariance.stretchable(), dims * (dims + 1) // 2 - 1)
        return best

    def run(self, first: SpatialCovariance) -> Fitted:
        best = self._stretched(self._fitted(first, 1 if self.nu else 3))
        if self.nu is None:
            best = self._two_scales(self._smoothest(best))
        return best._replace(covariance=with_step(best.covariance, None))
