"""Filling gaps in one call, and checking the result."""

from .checks.scoring import scores
from .pipeline import fill
from .result import FillResult
from .validation import validate

__all__ = ["FillResult", "fill", "scores", "validate"]
