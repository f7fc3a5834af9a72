"""The parallel-scan implementation of `Engine`. Right-hand sides are the columns of the state."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..form import discretise, readout, state_size
from ..interface import Chain, apart
from ..matrices import TensorOps, noise_matrices, stationary_matrices, transition_matrices
from .prefix import Element, in_runs, kalman_filter, linear_states, observe
from .small import product, transpose

_ABSENT = 1e18  # stands in for infinite noise, whose gradients would be NaN


def _table(chain: Chain) -> Tensor:
    return chain.rows if chain.index is None else chain.rows[chain.index]


def _moves(chain: Chain, n: int) -> Tensor:
    return transition_matrices(chain.form, _table(chain)).expand(-1, -1, n, -1)


def _split(gains: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    columns = gains.transpose(0, 1)
    return columns[:-2, None], columns[-2], columns[-1]


def _filter_maps(chain: Chain, gains: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """``(I - k h') A``, ``k`` and ``h' A`` at each time."""
    cross, precision, _ = _split(gains)
    moves, gain = _moves(chain, len(gains)), cross * precision
    seen = observe(moves, readout(chain.form))
    return torch.addcmul(moves, gain, seen, value=-1), gain, seen


def _finite(chain: Chain, noise: Tensor, missing: Tensor) -> Tensor:
    return torch.where(missing, _ABSENT * (1 + chain.variances.detach().sum(0)), noise)


def _filter(chain: Chain, noise: Tensor, data: Tensor) -> list[Element]:
    form, table, n = chain.form, _table(chain), len(noise)
    parts = [
        (transition_matrices(form, table), 0.0),
        (noise_matrices(form, table), 0.0),
        (noise, 1.0),
        (data, 0.0),
    ]
    steps = list(zip(*(in_runs(values, n, fill) for values, fill in parts), strict=True))
    return kalman_filter(steps, stationary_matrices(form, chain.variances)[:, :, None], readout(form))


class ScanEngine:
    def tabulate(self, chain: Chain) -> Tensor:
        row = discretise(TensorOps, chain.form, chain.steps, list(chain.parameters))
        return torch.stack(row).transpose(0, 1)

    def likelihood(self, chain: Chain, noise: Tensor, data: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        sides, n, series = data.shape
        chain, noise, data = apart(replace(chain, table=self.tabulate(chain)), noise, data)
        missing = data[0].isnan() | noise.isinf()
        found = _filter(chain, _finite(chain, noise, missing), torch.where(missing, 0.0, data)[None])
        seen = in_runs((~missing).to(data.dtype), n, 0.0)
        precisions, errors = (torch.stack([each[k][0, 0] for each in found]) for k in (1, 2))
        weights = torch.stack(seen)
        totals = (weights * precisions * errors.square(), -weights * precisions.log(), weights)
        quad, logdet, count = (total.flatten(0, 1).sum(0).view(sides, series) for total in totals)
        return quad, logdet, count

    def gains(self, chain: Chain, noise: Tensor, length: int) -> Tensor:
        missing = noise.isinf()
        noise = _finite(chain, noise, missing).expand(length, -1)
        found = _filter(chain, noise, noise.new_empty(1, 0, *noise.shape))
        cross = torch.stack([each[0][:, 0] for each in found], -2).flatten(1, 2)[:, :length]
        precision = (observe(cross, readout(chain.form)) + noise).reciprocal()
        return torch.cat([cross, precision * ~missing, noise * precision]).transpose(0, 1)

    def innovations(self, chain: Chain, gains: Tensor, data: Tensor, invert: bool = False) -> Tensor:
        maps, gain, seen = _filter_maps(chain, gains)
        states = linear_states(_moves(chain, len(gains)) if invert else maps, gain * data)
        return product(seen if invert else -seen, states, data[None])[0]

    def look_back(self, chain: Chain, gains: Tensor, innovations: Tensor, solve: bool) -> Tensor:
        cross, precision, _ = _split(gains)
        maps, _, seen = _filter_maps(chain, gains)
        states = linear_states(transpose(maps), transpose(seen) * (precision * innovations), reverse=True)
        explained = product(transpose(cross), states)[0]
        return precision * (innovations - explained) if solve else explained

    def variance(self, chain: Chain, gains: Tensor) -> Tensor:
        cross, precision, share = _split(gains)
        maps, _, seen = _filter_maps(chain, gains)
        own = transpose(seen) * (seen * precision)
        information = linear_states(transpose(maps), own, congruence=True, reverse=True)
        explained = product(transpose(cross), product(information, cross))
        return (share * (observe(cross, readout(chain.form)) - share * explained))[0, 0]

    def matmul(self, chain: Chain, data: Tensor) -> Tensor:
        entries, moves = readout(chain.form), _moves(chain, data.shape[1])
        seen = observe(moves, entries)
        cross = observe(stationary_matrices(chain.form, chain.variances), entries)[:, :, None]
        past = linear_states(moves, transpose(cross) * data)
        future = linear_states(transpose(moves), transpose(seen) * data, reverse=True)
        return product(cross, future, product(seen, past, chain.variances.sum(0) * data[None]))[0]

    def propagate(self, chain: Chain, shocks: Tensor) -> Tensor:
        assert shocks.shape[2] == state_size(chain.form)
        moves, offsets = _moves(chain, shocks.shape[1]), shocks.movedim(2, 0)
        return observe(product(moves, linear_states(moves, offsets), offsets), readout(chain.form))[0]
