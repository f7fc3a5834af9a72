"""Updates of the LMC's mixing matrix ``A`` and its mask. Entries have standard normal priors.

The matrices are tiny and the moves many, so this is NumPy and numba.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from ....infer.moves import slice_step
from ....runtime.compiling import jit


@lru_cache(maxsize=4096)
def _full_structural_rank(pattern: bytes, size: int) -> bool:
    return bool(structural_rank(csr_array(np.frombuffer(pattern, bool).reshape(size, size))) == size)


def admissible(mask: np.ndarray) -> bool:
    """Whether matrices with this pattern are invertible, almost surely."""
    return _full_structural_rank(mask.tobytes(), len(mask))


@jit
def _entry_terms(inverse: np.ndarray, grams: np.ndarray, i: int, j: int) -> tuple[float, float, float]:
    linear = square = 0.0
    for latent in range(len(inverse)):
        for a in range(len(inverse)):
            pulled = 0.0
            for b in range(len(inverse)):
                pulled += grams[latent, a, b] * inverse[j, b]
            linear += inverse[latent, i] * inverse[latent, a] * pulled
            square += inverse[latent, i] ** 2 * inverse[j, a] * pulled
    return linear, square, inverse[j, i]


def _entry_likelihood(
    inverse: np.ndarray, grams: np.ndarray, n: int, i: int, j: int
) -> Callable[[float], float]:
    """The change in the field's log density when ``A[i, j]`` changes, by Sherman-Morrison.

    ``grams[l]`` is ``V' R_l^-1 V``, so no evaluation depends on the number of sites.
    """
    linear, square, pivot = _entry_terms(inverse, grams, i, j)

    def change(delta: float) -> float:
        factor = 1 + delta * pivot
        if factor == 0:
            return -math.inf
        weight = delta / factor
        return weight * (linear - 0.5 * weight * square) - n * math.log(abs(factor))

    return change


@jit
def _set_entry(mixing: np.ndarray, inverse: np.ndarray, i: int, j: int, value: float) -> None:
    delta, row = value - mixing[i, j], inverse[j].copy()
    for a in range(len(inverse)):
        weight = delta / (1 + delta * row[i]) * inverse[a, i]
        for b in range(len(inverse)):
            inverse[a, b] -= weight * row[b]
    mixing[i, j] = value


def centred_update(
    mixing: np.ndarray, mask: np.ndarray, grams: np.ndarray, n: int, stream: np.random.Generator
) -> None:
    """Slice-sample each free entry in place, holding the field ``V``."""
    inverse, width = np.linalg.inv(mixing), 3 / math.sqrt(n + 1)
    for i, j in np.argwhere(mask).tolist():
        change, old = _entry_likelihood(inverse, grams, n, i, j), float(mixing[i, j])

        def density(value: float, change: Callable[[float], float] = change, old: float = old) -> float:
            return change(value - old) - value * value / 2

        _set_entry(mixing, inverse, i, j, slice_step(density, old, width, stream.random)[0])


def reversible_jumps(
    mixing: np.ndarray,
    mask: np.ndarray,
    grams: np.ndarray,
    n: int,
    inclusion: float,
    stream: np.random.Generator,
) -> None:
    """Propose to flip entries of the mask in place, holding the field ``V``."""
    p, inverse = len(mask), np.linalg.inv(mixing)
    spread = min(1.0, 3 / math.sqrt(n + 1))  # of newborn entries: wider ones would be refused
    for i, j in stream.integers(p, size=(2 * p, 2)).tolist():
        dying = bool(mask[i, j])
        value = float(mixing[i, j]) if dying else spread * stream.standard_normal()
        birth = math.log(inclusion / (1 - inclusion) * spread) + value * value / 2 * (1 / spread**2 - 1)
        ratio = _entry_likelihood(inverse, grams, n, i, j)(-value if dying else value) + (
            -birth if dying else birth
        )
        if math.log(1 - stream.random()) < ratio:
            mask[i, j] = not dying
            if dying and not admissible(mask):
                mask[i, j] = True
            else:
                _set_entry(mixing, inverse, i, j, 0.0 if dying else value)


def rotations(
    mixing: np.ndarray, mask: np.ndarray, grams: np.ndarray, sizes: np.ndarray, stream: np.random.Generator
) -> None:
    """Turn each pair of latents into each other in place, holding the field ``V``.

    The field fixes ``A A'`` far better than ``A``, which single entries can only creep along. Under the
    likelihood twice the angle is von Mises, and the prior accepts or refuses that draw.

    Args:
        sizes: of the latents' innovations. A turn in these units keeps what the field fixes best.
    """
    inverse = np.linalg.inv(mixing)
    for pair in map(list, itertools.combinations(range(len(mixing)), 2)):
        if (mask[:, pair[0]] != mask[:, pair[1]]).any():
            continue
        scales = sizes[pair]
        rows = inverse[pair] / scales[:, None]
        contrast = rows @ (grams[pair[0]] * scales[0] ** 2 - grams[pair[1]] * scales[1] ** 2) @ rows.T
        along, across = (contrast[1, 1] - contrast[0, 0]) / 4, -contrast[0, 1] / 2
        angle = stream.vonmises(math.atan2(across, along), math.hypot(along, across)) / 2
        turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
        columns = mixing[:, pair] * scales @ turn.T / scales
        if math.log(1 - stream.random()) < ((mixing[:, pair] ** 2).sum() - (columns**2).sum()) / 2:
            mixing[:, pair], inverse[pair] = columns, scales[:, None] * (turn @ rows)
