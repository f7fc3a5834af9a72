"""Trees of frozen dataclasses that hold tensors, and their form as JSON plus named tensors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

Tree = TypeVar("Tree")
Leaf = TypeVar("Leaf")
USERS_PREFIX = "user:"
_CLASSES: dict[str, type] = {}
_TAGS: dict[type, str] = {}


class Tagged:
    """A class that saved files know by a tag, as in ``class Cycle(Record, tag="cycle")``.

    The package's classes each give their tag, so they can be renamed and moved freely. A user's class that
    gives none is tagged with its name, behind a prefix that keeps it apart from ours.
    """

    def __init_subclass__(cls, tag: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if tag is None:
            if cls.__module__.startswith("torch_golf."):
                return  # it is abstract, or is never saved
            tag = USERS_PREFIX + cls.__name__
        elif _CLASSES.get(tag, cls).__qualname__ != cls.__qualname__ or (
            _CLASSES.get(tag, cls).__module__ != cls.__module__
        ):
            raise ValueError(f"The tag {tag!r} already belongs to {_CLASSES[tag]}. Choose another.")
        _CLASSES[tag], _TAGS[cls] = cls, tag


def tag_of(kind: type) -> str:
    if kind not in _TAGS:
        raise TypeError(f"A {kind.__name__} cannot be saved.")
    return _TAGS[kind]


def class_of(tag: str) -> type:
    if tag in _CLASSES:
        return _CLASSES[tag]
    if tag.startswith(USERS_PREFIX):
        raise ValueError(
            f"The file holds a {tag.removeprefix(USERS_PREFIX)}, which is not one of torch_golf's classes. "
            "Define it, or import it, before loading."
        )
    raise ValueError(
        f"The file holds a part tagged {tag!r}, which this release does not have. If it is your own class, "
        "import it before loading; otherwise upgrade torch_golf."
    )


class Record(Tagged):
    """A frozen dataclass of tensors, plain values, other records, and tuples and dicts of those.

    A saved file names each record's fields, so renaming one needs a migration.
    """


def _contents(record: Any) -> dict[str, Any]:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def leaves(tree: object, kind: type[Leaf]) -> Iterator[Leaf]:
    """Yield every instance of ``kind``, in the order in which `map_leaves` meets them."""
    if isinstance(tree, kind):
        yield tree
    elif isinstance(tree, Record):
        yield from leaves(_contents(tree), kind)
    elif isinstance(tree, tuple | dict):
        for child in tree.values() if isinstance(tree, dict) else tree:
            yield from leaves(child, kind)


def map_leaves(tree: Tree, kind: type[Leaf], change: Callable[[Leaf], Any]) -> Tree:
    """Copy the tree, with every instance of ``kind`` changed."""
    node: Any = tree
    if isinstance(node, kind):
        node = change(node)
    elif isinstance(node, tuple):
        node = tuple(map_leaves(child, kind, change) for child in node)
    elif isinstance(node, dict):
        node = {name: map_leaves(child, kind, change) for name, child in node.items()}
    elif isinstance(node, Record):
        node = type(node)(**map_leaves(_contents(node), kind, change))
    return node


def on_device(tree: Tree, device: torch.device | str) -> Tree:
    return map_leaves(tree, Tensor, lambda each: each.to(device))


def encode(tree: object) -> tuple[Any, dict[str, Tensor]]:
    """Split a tree into JSON data and its tensors, each under the path at which it is first met."""
    tensors: dict[str, Tensor] = {}
    paths: dict[int, str] = {}

    def children(named: dict[Any, Any], path: str) -> dict[Any, Any]:
        return {name: visit(child, f"{path}.{name}") for name, child in named.items()}

    def visit(node: Any, path: str) -> Any:
        if isinstance(node, Tensor):
            tensors[paths.setdefault(id(node), path)] = node
            return {"tensor": paths[id(node)]}
        if isinstance(node, Record):
            return {"tag": tag_of(type(node)), "fields": children(_contents(node), path)}
        if isinstance(node, dict):
            return {"dict": children(node, path)}
        if isinstance(node, tuple | list):
            entries = list(children(dict(enumerate(node)), path).values())
            return entries if isinstance(node, tuple) else {"list": entries}
        if isinstance(node, torch.dtype):
            return {"dtype": str(node).removeprefix("torch.")}
        return node.item() if isinstance(node, np.generic) else node

    return visit(tree, "tree"), tensors


def decode(node: Any, tensors: dict[str, Tensor]) -> Any:
    """Rebuild what `encode` split. It builds nothing but records."""
    if isinstance(node, list):
        return tuple(decode(child, tensors) for child in node)
    if not isinstance(node, dict):
        return node
    if "tensor" in node:
        return tensors[node["tensor"]]
    if "list" in node:
        return list(decode(node["list"], tensors))
    if "dtype" in node:
        return getattr(torch, node["dtype"])
    named = node["dict"] if "dict" in node else node["fields"]
    contents = {name: decode(child, tensors) for name, child in named.items()}
    return contents if "dict" in node else class_of(node["tag"])(**contents)
