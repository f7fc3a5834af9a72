"""GPyTorch kernels that return structured operators."""

from .mixing import CoregionalizationKernel, OrthogonalMixingKernel
from .state_space import (
    StateSpaceCosineKernel,
    StateSpaceMaternKernel,
    StateSpacePeriodicKernel,
    StateSpaceQuasiPeriodicKernel,
)

__all__ = [
    "CoregionalizationKernel",
    "OrthogonalMixingKernel",
    "StateSpaceCosineKernel",
    "StateSpaceMaternKernel",
    "StateSpacePeriodicKernel",
    "StateSpaceQuasiPeriodicKernel",
]
