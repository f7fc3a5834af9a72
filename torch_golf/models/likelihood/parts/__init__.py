"""The parts that add up to a model. Each owns its parameters and their starting values."""

from .bases import Basis, CircleBasis, FreeBasis, KernelBasis
from .cycle import Cycle
from .inducing import Inducing
from .matern import Matern, RelativeMatern
from .means import LinearMean, Mean, Offset
from .noise import Effect, LatentNoise, Noise, OutputScales, Residual
from .parameter import Parameter
from .spectrum import SpectralMatern
from .terms import Factors, Inputs, LatentTerm
from .whole import Parts

__all__ = [
    "Basis",
    "CircleBasis",
    "Cycle",
    "Effect",
    "Factors",
    "FreeBasis",
    "Inducing",
    "Inputs",
    "KernelBasis",
    "LatentNoise",
    "LatentTerm",
    "LinearMean",
    "Matern",
    "Mean",
    "Noise",
    "Offset",
    "OutputScales",
    "Parameter",
    "Parts",
    "RelativeMatern",
    "Residual",
    "SpectralMatern",
]
