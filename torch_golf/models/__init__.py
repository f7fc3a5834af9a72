"""Models."""

from .exact_gp import ExactGP, ExactMarginalLogLikelihood
from .golf import GOLF
from .gppca import GPPCA
from .oilmm import OILMM
from .bayesian_golf import BayesianGOLF
from .cox import CoxProcess
from .lmc import LMC
from .storage import load
