"""Users' arrays and tables as a plain array with described axes, and back."""

from .axes import Axis
from .labelled import Labelled, unlabel

__all__ = ["Axis", "Labelled", "unlabel"]
