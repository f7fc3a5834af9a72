"""Gaussian processes on one axis in linear time, by Kalman filtering."""

from .form import Term
from .process import StateSpace

__all__ = ["StateSpace", "Term"]
