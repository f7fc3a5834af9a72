"""The `LinearOperator` plumbing that our operators share."""

from .conditioning import QUIETLY_DENSE, as_latents, condition, warn_dense
from .noisy import NoisyOperator
from .submatrix import StructuredOperator, noise_diagonal

__all__ = [
    "QUIETLY_DENSE",
    "NoisyOperator",
    "StructuredOperator",
    "as_latents",
    "condition",
    "noise_diagonal",
    "warn_dense",
]
