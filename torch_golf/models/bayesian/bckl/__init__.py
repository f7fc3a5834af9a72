"""Bayesian complementary kernelized learning."""

from .model import BCKL

__all__ = ["BCKL"]
