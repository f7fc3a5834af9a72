"""Small models that between them hold every kind of record, and what a user can ask of each once it is saved.

A release writes its own fixtures, once, with ``python -m tests.saved_cases FOLDER``. Later releases must give
the same answers from those files. So a case may be added, but never changed.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import xarray as xr
from safetensors.torch import save_file

import torch_golf as tg
from torch_golf.models.likelihood.parts import LatentTerm, Parameter
from torch_golf.models.likelihood.parts.terms import Components


def noise(*shape, start=0):
    """Roughly standard. It is made by arithmetic, since a library's random stream may change."""
    counts = start + np.arange(np.prod(shape))
    return ((counts % 10007) ** 3 * 7919 % 10007 / 2900 - 1.7).reshape(shape)


def hourly_table(start=0, rows=1100):
    """Working days, a skewed column that depends on another in a curve, exact zeros, and an angle."""
    hours, (a, b, c) = start + np.arange(rows), noise(3, rows, start=start)
    day, working = np.sin(np.pi * hours / 12), hours // 24 % 7 < 5
    columns = {
        "light": a,
        "flux": np.exp(np.abs(a) + day + b / 20),
        "traffic": np.maximum(40 * day * (1 + 2 * working) + 3 * c, 0),
        "wind_dir": (5 * hours + 9 * c) % 360,
    }
    frame = pd.DataFrame(columns, pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h"))
    return frame.mask((hours[:, None] + [0, 7, 14, 21]) % 29 < 2), {}


def skewed_table(start=0, rows=192):
    """Enough series for each day to be compared with the others."""
    hours = start + np.arange(rows)[:, None]
    logs = np.sin(np.pi * hours / 12 + np.arange(8) / 4) + noise(rows, 8, start=start) / 3
    values = np.where((hours + 9 * np.arange(8)) % 70 < 3, np.nan, np.exp(1.5 * logs))
    return pd.DataFrame(values, pd.Timestamp("2024-01-01") + pd.to_timedelta(hours[:, 0], "h")), {}


def tide(start=0, rows=700):
    steps = start + np.arange(rows)
    level = np.sin(steps * 2 * np.pi / 12.42) + 0.7 * np.sin(steps * 2 * np.pi / 17.3)
    level += 0.6 * np.sin(steps * 2 * np.pi / 25.82) + noise(rows, start=start) / 20
    return pd.Series(level, steps, name="level").mask(steps % 170 < 12), {}


def cube(start=0, rows=36):
    months, height = start + np.arange(rows)[:, None, None], noise(1, 4, 5)
    values = height + height[:, ::-1] + np.sin(np.pi * months / 6) + months / 5
    values = values + noise(rows, 4, 5, start=start) / 9
    values[3::7, 1:3, 1:4] = np.nan
    times = pd.date_range("2020", periods=start + rows, freq="MS")[start:]
    return xr.DataArray(values, {"time": times, "y": np.arange(4) / 2, "x": np.arange(5) / 2}), {
        "covariates": height
    }


def scene(start=0, rows=64):
    """Its right half is far rougher than its left, which the learned correction finds."""
    y, x = np.arange(start, start + rows)[:, None], np.arange(48)
    values = 3 + np.sin(y / 7) * np.cos(x / 9) + noise(rows, 48, start=start) * np.where(x > 24, 0.3, 0.01)
    return xr.DataArray(np.where(noise(rows, 48, start=99) > 1.1, np.nan, values), dims=("y", "x")), {}


def rough_cube(start=0, rows=26):
    t, y, x = np.ogrid[start : start + rows, :12, :14]
    values = np.sin(y / 3 + t / 9) + noise(rows, 12, 14, start=start) * np.where(x > 7, 0.4, 0.01)
    values = np.where(noise(rows, 12, 14, start=99) > 1.1, np.nan, values)
    return xr.DataArray(values, {"time": t.ravel()}, ("time", "y", "x")), {}


def skewed_cube(start=0, rows=6):
    gaps = 0 * rough_cube(start, rows)[0]
    return np.exp(gaps + noise(*gaps.shape, start=start + 7).cumsum(2).cumsum(1) / 5), {}


def bands(start=0, rows=12):
    values = (noise(rows, 10, 1, start=start).cumsum(0) + noise(rows, 10, 2) / 5) * [1, 300] + [0, 4000]
    values[3:6, 2:5] = np.nan
    return xr.DataArray(values, {"band": ["red", "heat"]}, ("y", "x", "band")), {}


def circle(start=0, rows=5):
    values = noise(rows, 12, start=start).cumsum(0)
    values[1:3, 0] = np.nan
    return xr.DataArray(values, {"lat": np.arange(rows) / 2, "lon": np.arange(12) * 30.0}), {}


def tiled(start=0, rows=32):
    data, given = scene(start, rows)
    return data.chunk({"x": 24}), given


def small(start=0, rows=24):
    values = 20 + noise(rows, 4, start=start).cumsum(0) / 2
    values[4:7, 1] = np.nan
    return values, {}


def small_with_covariates(start=0, rows=24):
    driver = noise(rows, 1, start=start + 500)
    return small(start, rows)[0] + driver, {"covariates": driver}


def counts(start=0, rows=8):
    return small(start, rows)[0].round() - 15, {}


def sites(start=0, rows=90):
    """Two skewed variables, in ridges that run along a diagonal."""
    x, y, a, b = noise(4, rows, start=start)
    ridges = np.sin(3 * (x + y)) + (x - y) / 9
    frame = pd.DataFrame(
        {"easting": x, "northing": y, "zinc": np.exp(ridges + a / 20), "lead": ridges + b / 9}
    )
    return frame.mask(np.eye(rows, 4, 2) + np.eye(rows, 4, -7)[:, ::-1] * [0, 0, 1, 1] > 0), {}


def rough_sites(start=0, rows=1100):
    lon, lat, error = noise(3, rows, start=start)
    values = np.sin(2 * lon) + lat + error * np.where(lon > 0, 0.5, 0.01)
    return pd.DataFrame({"lon": lon, "lat": lat, "v": np.where(np.arange(rows) % 40, values, np.nan)}), {}


def scattered(start=0, rows=24):
    return small(start, rows)[0], {"inputs": noise(rows, 2, start=start + 300)}


def stations(start=0, rows=40):
    lon, lat = noise(2, 7)
    values = np.exp((noise(rows, 1, start=start) * (2 + lon) + noise(rows, 7, start=start) / 5) / 3)
    values[3:, 0] = values[:, 1] = values[9:12, 3] = np.nan
    return xr.DataArray(values, {"lon": ("at", lon), "lat": ("at", lat)}, ("time", "at")), {}


def showers(start=0, rows=400):
    hours = start + np.arange(rows)
    amounts = np.maximum(np.sin(hours**1.3 / 40) + noise(rows, start=start) / 2 - 0.4, 0).round(1)
    return pd.Series(amounts, hours, name="rain").mask(hours % 40 < 5), {}


def wild(start=0, rows=500):
    steps = start + np.arange(rows)
    values = np.sin(steps**1.2 / 70) + np.tan(noise(rows, start=start) * 0.9) / 20
    return pd.Series(values, steps, name="level").mask(steps % 20 < 2), {}


def panel(start=0, rows=60):
    """Twelve patients, who come in turn at uneven times."""
    visits = start + np.arange(rows)
    values = 5 * noise(12, 2)[visits % 12] + np.sin(visits / 30)[:, None] + noise(rows, 2, start=start) / 5
    index = pd.MultiIndex.from_arrays([visits % 12, 9 * visits + visits**2 % 7], names=["patient", "day"])
    return pd.DataFrame(values, index, ["a", "b"]).mask((visits[:, None] + [0, 3]) % 7 == 2), {}


def meter(start=0, rows=120):
    hours = np.arange(start + rows)
    readings = np.exp(np.sin(hours / 5) + noise(len(hours)) / 3).cumsum()
    return pd.Series(readings, hours, name="water").mask(hours % 25 > 21)[start:], {}


@dataclass(frozen=True)
class Plateau(LatentTerm):
    """A user's own term, as in the manual."""

    log_variance: Parameter

    def state_space(self, factors):
        variance = self.log_variance.value.exp().expand(factors.count, 1)
        return Components((tg.statespace.Term(1),), 0 * variance, variance, 0 * variance)


class WithPlateau(tg.OILMM):
    def _start(self):
        parts = super()._start()
        return replace(parts, latents=parts.latents + Plateau(Parameter(self._values.new_zeros(1), step=1.0)))


@dataclass(frozen=True)
class Case:
    """``data(start, rows)`` gives data and further arguments of `fill`.

    Attributes:
        reused: the model is saved after it has filled later data, so it also holds its training data.
        places: new places for the result to predict at.
        goes_on: the later data is also given as an update.
    """

    data: Callable
    model: object = "auto"
    options: dict = field(default_factory=dict)
    reused: bool = False
    places: object = None
    goes_on: bool = False

    @property
    def is_sampled(self):
        return self.model in ("lmc", "bckl") or hasattr(self.model, "chains")

    @property
    def has_likelihood(self):
        return getattr(self.model, "likelihood", None) is not None

    def later(self):
        """Data that follows the training data, and is shorter."""
        rows = len(self.data()[0])
        return self.data(rows, max(rows * 2 // 3, min(rows, 17)))

    def fitted(self):
        data, given = self.data()
        if self.has_likelihood:
            return self.model.fit(data)
        model = tg.fill(data, self.model, **given, **self.options).model
        return tg.fill(self.later()[0], model, **self.later()[1]).model if self.reused else model


CHAIN = {"chains": 1, "warmup": 4, "samples": 4}
CASES = {
    "hourly_table": Case(hourly_table),
    "skewed_table": Case(skewed_table),
    "tide": Case(tide),
    "reused_tide": Case(tide, reused=True),
    "cube": Case(cube),
    "reused_cube": Case(cube, reused=True),
    "scene": Case(scene, options={"route": "pcg"}),
    "rough_cube": Case(rough_cube, options={"route": "pcg"}),
    "skewed_cube": Case(skewed_cube, options={"check": False}),
    "bands": Case(bands),
    "circle": Case(circle),
    "tiled": Case(tiled),
    "auto_log": Case(small, options={"transform": "log", "calibrate": 1.3}),
    "golf_sqrt": Case(small, "golf", {"transform": "sqrt", "bounds": (0, 23), "outliers": True}),
    "gppca_covariates": Case(small_with_covariates, "gppca"),
    "gppca_uncentred": Case(small, "gppca", {"centre": False, "factors": 2}),
    "oilmm_period": Case(small, "oilmm", {"period": 6.0, "latent_noise": True, "latents": 2}),
    "oilmm_inducing": Case(scattered, "oilmm", {"inducing": 6}),
    "own_term": Case(small, WithPlateau(nu=0.5)),
    "sites": Case(sites, options={"anisotropy": True, "nu": (0.5, 1.5)}, places=noise(5, 2, start=77)),
    "rough_sites": Case(rough_sites, places=noise(5, 2, start=77)),
    "stations": Case(stations, places=noise(3, 2, start=77)),
    "lmc": Case(scattered, "lmc", CHAIN),
    "sparse_lmc": Case(small, "lmc", CHAIN | {"mixing": "sparse"}),
    "bckl": Case(small, "bckl", CHAIN),
    "bayesian_golf": Case(small, tg.BayesianGOLF(**CHAIN)),
    "cox": Case(counts, tg.CoxProcess(**CHAIN)),
}
CASES_SINCE_FORMAT_3 = {
    "showers": Case(showers),
    "wild": Case(wild, options={"outliers": False}),
    "poisson": Case(counts, tg.OILMM(likelihood=tg.likelihoods.Poisson(2.0))),
    "panel": Case(panel, goes_on=True),
    "meter": Case(meter, goes_on=True),
}
CHECKPOINTS = {"LMC": small, "BCKL": small, "BayesianGOLF": small, "CoxProcess": counts}
CHECKPOINTED = {"chains": 1, "warmup": 3, "samples": 4, "keep": 2, "checkpoint_seconds": 0}


def _in_gaps(result):
    arrays = np.array([result.filled, result.std, *result.interval(), result.smoothed], float)
    return torch.tensor(arrays[:, np.asarray(result.was_filled)])


def answers(case, model):
    """By name. A sampled model is not asked to fill, since that would run a new chain."""
    found = model.predict()
    moments = torch.stack([found.filled, found.filled_variance, found.mean, found.variance]).flatten(1)
    named = {"predict": moments[:, :: moments.shape[1] // 200 + 1]}
    if case.is_sampled:
        return named | {f"trace.{name}": draws for name, draws in model.trace.items()}
    named["log_likelihood"] = torch.tensor(model.log_likelihood().value)
    if case.has_likelihood:
        return named
    for name, (data, given) in {"same": case.data(), "later": case.later()}.items():
        result = tg.fill(data, model, **given)
        named[f"fill.{name}"] = _in_gaps(result)
        if case.places is not None:
            named[f"at.{name}"] = _in_gaps(result.at(case.places))
    if case.goes_on:
        named["update"] = _in_gaps(tg.Filler(model).update(case.later()[0]))
    return named | {"cycles": torch.tensor(result.cycles), "bounds": torch.tensor([*result.bounds.values()])}


def _write_checkpoint(name, path):
    """The run is interrupted after two of its four draws."""
    kind, sweeps = getattr(tg, name), []
    model = kind(**CHECKPOINTED, checkpoint=path)

    def interrupted(*arguments):
        sweeps.append(None)
        if len(sweeps) > CHECKPOINTED["warmup"] + 2:
            raise KeyboardInterrupt
        kind._step(model, *arguments)

    model._step = interrupted
    try:
        model.fit(CHECKPOINTS[name]()[0])
    except KeyboardInterrupt:
        return
    raise RuntimeError("The run was not interrupted.")


def write(folder):
    folder.mkdir()
    expected = {}
    for name, case in (CASES | CASES_SINCE_FORMAT_3).items():
        case.fitted().save(folder / f"{name}.safetensors")
        found = answers(case, tg.load(folder / f"{name}.safetensors"))
        expected |= {f"{name}/{key}": value.contiguous().clone() for key, value in found.items()}
    tg.Filler().fit(showers()[0]).save(folder / "filler.safetensors")
    for name in CHECKPOINTS:
        _write_checkpoint(name, folder / f"checkpoint_{name}.safetensors")
    save_file(expected, folder / "expected.safetensors")


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    write(Path(sys.argv[1]))
