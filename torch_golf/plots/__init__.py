"""Pictures. They are built without pyplot, so they touch no global state."""

from .common import save
from .diagnostics import calibration, factors, traces
from .grids import maps
from .lines import gaps, series
from .sites import site_maps

__all__ = ["calibration", "factors", "gaps", "maps", "save", "series", "site_maps", "traces"]
