"""From the user's container to `Labelled` data, with what is known of each value."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from .aligning import aligned
from .containers import converted, parts_of
from .labelled import Labelled
from .marks import Source, entries_of, sides_of, without_limits
from .screening import label


def _gathered(
    data: Labelled,
    entries: list[tuple[Source, Any]],
    parts: dict[str, Any],
    read: Callable[[Source, Any], Any],
) -> Any:
    """Add up what each entry says of its own series, in an array that broadcasts to the data."""
    total: Any = None
    last = data.axes[-1] if data.axes else None
    names = list(map(str, last.labels)) if last and last.categorical and last.labels is not None else []
    for source, array in entries:
        marks = parts[source.name] if array is None else array
        found = read(source, aligned(data, marks, "Each of bad, errors and censored"))
        if names and (source.name or source.series):
            found = np.where(np.isin(names, source.speaks_of(names)), found, 0)
        total = found if total is None else total + found
    return total


def _errors(_: Source, errors: Any) -> Any:
    errors = np.nan_to_num(np.asarray(errors, float), posinf=np.inf)
    if (errors < 0).any() or np.isinf(errors).any():
        raise ValueError(
            "errors must be standard deviations: finite, and not negative. Mark useless values with bad=."
        )
    return errors


def read(
    given: Any, lazy: bool, device: torch.device | str | None, bad: Any, errors: Any, censored: Any
) -> Labelled:
    """Label the data, and make its ``bad`` values gaps. Columns that the options name are only carried."""
    options = {"bad": bad, "errors": errors, "censored": censored}
    parts = parts_of(given) if any(each is not None for each in options.values()) else {}
    entries = {flag: entries_of(option, parts, flag) for flag, option in options.items()}
    passive = {source.name for own in entries.values() for source, _ in own if source.name}
    plain, restore, convert = converted(given, passive)
    if isinstance(plain, pd.DataFrame | pd.Series):
        frame, sides = without_limits(pd.DataFrame(plain))
        if sides is not None:
            plain = frame if isinstance(plain, pd.DataFrame) else frame.iloc[:, 0].rename(plain.name)
            entries["censored"].append((Source(""), sides))
    data = label(plain, lazy, device, passive)
    is_bad = _gathered(data, entries["bad"], parts, Source.is_met)
    if data.is_lazy and (entries["errors"] or entries["censored"]):
        raise ValueError("A tiled fill takes neither errors= nor censored=. Load a region, or use bad=.")
    return replace(
        data,
        values=data.values if is_bad is None else np.where(is_bad != 0, np.nan, data.values),
        wrap=lambda values, as_data: restore(data.wrap(values, as_data), as_data),
        convert=convert,
        errors=_gathered(data, entries["errors"], parts, _errors),
        sides=_gathered(data, entries["censored"], parts, lambda _, remarks: sides_of(remarks)),
    )
