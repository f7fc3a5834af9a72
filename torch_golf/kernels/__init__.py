"""GPyTorch kernels that return structured operators."""

from .approximate import StateSpaceRBFKernel, StateSpaceSpectralMixtureKernel
from .graph import GraphDiffusionKernel, RegularizedLaplacianKernel
from .mixing import CoregionalizationKernel, OrthogonalMixingKernel
from .neighbours import NearestNeighbourKernel
from .state_space import (
    StateSpaceCosineKernel,
    StateSpaceMaternKernel,
    StateSpacePeriodicKernel,
    StateSpaceQuasiPeriodicKernel,
)
from .sum_kronecker import SumKroneckerKernel
from .tapered import TaperedKernel

__all__ = [
    "CoregionalizationKernel",
    "GraphDiffusionKernel",
    "NearestNeighbourKernel",
    "OrthogonalMixingKernel",
    "RegularizedLaplacianKernel",
    "StateSpaceCosineKernel",
    "StateSpaceMaternKernel",
    "StateSpacePeriodicKernel",
    "StateSpaceQuasiPeriodicKernel",
    "StateSpaceRBFKernel",
    "StateSpaceSpectralMixtureKernel",
    "SumKroneckerKernel",
    "TaperedKernel",
]
