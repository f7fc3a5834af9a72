"""Drop-in replacements for GPyTorch's exact GP and its objective, and their like for other likelihoods."""

from .exact_gp import ExactGP
from .latent_gp import LatentGP, LatentMarginalLogLikelihood
from .objective import ExactMarginalLogLikelihood

__all__ = ["ExactGP", "ExactMarginalLogLikelihood", "LatentGP", "LatentMarginalLogLikelihood"]
