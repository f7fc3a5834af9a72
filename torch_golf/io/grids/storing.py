"""Filled values in a file's own number type."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors import DataWarning


def as_stored(values: Any, dtype: Any, codes: Sequence[float] = ()) -> Any:
    """Integers are rounded, held within their type, and moved off the ``codes`` that would mark a gap."""
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return values.astype(dtype)
    low, high = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    while low in codes:
        low += 1
    while high in codes:
        high -= 1
    if isinstance(values, np.ndarray) and (count := int(((values < low - 1) | (values > high + 1)).sum())):
        warnings.warn(
            f"{count} filled value(s) lie beyond what {dtype} can hold here, and are stored at its limit.",
            DataWarning,
            stacklevel=2,
        )
    # The nearest floats to the ends of a 64-bit type may lie outside it.
    least, most = (end if abs(end) <= 2**53 else np.nextafter(float(end), 0) for end in (low, high))
    whole = np.clip(np.rint(np.nan_to_num(values)), least, most)
    for code in sorted(codes):
        whole = np.where(whole == code, whole + 1, whole)
    return whole.astype(dtype)
