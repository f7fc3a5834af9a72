"""The default `fill` on cases of real data, beside the best of the rivals that a practitioner would write.

A case is a NetCDF file with ``truth`` and ``hidden``. It may add ``scored``, the hidden cells that count, and
a ``metric``. ``rivals.csv`` beside it has the rivals' scores.
"""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

import torch_golf as tg

from .data import FOLDER
from .measure import Rows, quiet_fill

SUITE = FOLDER.parent / "suite"
_WARMING_ROWS = 600


def load_case(name: str) -> xr.Dataset:
    """From a folder ``suite`` beside ``TORCH_GOLF_DATA``."""
    if not (SUITE / f"{name}.nc").exists():
        raise FileNotFoundError(f"The suite is not distributed with the project. Put its files in {SUITE}.")
    return xr.load_dataset(SUITE / f"{name}.nc")


def as_users_have_it(case: xr.Dataset) -> tuple[Any, dict[str, Any]]:
    gappy = case.truth.astype(float).where(case.hidden == 0)
    if "point" in gappy.dims:
        return gappy.to_pandas(), {"inputs": np.c_[case.x, case.y].astype(float)}
    if "visit" in gappy.dims:
        visits = pd.MultiIndex.from_arrays([case.subject.values, case.day.values], names=["subject", "day"])
        return gappy.to_pandas().set_axis(visits), {}
    return (gappy.to_pandas() if "series" in gappy.dims else gappy), {}


def _scored(case: xr.Dataset) -> np.ndarray:
    return case.get("scored", case.hidden).values > 0


def error(case: xr.Dataset, filled: Any) -> float:
    """The RMSE, or the MAE if that is the case's metric; in standard deviations where units differ."""
    truth = case.truth.values.astype(float)
    scale = np.nanstd(truth, axis=0) if case.attrs.get("mixed_units") else 1.0
    errors = ((np.asarray(filled, float) - truth) / scale)[_scored(case)]
    is_absolute = case.attrs.get("metric") == "mae"
    return float(np.nanmean(abs(errors)) if is_absolute else np.sqrt(np.nanmean(errors**2)))


def score(case: xr.Dataset, seed: int = 0) -> dict[str, float]:
    """Coverage leaves out exact zeros, which any interval that touches zero would cover."""
    with warnings.catch_warnings(action="ignore"):
        return _score(case, seed)


def _score(case: xr.Dataset, seed: int) -> dict[str, float]:
    (data, options), filler = as_users_have_it(case), tg.Filler(seed=seed)
    began = time.process_time()
    result = filler.fit_fill(data, **options)
    filled, truth = np.asarray(result.filled, float), case.truth.values
    found = {"error": error(case, filled), "cpu": time.process_time() - began}
    cells = _scored(case) & ~np.isnan(filled)
    for level in (50, 95):
        lower, upper = (np.asarray(end, float) for end in result.interval(level / 100))
        found[f"cover {level}"] = ((lower <= truth) & (truth <= upper))[cells & (truth != 0)].mean()
    impossible = (filled < case.attrs.get("lower", -np.inf)) | (filled > case.attrs.get("upper", np.inf))
    return found | {
        "uncorrected": error(case, filler.fill(data, correction=False, **options).filled),
        "impossible": impossible[cells].sum(),
        "unfilled": int(_scored(case).sum() - cells.sum()),
    }


def warm_up(case: xr.Dataset) -> None:
    """Compile what this kind of data needs, on a part of it."""
    data, options = as_users_have_it(case.isel(time=slice(_WARMING_ROWS), missing_dims="ignore"))
    quiet_fill(data.dropna(axis=1, how="all").iloc[:, :100] if data.ndim == 2 else data, **options)


def _trees_cpu(case: xr.Dataset) -> float:
    from threadpoolctl import threadpool_limits

    from . import trees

    gappy, began = case.truth.where(case.hidden == 0).values.astype(float), time.process_time()
    with threadpool_limits(torch.get_num_threads()), warnings.catch_warnings(action="ignore"):
        trees.fill(gappy, pd.DatetimeIndex(case.time.values))
    return time.process_time() - began


def suite(cases: list[str]) -> Rows:
    """Warm, in CPU seconds. The rivals' scores are on file; the trees are timed here, if they are one."""
    rows = []
    for name in cases:
        case, rivals = load_case(name), pd.read_csv(SUITE / "rivals.csv").query("case == @name")
        best = rivals.loc[rivals[case.attrs.get("metric", "rmse")].idxmin()]
        warm_up(case)
        row = {"case": name, **score(case), "best rival": best.rival.replace("_", " ")}
        rival = best[case.attrs.get("metric", "rmse")]
        row |= {"ratio": row["error"] / rival, "uncorrected ratio": row["uncorrected"] / rival}
        if "trees" in set(rivals.rival) and "time" in case.dims:
            row["cpu ratio"] = row["cpu"] / _trees_cpu(case)
        rows.append(row)
    yield from rows
    ratios = pd.DataFrame(rows).filter(like="ratio")
    yield {"case": "geometric mean"} | np.exp(np.log(ratios).mean()).to_dict()
