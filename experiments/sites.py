"""Scattered sites and station networks, beside ordinary kriging and GPBoost."""

from __future__ import annotations

import time

import numpy as np
import xarray as xr
from scipy import optimize, spatial

import torch_golf as tg

from . import data
from .measure import Rows, isolated, quiet_fill, timed
from .scoreboard import as_users_have_it, error, load_case, score, warm_up


def ordinary_kriging(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """As a practitioner would write it: an exponential fitted on local blocks, then 40 neighbours."""
    seen = np.isfinite(values)
    known, level, spread = points[seen], values[seen].mean(), values[seen].std()
    standard, tree = (values[seen] - level) / spread, spatial.KDTree(known)
    centres = known[np.random.default_rng(0).choice(len(known), 30)]
    blocks = [np.arange(len(known))] if len(known) <= 600 else tree.query(centres, 150)[1]
    distances = [spatial.distance_matrix(known[block], known[block]) for block in blocks]

    def covariance(between: np.ndarray, logs: np.ndarray) -> np.ndarray:
        return np.exp(logs[0] - between / np.exp(logs[1])) + np.exp(logs[2]) * np.eye(len(between))

    def loss(logs: np.ndarray) -> float:
        pairs = (
            (covariance(each, logs), standard[block]) for each, block in zip(distances, blocks, strict=True)
        )
        return sum(np.linalg.slogdet(matrix)[1] + y @ np.linalg.solve(matrix, y) for matrix, y in pairs)

    start = [0, np.log(np.ptp(known) / 10), -2]
    logs, filled = (
        optimize.minimize(
            loss,
            start,
            method="Nelder-Mead",
            bounds=[(each - 12, each + 12) for each in start],
            options={"maxfev": 150},
        ).x,
        values.copy(),
    )
    for row in np.flatnonzero(~seen):
        apart, near = tree.query(points[row], min(40, len(known)))
        matrix = covariance(spatial.distance_matrix(known[near], known[near]), logs) + 100
        weights = np.linalg.solve(matrix, np.exp(logs[0] - apart / np.exp(logs[1])) + 100)
        filled[row] = level + spread * weights @ standard[near]
    return filled


def _warm_up() -> None:
    points = np.random.default_rng(0).random((4000, 2))  # too many to be exact
    quiet_fill(np.r_[np.nan, points[1:, 0]], inputs=points)


def scattered(cases: list[str]) -> Rows:
    """The scoreboard's scattered cases, warm, with ordinary kriging in the same run."""
    for name in cases:
        case, began = load_case(name), time.process_time()
        table, options = as_users_have_it(case)
        theirs = np.stack([ordinary_kriging(options["inputs"], column) for column in table.to_numpy().T], 1)
        rival = {"kriging": error(case, theirs), "kriging cpu": time.process_time() - began}
        warm_up(case)
        yield {"case": name, **score(case), **rival}


def stations(cases: list[str], parts: int, kept: list[int], days: int) -> Rows:
    """Over the last ``days``, each part of the stations is held out in turn, but for ``kept`` values.

    Every fifth day is scored.
    """
    for name in cases:
        truth = load_case(name).truth.astype(float).rename(x="lon", y="lat")[-days:]
        truth = truth[:, truth.count("time") > 2 * max(kept)]
        plane = np.c_[truth.lon * np.cos(np.deg2rad(truth.lat.mean())), truth.lat]
        held = np.array_split(np.random.default_rng(0).permutation(truth.shape[1]), parts)
        for count in kept:
            errors, covered = [], []
            for part in held:
                gappy = truth.where(
                    ~xr.DataArray(np.isin(range(len(plane)), part), dims="series")
                    | (truth.notnull().cumsum("time") <= count)
                )
                result = quiet_fill(gappy)
                (lower, upper), hidden = result.interval(), (gappy.isnull() & truth.notnull()).values[::5]
                theirs = np.stack([ordinary_kriging(plane, day) for day in gappy.values[::5]]).clip(0)
                errors.append((np.stack([result.filled.values[::5], theirs]) - truth.values[::5])[:, hidden])
                covered.append(((lower <= truth) & (truth <= upper)).values[::5][hidden])
            ours, daily = np.sqrt(np.mean(np.concatenate(errors, 1) ** 2, 1))
            yield {
                "case": name,
                "kept": count,
                "rmse": ours,
                "coverage": np.concatenate(covered).mean(),
                "daily kriging": daily,
            }


def _jittered_heaton() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (train, truth), stream = data.heaton(), np.random.default_rng(0)
    points = np.stack(np.meshgrid(train.lon, train.lat), -1).reshape(-1, 2)
    points = points + stream.uniform(-0.3, 0.3, points.shape) * abs(float(train.lon[1] - train.lon[0]))
    order = stream.permutation(np.flatnonzero(truth.notnull() | train.notnull()))
    return points[order], train.values.ravel()[order], truth.values.ravel()[order]


def _on_heaton(peer: bool) -> dict[str, float]:
    points, values, truth = _jittered_heaton()
    if not peer:
        _warm_up()
        result, seconds = timed(quiet_fill, values, inputs=points)
        return tg.scores(truth, result.filled, result.std) | {"seconds": seconds}
    from .benchmarks import gpboost_scores

    return gpboost_scores(points, values, truth)


def heaton() -> Rows:
    """Heaton's cells, jittered and shuffled: default `fill` beside GPBoost, as in the benchmarks."""
    for method in ("GPBoost", "torch_golf"):
        found, peak = isolated(_on_heaton, method == "GPBoost")
        yield {"method": method, **found, "peak GB": peak}


def _synthetic(count: int, gaps: int) -> dict[str, float]:
    stream = np.random.default_rng(0)
    points, truth = stream.random((count + gaps, 2)), 0.1 * stream.normal(size=count + gaps)
    for _ in range(300):  # random waves with the spectrum of a Matérn-3/2 field
        wave = 30 * stream.normal(size=2) / np.sqrt(stream.chisquare(3) / 3)
        truth += np.cos(points @ wave + stream.uniform(0, 2 * np.pi)) / 150**0.5
    _warm_up()
    result, seconds = timed(quiet_fill, np.where(np.arange(len(truth)) < count, truth, np.nan), inputs=points)
    found = tg.scores(truth, result.filled, result.std)
    return {"rmse": found["rmse"], "coverage": found["coverage"], "seconds": seconds}


def scaling(sizes: list[list[int]]) -> Rows:
    """Default `fill` of a synthetic field with noise of 0.1, at so many observed and unobserved points."""
    for count, gaps in sizes:
        found, peak = isolated(_synthetic, count, gaps)
        yield {"observed": count, "predicted": gaps, **found, "peak GB": peak}
