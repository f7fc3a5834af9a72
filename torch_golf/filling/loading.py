"""Reading a saved model or `Filler`."""

from __future__ import annotations

from typing import Any

import torch

from ..files import PathLike
from ..models.storage import SavedModel
from ..saving.records import map_leaves
from ..saving.trees import opened_tree
from .filler import Filler
from .model_of_a_fill import ModelOfAFill, SavedModelOfAFill
from .saved_filler import SavedFiller


def load(path: PathLike, device: torch.device | str = "cpu", kernel: torch.nn.Module | None = None) -> Any:
    """Read what ``save`` wrote, in this release or an earlier one. Nothing is unpickled.

    Args:
        path: of the safetensors file.
        device: where its tensors go.
        kernel: for an `LMC` with a GPyTorch kernel, a kernel built the same way. Files hold no code, so only
            its parameters were saved.

    Returns:
        The same kind of thing that was saved: a `Filler` or a model. `fill` takes either.
    """
    with opened_tree(path, device) as (tree, version):
        found = map_leaves(tree, SavedModel, lambda saved: saved.restored(kernel, verify=version == 1))
        if isinstance(found, SavedFiller):
            return Filler._restored(found)
        return ModelOfAFill.restored(found) if isinstance(found, SavedModelOfAFill) else found
