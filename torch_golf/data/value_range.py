"""What values a series can take: its bounds, or the period of an angle."""

import math
from dataclasses import dataclass, field

from ..saving.records import Record


@dataclass(frozen=True)
class Range(Record, tag="range"):
    """Of one series, or of a whole grid. An angle has a ``period``, and wraps round from ``lower``.

    Where values pile up on a bound, those nearer to it than its entry of ``margins`` count as on it.
    """

    lower: float = -math.inf
    upper: float = math.inf
    period: float = 0.0
    source: str = ""  # "given", "declared" or "inferred"
    margins: tuple[float, ...] = field(default=(0.0, 0.0), compare=False)

    def __str__(self) -> str:
        if self.period:
            return f"an angle of period {self.period:g}"
        ends = [
            f"{word} {end:g}"
            for word, end in (("at least", self.lower), ("at most", self.upper))
            if math.isfinite(end)
        ]
        return " and ".join(ends)
