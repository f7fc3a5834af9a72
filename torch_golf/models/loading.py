"""Rebuilding a saved model."""

from __future__ import annotations

from typing import Any

import torch

from ..files import PathLike
from ..tensor_files import damaged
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
    try:
        return _rebuilt(path, Saved.read(path, device, kernel))
    except (KeyError, IndexError, AttributeError, TypeError) as error:  # format 1 has no checksum
        raise damaged(path, f"a part is missing or malformed ({error})") from None


def _rebuilt(path: PathLike, saved: Saved) -> Any:
    kind = _subclasses(Model).get(saved.model)
    if kind is None:
        raise ValueError(f"{path} holds a model of type {saved.model}, which this release does not have.")
    model = kind(**saved.options)
    model._state = saved.state
    model._records = saved.records
    model.report = saved.report
    model.notes = saved.notes
    model._training = saved.training
    model._set_data(saved.data)
    if saved.version == 1:
        if isinstance(model, OrthogonalModel):
            format1.migrate(model)
        model._touch()
    return model
