"""Kernels for ``pyro.infer.MCMC``."""

from .elliptical import EllipticalSlice
from .gibbs import Conjugate, Gibbs
from .slice import Slice

__all__ = ["Conjugate", "EllipticalSlice", "Gibbs", "Slice"]
