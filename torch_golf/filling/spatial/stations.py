"""A network's stations with short records, or none, are kriged from the completed records of the rest."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from ...containers.sites import Sites
from ...errors import DataWarning
from ...linalg.random import Seed, as_generator
from ...models.preparation import Warp
from ...models.preparation.warp import PLAIN_WARP
from ...models.spatial.covariance import on_sphere
from ...models.spatial.network import Lending, NetworkPosterior
from ..estimate import Estimate
from ..learning.check import Correction
from ..marginals import Marginals
from ..predictive import Predictive
from ..request import Request
from ..steps.angles import Angles
from .lenders import Channel, learn_lending

LEAST_LENDERS = 4
_SHORT = 400  # values: with fewer, a station's own loadings are worse than what its place implies
_SHORT_SHARE = 0.35  # of the usual record, which must be that much longer


def _sites(request: Request) -> Sites:
    assert request.data.sites is not None
    return request.data.sites


def _ends(request: Request) -> tuple[int, int]:
    return request.data.time_axis or 0, _sites(request).axes[0]


def by_station(request: Request, array: Any) -> np.ndarray:
    """``[times, stations, variables]`` from an array that broadcasts to the data."""
    moved = np.moveaxis(np.broadcast_to(array, request.values.shape), _ends(request), (0, -1))
    return moved.reshape(len(moved), -1, len(_sites(request).points)).swapaxes(1, 2)


def from_stations(request: Request, array: np.ndarray) -> np.ndarray:
    """The reverse of `by_station`, also for a single time."""
    shape = np.moveaxis(request.values, _ends(request), (0, -1)).shape
    return np.moveaxis(array.swapaxes(1, 2).reshape(-1, *shape[1:]), (0, -1), _ends(request))


def short_records(request: Request, values: np.ndarray) -> np.ndarray:
    """True where a station has few values, and enough others can speak for it; it broadcasts to the data."""
    counts, placed = (~np.isnan(by_station(request, values))).sum(0), _sites(request).placed
    placed = np.ones(counts.shape, bool) if placed is None else placed[:, None]
    usual = np.sort(counts, 0)[-max(LEAST_LENDERS, len(counts) // 4) :][0]
    short = placed & (counts < np.minimum(_SHORT, _SHORT_SHARE * usual))
    return from_stations(request, (short & ((placed & ~short).sum(0) >= LEAST_LENDERS))[None])


def _stacked(warps: Sequence[Warp | None]) -> list[np.ndarray]:
    fields = [PLAIN_WARP if each is None else (each.power, each.edge, each.unit, each.top) for each in warps]
    return list(np.array([[float(value) for value in each] for each in fields]).T)


@dataclass(frozen=True)
class Borrowing:
    """``table`` is the fill of the long records. Angles are two channels, a cosine and a sine.

    Attributes:
        saved: what an earlier fit learned.
    """

    table: Predictive
    saved: tuple[tuple[Lending, ...], Correction] | None

    @property
    def _request(self) -> Request:
        return self.table.request

    @cached_property
    def _whole(self) -> Predictive:
        return replace(self.table, request=replace(self._request, wanted=np.isnan(self._request.values)))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(
            np.ascontiguousarray(array), dtype=torch.float64, device=self._request.data.device
        )

    def _places(self, points: np.ndarray) -> Tensor:
        return on_sphere(self._tensor(points)) if _sites(self._request).sphere else self._tensor(points)

    @cached_property
    def _lends(self) -> np.ndarray:
        """``[stations, variables]``."""
        estimate, placed = self.table.estimate, _sites(self._request).placed
        known = np.isfinite(by_station(self._request, estimate.mean + estimate.sd)).all(0)
        return known if placed is None else known & placed[:, None]

    @property
    def is_possible(self) -> bool:
        return bool((self._lends.sum(0) >= LEAST_LENDERS).all())

    @cached_property
    def ranges(self) -> list[np.ndarray]:
        """Each variable's lower and upper bound, and its period."""
        marginals, lends = self.table.marginals, self._lends
        lower, upper, period = (
            by_station(self._request, each)[0]
            for each in (marginals.lower, marginals.upper, marginals.period)
        )
        return [np.where(lends, lower, np.inf).min(0), np.where(lends, upper, -np.inf).max(0), period.max(0)]

    @property
    def _angles(self) -> Angles:
        return Angles(self.ranges[2], True)

    def _as_channels(self, values: np.ndarray) -> Tensor:
        """From ``[times, stations, variables]`` in the data's units."""
        flat = self._angles.forward(
            self.table.marginals.transform.forward(values).reshape(-1, values.shape[2])
        )
        return self._tensor(flat).unflatten(0, values.shape[:2])

    @cached_property
    def _channels(self) -> list[Channel]:
        request, undo = self._request, self.table.marginals.transform.inverse
        quantiles = torch.stack(
            [self._as_channels(by_station(request, self._whole.quantile(ndtr(z)))) for z in (-1, 0, 1)]
        )
        points = request.data.axes[_ends(request)[0]].points
        times = self._tensor(np.arange(quantiles.shape[1]) if points is None else points)
        limits = self._angles.repeated(np.where(self.ranges[2] > 0, [[-1.0], [1.0]], self.ranges[:2]))
        return [
            Channel(
                times,
                self._places(_sites(request).points[lends]),
                quantiles[..., k][..., lends],
                lambda values, ends=ends: undo(values).clamp(*ends),  # type: ignore[misc]
            )
            for k, (lends, ends) in enumerate(
                zip(self._angles.repeated(self._lends).T, limits.T, strict=True)
            )
        ]

    @cached_property
    def learned(self) -> tuple[tuple[Lending, ...], Correction]:
        if self.saved is not None:
            return self.saved
        may_warp = self._angles.repeated(self.ranges[2] == 0) & (self._request.transform is None)
        with torch.no_grad():
            lendings, check = learn_lending(self._channels, _sites(self._request).sphere, may_warp.tolist())
        return tuple(lendings), check

    @cached_property
    def _posteriors(self) -> list[NetworkPosterior]:
        return [
            NetworkPosterior(each.network, channel.records(each.warp))
            for each, channel in zip(self.learned[0], self._channels, strict=True)
        ]

    @property
    def warp(self) -> list[np.ndarray]:
        """Its fields, for each variable."""
        return _stacked([each.warp for each in self.learned[0][: len(self.ranges[2])]])

    def _warped(self, values: np.ndarray) -> list[Tensor]:
        channels = zip(self.learned[0], self._as_channels(values).unbind(2), strict=True)
        return [each if lending.warp is None else lending.warp.forward(each) for lending, each in channels]

    def estimate(self, points: np.ndarray, own: np.ndarray, completed: Any = None) -> Estimate:
        """``[times, places, variables]``, given the places' ``own`` values in that shape.

        Args:
            completed: gives the table's draws, if the caller needs to see them too.
        """
        places, records = self._places(points), self._warped(own)
        moments = [
            each.moments(places, record) for each, record in zip(self._posteriors, records, strict=True)
        ]
        mean, variance = (torch.stack(each, 2).cpu().numpy() for each in zip(*moments, strict=True))

        def draw(table: np.ndarray, generator: torch.Generator) -> np.ndarray:
            values = self._warped(by_station(self._request, self._whole.carried(table)))
            parts = zip(self._posteriors, records, values, self._angles.repeated(self._lends).T, strict=True)
            drawn = [
                each.draw(places, record, series[:, lends], generator)
                for each, record, series, lends in parts
            ]
            return torch.stack(drawn, 2).cpu().numpy()

        def sample(count: int, seed: Seed) -> np.ndarray:
            generator, tables = as_generator(seed, places.device), completed or self.table.estimate.sample
            assert tables is not None
            return np.stack([draw(table, generator) for table in tables(count, generator)])

        return self._angles.inverse(Estimate(mean, variance**0.5, lambda: (mean, variance**0.5), 0, sample))

    def merged(self, short: np.ndarray, values: np.ndarray) -> Predictive:
        """The table's fill, with the ``short`` records of these ``values`` filled too."""
        request, table, old = self._request, self.table.estimate, self.table.marginals
        which = by_station(request, short)[0].any(1)
        tables: list[np.ndarray] = []  # the last draws of the long records

        def completed(count: int, seed: Seed) -> np.ndarray:
            assert table.sample is not None
            tables[:] = table.sample(count, seed)
            return np.stack(tables)

        own = by_station(request, np.where(short, values, np.nan))[:, which]
        found = self.estimate(_sites(request).points[which], own, completed)

        def placed(new: np.ndarray, otherwise: Any, times: slice = slice(None)) -> np.ndarray:
            whole = by_station(request, otherwise)[times].astype(float)
            whole[:, which] = new
            return np.where(short, from_stations(request, whole), otherwise)

        def sample(count: int, seed: Seed) -> np.ndarray:
            assert found.sample is not None
            return np.stack([placed(*pair) for pair in zip(found.sample(count, seed), tables, strict=True)])

        estimate = Estimate(
            placed(found.mean, table.mean),
            placed(found.sd, table.sd),
            lambda: (placed(found.mean, table.field[0]), placed(found.sd, table.field[1])),
            table.draws,
            sample,
        )
        before = PLAIN_WARP if old.warp is None else [each.numpy() for each in vars(old.warp).values()]
        news, olds = (*self.warp, *self.ranges), (*before, old.lower, old.upper, old.period)
        *warp, lower, upper, period = (placed(*pair, slice(1)) for pair in zip(news, olds, strict=True))
        lower, upper = np.maximum(lower, old.lower), np.minimum(upper, old.upper)
        marginals = Marginals(
            old.transform,
            Warp(*map(torch.from_numpy, warp)),
            old.shape,
            lower,
            upper,
            period,
            short,
            self.learned[1].shape,
            old.margins,
        )
        return replace(self.table, estimate=estimate, marginals=marginals)


def warn_if_empty(found: Predictive) -> None:
    request = found.request
    left = by_station(request, request.wanted & ~found.was_filled).any((0, 2)) & np.isnan(
        by_station(request, request.values)
    ).all(0).any(1)
    if left.any():
        warnings.warn(
            f"{left.sum()} station(s) with no record stay empty. Kriging them needs their coordinates, "
            f"and at least {LEAST_LENDERS} stations with records.",
            DataWarning,
            stacklevel=4,
        )


def warn_if_short(found: Predictive, unused: np.ndarray) -> None:
    """Of a table's records that begin late or end early, and that no neighbour's coordinates could help."""
    request = found.request
    seen, filled = (
        np.moveaxis(each, request.data.time_axis or 0, 0)
        for each in (~np.isnan(request.values) & ~unused, found.was_filled)
    )
    spans = len(seen) - seen.argmax(0) - seen[::-1].argmax(0)
    short = (
        (seen.sum(0) < _SHORT / 2)
        & (spans < _SHORT_SHARE / 2 * len(seen))
        & filled.any(0)
        & (seen.sum(0) > 1)
    )
    if short.any():
        warnings.warn(
            f"{short.sum()} series cover only a short part of the time, "
            "so their levels and scales are poorly "
            "known, and their error bars may be far too narrow. Limit the fill with max_gap=, or, "
            "for stations, "
            "give their coordinates.",
            DataWarning,
            stacklevel=4,
        )
