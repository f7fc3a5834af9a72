"""Scores of Gaussian predictions."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri

from ..data import unlabel
from .options import UserData


def point_scores(errors: np.ndarray) -> dict[str, float]:
    return {"mae": float(np.abs(errors).mean()), "rmse": float(np.sqrt((errors**2).mean()))}


def interval_scores(
    truth: np.ndarray, lower: np.ndarray, upper: np.ndarray, level: float
) -> dict[str, float]:
    outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    return {
        "interval_score": float((upper - lower + 2 / (1 - level) * outside).mean()),
        "coverage": float((outside == 0).mean()),
    }


def gaussian_crps(errors: np.ndarray, sd: np.ndarray) -> float:
    z = np.clip(errors / np.maximum(sd, 1e-150), -40, 40)
    return float(
        (errors * (2 * ndtr(z) - 1) + sd * (np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - np.pi**-0.5)).mean()
    )


def scores(truth: UserData, mean: UserData, std: UserData, level: float = 0.95) -> dict[str, float]:
    """Score Gaussian predictions, over the cells where the truth is known and ``std > 0``.

    ``scores(truth, result.filled, result.std)`` therefore scores the filled cells.

    Args:
        truth, mean, std: arrays or tables of one shape.
        level: the probability of the intervals that are scored.

    Returns:
        The ``mae``, ``rmse``, ``crps``, ``interval_score`` and ``coverage``.

    >>> import numpy as np, torch_golf as tg
    >>> tg.scores(np.array([1.0, 4.0]), np.zeros(2), np.ones(2))["coverage"]
    0.5
    """
    if isinstance(truth, xr.DataArray) and isinstance(mean, xr.DataArray):
        truth = truth.transpose(*mean.dims).reindex_like(mean)
    return _scores(*(np.asarray(unlabel(each).values) for each in (truth, mean, std)), level=level)


def _scores(truth: np.ndarray, mean: np.ndarray, std: np.ndarray, *, level: float) -> dict[str, float]:
    if not truth.shape == mean.shape == std.shape:
        raise ValueError(
            f"truth, mean and std must have one shape; got {truth.shape}, {mean.shape} and {std.shape}."
        )
    scored = ~np.isnan(truth) & (std > 0)
    if not scored.any():
        raise ValueError("No cell has both a true value and a positive standard deviation.")
    errors, sd = (truth - mean)[scored], std[scored]
    half = ndtri((1 + level) / 2) * sd
    return (
        point_scores(errors)
        | {"crps": gaussian_crps(errors, sd)}
        | interval_scores(errors, -half, half, level)
    )
