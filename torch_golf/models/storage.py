"""A model as one safetensors file with a JSON header, and no pickle."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import records
from ..files import PathLike
from ..linalg.devices import needing_float64
from ..tensor_files import FORMAT_VERSION, prefixed, read_tensors, under, write_tensors
from .data import Data

_INCIDENTAL = ("training", "engine", "eps")  # settings of a kernel that do not change its values


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic | Tensor) else value


def _data_tensors(data: Data) -> dict[str, Tensor]:
    outputs = {f"outputs.{axis}": points for axis, points in enumerate(data.outputs) if points is not None}
    return (
        {"data.values": data.values, "data.inputs": data.inputs} | outputs | prefixed("extras", data.extras)
    )


def _data(tensors: dict[str, Tensor], dtype: str) -> Data:
    values = tensors["data.values"]
    outputs = tuple(tensors.get(f"outputs.{axis}") for axis in range(values.dim() - 1))
    return Data(values, tensors["data.inputs"], outputs, under("extras", tensors), getattr(torch, dtype))


def kernel_build(kernel: Any) -> str:
    """Its classes and plain settings, such as ``nu``, which its parameters do not show."""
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
class Saved:
    """All that a file holds. ``options["kernel"]``, if there is one, is saved by its parameters alone."""

    model: str
    options: dict[str, Any]
    data: Data
    state: dict[str, Tensor]
    records: dict[str, Any]
    report: dict[str, Any]
    notes: dict[str, Any]
    training: Data | None = None  # where it is not `data`, and the preparation draws on it
    version: int = FORMAT_VERSION

    def write(self, path: PathLike) -> None:
        data, options = self.data, {name: _plain(value) for name, value in self.options.items()}
        tensors = prefixed("state", self.state) | _data_tensors(data)
        if self.training is not None:
            tensors |= prefixed("training", _data_tensors(self.training))
        kernel = options.pop("kernel", None)
        if kernel is not None:
            tensors |= prefixed("kernel", kernel.state_dict())
        header = {
            "model": self.model,
            "options": options,
            "records": {name: records.encode(tree, name, tensors) for name, tree in self.records.items()},
            "report": self.report,
            "notes": self.notes,
            "dtype": str(data.dtype).removeprefix("torch."),
            "kernel": kernel and type(kernel).__name__,
            "kernel_build": kernel and kernel_build(kernel),
        }
        write_tensors(path, "model", tensors, header)

    @classmethod
    def read(cls, path: PathLike, device: torch.device | str, kernel: Any) -> Saved:
        tensors, header = read_tensors(path, "model")
        with needing_float64(torch.device(device)):
            tensors = {name: value.to(device) for name, value in tensors.items()}
        options = {
            name: tuple(value) if isinstance(value, list) else value
            for name, value in header["options"].items()
        }
        if header["kernel"]:
            if kernel is None:
                raise ValueError(
                    f"This model uses your own {header['kernel']}. Build one the same way, "
                    "and pass it as kernel=."
                )
            if header.get("kernel_build", kernel_build(kernel)) != kernel_build(kernel):
                raise ValueError(
                    f"This model's kernel was built as {header['kernel_build']}, "
                    f"not as {kernel_build(kernel)}. "
                    "Pass one built the same way."
                )
            kernel.load_state_dict(under("kernel", tensors))
            options["kernel"] = kernel
        data, earlier = _data(tensors, header["dtype"]), under("training", tensors)
        training = _data(earlier, header["dtype"]) if earlier else None
        trees = {name: records.decode(tree, tensors) for name, tree in header.get("records", {}).items()}
        state = under("state", tensors)
        return cls(
            header["model"],
            options,
            data,
            state,
            trees,
            header["report"],
            header["notes"],
            training,
            header["format_version"],
        )
