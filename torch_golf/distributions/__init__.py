"""Pyro distributions."""

from .gaussian import LMCNormal, MatrixNormal, OrthogonalMixingNormal, StateSpaceGP
from .jointly_robust import JointlyRobust
from .wishart import InverseWishart, Wishart

__all__ = [
    "InverseWishart",
    "JointlyRobust",
    "LMCNormal",
    "MatrixNormal",
    "OrthogonalMixingNormal",
    "StateSpaceGP",
    "Wishart",
]
