"""Pictures. They are built without pyplot, so they touch no global state."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from scipy.special import ndtri

from ..files import PathLike, atomic
from ..models.base import check_choice
from ..models.orthogonal import OrthogonalModel
from ..models.sampled import SampledModel
from . import transforms
from .labels import Axis
from .result import FillResult

_MAX_SERIES = 6
_MAX_FACTORS = 4


def _figure(rows: int, columns: int, width: float, height: float, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def _text(label: Any) -> str:
    """A dollar sign would start matplotlib's mathematics."""
    return "" if label is None else str(label).replace("$", r"\$")


def _positions(axis: Axis, size: int) -> Any:
    if axis.points is None:
        return np.arange(size)
    return (
        axis.labels
        if isinstance(axis.labels, pd.DatetimeIndex) or axis.labels.dtype.kind in "fiu"
        else axis.points
    )


def _tidy_dates(panel: Any, positions: Any) -> None:
    if isinstance(positions, pd.DatetimeIndex):
        locator = AutoDateLocator()
        panel.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def _maps(result: FillResult, layers: list[tuple[str, Any, str, bool]]) -> Figure:
    """Each layer is a title, values, a colour map, and whether it shares the data's colour scale."""
    data, shape = result._data, result._values.shape
    if len(shape) < 2:
        raise ValueError("Maps need two dimensions. Use kind='series'.")
    plane = sorted(sorted(range(len(shape)), key=lambda k: (data.axes[k].is_time, -shape[k]))[:2])
    others = [k for k in range(len(shape)) if k not in plane]
    counts = np.asarray(np.isnan(result._values).sum(tuple(plane)))
    counts = np.where(counts == shape[plane[0]] * shape[plane[1]], -1, counts)
    chosen = dict(
        zip(others, np.unravel_index(counts.argmax(), counts.shape), strict=True)
    )  # the cloudiest slice with any data
    window = tuple(chosen.get(k, slice(None, None, shape[k] // 1500 + 1)) for k in range(len(shape)))
    y, x = (_positions(data.axes[k], shape[k])[window[k]] for k in plane)
    ratio = float(np.clip(len(y) / len(x), 0.5, 1.4))
    figure, panels = _figure(1, len(layers), 4.6 * len(layers), 3.6 * ratio + 1.1, sharex=True, sharey=True)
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
        panel.set(title=title, xlabel=_text(data.axes[plane[1]].name))
        _tidy_dates(panel, x)
        figure.colorbar(
            mesh, ax=panel, shrink=0.85, label=_text(getattr(data.original, "attrs", {}).get("units"))
        )
    panels[0, 0].set(ylabel=_text(data.axes[plane[0]].name))
    if data.axes[plane[0]].points is None:
        panels[0, 0].invert_yaxis()
    where = [
        f"{data.axes[k].name or f'axis {k}'} = "
        f"{at if data.axes[k].labels is None else data.axes[k].labels[at]}"
        for k, at in chosen.items()
        if shape[k] > 1
    ]
    figure.suptitle(_text(", ".join(where)))
    return figure


def _series(result: FillResult) -> Figure:
    data, shape = result._data, result._values.shape
    along = 0 if data.is_table else int(np.argmax(shape)) if data.time_axis is None else data.time_axis
    x = _positions(data.axes[along], shape[along])
    order, layers = (
        np.argsort(x),
        (
            result._values,
            result._moments[0],
            result._quantile(0.025),
            result._quantile(0.975),
            result._wanted,
        ),
    )
    values, filled, lower, upper, wanted = (
        np.moveaxis(np.asarray(layer), along, 0).reshape(len(x), -1)[order] for layer in layers
    )
    shown = np.sort(np.argsort(-wanted.sum(0), kind="stable")[:_MAX_SERIES])
    labels = data.axes[1 - along].labels if len(shape) == 2 else None
    figure, panels = _figure(len(shown), 1, 11, 1.7 * len(shown) + 0.8, sharex=True)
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
        panel.set(ylabel=_text(f"series {k}" if labels is None else labels[k]))
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    panels[-1, 0].set(xlabel=_text(data.axes[along].name))
    _tidy_dates(panels[-1, 0], x)
    return figure


def _factors(model: OrthogonalModel) -> Figure:
    mean, variance = (part.cpu().numpy() for part in model.latent_posterior())
    shown, loadings = np.argsort(-(mean**2).mean(0))[:_MAX_FACTORS], model.loadings.cpu().numpy()
    inputs, sizes = model._data.inputs.cpu().numpy(), model._data.values.shape[1:]
    x, names = (
        inputs[:, 0] if inputs.shape[1] == 1 else np.arange(len(inputs)),
        model.notes.get("fill", {}).get("columns", []),
    )
    figure, panels = _figure(len(shown), 2, 12, 2.1 * len(shown) + 0.6, width_ratios=[1, 2], sharex="col")
    for (left, right), k in zip(panels, shown, strict=True):
        if len(sizes) > 1:
            reach = np.abs(loadings[:, k]).max()
            left.imshow(
                loadings[:, k].reshape(sizes[0], -1), cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto"
            )
        elif 0 < len(names) <= 20:
            left.bar(range(len(names)), loadings[:, k])
            left.set_xticks(range(len(names)), map(_text, names), rotation=60, ha="right", fontsize=8)
        else:
            left.plot(loadings[:, k])
        half = 1.96 * np.sqrt(variance[:, k])
        right.fill_between(x, mean[:, k] - half, mean[:, k] + half, alpha=0.3, linewidth=0)
        right.plot(x, mean[:, k], linewidth=0.8)
        left.set(ylabel=f"factor {k + 1}")
    panels[0, 0].set(title="Loadings")
    panels[0, 1].set(title="Factors, with 95% intervals")
    panels[-1, 1].set(xlabel="input")
    return figure


def _traces(model: SampledModel) -> Figure:
    traces, checks = model.trace, model.diagnostics
    figure, panels = _figure(len(traces), 1, 10, 1.8 * len(traces) + 0.5, sharex=True)
    for panel, (name, trace) in zip(panels[:, 0], traces.items(), strict=True):
        for number, chain in enumerate(trace.reshape(*trace.shape[:2], -1).cpu().numpy()):
            panel.plot(chain[:, :3], color=f"C{number}", linewidth=0.6, alpha=0.8)
        note = (
            f": R-hat {checks[name]['r_hat']:.2f}, {checks[name]['ess']:.0f} effective draws"
            if name in checks
            else ""
        )
        panel.set_title(name + note, loc="left", fontsize=10)
    panels[-1, 0].set(xlabel="draw (one colour for each chain; up to three entries of each parameter)")
    return figure


def draw(result: FillResult, kind: str) -> Figure:
    check_choice("kind", kind, ("auto", "maps", "series", "factors", "parts", "traces"))
    model, found = result.model, result._estimate
    if kind == "auto":
        flat = result._data.is_table or sum(size > 1 for size in result._values.shape) < 2
        kind = (
            "series"
            if flat or (result._values.ndim == 2 and model is not None and model.notes["fill"]["flat"])
            else "maps"
        )
    if kind == "maps":
        filled, sd = result._moments
        return _maps(
            result,
            [
                ("Observed", result._values, "viridis", True),
                ("Filled", filled, "viridis", True),
                ("Standard deviation", sd, "magma", False),
            ],
        )
    if kind == "series":
        return _series(result)
    if kind == "parts" and found.low_rank is not None:
        whole, low_rank = (
            transforms.backward(result._transform, part) for part in (found.field, found.low_rank)
        )
        return _maps(
            result,
            [
                ("Global and local", whole, "viridis", True),
                ("Global", low_rank, "viridis", True),
                ("Local", whole - low_rank, "RdBu_r", False),
            ],
        )
    if kind == "factors" and isinstance(model, OrthogonalModel):
        return _factors(model)
    if kind == "traces" and isinstance(model, SampledModel):
        return _traces(model)
    needs = {"parts": "BCKL", "factors": "GOLF, GPPCA or OILMM", "traces": "a model fitted by MCMC"}[kind]
    raise ValueError(f"kind={kind!r} needs {needs}; this fill used {type(model).__name__}.")


def calibration(errors: dict[str, np.ndarray]) -> Figure:
    """From each model's absolute errors over its standard deviations."""
    figure, panels = _figure(1, 1, 5.5, 5)
    panel, levels = panels[0, 0], np.linspace(0.02, 0.99, 50)
    panel.plot([0, 1], [0, 1], "--", color="0.5", label="calibrated")
    for name, found in errors.items():
        panel.plot(levels, [(found <= ndtri((1 + level) / 2)).mean() for level in levels], label=_text(name))
    panel.set(
        xlabel="stated level of the interval",
        ylabel="share of hidden values inside it",
        title="Calibration",
        xlim=(0, 1),
        ylim=(0, 1),
    )
    panel.legend(loc="lower right")
    return figure


def save(figure: Figure, path: PathLike | None) -> Figure:
    if path is not None:
        with atomic(path) as draft:
            figure.savefig(draft, dpi=110, format=Path(path).suffix[1:] or "png")
    return figure
