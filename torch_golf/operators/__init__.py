"""`LinearOperator`s whose products, solves, determinants and draws use their structure at every size."""

from .lmc import LMCLinearOperator
from .lmc_precision import LMCPrecisionLinearOperator
from .neighbours import NeighbourLinearOperator
from .observed import ObservedLinearOperator
from .orthogonal_mixing import OrthogonalMixingLinearOperator
from .state_space import StateSpaceLinearOperator
from .sum_kronecker import SumKroneckerLinearOperator
from .tapered import TaperedLinearOperator

__all__ = [
    "LMCLinearOperator",
    "LMCPrecisionLinearOperator",
    "NeighbourLinearOperator",
    "ObservedLinearOperator",
    "OrthogonalMixingLinearOperator",
    "StateSpaceLinearOperator",
    "SumKroneckerLinearOperator",
    "TaperedLinearOperator",
]
