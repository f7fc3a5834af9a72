"""Series with their fills and intervals, and where their gaps are."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..data import Labelled
from .common import panels_of, plain, positions, tidy_dates

_MOST_SERIES, _MOST_LISTED = 6, 40
_MOST_POINTS = 2500  # beyond this they would merge, so blocks of rows are drawn in their place
_BLOCKS, _STRIPES = 365, 730  # across a crowded series, and across the picture of the gaps


def _along(data: Labelled) -> int:
    """Give the axis to draw along: a table's rows, time, or else the longest."""
    if data.is_table:
        return 0
    return int(np.argmax(data.values.shape)) if data.time_axis is None else data.time_axis


def _rows(data: Labelled, between: Sequence[Any] | None) -> tuple[Any, np.ndarray]:
    """Give the positions to draw at, in order, and the rows that have them."""
    axis, count = data.axes[_along(data)], data.values.shape[_along(data)]
    x = positions(axis, count)
    if data.is_panel and axis.points is not None:  # its subjects follow one another
        x = np.argsort(np.argsort(axis.points, kind="stable"))
    order = np.argsort(x, kind="stable")
    if between is not None:
        order = pd.Series(order, x[order]).loc[between[0] : between[1]].to_numpy()
        if not len(order):
            raise ValueError(f"The data has no row between {between[0]} and {between[1]}.")
    return x[order], order


def _names(data: Labelled) -> list[str]:
    shape, along = data.values.shape, _along(data)
    labels = data.axes[1 - along].labels if len(shape) == 2 else None
    return (
        [f"series {k}" for k in range(data.values.size // shape[along])]
        if labels is None
        else list(map(str, labels))
    )


def _every_row(panel: Any, x: Any, values: Any, filled: Any, lower: Any, upper: Any, wanted: Any) -> None:
    near = np.convolve(wanted, np.ones(3), "full")[1:-1] > 0
    panel.fill_between(x, lower, upper, color="tab:orange", alpha=0.3, linewidth=0, label="95% interval")
    panel.plot(x, np.where(near, filled, np.nan), color="tab:orange", linewidth=0.9, label="filled")
    panel.plot(x, values, ".", color="tab:blue", markersize=3 if len(x) < 1000 else 1, label="observed")


def _in_blocks(panel: Any, x: Any, values: Any, filled: Any, lower: Any, upper: Any, wanted: Any) -> None:
    size = math.ceil(len(x) / _BLOCKS)
    layers = {"observed": values, "filled": np.where(wanted, filled, np.nan), "both": filled}
    blocks = pd.DataFrame(layers).groupby(np.arange(len(x)) // size)
    low, high, starts = blocks.min(), blocks.max(), x[::size]
    for name, colour in (("observed", "tab:blue"), ("filled", "tab:orange")):
        panel.vlines(
            starts, low[name], high[name], color=colour, alpha=0.6, linewidth=2, label=f"range {name}"
        )
    panel.plot(starts, blocks.mean()["both"], color="black", linewidth=0.8, label="mean")


def series(
    data: Labelled,
    layers: tuple[Any, ...],
    columns: Sequence[Any] | None = None,
    between: Sequence[Any] | None = None,
) -> Figure:
    """``layers`` are the observed and the filled values, the interval's two ends, and what was filled."""
    (x, rows), names, along = _rows(data, between), _names(data), _along(data)
    tables = [np.moveaxis(np.asarray(layer), along, 0).reshape(-1, len(names))[rows] for layer in layers]
    left_out = []
    if columns is None:
        shown = np.sort(np.argsort(-tables[-1].sum(0), kind="stable")[:_MOST_SERIES]).tolist()
        if len(shown) < len(names):
            left_out.append(f"the {len(shown)} of {len(names):,} series with the most fills")
    elif unknown := [each for each in columns if str(each) not in names]:
        known = ", ".join(names[:_MOST_LISTED])
        raise ValueError(f"columns names {unknown[0]!r}, which was not filled. The series are: {known}.")
    else:
        shown = [names.index(str(each)) for each in columns]
    is_crowded = len(x) > _MOST_POINTS
    if is_crowded:
        size = math.ceil(len(x) / _BLOCKS)
        left_out.append(f"blocks of {size:,} rows; choose a shorter range to see intervals")
    figure, panels = panels_of(len(shown), 1, 11, 1.7 * len(shown) + 1.0, sharex=True)
    for panel, k in zip(panels[:, 0], shown, strict=True):
        (_in_blocks if is_crowded else _every_row)(panel, x, *(each[:, k] for each in tables))
        panel.set(ylabel=plain(names[k]))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    if left_out:
        panels[0, 0].set_title(f"Shown: {', in '.join(left_out)}.", loc="left", fontsize=9)
    panels[-1, 0].set(xlabel="rows, subject by subject" if data.is_panel else plain(data.axes[along].name))
    tidy_dates(panels[-1, 0], x)
    return figure


def gaps(data: Labelled, was_filled: np.ndarray) -> Figure:
    """Draw the share that was filled along the rows: of each series of a table, or across a grid."""
    (x, rows), along = _rows(data, None), _along(data)
    table = np.moveaxis(was_filled, along, 0).reshape(len(x), -1)[rows]
    if not data.is_table:
        table = table.mean(1, keepdims=True)
    shown = np.sort(np.argsort(-table.sum(0), kind="stable")[:_MOST_LISTED])
    size = math.ceil(len(x) / _STRIPES)
    shares = pd.DataFrame(table[:, shown]).groupby(np.arange(len(x)) // size).mean().to_numpy()
    figure, panels = panels_of(1, 1, 11, 0.28 * len(shown) + 1.2)
    edges = x[np.r_[np.arange(0, len(x), size), -1]]
    mesh = panels[0, 0].pcolormesh(
        edges, np.arange(len(shown) + 1) - 0.5, shares.T, cmap="Oranges", vmin=0, vmax=1
    )
    names = [plain(_names(data)[k]) for k in shown] if data.is_table else ["all cells"]
    panels[0, 0].set(
        yticks=range(len(shown)),
        yticklabels=names,
        ylim=(len(shown) - 0.5, -0.5),
        xlabel=plain(data.axes[along].name),
    )
    if len(shown) < table.shape[1]:
        panels[0, 0].set_title(
            f"Shown: the {len(shown)} of {table.shape[1]:,} series with the most fills.",
            loc="left",
            fontsize=9,
        )
    figure.colorbar(mesh, label="share filled", pad=0.01)
    tidy_dates(panels[0, 0], x)
    return figure
