"""Reading a GPyTorch kernel expression, to find an operator that solves it in linear time."""

from .assembly import as_one_series, evaluated, exact_covariance, structured
from .composing import composing
from .reader import Approximation

__all__ = ["Approximation", "as_one_series", "composing", "evaluated", "exact_covariance", "structured"]
