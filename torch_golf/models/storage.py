"""A model as a record, which is how files hold it. Nothing is pickled."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from torch import Tensor
from torch.nn import Module

from ..saving.records import Record, class_of, tag_of
from .core import ModelCore
from .data import Data
from .saved_likelihood import SavedLikelihood

_INCIDENTAL = ("training", "engine", "eps")  # settings of a kernel that do not change its values


def plain(value: Any) -> Any:
    """Turn an option into numbers and tuples, which a file can hold."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic | Tensor) else value
    return tuple(value) if isinstance(value, list) else value


def kernel_build(kernel: Module) -> str:
    """Describe a kernel's classes and plain settings, such as ``nu``, which its parameters do not show."""
    parts = []
    for each in filter(lambda module: hasattr(module, "active_dims"), kernel.modules()):
        settings = sorted(
            f"{name}={value!r}"
            for name, value in vars(each).items()
            if isinstance(value, int | float | str) and not name.startswith("_") and name not in _INCIDENTAL
        )
        parts.append(f"{type(each).__name__}({', '.join(settings)})")
    return " ".join(parts)


@dataclass(frozen=True)
class SavedKernel(Record, tag="saved_kernel"):
    """A user's GPyTorch kernel. Files hold no code, so it is saved by its parameters alone."""

    name: str
    build: str | None
    state: dict[str, Tensor]

    def loaded_into(self, kernel: Module | None) -> Module:
        if kernel is None:
            raise ValueError(
                f"This model uses your own {self.name}. Build one the same way, and pass it as kernel=."
            )
        if self.build not in (None, kernel_build(kernel)):
            raise ValueError(
                f"This model's kernel was built as {self.build}, not as {kernel_build(kernel)}. "
                "Pass one built the same way."
            )
        kernel.load_state_dict(self.state)
        return kernel


@dataclass(frozen=True)
class SavedModel(Record, tag="saved_model"):
    """All that a fitted model holds. ``kind`` is the tag of its class."""

    kind: str
    options: dict[str, Any]
    data: Data
    state: dict[str, Tensor]
    records: dict[str, Any]
    report: dict[str, Any]
    notes: dict[str, Any]
    kernel: SavedKernel | None = None

    @classmethod
    def of(cls, model: ModelCore) -> SavedModel:
        options = {field.name: plain(getattr(model, field.name)) for field in fields(model)}
        options.pop("checkpoint", None)
        kernel = options.pop("kernel", None)
        if isinstance(options.get("likelihood"), Module):
            options["likelihood"] = SavedLikelihood.of(options["likelihood"])
        return cls(
            kind=tag_of(type(model)),
            options=options,
            data=model.data,
            state=model._state,
            records=model._records,
            report=model.report,
            notes=model.notes,
            kernel=kernel
            and SavedKernel(type(kernel).__name__, kernel_build(kernel), dict(kernel.state_dict())),
        )

    def restored(self, kernel: Module | None, verify: bool) -> ModelCore:
        """Rebuild the model. With ``verify``, a part that is missing fails now, and not in a prediction."""
        options: dict[str, Any] = (
            self.options
            if self.kernel is None
            else self.options | {"kernel": self.kernel.loaded_into(kernel)}
        )
        if isinstance(options.get("likelihood"), SavedLikelihood):
            options = options | {"likelihood": options["likelihood"].restored()}
        model = class_of(self.kind)(**options)
        model._state, model._records = self.state, self.records
        model.report, model.notes = self.report, self.notes
        model._set_data(self.data)
        if verify:
            model._verify()
        return model
