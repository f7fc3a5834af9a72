"""Exact, fast Gaussian processes for large multi-output and gridded data with gaps.

Names load on first use, so that ``torch-golf --help`` does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from . import distributions, infer, kernels, likelihoods, operators, statespace
    from .errors import ApproximationWarning, ConvergenceWarning, DataWarning
    from .filling import Filler, FillResult, fill, load, scores, validate
    from .gp import ExactGP, ExactMarginalLogLikelihood, LatentGP, LatentMarginalLogLikelihood
    from .io import fill_file, validate_file
    from .models import (
        BCKL,
        GOLF,
        GPPCA,
        LMC,
        OILMM,
        Autoregression,
        BayesianGOLF,
        CoxProcess,
        CycleTensor,
        DelayedResponse,
        Kriging,
        ShapeMixture,
    )

__all__ = [
    "BCKL",
    "GOLF",
    "GPPCA",
    "LMC",
    "OILMM",
    "ApproximationWarning",
    "Autoregression",
    "BayesianGOLF",
    "ConvergenceWarning",
    "CoxProcess",
    "CycleTensor",
    "DataWarning",
    "DelayedResponse",
    "ExactGP",
    "ExactMarginalLogLikelihood",
    "FillResult",
    "Filler",
    "Kriging",
    "LatentGP",
    "LatentMarginalLogLikelihood",
    "ShapeMixture",
    "distributions",
    "fill",
    "fill_file",
    "infer",
    "kernels",
    "likelihoods",
    "load",
    "operators",
    "scores",
    "statespace",
    "validate",
    "validate_file",
]


_PACKAGES = (
    "distributions",
    "filling",
    "infer",
    "io",
    "kernels",
    "likelihoods",
    "models",
    "operators",
    "statespace",
)
_HOMES = {
    "errors": ("ApproximationWarning", "ConvergenceWarning", "DataWarning"),
    "gp": ("ExactGP", "ExactMarginalLogLikelihood", "LatentGP", "LatentMarginalLogLikelihood"),
    "models": (
        "BCKL",
        "GOLF",
        "GPPCA",
        "LMC",
        "OILMM",
        "BayesianGOLF",
        "CoxProcess",
        "Kriging",
        "Autoregression",
        "CycleTensor",
        "DelayedResponse",
        "ShapeMixture",
    ),
    "filling": ("FillResult", "Filler", "fill", "load", "scores", "validate"),
    "io": ("fill_file", "validate_file"),
}


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
