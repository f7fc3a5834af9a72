"""Reading a GPyTorch kernel expression, to find an operator that solves it in linear time."""

from .assembly import evaluated, structured
from .composing import composing

__all__ = ["composing", "evaluated", "structured"]
