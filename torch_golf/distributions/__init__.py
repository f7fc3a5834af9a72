"""Pyro distributions."""

from .gaussian import GaussianProcess, LMCNormal, MatrixNormal, OrthogonalMixingNormal, StateSpaceGP
from .jointly_robust import JointlyRobust
from .latent import LatentGaussian
from .wishart import InverseWishart, Wishart

__all__ = [
    "GaussianProcess",
    "InverseWishart",
    "JointlyRobust",
    "LMCNormal",
    "LatentGaussian",
    "MatrixNormal",
    "OrthogonalMixingNormal",
    "StateSpaceGP",
    "Wishart",
]
