"""GOLF by MCMC."""

from .model import BayesianGOLF

__all__ = ["BayesianGOLF"]
