"""A fill as one HTML page that needs no other file, and as a notebook shows it."""

from __future__ import annotations

import base64
import io
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..data import Labelled
from ..version import __version__
from .fitted import Fitted
from .methods import methods
from .predictive import InMemory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 40
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2rem; border-bottom: 1px solid #ccc; font-size: 1.2rem }
img { max-width: 100% }
table { border-collapse: collapse; display: block; overflow-x: auto }
th, td { padding: 0.2rem 0.8rem; text-align: right; border-bottom: 1px solid #e4e4e4 }
th:first-child { text-align: left }
"""
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>Gap-filling report</title><style>{style}</style></head>
<body><h1>Gap-filling report</h1><p>torch_golf {version}</p>{body}</body></html>
"""


def _paragraphs(texts: Sequence[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


def _table(frame: pd.DataFrame, most: int = _MOST_ROWS) -> str:
    shown = frame.head(most).to_html(border=0, escape=True, float_format="{:.3g}".format, na_rep="")
    return shown + _paragraphs([f"{len(frame) - most:,} more are left out."] * (len(frame) > most))


def _picture(figure: Figure, description: str) -> str:
    figure.savefig(stream := io.BytesIO(), format="png", dpi=110)
    encoded = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{encoded}">'


def _longest_run(cells: np.ndarray) -> int:
    edges = np.flatnonzero(np.diff(cells, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))


def by_series(data: Labelled, predictive: InMemory, set_aside: np.ndarray) -> pd.DataFrame:
    """Count the cells of a whole grid, or of each series of a table, those with the most fills first."""
    names = list(map(str, data.axes[1].labels)) if data.is_table else [data.meanings[0].name or "all cells"]
    values, filled, aside, sd = (
        np.reshape(each, (-1, len(names)))
        for each in (predictive.values, predictive.was_filled, set_aside, predictive.moments[1])
    )
    counts = {
        "observed": (~np.isnan(values)).sum(0),
        "filled": filled.sum(0),
        "left missing": (np.isnan(values) & ~filled).sum(0),
    }
    table = pd.DataFrame(counts | {"set aside": aside.sum(0)}, names)
    if data.is_table and data.axes[0].points is not None and not data.is_panel:
        table["longest gap, rows"] = list(map(_longest_run, filled[data.axes[0].points.argsort()].T))
    table["usual std of a fill"] = pd.DataFrame(np.where(filled, sd, np.nan)).median().to_numpy()
    return table.sort_values("filled", ascending=False, kind="stable")


def _set_aside(data: Labelled, cells: np.ndarray) -> str:
    """List the stretches of spikes and stuck values, each by its first cell."""
    along = data.time_axis or 0
    starts = np.argwhere(np.diff(cells.astype(int), axis=along, prepend=0) == 1)
    if not len(starts):
        return _paragraphs(["No spike and no stuck stretch was found."])
    rows = []
    for start in map(tuple, starts[: _MOST_ROWS + 1]):
        onward = cells[tuple(slice(at, None) if k == along else at for k, at in enumerate(start))]
        place = (
            at if axis.labels is None else axis.labels[at] for axis, at in zip(data.axes, start, strict=True)
        )
        rows.append((", ".join(map(str, place)), data.values[start], int(np.r_[onward, False].argmin())))
    said = (
        f"{cells.sum():,} values, in {len(starts):,} stretches, were kept out of the fit as spikes or as "
        "stuck. They stay in the output."
    )
    table = pd.DataFrame(rows, columns=["from", "value", "cells"]).set_index("from").rename_axis(None)
    return _paragraphs([said]) + _table(table.head(_MOST_ROWS))


def _check(fitted: Fitted) -> str:
    if (found := fitted.final_calibration) is None:
        return _paragraphs(["This fill was not checked on hidden cells. Use validate for that."])
    unit = "standard deviations of each series" if found.relative else "the data's units"
    scores = pd.DataFrame({"RMSE": [found.rmse, found.interpolation]}, ["this fill", "linear interpolation"])
    said = f"{found.cells:,} observed cells were hidden in patches like the gaps, and filled."
    return _paragraphs([f"{said} Errors are in {unit}."]) + _table(scores)


def brief(summary: str, table: pd.DataFrame | None) -> str:
    """Give the few lines and the table that a notebook shows."""
    return f"<div>{_paragraphs([summary])}{'' if table is None else _table(table, 12)}</div>"


def page(
    data: Labelled,
    predictive: InMemory,
    fitted: Fitted,
    set_aside: np.ndarray,
    notes: Sequence[str],
    summary: str,
    fills: Figure,
) -> str:
    """``notes`` say how a file was read, and ``fills`` is the picture of the result."""
    from ..plots import gaps  # matplotlib is slow to import

    shape = " by ".join(
        f"{size:,} ({axis.name})" if axis.name else f"{size:,}"
        for axis, size in zip(data.axes, data.values.shape, strict=True)
    )
    read = f"The fill saw an array of {shape} cells."
    if data.keys:
        others = "".join(f", and told apart by {each!r}" for each in data.keys[1:])
        read += f" Its rows are placed by {data.keys[0]!r}{others}."
    paragraph, references = methods(fitted, predictive)
    cited = "".join(f"<li>{escape(each)}</li>" for each in references)
    where = _picture(gaps(data, predictive.was_filled), "Where the gaps are")
    sections = {
        "How the data was read": _paragraphs([*notes, read]),
        "Where the gaps are": where + _table(by_series(data, predictive, set_aside)),
        "The fills": _paragraphs([summary]) + _picture(fills, "The fills, with their error bars"),
        "The check": _check(fitted),
        "Flags": _set_aside(data, set_aside),
        "Methods": f"{_paragraphs([paragraph])}<ul>{cited}</ul>",
    }
    body = "".join(f"<h2>{title}</h2>{content}" for title, content in sections.items())
    return _PAGE.format(style=_STYLE, version=__version__, body=body)
