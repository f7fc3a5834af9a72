"""Can I trust it? Scores on cells that the models did not see."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..files import PathLike, check_writable
from ..linalg.random import Seed
from .checks.holdout import calibration_factor, hide_like_gaps
from .checks.interpolation import baselines
from .checks.scoring import gaussian_crps, interval_scores, point_scores
from .pipeline import run
from .predictive import Predictive
from .steps import choice
from .steps.places import placed
from .steps.screening import label, screen, with_covariates

_QUANTILES = (np.arange(100) + 0.5) / 100


def _model_scores(
    result: Predictive, truth: np.ndarray, hidden: np.ndarray, unit: np.ndarray
) -> dict[str, float]:
    mean, sd = result.moments
    hidden = hidden & ~np.isnan(mean + sd)

    def error(prediction: np.ndarray) -> np.ndarray:
        return ((truth - prediction) / unit)[hidden]

    if result.marginals.is_gaussian:
        crps = gaussian_crps(error(mean), (sd / unit)[hidden])
    else:  # twice the mean pinball loss
        misses = ((q, error(result.quantile(q))) for q in _QUANTILES)
        crps = 2 * float(np.mean([np.maximum(q * miss, (q - 1) * miss).mean() for q, miss in misses]))
    lower, upper = (-error(result.quantile(q)) for q in (0.025, 0.975))
    found = point_scores(error(mean)) | {"crps": crps} | interval_scores(np.zeros(1), lower, upper, 0.95)
    return found | {"calibration": calibration_factor(result.standard_errors(truth, hidden))}


def validate(
    data: Any,
    models: Any = "auto",
    seed: Seed = 0,
    *,
    share: float = 0.1,
    inputs: Any = None,
    mask: Any = None,
    missing: Any = None,
    transform: str | None = None,
    plot: PathLike | None = None,
    progress: bool | None = False,
    bounds: Any = "auto",
    circular: Any = "auto",
    cycles: Any = "auto",
    covariates: Any = None,
    max_gap: Any = None,
    outliers: bool | None = None,
    check: bool = True,
    device: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Hide observed cells in patches shaped like the real gaps, fill them, and score the results.

    Args:
        models: one model or several, each as for `fill`, whose other arguments apply too.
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
    whole = with_covariates(
        screen(placed(label(data, device=device), inputs, models, options), missing, mask, max_gap),
        covariates,
    )
    labelled, truth = whole.data, whole.values
    hidden = hide_like_gaps(whole, seed, share)
    request = replace(
        whole.hiding(hidden), seed=seed, transform=transform, progress=progress, options=options
    )
    request = replace(
        request, bounds=bounds, circular=circular, cycles=cycles, outliers=outliers, check=check
    )
    values, unit = request.values, np.ones(())
    if labelled.is_table:
        unit = np.ma.masked_invalid(truth).std(0).filled(0.0)
        unit = np.where(unit > 0, unit, 1.0)
    rows, reasons, errors = {}, {}, {}
    for number, (name, model) in enumerate(zip(names, models, strict=True)):
        name, began = f"{name} {number + 1}" if names.count(name) > 1 else name, time.perf_counter()
        result = run(replace(request, model=model))
        rows[name] = _model_scores(result._predictive, truth, hidden, unit) | {
            "seconds": time.perf_counter() - began
        }
        reasons[name], errors[name] = result.reason, result._predictive.standard_errors(truth, hidden)
    categorical = [choice.is_categorical(labelled, values, axis) for axis in range(values.ndim)]
    for name, guess in baselines(request, categorical).items():
        rows[name] = point_scores(((truth - guess) / unit)[hidden])
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    table.attrs = {
        "hidden": int(hidden.sum()),
        "reasons": reasons,
        "units": "column standard deviations" if labelled.is_table else "the data's units",
    }
    if plot is not None:
        from ..plots import calibration, save  # matplotlib is slow to import

        save(calibration(errors), plot)
    return table
