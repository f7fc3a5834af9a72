"""Networks of stations: short records and new places are kriged from the completed long records."""

from .kriging import CompletedNetwork
from .learning import StationKriging
from .warnings import warn_if_empty, warn_if_short

__all__ = ["CompletedNetwork", "StationKriging", "warn_if_empty", "warn_if_short"]
