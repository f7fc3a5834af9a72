"""The learned correction: small networks, taught by hidden cells, move a fill and scale its error bars."""

from .features import Surroundings
from .stage import Correction

__all__ = ["Correction", "Surroundings"]
