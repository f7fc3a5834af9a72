"""Drop-in replacements for GPyTorch's exact GP and its objective."""

from .exact_gp import ExactGP
from .objective import ExactMarginalLogLikelihood

__all__ = ["ExactGP", "ExactMarginalLogLikelihood"]
