"""Models."""

from .exact_gp import ExactGP, ExactMarginalLogLikelihood
from .golf import GOLF
from .gppca import GPPCA
from .oilmm import OILMM
