"""Models. All but `ExactGP` have the verbs of `base.Model`."""

from .bayesian_golf import BayesianGOLF
from .bckl import BCKL
from .cox import CoxProcess
from .exact_gp import ExactGP, ExactMarginalLogLikelihood
from .golf import GOLF
from .gppca import GPPCA
from .lmc import LMC
from .oilmm import OILMM
from .storage import load

__all__ = [
    "BCKL",
    "GOLF",
    "GPPCA",
    "LMC",
    "OILMM",
    "BayesianGOLF",
    "CoxProcess",
    "ExactGP",
    "ExactMarginalLogLikelihood",
    "load",
]
