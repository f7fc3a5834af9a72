"""Orders and neighbours of ``[n, dims]`` points. The searches run on the CPU; -1 stands for none."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial import KDTree

_CODE_BITS = 52  # exact in a float
_LEVELS = 5  # of wider neighbours
_THINNING = 5  # each wider scale keeps one point in so many
_GAP_RANK, _GAP_RATIO = 16, 0.45  # amid even points in a plane, the first is a quarter as far as the 16th
_GOLDEN = (5**0.5 - 1) / 2


def spread_order(points: np.ndarray) -> np.ndarray:
    """From coarse to fine, so that every beginning of it covers the region evenly.

    Along the Z curve, a point opens a cell of some size; those that open the largest come first.
    """
    count, dims = points.shape[0], min(points.shape[1], _CODE_BITS)
    if not count:
        return np.arange(0)
    bits, shifted = _CODE_BITS // dims, points[:, :dims] - points[:, :dims].min(0)
    cells = (shifted / (shifted.max() or 1.0) * (2**bits - 1)).astype(np.int64)
    code = np.zeros(count, np.int64)
    for bit in range(bits):
        for axis in range(dims):
            code |= (cells[:, axis] >> bit & 1) << (bit * dims + axis)
    along = np.argsort(code, kind="stable")
    opened = np.r_[_CODE_BITS + 1, np.frexp(code[along][1:] ^ code[along][:-1])[1]]
    return along[np.argsort(np.arange(count) * _GOLDEN % 1 - opened, kind="stable")]


def nearest(points: np.ndarray, targets: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """``[targets, count]`` distances and indices."""
    return _query(KDTree(points, balanced_tree=False), targets, count)


def _query(tree: KDTree, targets: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    distances, found = tree.query(targets, range(1, count + 1), workers=torch.get_num_threads())
    return distances, np.where(found < tree.n, found, -1)


def nearest_earlier(points: np.ndarray, targets: np.ndarray, limits: np.ndarray, count: int) -> np.ndarray:
    """``[targets, count]``: for each target, the nearest among the first ``limits`` points."""
    found, size = np.full((len(targets), count), -1), 2 * count
    waiting = limits > 0
    while waiting.any():
        rows = np.flatnonzero(waiting & (limits <= size))
        waiting[rows] = False
        tree, asked = KDTree(points[:size], balanced_tree=False) if len(rows) else None, 2 * count
        while tree is not None and len(rows):
            near = _query(tree, targets[rows], asked)[1]
            allowed = (near >= 0) & (near < limits[rows, None])
            first = np.argsort(~allowed, 1, kind="stable")[:, :count]
            found[rows] = np.take_along_axis(np.where(allowed, near, -1), first, 1)
            rows, asked = rows[allowed.sum(1) < np.minimum(count, limits[rows])], 2 * asked
        size += size // 2
    return found


class Scales:
    """Finds a target's nearest points, and then its nearest in ever sparser selections of them.

    In a large gap the nearest all lie on one edge. The sparser ones surround it.
    """

    def __init__(self, points: np.ndarray) -> None:
        self._order = spread_order(points)
        sizes = [len(points) // _THINNING**level for level in range(_LEVELS + 1)]
        self._trees = [
            KDTree(points[self._order[:size]], balanced_tree=False)
            for size in sizes
            if size >= min(sizes[0], 8)
        ]

    def in_gap(self, targets: np.ndarray) -> np.ndarray:
        """Whether even the nearest point is almost as far as the next ones."""
        distances = self._trees[0].query(targets, [1, _GAP_RANK], workers=torch.get_num_threads())[0]
        return distances[:, 0] > _GAP_RATIO * distances[:, 1]

    def around(self, targets: np.ndarray, near: int, wide: int) -> np.ndarray:
        """``[targets, near + wide * levels]``, each point at most once."""
        found = _query(self._trees[0], targets, near)[1]
        for tree in self._trees[1:] if wide else ():
            more = _query(tree, targets, wide + wide // 2)[1]
            more[(more[:, :, None] == found[:, None]).any(2)] = -1
            fresh = np.take_along_axis(more, np.argsort(more < 0, 1, kind="stable")[:, :wide], 1)
            found = np.concatenate([found, fresh], 1)
        return np.r_[self._order, -1][found]
