"""What the pictures share."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ..data import Axis
from ..files import PathLike, atomic


def panels_of(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def plain(label: Any) -> str:
    """A dollar sign would start matplotlib's mathematics."""
    return "" if label is None else str(label).replace("$", r"\$")


def positions(axis: Axis, size: int) -> Any:
    if axis.points is None:
        return np.arange(size)
    return (
        axis.labels
        if isinstance(axis.labels, pd.DatetimeIndex) or axis.labels.dtype.kind in "fiu"
        else axis.points
    )


def tidy_dates(panel: Any, places: Any) -> None:
    if isinstance(places, pd.DatetimeIndex):
        locator = AutoDateLocator()
        panel.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def save(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        with atomic(path) as draft:
            figure.savefig(draft, dpi=110, format=Path(path).suffix[1:] or "png")
    return figure
