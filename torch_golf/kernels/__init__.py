"""GPyTorch kernels that return structured operators."""

from .approximate import StateSpaceRBFKernel, StateSpaceSpectralMixtureKernel
from .carma import CARMAKernel, OscillatorKernel
from .derived import DelayKernel, DerivativeKernel
from .graph import GraphDiffusionKernel, RegularizedLaplacianKernel
from .mixing import CoregionalizationKernel, OrthogonalMixingKernel
from .neighbours import NearestNeighbourKernel
from .response import ResponseKernel
from .state_space import (
    StateSpaceCosineKernel,
    StateSpaceMaternKernel,
    StateSpacePeriodicKernel,
    StateSpaceQuasiPeriodicKernel,
)
from .sum_kronecker import SumKroneckerKernel
from .tapered import TaperedKernel

__all__ = [
    "CARMAKernel",
    "CoregionalizationKernel",
    "DelayKernel",
    "DerivativeKernel",
    "GraphDiffusionKernel",
    "NearestNeighbourKernel",
    "OrthogonalMixingKernel",
    "OscillatorKernel",
    "RegularizedLaplacianKernel",
    "ResponseKernel",
    "StateSpaceCosineKernel",
    "StateSpaceMaternKernel",
    "StateSpacePeriodicKernel",
    "StateSpaceQuasiPeriodicKernel",
    "StateSpaceRBFKernel",
    "StateSpaceSpectralMixtureKernel",
    "SumKroneckerKernel",
    "TaperedKernel",
]
