"""What is taken out of the data before a Gaussian process sees it: its skew, cycles, trend and levels."""

from .preparation import Baseline, Preparation
from .warp import Warp

__all__ = ["Baseline", "Preparation", "Warp"]
