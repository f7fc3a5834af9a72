"""Several models that differ in kind, combined with weights that hidden cells have decided."""

from .stage import Ensemble, Opinion
from .weights import Weights

__all__ = ["Ensemble", "Opinion", "Weights"]
