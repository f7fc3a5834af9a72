"""Whitening and the log determinant, by the compiled passes where they apply."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...runtime.higher_derivatives import with_higher_derivatives
from ...runtime.tracking import is_recording, is_transforming
from . import passes
from .blocked import BlockFactor
from .covariance import Modulated

_COMPILED_FROM = 1000  # rows; fewer would never repay the compilation


class _Innovations(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layout: np.ndarray, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        (n, sides), size = tensors[-1].shape, int((layout[:, 1] * layout[:, 2]).sum())
        ctx.layout, ctx.marks = layout, np.empty((-(-n // passes.SEGMENT), size + sides, size))
        variances, errors = tensors[-1].new_empty(n), tensors[-1].new_empty(n, sides)
        passes.forward((layout, *map(_array, tensors)), ctx.marks, variances.numpy(), errors.numpy())
        ctx.save_for_backward(*tensors)
        return variances, errors

    @staticmethod
    def backward(ctx: Any, variances_grad: Tensor, errors_grad: Tensor) -> Any:
        arrays = [_array(each) for each in ctx.saved_tensors]
        grads = [np.zeros(each.shape) for each in (arrays[0], *arrays[2:-1])] + [_array(errors_grad).copy()]
        passes.backward((ctx.layout, *arrays), ctx.marks, _array(variances_grad), tuple(grads))
        return None, torch.from_numpy(grads[0]), None, *map(torch.from_numpy, grads[1:])


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


def _compiled(covariance: Modulated, noise: Tensor, seen: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    waves, n = covariance.waves, len(noise)
    orders, widths = np.array([[len(wave.derivatives), wave.left.shape[1]] for wave in waves]).T
    sizes, rates, times = orders * widths, torch.stack([wave.rate for wave in waves]), covariance.times
    # Within one decay time of its anchor, moving a row back to it amplifies no rounding error.
    reach, first = 1 / max(float(rates.detach().max()), 1e-300), times[0].detach()
    anchors = first + ((times.detach() - first) / reach).floor() * reach
    lags = times - anchors
    variances, errors = _Innovations.apply(
        np.stack(
            [sizes.cumsum() - sizes, orders, widths, widths.cumsum() - widths, orders.cumsum() - orders], 1
        ),
        rates,
        pad(anchors.diff(), (0, 1)),
        torch.stack([each for wave in waves for each in wave.powers(lags)], 1),
        torch.stack([each for wave in waves for each in wave.moved(-lags)], 1),
        torch.cat([wave.left.expand(n, -1) for wave in waves], 1),
        torch.cat([wave.right.expand(n, -1) for wave in waves], 1),
        covariance.diagonal(),
        torch.where(seen, noise, torch.inf),
        columns,
    )
    spreads = torch.where(seen, variances + noise, 1.0)
    white = errors * (spreads.rsqrt() * seen)[:, None]
    return white.T @ white, spreads.log().sum()


def _blocked(covariance: Modulated, noise: Tensor, seen: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    factor = BlockFactor(covariance, noise, seen)
    white = factor.whiten(columns)
    return white.T @ white, factor.logdet()


def gram_logdet(covariance: Modulated, noise: Tensor, seen: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """``columns' S^-1 columns`` and ``log|S|`` for the sorted rows that are ``seen``."""
    if columns.shape[0] < _COMPILED_FROM or not columns.is_cpu or is_recording() or is_transforming():
        return _blocked(covariance, noise, seen, columns)
    gram, logdet = with_higher_derivatives(
        _compiled(covariance, noise, seen, columns),
        lambda added, sides, *rest: _blocked(Modulated.of(rest), added, seen, sides),
        [noise, columns, *covariance.tensors],
    )
    return gram, logdet
