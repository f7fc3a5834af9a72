"""What a series' name and metadata say about it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_DESCRIPTIONS = ("units", "unit", "standard_name", "long_name")


@dataclass(frozen=True)
class Meaning:
    """``words`` are its name, units and descriptions, in lower case and with spaces for underscores."""

    name: str
    words: tuple[str, ...] = ()
    declared: tuple[float, float] = (-math.inf, math.inf)


def _declared(attrs: Mapping[Any, Any], encoding: Mapping[Any, Any]) -> tuple[float, float]:
    """The CF valid range. Integer ends of packed data are in packed units."""
    pair = attrs.get("valid_range", (attrs.get("valid_min", -math.inf), attrs.get("valid_max", math.inf)))
    try:
        ends = [np.asarray(end) for end in pair]
        scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
        lower, upper = sorted(float(end * scale + offset if end.dtype.kind in "iu" else end) for end in ends)
    except (TypeError, ValueError):
        return -math.inf, math.inf
    return lower, upper


def meaning_of(name: Any, attrs: Mapping[Any, Any], encoding: Mapping[Any, Any] | None = None) -> Meaning:
    """In a table's ``attrs``, an entry may be a dict by column, or a column's name may lead to its own."""
    known = {key: attrs.get(key) for key in (*_DESCRIPTIONS, "valid_range", "valid_min", "valid_max")}
    own = {key: value.get(name) if isinstance(value, Mapping) else value for key, value in known.items()}
    own |= attrs[name] if isinstance(attrs.get(name), Mapping) else {}
    own = {key: value for key, value in own.items() if value is not None}
    texts = [name, *(own.get(key) for key in _DESCRIPTIONS)]
    words = tuple(text.lower().replace("_", " ").strip() for text in texts if isinstance(text, str))
    return Meaning("" if name is None else str(name), words, _declared(own, encoding or {}))
