"""The joint Kalman filter as parallel scans in plain torch, for any device.

A row's observed entries reach the latents only through ``W' N^-1 W`` and ``W' N^-1 y``, for the mixing ``W``
and the noise ``N``. So gaps and the number of outputs change no shape. Arrays have time first.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..runtime.higher_derivatives import with_higher_derivatives
from ..runtime.tracking import batched_solve
from .joint import JointChain, check_noise
from .process import StateSpace
from .riccati import Stretch, carry_through, combine

_SEGMENT_NUMBERS = 2**22  # of one array of covariances; a segment's gradient keeps some dozens


def _eye(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _damp(matrix: Tensor, sides: Sequence[Tensor]) -> Sequence[Tensor]:
    return batched_solve(matrix + _eye(matrix), torch.cat(list(sides), -1)).chunk(len(sides), -1)


def _states(maps: Any, start: Tensor, compose: Callable[..., Any], apply: Callable[..., Tensor]) -> Tensor:
    """The ``start``, and the state after each of the maps, by halving."""
    n = len(maps[0])
    if not n:
        return start[None]
    first, second = (type(maps)(*(part[k::2] for part in maps)) for k in (0, 1))
    even = _states(compose(type(maps)(*(part[: n // 2] for part in first)), second), start, compose, apply)
    odd = apply(first, even[: (n + 1) // 2])
    return torch.cat([torch.stack([even[: len(odd)], odd], 1).flatten(0, 1), even[len(odd) :]])


class _Linear(NamedTuple):
    move: Tensor
    offset: Tensor

    def after(self, state: Tensor) -> Tensor:
        return self.move @ state + self.offset

    def around(self, state: Tensor) -> Tensor:
        return self.move @ state @ self.move.mT + self.offset


def _linear_states(move: Tensor, offset: Tensor, start: Tensor, apply: Any, reverse: bool = False) -> Tensor:
    """In time order; with ``reverse`` the start is the last."""

    def compose(first: _Linear, second: _Linear) -> _Linear:
        return _Linear(second.move @ first.move, apply(second, first.offset))

    if reverse:
        return _states(_Linear(move.flip(0), offset.flip(0)), start, compose, apply).flip(0)
    return _states(_Linear(move, offset), start, compose, apply)


def _block_diagonal(blocks: Tensor) -> Tensor:
    """``[..., m, d, d]`` to ``[..., m d, m d]``."""
    own = torch.eye(blocks.shape[-3], dtype=blocks.dtype, device=blocks.device)[:, None, :, None]
    return (blocks[..., None, :] * own).flatten(-4, -3).flatten(-2)


class _Gains(NamedTuple):
    """Of a segment, with the LU factors of ``I + information S``, for the latents' covariance ``S``."""

    cross: Tensor
    factors: Tensor
    pivots: Tensor

    def damped(self, sides: Tensor) -> Tensor:
        """An explicit inverse would lose twice as many digits to small noise."""
        return torch.linalg.lu_solve(self.factors, self.pivots, sides)


class JointScan:
    """As `JointFilter`. It takes O(D^3) work for each row, in O(log n) steps, and computes in float64.

    Segments of time bound the memory, and run in turn. With a small state, one covers the series.
    """

    def __init__(
        self,
        processes: Sequence[StateSpace],
        mixing: Tensor,
        noise: Tensor,
        observed: Tensor,
        white: Tensor | None = None,
    ) -> None:
        chain, self._timeline, n = JointChain.of(processes, white), processes[0].timeline, len(observed)
        seen, self._mixing, self._dtype = self._timeline.sort(observed), mixing.double(), mixing.dtype
        self._noise = torch.where(seen, self._timeline.sort(noise.expand(seen.shape)).double(), 1.0)
        check_noise(self._noise)
        self._weights = seen / self._noise
        products = (self._mixing[:, :, None] * self._mixing[:, None]).flatten(1)
        information = (self._weights @ products).unflatten(1, (mixing.shape[1], -1))
        moves, added = (
            each.double() if chain.lookup is None else each[chain.lookup].double() for each in chain[:2]
        )
        # Each row is observed, and then moves on to the next. The last one's move is never used.
        self._rows = [*(each.expand(n, -1, -1, -1).roll(-1, 0) for each in (moves, added)), information]
        self._read, self._signal = (self._reading(chain, taps) for taps in (chain.taps, chain.signal_taps))
        white_only = _block_diagonal(added[0]) * (self._read - self._signal).sum(0)
        self._start = _block_diagonal(chain.start.double()) + white_only
        length = max(16, _SEGMENT_NUMBERS // len(self._start) ** 2)
        self._spans = [slice(t, t + length) for t in range(0, n, length)]
        self._checkpoints, self._gains, self._logdets = [self._start.detach()], [], []
        with torch.no_grad():
            for span in self._spans:
                covariances = self._covariances(self._checkpoints[-1], *self._segment(span))
                cross = covariances[:-1] @ self._read.T
                factors, pivots, _ = torch.linalg.lu_factor_ex(self._system(information[span], cross))
                self._checkpoints.append(covariances[-1].clone())
                self._gains.append(_Gains(cross, factors, pivots))
                self._logdets.append(factors.diagonal(0, 1, 2).abs().log().sum())

    def _reading(self, chain: JointChain, taps: list[int]) -> Tensor:
        """``[m, D]``: the latents from the state."""
        (m, d), like = chain.start.shape[:2], self._mixing
        row = like.new_tensor([float(k in taps) for k in range(d)])
        return (torch.eye(m, dtype=like.dtype, device=like.device)[..., None] * row).flatten(1)

    def _segment(self, span: slice) -> list[Tensor]:
        return [each[span] for each in self._rows]

    def _covariances(self, start: Tensor, moves: Tensor, added: Tensor, information: Tensor) -> Tensor:
        """Predicted, at each row and after the last."""
        rows = Stretch(
            _block_diagonal(moves), _block_diagonal(added), self._read.T @ information @ self._read
        )
        return _states(rows, start, partial(combine, _damp), partial(carry_through, _damp))

    def _system(self, information: Tensor, cross: Tensor) -> Tensor:
        return information @ (self._read @ cross) + _eye(information)

    def _filtered(self, start: Tensor, *rows: Tensor) -> list[Tensor]:
        covariances = self._covariances(start, *rows)
        system = self._system(rows[2], covariances[:-1] @ self._read.T)
        return [covariances[-1], torch.linalg.slogdet(system)[1].sum()]

    def logdet(self) -> Tensor:
        """``log|K_oo|``, with gradients. Those filter each segment again."""
        covariance, total = self._start, self._noise.log().sum()
        for span, *known in zip(self._spans, self._checkpoints[1:], self._logdets, strict=True):
            covariance, logdet = with_higher_derivatives(
                known, self._filtered, [covariance, *self._segment(span)], always=True
            )
            total = total + logdet
        return total.to(self._dtype)

    def _loops(self, order: Callable[..., Any] = iter) -> Iterator[tuple[int, Tensor, Tensor, Tensor]]:
        """Each segment's number, its precisions times the reading, its gains onward, and its closed loops."""
        for k in order(range(len(self._spans))):
            moves, _, information = self._segment(self._spans[k])
            gains, moves = self._gains[k], _block_diagonal(moves)
            weighted, onward = gains.damped(information) @ self._read, moves @ gains.cross
            yield k, weighted, onward, moves - onward @ weighted

    @torch.no_grad()
    def solve(self, data: Tensor) -> Tensor:
        """``K_oo^-1`` times the observed entries of ``[R, n, p]`` data; zero in the gaps. No gradient."""
        values = torch.where(self._weights > 0, self._timeline.sort(data).double(), 0.0)
        pulls = ((values * self._weights) @ self._mixing).movedim(0, 2)
        state, latents, surprises = values.new_zeros(len(self._start), len(data)), [], []
        for k, weighted, onward, closed in self._loops():
            own = self._gains[k].damped(pulls[self._spans[k]])
            means = _linear_states(closed, onward @ own, state, _Linear.after)
            latents.append(self._read @ means[:-1])
            surprises.append(own - weighted @ means[:-1])
            state = means[-1]
        state = torch.zeros_like(state)
        for k, _, onward, closed in self._loops(reversed):
            later = _linear_states(closed.mT, self._read.T @ surprises[k], state, _Linear.after, True)
            # A row's own data comes last, so that small noise does not magnify the scans' rounding.
            gains, span, others = self._gains[k], self._spans[k], latents[k] + onward.mT @ later[1:]
            own = gains.damped(pulls[span] - self._rows[2][span] @ others)
            latents[k], state = others + self._read @ gains.cross @ own, later[0]
        explained = torch.cat(latents).movedim(2, 0) @ self._mixing.T
        return self._timeline.unsort((values - explained) * self._weights).to(data.dtype)

    @torch.no_grad()
    def variance(self, weights: Tensor, with_white: bool = False) -> Tensor:
        """``[n, q]`` posterior variances of ``latents @ weights.T``. No gradient."""
        read, rows = self._read if with_white else self._signal, weights.double()
        state, found = torch.zeros_like(self._start), []
        for k, weighted, _, closed in self._loops(reversed):
            later = _linear_states(closed.mT, self._read.T @ weighted, state, _Linear.around, True)
            cross = self._covariances(self._checkpoints[k], *self._segment(self._spans[k]))[:-1] @ read.T
            smoothed, state = read @ cross - cross.mT @ later[:-1] @ cross, later[0]
            found.append(((rows @ smoothed) * rows).sum(-1))
        return self._timeline.unsort(torch.cat(found[::-1]).clamp_min(0).to(weights.dtype))
