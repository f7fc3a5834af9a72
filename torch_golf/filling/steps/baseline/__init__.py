"""What is taken out of the data before a model sees it: its cycles, trend, levels and covariates."""

from .step import Baseline

__all__ = ["Baseline"]
