"""Pyro distributions."""

from .gaussian import GaussianProcess, LMCNormal, MatrixNormal, OrthogonalMixingNormal, StateSpaceGP
from .jointly_robust import JointlyRobust
from .wishart import InverseWishart, Wishart

__all__ = [
    "GaussianProcess",
    "InverseWishart",
    "JointlyRobust",
    "LMCNormal",
    "MatrixNormal",
    "OrthogonalMixingNormal",
    "StateSpaceGP",
    "Wishart",
]
