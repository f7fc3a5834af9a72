"""Filling gaps in one call, and checking the result."""

from .pipeline import fill
from .result import FillResult
from .scoring import scores
from .validation import validate

__all__ = ["FillResult", "fill", "scores", "validate"]
