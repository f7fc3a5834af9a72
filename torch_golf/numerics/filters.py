"""Moving averages along one axis of an array with gaps."""

from __future__ import annotations

import math
from typing import Any

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from ..linalg.kronecker import mode_product
from ..runtime.compiling import loop

_DENSE_ROWS, _BANDED_REACH, _BLOCK = 256, 80, 32


def _by_blocks(values: Tensor, taps: Tensor, axis: int) -> Tensor:
    """As matrix products, which beat Fourier transforms on a short axis or for a short filter."""
    n, reach = values.shape[axis], len(taps) - 1
    block = n if n <= 2 * max(reach, _BLOCK) else max(reach, _BLOCK)
    margin = reach if block < n else 0
    places = torch.arange(-margin, block + margin, device=values.device)
    lags = (places[margin : margin + block, None] - places).abs().clamp_max(reach + 1)
    matrix = pad(taps, (0, 1))[lags].to(values)
    if block == n:
        return mode_product(values, matrix, axis)
    rows = values.movedim(axis, 0)
    padded = pad(rows.reshape(n, -1), (0, 0, margin, margin + -n % block))
    windows = padded.unfold(0, block + 2 * margin, block).mT
    found = (
        windows[..., 0] @ matrix.T
        if windows.shape[2] == 1
        else torch.bmm(matrix.expand(len(windows), -1, -1), windows)
    )
    return found.flatten(0, 1)[:n].reshape(rows.shape).movedim(0, axis)


def convolve(values: Tensor, taps: Tensor, axis: int = 0) -> Tensor:
    """With the symmetric filter whose weights at lags 0, 1, 2, ... are ``taps``. Zeros pad the ends."""
    n = values.shape[axis]
    taps = taps[:n]
    if len(taps) == 1:
        return values * taps[0]
    if n <= _DENSE_ROWS or len(taps) <= _BANDED_REACH:
        return _by_blocks(values, taps, axis % values.dim())
    size = next_fast_len(n + len(taps), real=True)
    response = 2 * torch.fft.rfft(taps, size).real - taps[0]
    spectrum = torch.fft.rfft(values.movedim(axis, -1), size) * response
    return torch.fft.irfft(spectrum, size)[..., :n].movedim(-1, axis)


def bell(width: float, like: Tensor) -> Tensor:
    """Taps of a Gaussian with this standard deviation; 1 at lag 0."""
    lags = torch.arange(math.floor(3 * width) + 1).to(like)
    return torch.exp(-0.5 * (lags / max(width, 1e-9)).square())


def local_mean(
    sums: Tensor, counts: Tensor, taps: Tensor, axes: tuple[int, ...] = (0,), prior: float = 1e-6
) -> Tensor:
    """A weighted moving average, which falls to zero where the weights total less than ``prior``."""
    for axis in axes:
        sums, counts = convolve(sums, taps, axis), convolve(counts, taps, axis)
    return sums / (counts.clamp_min(0) + prior)


def fading(memory: float, like: Tensor) -> Tensor:
    """Taps that fall by a factor of e every ``memory`` lags."""
    return torch.exp(-torch.arange(round(6 * memory)).to(like) / memory)


def seen_mean(values: Tensor, taps: Tensor, axes: tuple[int, ...] = (0,), prior: float = 1e-6) -> Tensor:
    """`local_mean` of the values that are not NaN."""
    return local_mean(values.nan_to_num(0.0), (~values.isnan()).to(values), taps, axes, prior)


def spread_of(values: Tensor) -> Tensor:
    """Each column's standard deviation over the values that are not NaN; 1 if it has none."""
    spread = (values - values.nanmean(0)).square().nanmean(0).sqrt()
    return torch.where(spread > 0, spread, 1.0)


@loop
def _follow(kept: Any, values: Any, states: Any) -> None:
    for k in range(len(states)):
        for row in range(1, len(values)):
            for column in range(values.shape[1]):
                change = states[k, row - 1, column] - values[row, column]
                states[k, row, column] = values[row, column] + kept[k, row - 1] * change


def exponential_averages(times: Tensor, values: Tensor, time_constants: Tensor) -> Tensor:
    """Pass ``[n, p]`` values at rising times through k first-order filters from zero: ``[k, n, p]``."""
    kept = torch.exp(-times.diff() / time_constants[:, None])
    states = torch.zeros(len(kept), *values.shape, dtype=values.dtype, device="cpu")
    _follow(kept.cpu().numpy(), values.contiguous().cpu().numpy(), states.numpy())
    return states.to(values.device)
