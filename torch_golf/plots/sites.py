"""Maps of values at scattered sites, and of predictions at other places."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .common import panels_of, plain

_MOST_DOTS = 200_000


def _dots(panel: Any, points: np.ndarray, values: np.ndarray, **style: Any) -> Any:
    shown = np.flatnonzero(~np.isnan(values))
    shown = shown[:: len(shown) // _MOST_DOTS + 1]
    size = np.clip(20_000 / (len(shown) + 1), 0.5, 30)
    return panel.scatter(*points[shown, :2].T, size, values[shown], linewidths=0, rasterized=True, **style)


def site_maps(
    observed: tuple[np.ndarray, np.ndarray],
    places: np.ndarray,
    moments: Sequence[np.ndarray],
    names: Sequence[str],
    sphere: bool,
    title: str,
) -> Figure:
    """The ``observed`` points and values, and means and standard deviations at ``[..., dims]`` places."""
    points, values = observed[0].copy(), observed[1]
    while places.ndim > 3:
        places, moments = places[0], [each[0] for each in moments]
    flat = places.reshape(-1, places.shape[-1])
    if sphere:  # on the same side of the date line as the places
        middle = (flat[:, 0].min() + flat[:, 0].max()) / 2
        points[:, 0] = (points[:, 0] - middle + 180) % 360 + middle - 180
    widths = np.ptp(np.r_[points[:, :2], flat[:, :2]], axis=0) + 1e-300
    squeeze = max(np.cos(np.deg2rad(flat[:, 1].mean())), 0.3) if sphere else 1.0
    ratio = widths[1] / widths[0] / squeeze
    figure, panels = panels_of(1, 3, 13.8, 3.4 * np.clip(ratio, 0.5, 1.4) + 1.1, sharex=True, sharey=True)
    low, high = np.nanquantile(np.r_[values, moments[0].ravel()], [0.005, 0.995])
    shared, own = {"cmap": "viridis", "vmin": low, "vmax": high}, {"cmap": "magma", "vmin": 0}
    marks = [_dots(panels[0, 0], points, values, **shared)]
    for panel, layer, style in zip(panels[0, 1:], moments, (shared, own), strict=True):
        if layer.ndim == 2 and min(layer.shape) > 1:
            marks.append(panel.pcolormesh(places[..., 0], places[..., 1], layer, rasterized=True, **style))
        else:
            marks.append(_dots(panel, flat, layer.ravel(), **style))
    for panel, mark, heading in zip(
        panels[0], marks, ("Observed", "Filled", "Standard deviation"), strict=True
    ):
        panel.set(title=heading, xlabel=plain(names[0]), aspect=1 / squeeze if 0.2 < ratio < 5 else "auto")
        figure.colorbar(mark, ax=panel, shrink=0.85)
    panels[0, 0].set(ylabel=plain(names[1]))
    figure.suptitle(plain(title))
    return figure
