"""The default `fill` on cases of real data, beside the best of the rivals that a practitioner would write.

A case is a NetCDF file with ``truth`` and ``hidden``; ``rivals.csv`` beside it has the rivals' scores.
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


def as_users_have_it(case: xr.Dataset) -> tuple[Any, dict[str, Any]]:
    gappy = case.truth.astype(float).where(case.hidden == 0)
    if "point" in gappy.dims:
        return gappy.to_pandas(), {"inputs": np.c_[case.x, case.y].astype(float)}
    return (gappy.to_pandas() if "series" in gappy.dims else gappy), {}


def rmse(case: xr.Dataset, filled: Any) -> float:
    """In standard deviations, where the series have different units."""
    truth = case.truth.values.astype(float)
    scale = np.nanstd(truth, axis=0) if case.attrs.get("mixed_units") else 1.0
    return float(
        np.sqrt(np.nanmean(((np.asarray(filled, float) - truth) / scale)[case.hidden.values > 0] ** 2))
    )


def score(case: xr.Dataset) -> dict[str, float]:
    """Coverage leaves out exact zeros, which any interval that touches zero would cover."""
    data, options = as_users_have_it(case)
    quiet_fill(data, **options)  # compiles whatever this case needs
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = tg.fill(data, **options)
        filled = np.asarray(result.filled, float)
    found, truth = {"rmse": rmse(case, filled), "cpu": time.process_time() - began}, case.truth.values
    hidden = (case.hidden.values > 0) & ~np.isnan(filled)
    for level in (50, 95):
        lower, upper = (np.asarray(end, float) for end in result.interval(level / 100))
        found[f"cover {level}"] = ((lower <= truth) & (truth <= upper))[hidden & (truth != 0)].mean()
    impossible = (filled < case.attrs.get("lower", -np.inf)) | (filled > case.attrs.get("upper", np.inf))
    return found | {"impossible": impossible[hidden].sum(), "unfilled": int(case.hidden.sum() - hidden.sum())}


def load_case(name: str) -> xr.Dataset:
    """From a folder ``suite`` beside ``TORCH_GOLF_DATA``."""
    if not (SUITE / f"{name}.nc").exists():
        raise FileNotFoundError(f"The suite is not distributed with the project. Put its files in {SUITE}.")
    return xr.load_dataset(SUITE / f"{name}.nc")


def _by_trees(case: xr.Dataset) -> dict[str, float]:
    from threadpoolctl import threadpool_limits

    from . import trees

    gappy, began = case.truth.where(case.hidden == 0).values.astype(float), time.process_time()
    with threadpool_limits(torch.get_num_threads()), warnings.catch_warnings(action="ignore"):
        filled = trees.fill(gappy, pd.DatetimeIndex(case.time.values))
    filled = filled.clip(case.attrs.get("lower", -np.inf), case.attrs.get("upper", np.inf))
    return {"trees' rmse": rmse(case, filled), "trees' cpu": time.process_time() - began}


def suite(cases: list[str]) -> Rows:
    """Warm, in CPU seconds. The trees run here; the other rivals' scores are on file."""
    rows = []
    for name in cases:
        case, rivals = load_case(name), pd.read_csv(SUITE / "rivals.csv")
        row = {
            "case": name,
            **score(case),
            **_by_trees(case),
            "best rival": rivals.rmse[rivals.case == name].min(),
        }
        rows.append(
            row | {"rmse ratio": row["rmse"] / row["best rival"], "cpu ratio": row["cpu"] / row["trees' cpu"]}
        )
    yield from rows
    table = pd.DataFrame(rows)
    totals = table[["cpu", "trees' cpu", "impossible", "unfilled"]].sum().to_dict()
    ratios = {
        "rmse ratio": np.exp(np.log(table["rmse ratio"]).mean()),
        "cpu ratio": totals["cpu"] / totals["trees' cpu"],
    }
    yield {"case": "all"} | totals | ratios
