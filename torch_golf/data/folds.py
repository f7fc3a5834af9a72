"""Hiding copies of the real gaps, moved so that they keep their shapes, and fail together as they do."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

SHARE = 0.15  # of the observed cells, in one fold
_MOST_SHIFTS = 40
_TOGETHER, _MOST_COMPARED = 0.2, 1000  # a correlation between columns' gaps, and a count of columns
_LEAST_KEPT = 0.3  # of each series' observed cells
_SPARED = 0.7  # likewise, where another series can take its place
_FEW_SERIES = 12  # among so few, series are seldom alike enough to stand in for one another
_AMPLE = 500  # cells: a series that keeps so many needs no sparing
_MOST_SITES = 10_000  # of the real gaps, to take depths from
_LONE = 1.5  # spacings: a gap so near an observed site is imitated by hiding one site
_PROBES = 8


def _failing_together(gaps: np.ndarray) -> np.ndarray:
    """A label for each column of a table, shared by those that fail together more than by chance."""
    if gaps.ndim > 2 or gaps.shape[1] > _MOST_COMPARED:
        return np.zeros(gaps.shape[1:], int)
    centred = gaps - gaps.mean(0)
    centred /= np.linalg.norm(centred, axis=0) + 1e-9
    runs = (np.diff(gaps, axis=0) != 0).sum(0) / 2
    chance = 3 / np.sqrt(np.minimum.outer(runs, runs) + 1)
    return connected_components(centred.T @ centred > np.minimum(_TOGETHER + chance, 0.95))[1]


def _thinned(gaps: np.ndarray, groups: np.ndarray, share: float, stream: np.random.Generator) -> np.ndarray:
    """A share of the runs along the first axis. Those of one group that start together stay together."""
    if share >= 1:
        return gaps
    steps = np.arange(len(gaps)).reshape(-1, *[1] * (gaps.ndim - 1))
    starts = np.maximum.accumulate(np.where(gaps, 0, steps + 1), 0)
    if gaps.ndim > 2:  # a cloud must stay whole, so keep whole steps, several at a time
        starts = np.broadcast_to(steps // max(1, len(gaps) // 24), gaps.shape)
    count = int(starts.max()) + 1
    kept = stream.permutation(count) < share * count
    return gaps & kept[(starts + stream.integers(count, size=groups.max() + 1)[groups]) % count]


def _beyond_records(seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mark the cells before each column's first value, and those after its last."""
    return seen.cumsum(0) == 0, seen[::-1].cumsum(0)[::-1] == 0


def _ends(gaps: np.ndarray, seen: np.ndarray, copies: float, stream: np.random.Generator) -> np.ndarray:
    """Imitate the gaps at the ends of a table's records, so many times, by cutting other records short.

    Moved into a record, such a gap would have values on both sides, and be far easier to fill.
    """
    hidden, has_gaps = np.zeros_like(gaps), gaps.any(0)
    columns = np.flatnonzero(has_gaps if 2 * has_gaps.sum() <= gaps.shape[1] <= _FEW_SERIES else seen.any(0))
    for beyond, order in zip(_beyond_records(seen), (1, -1), strict=True):
        lengths = (gaps & beyond).sum(0)
        lengths = lengths[lengths > 0]
        count = min(int(copies * len(lengths) + stream.random()), len(columns))
        for column in stream.choice(columns, count, replace=False):
            rows = np.flatnonzero(seen[:, column])[::order]
            rows = rows[abs(rows - rows[0]) < stream.choice(lengths)][: int((1 - _SPARED) * len(rows))]
            hidden[rows, column] = True
    return hidden


def _patches(gaps: np.ndarray, share: float, stream: np.random.Generator) -> np.ndarray:
    """In a scene: the gaps within a share of some large blocks."""
    blocks = np.ix_(*(np.arange(size) * 4 // size for size in gaps.shape))
    return (
        gaps
        & (stream.permutation(4**gaps.ndim).reshape((4,) * gaps.ndim) < max(share * 4**gaps.ndim, 1))[blocks]
    )


def _spared(hidden: np.ndarray, seen: np.ndarray, stream: np.random.Generator) -> np.ndarray:
    """Give a series back some of its stretches, if it would lose much of what it has.

    Otherwise a gap would be imitated in a record far shorter than the one that fills it. If even one stretch
    is too much, a fuller series takes them in its place, if there is one.
    """
    hidden, needed = hidden.copy(), np.minimum(_SPARED * seen.sum(0), _AMPLE)
    least = _LEAST_KEPT * seen.sum(0)
    for column in np.flatnonzero((seen & ~hidden).sum(0) < needed):
        own, rows = hidden[:, column].copy(), np.flatnonzero(seen[:, column])
        stretches, count = ndimage.label(own[rows])
        order = 1 + stream.permutation(count)
        affordable = order[np.bincount(stretches)[order].cumsum() <= len(rows) - needed[column]]
        if len(affordable):
            hidden[rows, column] = np.isin(stretches, affordable)
            continue
        kept = (seen[~own] & ~hidden[~own]).sum(0)
        if len(fuller := np.flatnonzero(kept >= np.maximum(needed[column], least))):
            hidden[:, stream.choice(fuller)] |= own
            hidden[:, column] = False
    return hidden


def shifted_gaps(
    gaps: np.ndarray,
    seen: np.ndarray,
    stream: np.random.Generator,
    time: int | None,
    cycle: int = 1,
    share: float = SHARE,
) -> Iterator[np.ndarray]:
    """Yield endless masks to hide in a table or a grid: the real ``gaps``, moved onto ``seen`` cells.

    Args:
        time: the axis to move them along; None in a scene, where they move along every axis.
        cycle: they move by whole multiples of so many rows, so that a gap keeps its time of day.
        share: of the observed cells, that one mask hides.
    """
    if time is not None:
        gaps, seen = (np.moveaxis(each, time, 0) for each in (gaps, seen))
    if not gaps.any():
        gaps = stream.random(gaps.shape) < share
    usable = gaps | seen.any(0) if time is not None else np.ones_like(gaps)
    copies = share * usable.sum() / max(gaps.sum(), 1)
    shifts = min(_MOST_SHIFTS, math.ceil(copies))
    cycle = cycle if 6 * cycle <= len(gaps) else 1
    is_table = time is not None and gaps.ndim == 2
    at_ends = gaps & np.logical_or(*_beyond_records(seen)) & seen.any(0) & is_table
    # An outage of every series is far harder to fill than its gaps one by one, so it moves as a whole.
    outages = gaps & ~at_ends & (is_table and ~seen.any(1, keepdims=True))
    gaps = gaps & ~at_ends & ~outages
    kinds = [(gaps, _failing_together(gaps if time is not None else gaps[..., None]))]
    kinds += [(outages, np.zeros(gaps.shape[1], int))] if outages.any() else []
    while True:
        hidden = _ends(at_ends, seen, copies, stream) if at_ends.any() else np.zeros_like(gaps)
        for _ in range(shifts):
            if time is None:
                moved = np.roll(gaps, [stream.integers(length) for length in gaps.shape], range(gaps.ndim))
                hidden |= _patches(moved, min(copies / shifts, 1.0), stream)
                continue
            for kind, groups in kinds:
                shift = cycle * stream.integers(1, max(2, len(gaps) // cycle))
                hidden |= np.roll(_thinned(kind, groups, copies / shifts, stream), shift, 0)
        if time is None:
            yield hidden & seen
            continue
        hidden = seen & (_spared(hidden, seen, stream) if is_table else hidden)
        least_kept = np.maximum(_LEAST_KEPT * seen.sum(0), 3 if is_table else 1)
        yield np.moveaxis(hidden & ((seen & ~hidden).sum(0) >= least_kept), 0, time)


def discs_like_gaps(
    places: np.ndarray, gaps: np.ndarray, seen: np.ndarray, stream: np.random.Generator, share: float = SHARE
) -> Iterator[np.ndarray]:
    """Yield endless ``[sites, outputs]`` masks: discs as deep as the real gaps, in the same outputs."""
    known = np.flatnonzero(seen.any(1))
    tree, rows = KDTree(places[known], balanced_tree=False), np.flatnonzero(gaps.any(1))
    rows = stream.permutation(rows)[:_MOST_SITES]
    patterns, radii = gaps[rows], np.zeros(len(rows))
    spacing = np.median(tree.query(places[stream.choice(known, 1000)], [3])[0])
    for output in np.unique(patterns.argmax(1)):
        own = patterns.argmax(1) == output
        radii[own] = KDTree(places[seen[:, output]], balanced_tree=False).query(places[rows[own]])[0]
    if not len(rows):
        patterns, radii = np.ones_like(seen[:1]), np.zeros(1)
    # A disc's points lie a third of its radius deep, on average.
    radii = np.where(radii > _LONE * spacing, np.minimum(3 * radii, radii.max()), 0.0)
    budget, probes = max(int(share * len(known)), 1), places[stream.choice(known, _PROBES)]
    ladder = np.linspace(0, radii.max(), 20)
    counts = [tree.query_ball_point(probes, each, return_length=True).mean() for each in ladder]
    sizes = np.where(radii > 0, np.interp(radii, ladder, counts).clip(1, budget), 1.0)
    while True:
        hidden, picks = (
            np.zeros_like(seen),
            stream.choice(len(radii), budget, p=1 / sizes / (1 / sizes).sum()),
        )
        picks = picks[: np.searchsorted(sizes[picks].cumsum(), budget) + 1]
        centres = stream.choice(known, len(picks), replace=False)
        hidden[centres] = patterns[picks]
        for centre, pick in zip(centres[radii[picks] > 0], picks[radii[picks] > 0], strict=True):
            disc = known[tree.query_ball_point(places[centre], radii[pick])]
            nearest = np.linalg.norm(places[disc] - places[centre], axis=1).argsort()[:budget]
            hidden[disc[nearest]] |= patterns[pick]
        yield hidden & seen & ((seen & ~hidden).sum(0) >= np.maximum(_LEAST_KEPT * seen.sum(0), 3))
