"""The scoreboard's strongest rival: boosted trees on top of the simple fills that a practitioner would write.

They learn on copies of the real gaps, shifted onto observed cells, and never see a hidden value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import ndimage
from sklearn.ensemble import HistGradientBoostingRegressor

Features = tuple[np.ndarray, np.ndarray]  # [..., features], and the fill that the trees correct
_RANKS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)


def _linear(y: np.ndarray) -> np.ndarray:
    return pd.DataFrame(y).interpolate(limit_direction="both").fillna(0).values


def _calendar(times: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """Each row's slot in its cycle, and its kind of day."""
    if np.median(np.diff(times)) < pd.Timedelta("1D"):
        return (times.hour * 60 + times.minute).values, (times.day_of_week >= 5).astype(int)
    return times.month.values, np.zeros(len(times), int)


def _profile(y: np.ndarray, times: pd.DatetimeIndex) -> np.ndarray:
    (slot, kind), frame = _calendar(times), pd.DataFrame(y)
    means = frame.groupby([slot, kind]).transform("mean").fillna(frame.groupby(slot).transform("mean"))
    return means.fillna(frame.mean()).fillna(0).values


def _seasonal(y: np.ndarray, times: pd.DatetimeIndex) -> np.ndarray:
    mean = _profile(y, times)
    return mean + _linear(y - mean)


def _rows_away(y: np.ndarray) -> list[np.ndarray]:
    """To the observed values before and after."""
    rows = np.arange(len(y))[:, None]
    at = pd.DataFrame(rows + 0 * y)
    return [rows - at.ffill().values, at.bfill().values - rows]


def _regression(y: np.ndarray, times: pd.DatetimeIndex) -> np.ndarray:
    """The profile, then each row's Gaussian conditional, then interpolation of what is left."""
    mean = _profile(y, times)
    anomalies = y - mean
    covariance = pd.DataFrame(anomalies).cov().fillna(0).values
    sizes, axes = np.linalg.eigh(covariance)
    covariance = (axes * np.maximum(sizes, 0)) @ axes.T + 0.05 * np.diag(np.diag(covariance) + 1e-9)
    others = np.zeros_like(y)
    for row, found in zip(anomalies, others, strict=True):
        if (seen := np.isfinite(row)).any():
            precision = np.linalg.inv(covariance[np.ix_(seen, seen)])
            weights = precision @ row[seen]
            found[~seen] = covariance[np.ix_(~seen, seen)] @ weights
            found[seen] = row[seen] - weights / np.diag(precision)
    left = anomalies - others
    memory = np.clip(np.nan_to_num([pd.Series(column).autocorr() for column in left.T]), 0, 1)
    return mean + others + _linear(left) * memory ** np.nan_to_num(np.fmin(*_rows_away(left)))


def _stacked(columns: list[np.ndarray], base: np.ndarray) -> Features:
    return np.stack([np.broadcast_to(each, base.shape) for each in columns], -1), base


def _table_features(y: np.ndarray, times: pd.DatetimeIndex) -> Features:
    frame, count = pd.DataFrame(y), y.shape[1]
    base = _regression(y, times) if count > 1 else _seasonal(y, times)
    columns = [base, _profile(y, times), _linear(y), _seasonal(y, times), frame.ffill().values]
    columns += [frame.bfill().values, *_rows_away(y), np.arange(count)[None]]
    columns += [
        np.asarray(each)[:, None] for each in (_calendar(times)[0], times.day_of_week, times.day_of_year)
    ]
    alike = np.argsort(-np.nan_to_num(abs(frame.corr().values)), axis=1)
    return _stacked(columns + [y[:, alike[:, k]] for k in range(1, min(count, 8))], base)


def _iterated_svd(y: np.ndarray) -> np.ndarray:
    """With the rank chosen by cross-validation, as DINEOF does."""
    matrix = y.reshape(len(y), -1)
    centre, gaps = np.nanmean(matrix), np.isnan(matrix)
    held = np.roll(gaps, len(y) // 2, 0) & (np.arange(len(y)) % 4 == 0)[:, None]
    held = ~gaps & (held | (np.random.default_rng(0).random(matrix.shape) < 0.01))

    def fills(hidden: np.ndarray, ranks: list[int]) -> Iterator[np.ndarray]:
        x = np.where(hidden, 0, matrix - centre)
        for rank in ranks:
            for _ in range(8):
                axes = np.linalg.eigh(x @ x.T)[1][:, -rank:]
                x = np.where(hidden, axes @ (axes.T @ x), x)
            yield x + centre

    ranks = [rank for rank in _RANKS if rank < len(y)]
    best = np.argmin([np.mean((x - matrix)[held] ** 2) for x in fills(gaps | held, ranks)])
    return list(fills(gaps, ranks[: best + 1]))[-1].reshape(y.shape)


def _cube_features(y: np.ndarray, times: pd.DatetimeIndex) -> Features:
    date = np.zeros((len(y), 1, 1))
    for _ in range(5):
        pixel = np.nan_to_num(np.nanmean(y - date, 0))
        date = _linear(np.nanmean(y - pixel, (1, 2))[:, None])[..., None]
    anomalies, near, columns = y - pixel - date, 0.0, []
    for width in (16, 6, 2.5, 1):
        left = anomalies - near
        total, weight = (
            ndimage.gaussian_filter(each, (0, width, width))
            for each in (np.nan_to_num(left), 1.0 * np.isfinite(left))
        )
        near = near + total / (weight + 1e-4) * weight / (weight + 0.02)
        columns += [near, weight]
    base, over_time = pixel + date + near, _linear(anomalies.reshape(len(y), -1)).reshape(y.shape)
    return _stacked([*columns, base, pixel, over_time, _iterated_svd(y) - base], base)


def _boosted(y: np.ndarray, times: pd.DatetimeIndex, features: Callable[..., Features]) -> np.ndarray:
    stream, missing, cases, targets = np.random.default_rng(0), np.isnan(y), [], []
    for _ in range(3):
        shift = stream.integers(len(y) // 8 + 1, len(y) - len(y) // 8)
        held = np.roll(missing & ~missing.all(0), shift, 0) & ~missing
        held &= ~(held | missing).all(0)
        described, base = features(np.where(held, np.nan, y), times)
        cases.append(described[held])
        targets.append((y - base)[held])
    kept = stream.permutation(sum(map(len, targets)))[:150_000]
    model = HistGradientBoostingRegressor(max_iter=300, learning_rate=0.06, random_state=0)
    model.fit(np.concatenate(cases)[kept], np.concatenate(targets)[kept])
    (described, base), filled = features(y, times), y.copy()
    filled[missing] = base[missing] + model.predict(described[missing])
    return filled


def fill(y: np.ndarray, times: pd.DatetimeIndex) -> np.ndarray:
    """Of a ``[time, series]`` table or a ``[time, y, x]`` cube."""
    if y.ndim == 3:
        return _boosted(y, times, _cube_features)
    centre, scale = np.nanmean(y, 0), np.nanstd(y, 0)
    return centre + scale * _boosted((y - centre) / scale, times, _table_features)
