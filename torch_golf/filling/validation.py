"""Can I trust it? Scores on cells that the models did not see."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..files import PathLike, check_writable
from ..linalg.random import Seed
from . import choice
from .holdout import calibration_factor, hide_like_gaps, standard_errors
from .interpolation import baselines
from .pipeline import fill_prepared, prepare
from .result import FillResult
from .scoring import gaussian_crps, interval_scores, point_scores

_QUANTILES = (np.arange(100) + 0.5) / 100


def _model_scores(
    result: FillResult, truth: np.ndarray, hidden: np.ndarray, unit: np.ndarray
) -> dict[str, float]:
    mean, sd = result._moments
    hidden = hidden & ~np.isnan(mean + sd)

    def error(prediction: np.ndarray) -> np.ndarray:
        return ((truth - prediction) / unit)[hidden]

    if result._transform is None:
        crps = gaussian_crps(error(mean), (sd / unit)[hidden])
    else:  # twice the mean pinball loss
        misses = ((q, error(result._quantile(q))) for q in _QUANTILES)
        crps = 2 * float(np.mean([np.maximum(q * miss, (q - 1) * miss).mean() for q, miss in misses]))
    lower, upper = (-error(result._quantile(q)) for q in (0.025, 0.975))
    found = point_scores(error(mean)) | {"crps": crps} | interval_scores(np.zeros(1), lower, upper, 0.95)
    return found | {"calibration": calibration_factor(result, truth, hidden)}


def validate(
    data: Any,
    models: Any = "auto",
    seed: Seed = 0,
    *,
    share: float = 0.1,
    inputs: Any = None,
    mask: Any = None,
    missing: float | Sequence[float] | None = None,
    transform: str | None = None,
    plot: PathLike | None = None,
    progress: bool | None = False,
    **options: Any,
) -> pd.DataFrame:
    """Hide observed cells in patches shaped like the real gaps, fill them, and score the results.

    Args:
        models: one model or several, each as for `fill`.
        share: of the observed cells to hide.
        plot: a file for a picture of the intervals' calibration.

    Returns:
        One row for each model and for plain interpolation: ``mae``, ``rmse``, ``crps``, the 95%
        ``interval_score`` and ``coverage``, the ``calibration`` factor that would make the coverage
        right, and ``seconds``. Errors in a table are in standard deviations of their column.
    """
    models = list(models) if isinstance(models, list | tuple) else [models]
    names = [model if isinstance(model, str) else type(model).__name__ for model in models]
    for model in models:
        choice.model_name(model)
    if plot is not None:
        check_writable(plot)
    labelled, truth, gaps = prepare(data, missing, mask)
    hidden = hide_like_gaps(labelled, truth, gaps, seed, share)
    values, unit = np.where(hidden, np.nan, truth), np.ones(())
    if labelled.is_table:
        unit = np.ma.masked_invalid(truth).std(0).filled(0.0)
        unit = np.where(unit > 0, unit, 1.0)
    rows, reasons, errors = {}, {}, {}
    for number, (name, model) in enumerate(zip(names, models, strict=True)):
        name, began = f"{name} {number + 1}" if names.count(name) > 1 else name, time.perf_counter()
        result = fill_prepared(labelled, values, hidden, model, inputs, transform, seed, progress, options)
        rows[name] = _model_scores(result, truth, hidden, unit) | {"seconds": time.perf_counter() - began}
        reasons[name], errors[name] = result.reason, standard_errors(result, truth, hidden)
    categorical = [choice.is_categorical(labelled, values, axis) for axis in range(values.ndim)]
    for name, guess in baselines(labelled, values, inputs, categorical).items():
        rows[name] = point_scores(((truth - guess) / unit)[hidden])
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    table.attrs = {
        "hidden": int(hidden.sum()),
        "reasons": reasons,
        "units": "column standard deviations" if labelled.is_table else "the data's units",
    }
    if plot is not None:
        from .plots import calibration, save

        save(calibration(errors), plot)
    return table
