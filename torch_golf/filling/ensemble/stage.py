"""The combination itself: the candidates' answers become one Gaussian on the scale of the first."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime.random import Seed, as_generator, draw_seed
from ...saving.records import Record, on_device
from ..arranged import Arranged
from ..estimate import Estimate
from ..marginals import Marginals
from ..pipeline import Answer, Pipeline
from ..selection.depths import depths
from .weights import Cells, Weights

# The Gauss-Hermite rule of five points.
_SCORES = (-2.857, -1.3556, 0.0, 1.3556, 2.857)
_WEIGHTS = (0.01126, 0.22207, 0.53334, 0.22207, 0.01126)
_MATCHING_STEPS = 4
_MOST_WIDENING = 1.5
_LEAST_SD = 1e-9  # of the series' own


class Opinion(NamedTuple):
    """One candidate's Gaussians at some cells, and the ``marginals`` that take those to the data's units."""

    mean: Tensor
    sd: Tensor
    marginals: Marginals

    @classmethod
    def at(cls, estimate: Estimate, data: Arranged, cells: Tensor) -> Opinion:
        marginals = replace(estimate.marginals, limits=data.limits).at(cells, cells.shape)
        return cls(estimate.mean[cells], estimate.sd[cells].clamp_min(1e-150), marginals)

    def in_data_units(self) -> tuple[Tensor, Tensor]:
        """Give the means, bounds aside, and a width that stands for the standard deviation."""
        if (warp := self.marginals.warp) is None:
            return self.mean, self.sd
        far_below, below, middle, above, far_above = (
            warp.undo(self.mean + score * self.sd) for score in _SCORES
        )
        parts = zip(_WEIGHTS, (far_below, below, middle, above, far_above), strict=True)
        return sum((weight * each for weight, each in parts), 0 * middle), (above - below) / (2 * _SCORES[3])

    def bounded(self, values: Tensor) -> Tensor:
        limits = self.marginals.limits
        return values if limits is None else values.clamp(limits.lower, limits.upper)

    def expects_pile(self) -> Tensor:
        """Mark the cells whose median is on a bound where values pile up, as in a dry spell."""
        limits, median = self.marginals.limits, self.marginals.value(self.mean, 0 * self.mean)
        if limits is None:
            return torch.zeros_like(median, dtype=torch.bool)
        return (median < limits.lower + limits.lower_margin) | (median > limits.upper - limits.upper_margin)

    def matching(self, mean: Tensor, width: Tensor, widest: Tensor) -> Opinion:
        """Find the Gaussians on its scale that have this mean and width `in_data_units`, by Newton steps.

        Their standard deviations stay below the ``widest``, since a warp would turn a far wider one into a
        wild tail.
        """
        if self.marginals.warp is None:
            return self._replace(mean=mean, sd=width)
        centre = self.marginals.warp.apply(mean)
        found = self._replace(mean=centre.where(centre.isfinite(), self.mean), sd=self.sd.minimum(widest))
        for step in range(_MATCHING_STEPS):
            own_mean, own_width = found.in_data_units()
            shift = (found.sd * (mean - own_mean) / own_width).nan_to_num(0.0, 0.0, 0.0)
            sd = (found.sd * width / own_width).nan_to_num(torch.inf).minimum(widest)
            found = found._replace(
                mean=found.mean + shift.clamp(-found.sd, found.sd), sd=sd if step < 2 else found.sd
            )
        return found


def compared(opinions: Sequence[Opinion], data: Arranged, cells: Tensor) -> tuple[Tensor, Cells]:
    """Give the ``[k, candidates]`` means at the ``cells`` of this data, and what their weights depend on.

    A candidate that has no opinion of a cell, which it says by NaN, takes that of the first.
    """
    means, widths = (
        torch.stack(each, 1) for each in zip(*(one.in_data_units() for one in opinions), strict=True)
    )
    means, widths = (each.where(~means.isnan(), each[:, :1]) for each in (means, widths))
    means = opinions[0].bounded(means.T).T
    least = _LEAST_SD * data.spreads.expand_as(cells)[cells]
    series = cells.nonzero()[:, 1] * data.is_table
    return means, Cells(widths.maximum(least[:, None]), depths(data, cells), series)


class Blend(NamedTuple):
    """The combination at some cells, in the first candidate's standard deviations.

    Attributes:
        shift, factor: of that candidate's mean and standard deviation.
        offsets: ``[k, candidates]``: each one's mean less the combined one, in the combined standard
            deviations.
    """

    shift: Tensor
    factor: Tensor
    weights: Tensor
    offsets: Tensor

    @classmethod
    def of(cls, first: Opinion, means: Tensor, cells: Cells, weighing: Weights) -> Blend:
        weights, width = weighing.at(cells)
        own = first.in_data_units()[0]
        # How far beyond a bound it lies says how sure it is of a value on it, such as no sun at night.
        mean = (weights * means).sum(1) + weights[:, 0] * (own - means[:, 0])
        moved = first.matching(mean, width, first.sd * weighing.scales[0] * _MOST_WIDENING)
        offsets = (means - first.bounded(mean)[:, None]) / width[:, None]
        shift, factor = (moved.mean - first.mean) / first.sd, moved.sd / first.sd
        alone = first.expects_pile()  # the others' error bars are the same in a dry spell as in a storm
        return cls(shift.masked_fill(alone, 0.0), factor.masked_fill(alone, 1.0), weights, offsets)


@dataclass(frozen=True)
class Ensemble(Record, tag="ensemble"):
    """The candidates that are combined with a fill's first pipeline.

    Attributes:
        names: of the first pipeline, and then of the ``members``.
        weights: None if there are no members.
        dropped: the names of those that were tried and earned no weight.
    """

    names: tuple[str, ...]
    members: tuple[Pipeline, ...]
    weights: Weights | None
    dropped: tuple[str, ...] = ()

    @property
    def shares(self) -> dict[str, float]:
        """The mean weight of every candidate that was tried, the heaviest first."""
        shares = zip(self.names, (1.0,) if self.weights is None else self.weights.shares, strict=True)
        return dict(sorted(shares, key=lambda pair: -pair[1])) | dict.fromkeys(self.dropped, 0.0)

    def blended(self, answers: Sequence[Answer]) -> tuple[Estimate, Tensor | None]:
        """Combine the answers of the first pipeline and of the members, in every gap.

        Returns:
            The combined estimate of the first one's anomalies, and the `Blend.offsets` in the gaps.
        """
        data, anomalies = answers[0].data, answers[0].anomalies
        gaps, estimates = data.values.isnan(), [each.estimate for each in answers]
        if self.weights is None or not gaps.any():
            return anomalies, None
        opinions = [Opinion.at(each, data, gaps) for each in estimates]
        blend = Blend.of(opinions[0], *compared(opinions, data, gaps), on_device(self.weights, gaps.device))
        combined = anomalies.adjusted_at(gaps, blend.shift, blend.factor)
        shares = blend.weights.masked_fill(torch.stack([each.mean.isnan() for each in opinions], 1), 0.0)
        shares[:, 0] += 1 - shares.sum(1)
        shares = shares / shares.norm(dim=1, keepdim=True)

        def sample(count: int, seed: Seed) -> Tensor:
            """Mix the candidates' own standardised draws, so that each cell keeps the combined variance."""
            generator, scores = as_generator(seed, gaps.device), shares.new_zeros(count, len(shares))
            for estimate, opinion, share in zip(estimates, opinions, shares.T, strict=True):
                assert estimate.sample is not None
                errors = estimate.sample(count, draw_seed(generator))[:, gaps] - opinion.mean
                scores += share * (errors / opinion.sd).nan_to_num(0.0)
            draws = combined.mean.repeat(count, *[1] * gaps.dim())
            draws[:, gaps] += combined.sd[gaps] * scores
            return draws

        return replace(combined, sample=sample, draws=max(each.draws for each in estimates)), blend.offsets
