"""Maps of one slice of a grid."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..data import Labelled
from .common import panels_of, plain, positions, tidy_dates


def maps(data: Labelled, observed: Any, layers: list[tuple[str, Any, str, bool]]) -> Figure:
    """Each layer is a title, values, a colour map, and whether it shares the data's colour scale."""
    shape = observed.shape
    if len(shape) < 2:
        raise ValueError("Maps need two dimensions. Use kind='series'.")
    plane = sorted(sorted(range(len(shape)), key=lambda k: (data.axes[k].is_time, -shape[k]))[:2])
    others = [k for k in range(len(shape)) if k not in plane]
    counts = np.asarray(np.isnan(observed).sum(tuple(plane)))
    counts = np.where(counts == shape[plane[0]] * shape[plane[1]], -1, counts)
    chosen = dict(
        zip(others, np.unravel_index(counts.argmax(), counts.shape), strict=True)
    )  # the cloudiest slice with any data
    window = tuple(chosen.get(k, slice(None, None, shape[k] // 1500 + 1)) for k in range(len(shape)))
    y, x = (positions(data.axes[k], shape[k])[window[k]] for k in plane)
    ratio = float(np.clip(len(y) / len(x), 0.5, 1.4))
    figure, panels = panels_of(1, len(layers), 4.6 * len(layers), 3.6 * ratio + 1.1, sharex=True, sharey=True)
    images = [np.asarray(values[window])[np.argsort(y)][:, np.argsort(x)] for _, values, _, _ in layers]
    low, high = np.nanquantile(images[1 if len(layers) > 1 and layers[1][3] else 0], [0.005, 0.995])
    for panel, image, (title, _, colours, shared) in zip(panels[0], images, layers, strict=True):
        reach = np.nanmax(np.abs(image))
        limits = (low, high) if shared else (-reach, reach) if colours == "RdBu_r" else (0, reach or 1)
        palette = colormaps[colours].with_extremes(bad="0.85")
        mesh = panel.pcolormesh(
            np.sort(x),
            np.sort(y),
            image,
            cmap=palette,
            vmin=limits[0],
            vmax=limits[1],
            shading="nearest",
            rasterized=True,
        )
        panel.set(title=title, xlabel=plain(data.axes[plane[1]].name))
        tidy_dates(panel, x)
        figure.colorbar(
            mesh, ax=panel, shrink=0.85, label=plain(getattr(data.original, "attrs", {}).get("units"))
        )
    panels[0, 0].set(ylabel=plain(data.axes[plane[0]].name))
    if data.axes[plane[0]].points is None:
        panels[0, 0].invert_yaxis()
    where = [
        f"{data.axes[k].name or f'axis {k}'} = "
        f"{at if data.axes[k].labels is None else data.axes[k].labels[at]}"
        for k, at in chosen.items()
        if shape[k] > 1
    ]
    figure.suptitle(plain(", ".join(where)))
    return figure
