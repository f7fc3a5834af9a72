"""Algorithms for solving with a covariance on its observed entries, and the choice among them."""

from .base import Route
from .choice import Field, Option, choose_route

__all__ = ["Field", "Option", "Route", "choose_route"]
