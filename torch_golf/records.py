"""Trees of frozen dataclasses that hold tensors, and their form as JSON plus named tensors."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

Tree = TypeVar("Tree")
Leaf = TypeVar("Leaf")

_KINDS: dict[str, type[Record]] = {}


class Record:
    """A frozen dataclass of tensors, plain values, other records and tuples of those.

    A saved file names each record's class and fields, so renaming either needs a migration.
    """

    def __init_subclass__(cls) -> None:
        _KINDS.setdefault(cls.__name__, cls)


def _contents(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def leaves(tree: Any, kind: type[Leaf]) -> Iterator[Leaf]:
    """Every instance of ``kind``, in the order in which `map_leaves` meets them."""
    if isinstance(tree, kind):
        yield tree
    elif isinstance(tree, Record | tuple):
        for child in tree if isinstance(tree, tuple) else _contents(tree).values():
            yield from leaves(child, kind)


def map_leaves(tree: Tree, kind: type[Leaf], change: Callable[[Leaf], Any]) -> Tree:
    """A copy with every instance of ``kind`` changed."""
    node: Any = tree
    if isinstance(node, kind):
        node = change(node)
    elif isinstance(node, tuple):
        node = tuple(map_leaves(child, kind, change) for child in node)
    elif isinstance(node, Record):
        node = type(node)(
            **{name: map_leaves(child, kind, change) for name, child in _contents(node).items()}
        )
    return node


def encode(tree: Any, path: str, tensors: dict[str, Tensor]) -> Any:
    """JSON data. Each tensor goes into ``tensors``, under its path in the tree."""
    if isinstance(tree, Tensor):
        tensors[path] = tree
        return {"tensor": path}
    if isinstance(tree, Record):
        children = {name: encode(child, f"{path}.{name}", tensors) for name, child in _contents(tree).items()}
        return {"record": type(tree).__name__, "fields": children}
    if isinstance(tree, tuple):
        return [encode(child, f"{path}.{k}", tensors) for k, child in enumerate(tree)]
    return tree.item() if isinstance(tree, np.generic) else tree


def decode(data: Any, tensors: dict[str, Tensor]) -> Any:
    """The inverse of `encode`. It builds nothing but records."""
    if isinstance(data, list):
        return tuple(decode(child, tensors) for child in data)
    if not isinstance(data, dict):
        return data
    if "tensor" in data:
        return tensors[data["tensor"]]
    if data["record"] not in _KINDS:
        raise ValueError(
            f"The file holds a {data['record']}, which this release does not have. Upgrade torch_golf."
        )
    return _KINDS[data["record"]](**{name: decode(child, tensors) for name, child in data["fields"].items()})


@dataclass(frozen=True)
class Sealed(Record):
    """A tree that a higher layer keeps in a model, which can be loaded before that layer is imported."""

    structure: str
    paths: tuple[str, ...]
    tensors: tuple[Tensor, ...]

    @classmethod
    def of(cls, tree: Any) -> Sealed:
        tensors: dict[str, Tensor] = {}
        return cls(json.dumps(encode(tree, "", tensors)), tuple(tensors), tuple(tensors.values()))

    def opened(self) -> Any:
        return decode(json.loads(self.structure), dict(zip(self.paths, self.tensors, strict=True)))
