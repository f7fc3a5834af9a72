"""The step that changes the scale of skewed data, so that its variance is the same at every level."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ...errors import check_choice
from ...numerics.filters import spread_of
from ...numerics.interpolation import nearest_sites
from ..arranged import Arranged
from ..estimate import Estimate, Moments
from .base import Step

_HEADROOM = 1.5  # the curve goes straight from this multiple of the data's range, so no tail can explode
_SOFTNESS = (0.03, 0.1, 0.3, 1.0)  # in standard deviations: how far below the data the curve's pole lies
_SHAPES = [(1.0, 1.0, 1.0)] + [
    (power, soft, sign) for sign in (1.0, -1.0) for power in (0.5, 0.0) for soft in _SOFTNESS
]
# Values that span orders of magnitude need a pole that is placed by the spread of their lowest quarter alone.
_SHAPES.append((0.0, 0.0, 1.0))
_LOW_SOFTNESS = 4.0
_LEAST_GAIN = 0.02  # in log likelihood for each cell: a smaller gain is not worth a change of scale
_LEAST_TOTAL = 8.0  # and in all, so that chance does not choose one
_OWN_GAIN = 0.05  # what a series must gain to depart from the shape that the others share
_PILED = 0.2  # share of the values at one end
_SAMPLED_CELLS, _SAMPLED_ROWS = 2**16, 400  # in all; and for each column that has its own warp
_STRAIGHT = (1.0, 0.0, 1.0, 1.0)  # the fields of a `BoxCox` that changes nothing


class Warp(Step[Arranged, Arranged]):
    """Applies a rising curve to the values.

    The estimate stays Gaussian on that scale, and carries the curve.
    """

    name: ClassVar[str | None] = None  # by which users ask for it

    def apply(self, values: Tensor) -> Tensor:
        raise NotImplementedError

    def undo(self, warped: Tensor) -> Tensor:
        raise NotImplementedError

    def check(self, values: Tensor) -> None:
        """Refuse values that the curve cannot take."""

    def gaussian_moments(self, mean: Tensor, sd: Tensor) -> Moments | None:
        """Give the mean and standard deviation of `undo` of a Gaussian, if they have a closed form."""
        return None

    def forward(self, data: Arranged) -> Arranged:
        self.check(data.values)
        return replace(data, values=self.apply(data.values))

    def inverse(self, estimate: Estimate, before: Arranged, after: Arranged) -> Estimate:
        return estimate.with_marginals(warp=self)

    def _refuse(self, bad: Tensor, what: str) -> None:
        if count := int(bad.sum()):
            raise ValueError(f"transform={self.name!r} cannot be used: {count} value(s) are {what}")


@dataclass(frozen=True)
class Logarithm(Warp, tag="logarithm"):
    name = "log"

    def apply(self, values: Tensor) -> Tensor:
        return values.log()

    def undo(self, warped: Tensor) -> Tensor:
        return warped.exp()

    def check(self, values: Tensor) -> None:
        self._refuse(values <= 0, "zero or negative. For data with zeros, use 'sqrt'.")

    def gaussian_moments(self, mean: Tensor, sd: Tensor) -> Moments:
        first = (mean + sd**2 / 2).exp()
        return first, first * (sd**2).expm1().sqrt()


@dataclass(frozen=True)
class SquareRoot(Warp, tag="square_root"):
    """Whatever falls below zero on its scale is zero."""

    name = "sqrt"

    def apply(self, values: Tensor) -> Tensor:
        return values.sqrt()

    def undo(self, warped: Tensor) -> Tensor:
        return warped.clamp_min(0) ** 2

    def check(self, values: Tensor) -> None:
        self._refuse(values < 0, "negative.")

    def gaussian_moments(self, mean: Tensor, sd: Tensor) -> Moments:
        z = (mean / sd.clamp_min(1e-150)).clamp(-40, 40)
        mass, edge = torch.special.ndtr(z), sd * (-(z**2) / 2).exp() / math.sqrt(2 * math.pi)
        first = (mean**2 + sd**2) * mass + mean * edge
        second = (mean**4 + 6 * mean**2 * sd**2 + 3 * sd**4) * mass + (mean**3 + 5 * mean * sd**2) * edge
        # Far from zero the difference cancels, and the clipping does not matter.
        variance = torch.where(z > 8, 4 * mean**2 * sd**2 + 2 * sd**4, second - first**2)
        return first, variance.clamp_min(0).sqrt()


def named_warp(transform: str | None) -> Warp | None:
    """Give the warp that the user asked for, if any."""
    check_choice("transform", transform, (None, "log", "sqrt", "none"))
    return {"log": Logarithm(), "sqrt": SquareRoot()}.get(transform or "none")


@dataclass(frozen=True)
class BoxCox(Warp, tag="box_cox"):
    """The Box-Cox curve of ``1 + (value - edge) / unit`` over the data's range, and straight beyond it.

    Each field is ``[p]`` or a scalar. A negative ``unit`` mirrors the curve, for data that is skewed
    to the left. A ``power`` of 1 is a straight line, and 0 the logarithm.
    """

    power: Tensor
    edge: Tensor
    unit: Tensor
    top: Tensor  # where the curve goes straight again

    def _curve(self, x: Tensor) -> Tensor:
        power = self.power.clamp_min(1e-12)
        return torch.expm1(power * x.log()) / power

    def apply(self, values: Tensor) -> Tensor:
        x = (values - self.edge) / self.unit
        inside = torch.minimum(x.clamp_min(0), self.top - 1)
        logs, power = inside.log1p(), self.power.clamp_min(1e-12)
        grown = torch.expm1(power * logs)
        return self.unit.sign() * (grown / power + (x - inside) * (1 + grown) / (1 + inside))

    def undo(self, warped: Tensor) -> Tensor:
        z, power = self.unit.sign() * warped, self.power.clamp_min(1e-12)
        inside = torch.minimum(z.clamp_min(0), self._curve(self.top))
        logs = torch.log1p(power * inside) / power
        return self.edge + self.unit * (torch.expm1(logs) + (z - inside) * torch.exp((1 - self.power) * logs))

    def log_slope(self, values: Tensor) -> Tensor:
        inside = torch.minimum((1 + (values - self.edge) / self.unit).clamp_min(1), self.top)
        return (self.power - 1) * inside.log() - self.unit.abs().log()

    def spread(self, among: Callable[[Tensor, Tensor], Tensor]) -> BoxCox:
        """Extend it to further columns, which it leaves straight. ``among`` takes a field and their value."""
        fields = (self.power, self.edge, self.unit, self.top)
        straight = self.power.new_tensor(_STRAIGHT, device="cpu")
        return BoxCox(*(among(each, value) for each, value in zip(fields, straight, strict=True)))

    def milder(self) -> BoxCox:
        """Take square roots in place of logarithms."""
        return replace(self, power=self.power.clamp_min(0.5))


def _shaped(low: Tensor, quartile: Tensor, high: Tensor, spread: Tensor, shape: Tensor) -> BoxCox:
    power, softness, sign = shape.unbind(-1)
    unit = torch.where(
        softness > 0, softness * spread, _LOW_SOFTNESS * (quartile - low).where(quartile > low, spread)
    )
    edge, top = torch.where(sign > 0, low, high), 1 + _HEADROOM * (high - low) / unit
    return BoxCox(
        power,
        torch.where(power < 1, edge, 0.0),
        torch.where(power < 1, sign * unit, 1.0),
        torch.where(power < 1, top, 1.0),
    )


def _log_likelihood(warp: BoxCox, earlier: Tensor, later: Tensor, used: Tensor) -> Tensor:
    """Regress the later of two neighbours on the earlier, and give each column's mean log likelihood."""
    x, y = (torch.where(used, warp.apply(each), torch.nan) for each in (earlier, later))
    x, y = x - x.nanmean(0), y - y.nanmean(0)
    left = y - x * (x * y).nansum(0) / x.square().nansum(0).clamp_min(1e-300)
    slope = torch.where(used, warp.log_slope(later), torch.nan).nanmean(0)
    return (slope - 0.5 * (left.square().nanmean(0) + 1e-12 * y.square().nanmean(0)).log()).nan_to_num(
        0.0, 0.0, 0.0
    )


def _nearest_values(places: Tensor, values: Tensor) -> Tensor:
    """Give, for each observed cell, its column's value at the nearest other site."""
    found = torch.full_like(values, torch.nan)
    for k, column in enumerate(values.T):
        seen = ~column.isnan()
        found[seen, k] = column[seen][nearest_sites(places[seen], places[seen], 2)[1][:, -1]]
    return found


def likeliest_warp(data: Arranged) -> BoxCox | None:
    """Find the likeliest warp, if any helps.

    Each column of a table has its own. Values piled on either end of the range, such as exact zeros, are
    censored, so their density does not count. Each value is predicted from the row before, or the nearest
    site.
    """
    values, separate = data.values.flatten(1), data.is_table
    stride = max(1, min(values.numel() // _SAMPLED_CELLS, len(values) // (_SAMPLED_ROWS if separate else 8)))
    earlier, later = (
        (_nearest_values(data.places, values), values) if data.is_scattered else (values[:-1], values[1:])
    )
    earlier, later = earlier[::stride], later[::stride]
    if not separate:
        values, earlier, later = (each.reshape(-1, 1) for each in (values, earlier, later))
    low, high = values.nan_to_num(torch.inf).amin(0), values.nan_to_num(-torch.inf).amax(0)
    quartile = later[:: len(later) // _SAMPLED_CELLS + 1].nanquantile(0.25, 0)
    used = ~earlier.isnan() & (later > low) & (later < high)
    count, spread, shapes = used.sum(0).to(values), spread_of(values), values.new_tensor(_SHAPES)
    scores = torch.stack(
        [
            _log_likelihood(_shaped(low, quartile, high, spread, shape), earlier, later, used)
            for shape in shapes
        ]
    )
    gains = scores - scores[0]
    price = _LEAST_GAIN + _LEAST_TOTAL / count.clamp_min(1)
    net = gains - price * (torch.arange(len(shapes), device=values.device) > 0)[:, None]
    # A logarithm would set piled values so far from the rest that no Gaussian could span both.
    on_one_end = torch.maximum((values == low).sum(0), (values == high).sum(0))
    piled = on_one_end > _PILED * (~values.isnan()).sum(0)
    net[(shapes[:, 0] == 0)[:, None] & piled] = -1.0
    net[(net @ count).argmax()] += _OWN_GAIN * (values.shape[1] > 2)
    best = net.argmax(0) if data.on_circle is None else net.argmax(0) * ~data.on_circle
    if not best.any():
        return None
    warp = _shaped(low, quartile, high, spread, shapes[best])
    return warp if separate else BoxCox(warp.power[0], warp.edge[0], warp.unit[0], warp.top[0])
