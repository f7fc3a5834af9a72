"""The cells to hide, for choosing, for the fill's check of itself, and for `validate`."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from ...data.axes import DAY
from ...data.folds import SHARE, discs_like_gaps, shifted_gaps
from ..arranged import Arranged

_ATTEMPTS = 3  # for each fold that is wanted, since one may come out empty
_SCORED_SITES = 8000  # cells over all folds, since each costs a solve of its own


def _rows_in_a_cycle(data: Arranged) -> int:
    """Count the rows in a day, or else in a year. Gaps that keep their time of day are like the real ones."""
    if data.time is None or data.clock is None or data.clock.monday is None:
        return 1
    days = data.coordinates(data.time)[:, 0] - data.clock.monday
    in_a_day = int((days / DAY + 1e-6).floor().unique(return_counts=True)[1].median())
    return in_a_day if in_a_day > 1 else round(data.year / float(days.diff().abs().median().clamp_min(DAY)))


def folds(data: Arranged, count: int, stream: np.random.Generator, share: float = SHARE) -> Iterator[Tensor]:
    """Yield up to ``count`` masks of about this ``share`` of the observed cells, shaped like the gaps."""
    gaps, seen = data.wanted.cpu().numpy(), (~data.values.isnan()).cpu().numpy()
    if data.is_scattered:
        masks = discs_like_gaps(data.places.cpu().numpy(), gaps & seen.any(0), seen, stream, share)
    else:
        masks = shifted_gaps(gaps, seen, stream, data.time, _rows_in_a_cycle(data), share)
    for mask in islice(filter(np.any, islice(masks, _ATTEMPTS * count)), count):
        yield torch.from_numpy(np.ascontiguousarray(mask)).to(data.values.device)


def without_fold(data: Arranged, hidden: Tensor, count: int) -> Arranged:
    """Hide one of so many folds.

    Its cells are the ones to fill; at scattered sites, only a sample of them.
    """
    if not data.is_scattered:
        return data.hiding(hidden)
    rows = hidden.any(1).nonzero()[:, 0]
    rows = rows[:: int(hidden.sum()) * count // _SCORED_SITES + 1]
    return data.hiding(hidden, torch.zeros_like(hidden).index_copy_(0, rows, hidden[rows]))
