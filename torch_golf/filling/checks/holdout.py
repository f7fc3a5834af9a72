"""Hiding observed cells in patches shaped like the real gaps."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.special import ndtri

from ...infer.moves import uniforms
from ...linalg.random import Seed, as_generator
from ..learning.folds import site_folds
from ..request import Request
from ..steps.places import plainly_placed

_SHIFTS = 20


def _some_patches(patches: np.ndarray, budget: int, stream: np.random.Generator) -> np.ndarray:
    """Whole connected patches in random order.

    The one that would overshoot is cut across the longest axis.
    """
    labels, count = ndimage.label(patches)
    order = stream.permutation(count) + 1
    total = np.bincount(labels.ravel(), minlength=count + 1)[order].cumsum()
    whole = int(np.searchsorted(total, budget, side="right"))
    chosen = np.isin(labels, order[:whole])
    if whole < count:
        cells = np.argwhere(labels == order[whole])
        cells = cells[np.argsort(cells[:, np.argmax(patches.shape)], kind="stable")]
        left = budget - int(chosen.sum())
        start = stream.integers(len(cells) - left + 1)
        chosen[tuple(cells[start : start + left].T)] = True
    return chosen


def _at_sites(
    request: Request, observed: np.ndarray, share: float, stream: np.random.Generator
) -> np.ndarray:
    assert request.data.sites is not None
    places = plainly_placed(request.data.sites)
    gaps, seen = (request.by_site(each).reshape(len(places), -1) for each in (request.wanted, observed))
    return request.from_sites(next(site_folds(places, gaps & seen.any(0), seen, stream, share)))


def hide_like_gaps(request: Request, seed: Seed, share: float = 0.1) -> np.ndarray:
    """Shifted copies of the gaps, covering about ``share`` of the observed cells; single cells if
    there are no gaps.
    """
    if not 0 < share <= 0.5:
        raise ValueError(f"share must be above 0 and at most 0.5; got {share}.")
    data, gaps = request.data, request.wanted
    stream, observed = uniforms(as_generator(seed, "cpu")), ~np.isnan(request.values) & ~request.unplaced
    if request.is_scattered and (hidden := _at_sites(request, observed, share, stream)).any():
        return hidden
    budget, hidden = max(1, round(share * observed.sum())), np.zeros_like(observed)
    along = 0 if data.is_table else data.time_axis
    if along is not None:
        gaps = gaps & observed.any(along, keepdims=True)
    for _ in range(_SHIFTS):
        shifted = (
            np.roll(gaps, [stream.integers(size) for size in gaps.shape], range(gaps.ndim))
            if gaps.any()
            else stream.random(gaps.shape) < share
        )
        # A third at most from one shift, so that the scores do not hang on one place.
        hidden |= _some_patches(
            shifted & observed & ~hidden, min(budget - int(hidden.sum()), budget // 3 + 1), stream
        )
        if hidden.sum() >= budget:
            break
    if along is not None:  # a series that lost nearly all its values could not be filled
        hidden &= (observed & ~hidden).sum(along, keepdims=True) >= (3 if data.is_table else 1)
    if not hidden.any() or (observed & ~hidden).sum() < 2:
        raise ValueError("The data has too few observed values to hide some for validation.")
    return hidden


def calibration_factor(standard_errors: np.ndarray) -> float:
    """The factor on the error bars that makes 95% intervals cover 95% of these."""
    return float(np.quantile(standard_errors, 0.95) / ndtri(0.975)) if len(standard_errors) else 1.0
