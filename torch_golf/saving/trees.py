"""A tree of records as one file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ..files import PathLike
from ..runtime.devices import needing_float64
from .migrations import migrated
from .records import Record, decode, encode
from .tensor_files import damaged, read_tensors, write_tensors


def write_tree(path: PathLike, tree: Record) -> None:
    node, tensors = encode(tree)
    write_tensors(path, "model", tensors, {"tree": node})


@contextmanager
def opened_tree(path: PathLike, device: torch.device | str) -> Iterator[tuple[Any, int]]:
    """Read a file of any format, and give its tree, brought up to date, and the format that it had.

    Format 1 has no checksum, so a part that the block finds missing or malformed is reported as damage.
    """
    tensors, header = read_tensors(path, "model")
    try:
        node, tensors = migrated(header, tensors)
        with needing_float64(torch.device(device)):
            tensors = {name: value.to(device) for name, value in tensors.items()}
        yield decode(node, tensors), header["format_version"]
    except (KeyError, IndexError, AttributeError, TypeError) as error:
        raise damaged(path, f"a part is missing or malformed ({error})") from None
