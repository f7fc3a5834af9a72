"""Bringing the files of earlier releases up to date, one format at a time.

A migration rewrites a file's JSON header and its tensors. It uses none of the package's classes, so it stays
right however they change.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor

from . import format1, format2


def migrated(header: dict[str, Any], tensors: dict[str, Tensor]) -> tuple[Any, dict[str, Tensor]]:
    """Give the tree and the tensors of a saved model, as today's format has them."""
    tensors, version = dict(tensors), header["format_version"]
    if version == 1:
        header = format1.to_format_2(header, tensors)
    if version <= 2:
        return format2.to_format_3(header, tensors), tensors
    return header["tree"], tensors
