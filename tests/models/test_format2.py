"""Files of format 2 keep giving the same fills. They stand for users' files: never regenerate them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from safetensors.torch import load_file

import torch_golf as tg

FOLDER = Path(__file__).parents[1] / "fixtures" / "format2"


def noise(*shape):
    """By arithmetic, since a library's random stream may change."""
    return (np.arange(np.prod(shape)) ** 3 * 7919 % 10007 / 2900 - 1.7).reshape(shape)


def table():
    hours, (a, b, c) = np.arange(900), noise(3, 900)
    columns = {
        "light": a,
        "flux": np.exp(np.abs(a) + np.sin(np.pi * hours / 12) + b / 20),
        "wind_dir": 70 * c % 360,
    }
    frame = pd.DataFrame(columns, pd.date_range("2024", periods=900, freq="h"))
    return frame.assign(flux=frame.flux.where(hours % 29 > 1)), {}


def cube():
    months, height = np.arange(36)[:, None, None], noise(1, 4, 5)
    values = height + height[:, ::-1] + np.sin(np.pi * months / 6) + months / 5 + noise(36, 4, 5) / 9
    values[3::7, 1:3, 1:4] = np.nan
    axes = {
        "time": pd.date_range("2020", periods=36, freq="MS"),
        "y": np.arange(4) / 2,
        "x": np.arange(5) / 2,
    }
    return xr.DataArray(values, axes), {"covariates": height}


def small():
    values = noise(12, 4).cumsum(0)
    values[4:6, 1] = np.nan
    return values, {}


def sites():
    lon, lat, error = noise(3, 40)
    return pd.DataFrame({"lon": lon, "lat": lat, "v": np.exp(lon + error / 9)}).mask(np.eye(40, 3, 2) > 0), {}


def stations():
    lon, lat = noise(2, 6)
    values = noise(30, 1) * (2 + lon) + noise(30, 6) / 5
    values[3:, 0] = values[:, 1] = np.nan
    return xr.DataArray(values, {"lon": ("at", lon), "lat": ("at", lat)}, ("time", "at")), {}


def band():
    values = noise(5, 12).cumsum(0)
    values[1:3, 0] = np.nan
    return xr.DataArray(values, {"lat": np.arange(5) / 2, "lon": np.arange(12) * 30.0}), {}


CHAIN = {"chains": 1, "warmup": 4, "samples": 4}
CASES = {"table": (table, "auto", {}), "cube": (cube, "auto", {}), "gppca": (small, "gppca", {})}
CASES |= {name: (small, name, CHAIN) for name in ("lmc", "bckl")}
CASES |= {make.__name__: (make, "auto", {}) for make in (sites, stations, band)}


def outcome(name):
    model, (data, given) = tg.load(FOLDER / f"{name}.safetensors"), CASES[name][0]()
    if CASES[name][2] is CHAIN:  # a fill would run a new chain
        found = model.predict()
        return torch.stack([found.filled, found.filled_variance])
    result = tg.fill(data, model, **given)
    arrays = np.array([result.filled, result.std, *result.interval()])
    return torch.tensor(arrays[:, np.asarray(result.was_filled)])


@pytest.mark.parametrize("name", CASES)
def test_files_of_format_2_open_whole(name):
    expected = load_file(FOLDER / "expected.safetensors")[name]
    np.testing.assert_allclose(outcome(name).cpu(), expected, rtol=1e-4, atol=1e-5)
