"""Series with their fills and intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..data import Labelled
from .common import panels_of, plain, positions, tidy_dates

_MAX_SERIES = 6


def series(data: Labelled, layers: tuple[Any, ...]) -> Figure:
    """``layers`` are the observed and the filled values, the interval's two ends, and what was filled."""
    shape = layers[0].shape
    along = 0 if data.is_table else int(np.argmax(shape)) if data.time_axis is None else data.time_axis
    x = positions(data.axes[along], shape[along])
    order = np.argsort(x)
    values, filled, lower, upper, wanted = (
        np.moveaxis(np.asarray(layer), along, 0).reshape(len(x), -1)[order] for layer in layers
    )
    shown = np.sort(np.argsort(-wanted.sum(0), kind="stable")[:_MAX_SERIES])
    labels = data.axes[1 - along].labels if len(shape) == 2 else None
    figure, panels = panels_of(len(shown), 1, 11, 1.7 * len(shown) + 0.8, sharex=True)
    for panel, k in zip(panels[:, 0], shown, strict=True):
        near = np.convolve(wanted[:, k], np.ones(3), "full")[1:-1] > 0
        panel.fill_between(
            x[order],
            lower[:, k],
            upper[:, k],
            color="tab:orange",
            alpha=0.3,
            linewidth=0,
            label="95% interval",
        )
        panel.plot(
            x[order], np.where(near, filled[:, k], np.nan), color="tab:orange", linewidth=0.9, label="filled"
        )
        panel.plot(
            x[order],
            values[:, k],
            ".",
            color="tab:blue",
            markersize=3 if len(x) < 1000 else 1,
            label="observed",
        )
        panel.set(ylabel=plain(f"series {k}" if labels is None else labels[k]))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    panels[-1, 0].set(xlabel=plain(data.axes[along].name))
    tidy_dates(panels[-1, 0], x)
    return figure
