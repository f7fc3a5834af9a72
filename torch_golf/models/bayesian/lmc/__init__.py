"""The Bayesian linear model of coregionalization."""

from .model import LMC

__all__ = ["LMC"]
