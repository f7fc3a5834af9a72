"""Saving and loading models: one safetensors file with a JSON header, and no pickle."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np
import torch

from ..files import PathLike, read_tensors, write_tensors
from ..infer.chains import under
from .base import Model
from .data import Data


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic | torch.Tensor) else value


def save(model: Model, path: PathLike) -> None:
    data = model._data
    options = {f.name: _plain(getattr(model, f.name)) for f in fields(model) if f.name != "checkpoint"}  # type: ignore[arg-type]
    tensors = {f"state.{name}": value for name, value in model._state.items()}
    tensors |= {"data.values": data.values, "data.inputs": data.inputs}
    tensors |= {f"outputs.{axis}": points for axis, points in enumerate(data.outputs) if points is not None}
    tensors |= {f"extras.{name}": value for name, value in data.extras.items()}
    kernel = options.pop("kernel", None)
    if kernel is not None:
        tensors |= {f"kernel.{name}": value for name, value in kernel.state_dict().items()}
    header = {"model": type(model).__name__, "options": options, "report": model.report, "notes": model.notes}
    header |= {"dtype": str(data.dtype).removeprefix("torch."), "kernel": kernel and type(kernel).__name__}
    write_tensors(path, "model", tensors, header)


def _subclasses(base: type) -> dict[str, Any]:
    children: list[type] = base.__subclasses__()
    found = {child.__name__: child for child in children}
    return found | {name: kind for child in found.values() for name, kind in _subclasses(child).items()}


def load(path: PathLike, device: torch.device | str = "cpu", kernel: Any = None) -> Any:
    """Read a model written by ``save``.

    Args:
        kernel: for an `LMC` with a GPyTorch kernel, a kernel built the same way. Files hold no code,
            so only its parameters were saved.
    """
    tensors, header = read_tensors(path, "model")
    tensors = {name: value.to(device) for name, value in tensors.items()}
    kind = _subclasses(Model).get(header["model"])
    if kind is None:
        raise ValueError(f"{path} holds a model of type {header['model']}, which this release does not have.")
    options = {
        name: tuple(value) if isinstance(value, list) else value for name, value in header["options"].items()
    }
    if header["kernel"]:
        if kernel is None:
            raise ValueError(
                f"This model uses your own {header['kernel']}. "
                "Build one the same way, and pass it as kernel=."
            )
        kernel.load_state_dict(under("kernel", tensors))
        options["kernel"] = kernel
    model, values = kind(**options), tensors["data.values"]
    outputs = tuple(tensors.get(f"outputs.{axis}") for axis in range(values.dim() - 1))
    model._state, model.report, model.notes = under("state", tensors), header["report"], header["notes"]
    model._set_data(
        Data(
            values, tensors["data.inputs"], outputs, under("extras", tensors), getattr(torch, header["dtype"])
        )
    )
    return model
