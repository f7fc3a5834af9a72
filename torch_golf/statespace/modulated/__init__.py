"""One series whose kernel is a sum of Markov kernels in time, each times features of the inputs."""

from .covariance import Modulated, Wave

__all__ = ["Modulated", "Wave"]
