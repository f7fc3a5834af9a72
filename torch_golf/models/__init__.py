"""The papers' models, which have the verbs of `base.Model`. `ExactGP` is offered here too."""

from ..gp import ExactGP, ExactMarginalLogLikelihood
from .bayesian.bckl import BCKL
from .bayesian.cox import CoxProcess
from .bayesian.golf import BayesianGOLF
from .bayesian.lmc import LMC
from .likelihood.golf import GOLF
from .likelihood.gppca import GPPCA
from .likelihood.oilmm import OILMM
from .loading import load
from .spatial.kriging import Kriging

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
    "Kriging",
    "load",
]
