"""The steps between a user's data and a model, in the order in which they are taken."""

from .angles import Angles
from .band_scales import BandScales
from .base import Prepared, Step
from .baseline import Baseline
from .bounds import Bounds
from .layout import Layout
from .outliers import Outliers
from .warp import Warp

__all__ = ["Angles", "BandScales", "Baseline", "Bounds", "Layout", "Outliers", "Prepared", "Step", "Warp"]
