"""Likelihoods for counts, proportions and censored values.

They are GPyTorch likelihoods. They serve `torch_golf.LatentGP`, the models' ``likelihood=`` option and
`torch_golf.distributions.LatentGaussian`, and GPyTorch's variational models too.
"""

from .binomial import Binomial
from .censored import Censored
from .per_output import PerOutput
from .poisson import Poisson

__all__ = ["Binomial", "Censored", "PerOutput", "Poisson"]
