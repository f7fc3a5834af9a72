"""Noticing that a model has changed since its training data was factored."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor


def _settings(model: torch.nn.Module) -> Iterator[Any]:
    yield torch.is_inference_mode_enabled()
    for _, module in model.named_modules(remove_duplicate=False):  # a copy may share fewer of them
        own = vars(module)
        public = [
            value for name, value in own.items() if not name.startswith("_") or name == "_train_targets"
        ]
        yield type(module)
        for value in (*own["_parameters"].values(), *own["_buffers"].values(), *public):
            values = value if isinstance(value, tuple | list) else [value]
            yield from (each for each in values if isinstance(each, Tensor | int | float | str))


def _same(a: Any, b: Any) -> bool:
    if not isinstance(a, Tensor) or not isinstance(b, Tensor):
        return type(a) is type(b) and a == b
    alike = (a.shape, a.dtype, a.device) == (b.shape, b.dtype, b.device)
    return alike and (a.is_meta or torch.equal(a, b) or bool(((a == b) | (a.isnan() & b.isnan())).all()))


def _nothing() -> None:
    return None


class Cache:
    """What a model keeps of its training data's factors.

    A copy or a pickle of the model starts without it.
    """

    def __reduce__(self) -> Any:
        return _nothing, ()


class Snapshot:
    """By value, since GPyTorch sets parameters through ``.data``, which leaves no other trace."""

    def __init__(self, model: torch.nn.Module) -> None:
        self._values = [
            each.detach().clone() if isinstance(each, Tensor) else each for each in _settings(model)
        ]

    def matches(self, model: torch.nn.Module) -> bool:
        now = list(_settings(model))
        return len(now) == len(self._values) and all(map(_same, now, self._values))

    def is_extended_by(self, model: torch.nn.Module, rows: int) -> bool:
        """Tell whether nothing has changed, but that its tensors of so many rows may have gained more."""

        def kept(new: Any, old: Any) -> bool:
            has_rows = (
                all(isinstance(each, Tensor) and each.dim() for each in (new, old)) and len(old) == rows
            )
            return _same(new[:rows] if has_rows else new, old)

        now = list(_settings(model))
        return len(now) == len(self._values) and all(map(kept, now, self._values))
