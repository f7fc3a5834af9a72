"""A BoTorch model whose targets may hold NaN."""

from importlib.util import find_spec

if find_spec("botorch") is None:
    raise ImportError("torch_golf.botorch needs an extra: install torch-golf[botorch].")

from . import paths  # noqa: F401  (it registers the model's pathwise draws)
from .model import MultiOutputGP

__all__ = ["MultiOutputGP"]
