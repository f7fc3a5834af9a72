"""What hidden cells say about a fill: how large its errors are, and what law they follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from ..saving.records import Record
from .quantile_map import QuantileMap
from .selection.scores import Trial, rms

_COMPARED = 30_000  # cases that decide between quantile maps, and that give the expected error


@dataclass(frozen=True)
class Calibration(Record, tag="calibration"):
    """The law of a fill's standardised errors, and their expected size.

    Attributes:
        rmse, interpolation: of the fill and of plain interpolation; in standard deviations if ``relative``.
        cells: how many hidden cells stand behind it.
    """

    quantile_map: QuantileMap
    rmse: float
    interpolation: float
    relative: bool
    cells: int

    @classmethod
    def fitted(cls, trial: Trial, interpolated: Sequence[Tensor], independent: float) -> Calibration:
        """Learn it from a trial worth so many ``independent`` cases, beside other guesses at its cells.

        The quantile map is that of the errors off the bounds. It moves the means only if that makes them
        better.
        """
        errors, off_bounds = trial.standard_errors().cpu().numpy(), trial.off_the_bounds().cpu().numpy()
        found = QuantileMap.fitted(errors[off_bounds], independent * float(off_bounds.mean()))
        some = trial.thinned(_COMPARED)
        moved, unmoved = some.errors(found), some.errors()
        if rms(unmoved / some.spreads) < rms(moved / some.spreads):
            found, moved = replace(found, moves_means=False), unmoved
        plain = (trial.own_marginals.difference(guess, trial.truth) / trial.units() for guess in interpolated)
        return cls(found, rms(moved / some.units()), min(map(rms, plain)), trial.is_relative, len(trial))


def scale_for_coverage(scores: np.ndarray) -> float:
    """Give the factor on the error bars that would put 95% of these normal scores in a 95% interval."""
    return float(np.quantile(np.abs(scores), 0.95) / ndtri(0.975)) if len(scores) else 1.0
