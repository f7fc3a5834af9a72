"""The command passes on the options of the automatic fill."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torch_golf as tg
from tests.filling.test_automatic import hourly, wander, with_gaps
from tests.io.test_files import run, small

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
QUICK = ["--option", "max_steps=1", "--no-check"]


def test_a_table():
    helper = hourly(wander(150, 2))
    table = pd.DataFrame(
        {"a": with_gaps(helper + wander(150), 3, 40), "b": with_gaps(hourly(40 * wander(150, 1) % 360))}
    )
    table.assign(helper=helper).to_csv("in.csv", index_label="time")
    flags = "--bounds a=-4: --circular b --cycles 12h --covariates helper --max-gap 5h"
    flags += " --no-outliers --transform none"
    done = run("fill", "in.csv", "-o", "out.csv", *flags.split(), *QUICK)
    assert done.exit_code == 0, done.output
    options = {
        "bounds": {"a": (-4, None)},
        "circular": "b",
        "cycles": 0.5,
        "covariates": helper,
        "max_gap": 5,
    }
    expected = tg.fill(table, **options, outliers=False, transform="none", check=False, max_steps=1)
    assert repr(expected) in done.stderr
    np.testing.assert_allclose(pd.read_csv("out.csv")[["a", "b"]], expected.filled, rtol=1e-6)


@pytest.mark.parametrize("source", ["height", "height.nc"])
def test_a_layer_from_the_same_file_or_another(source):
    height = small().copy(data=np.random.default_rng(0).normal(size=(10, 12))).rename("height")
    data = (small() + height).rename("t")
    xr.merge([data, height]).to_netcdf("in.nc")
    height.to_netcdf("height.nc")
    assert run("fill", "in.nc", "-o", "out.nc", "--covariates", source, *QUICK).exit_code == 0
    expected = tg.fill(data, covariates=height, check=False, max_steps=1)
    np.testing.assert_allclose(xr.load_dataset("out.nc").t, expected.filled)
    assert run("fill", "in.nc", "-o", "height.nc", "--covariates", "height.nc", *QUICK).exit_code == 1


@pytest.mark.parametrize("flags", ["--bounds 0", "--bounds a:b", "--bounds 0: --bounds 1:", "--circular a=b"])
def test_malformed_flags_are_usage_errors(flags):
    assert run("fill", "in.nc", "-o", "out.nc", *flags.split()).exit_code == 2
