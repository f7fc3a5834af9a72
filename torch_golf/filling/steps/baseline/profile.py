"""One cycle's profile: each cell as predicted by the same slot of the other cycles.

Several groups of cycles (all, the same kind of day, the nearest) and several smoothings each give a
prediction. A regression weighs them. Since none has seen the cell itself, that regression is its own
cross-validation: a sharp shape stays sharp, a noisy one is smoothed, and an absent one gets no weight.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ....numerics.filters import local_mean
from ....numerics.interpolation import persistence
from ....saving.records import Record
from .folding import MEMORIES, WEEK, Folding, OtherCycles
from .regressions import straight_line

_NEARBY_CYCLES = 10.0
_RIDGE = 1e-4  # of each predictor's own power
_POOLING = 300.0  # a series' weights lean on those of all series, as if they were this many more cells
_FITTED_CELLS = 2**17
_PRIOR_CELLS = 3.0  # with no data, the profile is the plain mean of the other cycles
_MOST_PERSISTENCE = 0.9  # long gaps need the smooth part of the profile too
# Cycles are compared if there are enough series to make one cell's say negligible, and not too many cycles.
_COMPARED = (8, 1000)


@dataclass(frozen=True)
class Profile(Record, tag="profile"):
    """A cycle, and the weights that make its profile.

    Attributes:
        origin: a time at which a week of cycles begins.
        kinds: labels for the seven cycles of a week, such as working day and weekend; () if all are alike.
        memories: over how many cycles the shape may drift.
        resemblance: also use the cycles that look most alike.
        weights: ``[groups * smoothings, p or 1]``.
        share: of the variance about the slow level, that the cycle explains.
    """

    period: float
    origin: float
    slots: int
    kinds: tuple[int, ...] = ()
    memories: tuple[float, ...] = ()
    resemblance: bool = False
    weights: Tensor | None = None
    share: float = 1.0

    def folding(self, times: Tensor) -> Folding:
        return Folding(times, self.period, self.origin, self.slots)

    def without_level(self, folding: Folding, values: Tensor) -> Tensor:
        """Minus the slow level, which is measured on what the cycle leaves, so that gaps do not bias it."""
        span = self.slots * (WEEK if self.kinds else 1)
        taps, seen = 1 - torch.arange(span).to(values) / span, ~values.isnan()
        counts, level = folding.fold(seen.to(values)), straight_line(folding.times, values)
        for _ in range(2):
            others = OtherCycles(folding, values - level)
            shape = folding.unfold((others.alike(self.kinds) if self.kinds else others.all).flatten(0, 1))
            shape = shape - shape.mean(0)
            line = straight_line(folding.times, values - shape)  # a moving average would bend it at the ends
            left = folding.fold((values - shape - line).nan_to_num(0.0))
            level = line + folding.unfold(local_mean(left, counts, taps))
        return values - level

    def usual(self, times: Tensor, values: Tensor) -> Tensor:
        """Give ``[cycles * slots, p]`` means over the same phase of the nearby cycles."""
        return OtherCycles(self.folding(times), values).nearby(_NEARBY_CYCLES).flatten(0, 1)

    def predictors(self, folding: Folding, values: Tensor) -> Tensor:
        """``[groups * smoothings, n, p]``."""
        others = OtherCycles(folding, values)
        views = others.views(self.kinds, self.memories, self.resemblance)
        return torch.stack(
            [folding.unfold(others.smoothed(view, width)) for view in views for width in folding.widths]
        )

    def fitted(self, times: Tensor, values: Tensor, separate: bool, level: bool = True) -> Profile:
        """With weights for each series if ``separate``. The ``level`` is no part of the profile."""
        folding = self.folding(times)
        profile = replace(
            self, memories=tuple(m for m in MEMORIES if 3 * m <= folding.cycle.unique().numel())
        )
        profile = replace(
            profile,
            resemblance=separate and values.shape[1] >= _COMPARED[0] and folding.cycles <= _COMPARED[1],
        )
        if not separate:
            values = values[:, :: values.numel() // _FITTED_CELLS + 1]
        grams, pulls, counts = [], [], []
        for block in values.split(max(1, _FITTED_CELLS // len(values)), 1):
            target = profile.without_level(folding, block) if level else block
            design = profile.predictors(folding, target)
            # Neighbouring cells will explain whatever is smooth, so the profile is judged on the rest.
            if level:
                memory = persistence(target - design[0]).clamp(0, _MOST_PERSISTENCE)
                target = target[1:] - memory * target[:-1]
                design = torch.addcmul(design[:, 1:], design[:, :-1], memory, value=-1)
            seen = ~target.isnan()
            spread = (target - design[0]).square().nanmean(0).nan_to_num(1.0).sqrt() + 1e-3
            design = design.mul_(seen / spread).flatten(0, 1).T.contiguous().unflatten(1, design.shape[:2])
            grams.append(design @ design.mT)
            pulls.append(design @ (target / spread).nan_to_num(0.0).T[..., None])
            counts.append(seen.sum(0))
        gram, pull, count = torch.cat(grams), torch.cat(pulls), torch.cat(counts).sum().clamp_min(1)
        total = gram.sum(0)
        eye = torch.eye(len(total)).to(total)
        ridge = _RIDGE * total.diagonal().diag() + _PRIOR_CELLS * eye
        weights = torch.linalg.solve(total + ridge, pull.sum(0) + ridge[:, :1])
        if separate and len(gram) > 1:
            prior = _POOLING / count * total + ridge / len(gram) + _PRIOR_CELLS * eye
            weights = torch.linalg.solve(gram + prior, pull + prior @ weights)[..., 0].T
        return replace(profile, weights=weights)

    def values_at(self, times: Tensor, values: Tensor, level: bool = True) -> Tensor:
        """Give the ``[n, p]`` profile of these values, also in their gaps."""
        assert self.weights is not None
        folding = self.folding(times)
        others = OtherCycles(folding, self.without_level(folding, values) if level else values)
        weights = self.weights.unflatten(0, (-1, len(folding.widths)))
        mixed = values.new_zeros(len(folding.widths), folding.cycles * self.slots, values.shape[1])
        for view, each in zip(
            others.views(self.kinds, self.memories, self.resemblance), weights, strict=True
        ):
            mixed.addcmul_(view, each[:, None])
        smoothed = [others.smoothed(each, width) for each, width in zip(mixed, folding.widths, strict=True)]
        return folding.unfold(sum(smoothed[1:], smoothed[0]))
