"""Rebuilding a saved model."""

from __future__ import annotations

from typing import Any

import torch

from ..files import PathLike
from .base import Model
from .likelihood import format1
from .likelihood.orthogonal import OrthogonalModel
from .storage import Saved


def _subclasses(base: type) -> dict[str, Any]:
    children: list[type] = base.__subclasses__()
    found = {child.__name__: child for child in children}
    return found | {name: kind for child in found.values() for name, kind in _subclasses(child).items()}


def load(path: PathLike, device: torch.device | str = "cpu", kernel: Any = None) -> Any:
    """Read a model written by ``save``, in this release or an earlier one.

    Args:
        kernel: for an `LMC` with a GPyTorch kernel, a kernel built the same way. Files hold no code,
            so only its parameters were saved.
    """
    saved = Saved.read(path, device, kernel)
    kind = _subclasses(Model).get(saved.model)
    if kind is None:
        raise ValueError(f"{path} holds a model of type {saved.model}, which this release does not have.")
    model = kind(**saved.options)
    model._state, model._records, model.report, model.notes = (
        saved.state,
        saved.records,
        saved.report,
        saved.notes,
    )
    model._training = saved.training
    model._set_data(saved.data)
    if saved.version == 1 and isinstance(model, OrthogonalModel):
        format1.migrate(model)
    return model
