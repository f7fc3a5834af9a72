"""The log-Gaussian Cox process."""

from .model import CoxProcess

__all__ = ["CoxProcess"]
