"""Filling gaps in one call, and checking the result."""

from .filler import Filler, fill
from .loading import load
from .result import FillResult
from .scoring import scores
from .validation import validate

__all__ = ["FillResult", "Filler", "fill", "load", "scores", "validate"]
