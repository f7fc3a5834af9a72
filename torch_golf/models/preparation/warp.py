"""A monotone change of scale that evens out the variance of skewed data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...records import Record
from .filters import spread_of

_HEADROOM = 1.5  # the curve goes straight from this multiple of the data's range, so no tail can explode
_SOFTNESS = (0.03, 0.1, 0.3, 1.0)  # in standard deviations: how far below the data the curve's pole lies
_SHAPES = [(1.0, 1.0, 1.0)] + [
    (power, soft, sign) for sign in (1.0, -1.0) for power in (0.5, 0.0) for soft in _SOFTNESS
]
_LEAST_GAIN = 0.02  # in log likelihood for each cell: a smaller gain is not worth a change of scale
_LEAST_TOTAL = 8.0  # and in all, so that chance does not choose one
_OWN_GAIN = 0.05  # what a series must gain to depart from the shape that the others share
_PILED = 0.2  # share of the values at one end
_SAMPLED_CELLS, _SAMPLED_ROWS = 2**16, 1000  # in all; and for each column that has its own warp
PLAIN_WARP = (1.0, 0.0, 1.0, 1.0)  # the fields of a `Warp` that changes nothing


@dataclass(frozen=True)
class Warp(Record):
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

    def forward(self, values: Tensor) -> Tensor:
        x = (values - self.edge) / self.unit
        inside = torch.minimum(x.clamp_min(0), self.top - 1)
        logs, power = inside.log1p(), self.power.clamp_min(1e-12)
        grown = torch.expm1(power * logs)
        return self.unit.sign() * (grown / power + (x - inside) * (1 + grown) / (1 + inside))

    def inverse(self, warped: Tensor) -> Tensor:
        z, power = self.unit.sign() * warped, self.power.clamp_min(1e-12)
        inside = torch.minimum(z.clamp_min(0), self._curve(self.top))
        logs = torch.log1p(power * inside) / power
        return self.edge + self.unit * (torch.expm1(logs) + (z - inside) * torch.exp((1 - self.power) * logs))

    def log_slope(self, values: Tensor) -> Tensor:
        inside = torch.minimum((1 + (values - self.edge) / self.unit).clamp_min(1), self.top)
        return (self.power - 1) * inside.log() - self.unit.abs().log()

    def of_columns(self, columns: Tensor) -> Warp:
        return Warp(self.power[columns], self.edge[columns], self.unit[columns], self.top[columns])

    def milder(self) -> Warp:
        """Square roots in place of logarithms."""
        return replace(self, power=self.power.clamp_min(0.5))


def _shaped(low: Tensor, high: Tensor, spread: Tensor, shape: Tensor) -> Warp:
    power, softness, sign = shape.unbind(-1)
    unit = softness * spread
    edge, top = torch.where(sign > 0, low, high), 1 + _HEADROOM * (high - low) / unit
    return Warp(
        power,
        torch.where(power < 1, edge, 0.0),
        torch.where(power < 1, sign * unit, 1.0),
        torch.where(power < 1, top, 1.0),
    )


def _log_likelihood(warp: Warp, earlier: Tensor, later: Tensor, used: Tensor) -> Tensor:
    """For each pair of neighbours and column, when the later is regressed on the earlier."""
    x, y = (torch.where(used, warp.forward(each), torch.nan) for each in (earlier, later))
    x, y = x - x.nanmean(0), y - y.nanmean(0)
    left = y - x * (x * y).nansum(0) / x.square().nansum(0).clamp_min(1e-300)
    slope = torch.where(used, warp.log_slope(later), torch.nan).nanmean(0)
    return (slope - 0.5 * (left.square().nanmean(0) + 1e-12 * y.square().nanmean(0)).log()).nan_to_num(
        0.0, 0.0, 0.0
    )


def likeliest_warp(
    values: Tensor, separate: bool, allowed: Tensor, neighbours: Tensor | None = None
) -> tuple[Warp | None, float]:
    """The likeliest warp of ``[n, p]`` values, if any helps, and its gain for each cell.

    With ``separate``, each ``allowed`` column has its own. Values piled on either end of the range, such as
    exact zeros, are censored, so their density does not count. Each value is predicted from its entry in
    ``neighbours``, or else from the row before.
    """
    stride = max(1, min(values.numel() // _SAMPLED_CELLS, len(values) // (_SAMPLED_ROWS if separate else 8)))
    earlier, later = (values[:-1], values[1:]) if neighbours is None else (neighbours, values)
    earlier, later = earlier[::stride], later[::stride]
    if not separate:
        values, earlier, later = (each.reshape(-1, 1) for each in (values, earlier, later))
    low, high = values.nan_to_num(torch.inf).amin(0), values.nan_to_num(-torch.inf).amax(0)
    used = ~earlier.isnan() & (later > low) & (later < high)
    count, spread, shapes = used.sum(0).to(values), spread_of(values), values.new_tensor(_SHAPES)
    scores = torch.stack(
        [_log_likelihood(_shaped(low, high, spread, shape), earlier, later, used) for shape in shapes]
    )
    gains = scores - scores[0]
    price = _LEAST_GAIN + _LEAST_TOTAL / count.clamp_min(1)
    net = gains - price * (torch.arange(len(shapes), device=values.device) > 0)[:, None]
    # A logarithm would set piled values so far from the rest that no Gaussian could span both.
    piled = torch.maximum(*((values == end).sum(0) for end in (low, high))) > _PILED * (~values.isnan()).sum(
        0
    )
    net[(shapes[:, 0] == 0)[:, None] & piled] = -1.0
    net[(net @ count).argmax()] += _OWN_GAIN * (values.shape[1] > 2)
    best = net.argmax(0) * allowed
    if not best.any():
        return None, 0.0
    gain = float(
        (gains.gather(0, best[None])[0] * count)[best > 0].sum() / count[best > 0].sum().clamp_min(1)
    )
    warp = _shaped(low, high, spread, shapes[best])
    return (warp if separate else Warp(warp.power[0], warp.edge[0], warp.unit[0], warp.top[0])), gain
