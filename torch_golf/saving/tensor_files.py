"""The versioned tensor files that hold models and checkpoints."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from ..files import PathLike, atomic

FORMAT_VERSION = 3


def under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {
        name[len(prefix) + 1 :]: value for name, value in tensors.items() if name.startswith(f"{prefix}.")
    }


def prefixed(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": value for name, value in tensors.items()}


def _checksum(tensors: dict[str, Tensor], header: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, value in sorted(tensors.items()):
        digest.update(f"{name} {value.dtype} {list(value.shape)}".encode())
        digest.update(value.flatten().view(torch.uint8).numpy().tobytes() if value.numel() else b"")
    return digest.hexdigest()


def damaged(path: PathLike, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged: {cause}. Restore it from a copy, or fit the model again.")


def write_tensors(path: PathLike, kind: str, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
    # As it will be read, so that the checksum is of the same text.
    header = json.loads(json.dumps({"format_version": FORMAT_VERSION, "kind": kind} | header))
    # Copies, because safetensors refuses tensors that share memory.
    copies = {
        name: value.detach().cpu().clone(memory_format=torch.contiguous_format)
        for name, value in tensors.items()
    }
    content = save(copies, {"torch_golf": json.dumps(header | {"sha256": _checksum(copies, header)})})
    with atomic(path) as draft:
        draft.write_bytes(content)  # the library's own writer ignores the umask
        if draft.read_bytes() != content:
            raise OSError(
                f"{draft.name} could not be read back, so nothing was replaced. The disk may be full."
            )


def read_tensors(path: PathLike, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["torch_golf"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            version, found, checksum = header["format_version"], header["kind"], header.pop("sha256", None)
            is_newer = version > FORMAT_VERSION
    except (SafetensorError, KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is not a torch_golf {kind} file, or it is truncated or damaged.") from None
    if is_newer:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade torch_golf."
        )
    if (version, checksum) != (1, None) and checksum != _checksum(tensors, header):
        raise damaged(path, "its contents do not match its checksum")
    if found != kind:
        raise ValueError(f"{path} holds a {found}, not a {kind}.")
    return tensors, header
