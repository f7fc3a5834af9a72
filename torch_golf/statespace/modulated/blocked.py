"""Plain torch on blocks of rows: dense algebra within each, and a state carried between them.

It takes linear time on any device, and has every derivative. All inputs are sorted.
"""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor

from .covariance import Filtered, Modulated, Wave, lower_blocks, spread_powers

_ROWS = 128  # in a block
_GROUP = 64  # blocks whose matrices are built together


def _moves(waves: list[Wave], steps: Tensor) -> Tensor:
    size = sum(wave.size for wave in waves)
    rows: list[Tensor] = []
    for wave in waves:
        order, width, start = len(wave.derivatives), wave.left.shape[-1], sum(each.shape[1] for each in rows)
        index = torch.arange(size, device=steps.device)
        own = index[start : start + order * width, None]
        shifts = [(index == own + k * width) & (index < start + order * width) for k in range(order)]
        pairs = zip(wave.powers(steps), shifts, strict=True)
        rows.append(torch.stack([power[:, None, None] * shift for power, shift in pairs]).sum(0))
    return torch.cat(rows, 1)


def _blocks(
    covariance: Modulated, first: Tensor | None = None
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Each block's covariance, how it reads the state before it and writes the one after, and the move.

    ``first`` is the time of the state before the first block.
    """
    n, start = covariance.times.shape[0], 0
    while start < n:
        count, rows = (min((n - start) // _ROWS, _GROUP), _ROWS) if n - start >= _ROWS else (1, n - start)
        span = slice(start, start + count * rows)
        times = covariance.times[span].unflatten(0, (count, rows))
        previous = covariance.times[max(start - 1, 0)] if start or first is None else first
        before = torch.cat([previous[None], times[:-1, -1]])
        waves = [
            Wave(*wave[:2], *(each.expand(n, -1)[span].unflatten(0, (count, rows)) for each in wave[2:]))
            for wave in covariance.waves
        ]
        parts = (
            lower_blocks(times, waves),
            spread_powers([(wave.powers(times - before[:, None]), wave.left) for wave in waves]),
            spread_powers([(wave.moved(times[:, -1:] - times), wave.right) for wave in waves]),
            _moves(waves, times[:, -1] - before),
        )
        yield from zip(*parts, strict=True)
        start = span.stop


def matmul(covariance: Modulated, columns: Tensor) -> Tensor:
    state, products, kept = columns.new_zeros(covariance.size, columns.shape[1]), [], []
    for (within, reading, writing, move), part in zip(_blocks(covariance), columns.split(_ROWS), strict=True):
        products.append(within @ part + reading @ state)
        state = move @ state + writing.T @ part
        kept.append((writing, move, reading.T @ part))
    state = torch.zeros_like(state)
    for k, (writing, move, pulled) in reversed(list(enumerate(kept))):
        products[k] = products[k] + writing @ state
        state = move.T @ state + pulled
    return torch.cat(products)


class BlockFactor:
    """The Cholesky factor ``L`` of ``K + noise`` on the rows that are ``seen``, with 1 for the others.

    ``K`` is the covariance given any ``earlier`` rows.
    """

    def __init__(
        self, covariance: Modulated, noise: Tensor, seen: Tensor, earlier: Filtered | None = None
    ) -> None:
        explained = (
            noise.new_zeros(covariance.size, covariance.size) if earlier is None else earlier.explained
        )
        self._earlier, blocks = earlier, _blocks(covariance, earlier and earlier.time)
        self._seen = seen[:, None].to(noise.dtype)
        self._steps: list[tuple[Tensor, ...]] = []
        own = zip(torch.where(seen, noise, 1.0).split(_ROWS), self._seen.split(_ROWS), strict=True)
        for (within, reading, writing, move), (added, mask) in zip(blocks, own, strict=True):
            pulled = reading @ explained
            left, cross = within - pulled @ reading.T, writing - pulled @ move.T
            root, failed = torch.linalg.cholesky_ex(mask * left * mask.T + added.diag())
            root = torch.where(failed > 0, torch.nan, root)
            gain = torch.linalg.solve_triangular(root, mask * cross, upper=False)
            explained = move @ explained @ move.T + gain.T @ gain
            self._steps.append((root, mask * reading, gain, move, left, cross, mask))
        self._end = covariance.times[-1], explained

    def logdet(self) -> Tensor:
        return 2 * torch.cat([step[0].diagonal() for step in self._steps]).log().sum()

    def whiten(self, columns: Tensor) -> Tensor:
        return self._forward(columns)[0]

    def filtered(self, columns: Tensor) -> Filtered:
        return Filtered(self._end[0], self._forward(columns)[1], self._end[1])

    def _forward(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Give the whitened columns, and the state's mean after the last row."""
        state, found = columns.new_zeros(self._steps[0][3].shape[0], columns.shape[1]), []
        state = state if self._earlier is None else self._earlier.mean
        for (root, reading, gain, move, *_), part in zip(
            self._steps, (self._seen * columns).split(_ROWS), strict=True
        ):
            found.append(torch.linalg.solve_triangular(root, part - reading @ state, upper=False))
            state = move @ state + gain.T @ found[-1]
        return torch.cat(found), state

    def colour(self, white: Tensor) -> Tensor:
        state, found = white.new_zeros(self._steps[0][3].shape[0], white.shape[1]), []
        for (root, reading, gain, move, *_), part in zip(self._steps, white.split(_ROWS), strict=True):
            found.append(root @ part + reading @ state)
            state = move @ state + gain.T @ part
        return torch.cat(found)

    def solve(self, columns: Tensor) -> Tensor:
        state, found = columns.new_zeros(self._steps[0][3].shape[0], columns.shape[1]), []
        for (root, reading, gain, move, *_), part in zip(
            self._steps[::-1], self.whiten(columns).split(_ROWS)[::-1], strict=True
        ):
            found.append(torch.linalg.solve_triangular(root.T, part - gain @ state, upper=True))
            state = move.T @ state + reading.T @ found[-1]
        return torch.cat(found[::-1])

    def variance(self) -> Tensor:
        """Noise-free posterior variances: what the past leaves, less what the rest explains."""
        information, found = torch.zeros_like(self._steps[0][3]), []
        for root, reading, gain, move, left, cross, mask in self._steps[::-1]:
            own, read = (
                torch.linalg.solve_triangular(root, each, upper=False) for each in (mask * left, reading)
            )
            onward, closed = cross - own.T @ gain, move - gain.T @ read
            found.append(left.diagonal() - own.square().sum(0) - (onward @ information * onward).sum(1))
            information = closed.T @ information @ closed + read.T @ read
        return torch.cat(found[::-1])
