"""Atomic writes, and the versioned tensor files that hold models and checkpoints."""

from __future__ import annotations

import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

PathLike = str | os.PathLike[str]

FORMAT_VERSION = 2


def check_writable(path: PathLike, inputs: Sequence[PathLike] = ()) -> None:
    """Fail before the work, not after it."""
    path = Path(path)
    for source in map(Path, inputs):
        if (
            path.exists() and source.exists() and path.samefile(source)
        ) or source.resolve() in path.resolve().parents:
            raise ValueError(f"{path} would overwrite the input. Choose another output path.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"The folder {path.parent} does not exist. Create it, or choose another path."
        )
    if path.is_dir() and not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise PermissionError(
            f"Cannot write in {path.parent} ({error.strerror}). Choose another folder."
        ) from None


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary path to write, which becomes ``path`` only if the block succeeds."""
    path = Path(path)
    check_writable(path)
    folder = Path(tempfile.mkdtemp(prefix=f".{path.name}.", suffix=".partial", dir=path.parent))
    draft = folder / path.name
    try:
        yield draft
        if draft.is_file():
            with draft.open("rb+") as stream:
                os.fsync(stream.fileno())
        elif path.is_dir():  # a rename cannot replace a Zarr store, so move the old one aside
            path.rename(folder / ".previous")
        os.replace(draft, path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {
        name[len(prefix) + 1 :]: value for name, value in tensors.items() if name.startswith(f"{prefix}.")
    }


def prefixed(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": value for name, value in tensors.items()}


def write_tensors(path: PathLike, kind: str, tensors: dict[str, Tensor], header: dict[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, "kind": kind} | header)
    # Copies, because safetensors refuses tensors that share memory.
    copies = {name: value.detach().cpu().contiguous().clone() for name, value in tensors.items()}
    with atomic(path) as draft:
        try:
            save_file(copies, draft, {"torch_golf": text})
        except SafetensorError as error:
            raise OSError(f"Could not write {path}: {error}") from None


def read_tensors(path: PathLike, kind: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        with safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["torch_golf"])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
            version, found = header["format_version"], header["kind"]
    except (SafetensorError, KeyError, TypeError, ValueError):
        raise ValueError(f"{path} is not a torch_golf {kind} file, or it is truncated.") from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade torch_golf."
        )
    if found != kind:
        raise ValueError(f"{path} holds a {found}, not a {kind}.")
    return tensors, header
