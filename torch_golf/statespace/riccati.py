"""What a stretch of Kalman filtering does to a covariance (Särkkä and García-Fernández, 2021).

The algebra uses ``@``, ``+`` and ``.mT`` alone, so it runs on batches of tensors and on arrays of symbols.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

Damp = Callable[[Any, Sequence[Any]], Sequence[Any]]  # (I + X)^-1 times each of some matrices


class Stretch(NamedTuple):
    """The map ``P -> A (I + P J)^-1 P A' + C``, for the paper's A, C and J."""

    move: Any
    spread: Any
    information: Any


def combine(damp: Damp, first: Stretch, second: Stretch) -> Stretch:
    """One, and then the other. It is associative."""
    move, spread = damp(first.spread @ second.information, [first.move, first.spread])
    return Stretch(
        second.move @ move,
        second.move @ spread @ second.move.mT + second.spread,
        move.mT @ second.information @ first.move + first.information,
    )


def carry_through(damp: Damp, stretch: Stretch, covariance: Any) -> Any:
    (updated,) = damp(covariance @ stretch.information, [covariance])
    return stretch.move @ updated @ stretch.move.mT + stretch.spread
