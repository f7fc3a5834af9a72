"""Whitening and the log determinant, by the compiled passes where they apply."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...runtime.higher_derivatives import with_higher_derivatives
from . import passes
from .anchored import Anchored, as_contiguous_array, can_compile
from .blocked import BlockFactor
from .covariance import Modulated


class _Innovations(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, layout: np.ndarray, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        (n, sides), size = tensors[-1].shape, int((layout[:, 1] * layout[:, 2]).sum())
        ctx.layout, ctx.marks = layout, np.empty((-(-n // passes.SEGMENT), size + sides, size))
        variances, errors = tensors[-1].new_empty(n), tensors[-1].new_empty(n, sides)
        passes.forward(
            (layout, *map(as_contiguous_array, tensors)), ctx.marks, variances.numpy(), errors.numpy()
        )
        ctx.save_for_backward(*tensors)
        return variances, errors

    @staticmethod
    def backward(ctx: Any, variances_grad: Tensor, errors_grad: Tensor) -> Any:
        arrays = [as_contiguous_array(each) for each in ctx.saved_tensors]
        grads = [np.zeros(each.shape) for each in (arrays[0], *arrays[2:-1])] + [
            as_contiguous_array(errors_grad).copy()
        ]
        passes.backward((ctx.layout, *arrays), ctx.marks, as_contiguous_array(variances_grad), tuple(grads))
        return None, torch.from_numpy(grads[0]), None, *map(torch.from_numpy, grads[1:])


def _compiled(covariance: Modulated, noise: Tensor, seen: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    waves, n = covariance.waves, len(noise)
    _, layout, rates, lags, jumps = Anchored.of(covariance)
    variances, errors = _Innovations.apply(
        layout,
        rates,
        jumps,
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
    if not can_compile(covariance):
        return _blocked(covariance, noise, seen, columns)
    gram, logdet = with_higher_derivatives(
        _compiled(covariance, noise, seen, columns),
        lambda added, sides, *rest: _blocked(Modulated.of(rest), added, seen, sides),
        [noise, columns, *covariance.tensors],
    )
    return gram, logdet
