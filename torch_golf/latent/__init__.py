"""A Gaussian field under a likelihood that is not Gaussian.

Each cell's likelihood is replaced by a Gaussian pseudo-observation of precision ``W``, and the exact routes
condition on those. The result is an approximation. The notation is that of Rasmussen and Williams (2006),
chapter 3: ``K`` is the prior covariance, and the weights ``alpha`` are ``K^-1 (field - prior mean)``.
"""
