"""The papers' models, and kriging. They work on plain tensors, and share the verbs of `base.Model`."""

from importlib import import_module
from typing import Any

from ..fields.posterior import Prediction
from ..gp import ExactGP, ExactMarginalLogLikelihood
from .bayesian.bckl import BCKL
from .bayesian.cox import CoxProcess
from .bayesian.golf import BayesianGOLF
from .bayesian.lmc import LMC
from .likelihood.golf import GOLF
from .likelihood.gppca import GPPCA
from .likelihood.oilmm import OILMM
from .posterior import Posterior
from .series.autoregression import Autoregression
from .series.response import DelayedResponse
from .series.shapes import ShapeMixture
from .series.tensor import CycleTensor
from .spatial.kriging import Kriging

__all__ = [
    "BCKL",
    "GOLF",
    "GPPCA",
    "LMC",
    "OILMM",
    "Autoregression",
    "BayesianGOLF",
    "CoxProcess",
    "CycleTensor",
    "DelayedResponse",
    "ExactGP",
    "ExactMarginalLogLikelihood",
    "Kriging",
    "Posterior",
    "Prediction",
    "ShapeMixture",
    "load",
]


def __getattr__(name: str) -> Any:
    """Offer `torch_golf.load` here too, as released programs expect. It reads fills, so it lives above."""
    if name == "load":
        return import_module("..filling", __name__).load
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
