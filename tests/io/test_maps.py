"""Sites, stations and maps in the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import torch_golf as tg
from tests.filling.test_sites import QUICK, gauges
from tests.filling.test_stations import network
from tests.io.test_files import run
from torch_golf.io.maps import read_places

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning")
OPTIONS = ["--no-check", "--option", "nu=0.5", "--option", "anisotropy=false", "--option", "max_steps=4"]


def test_from_points_to_a_map():
    table = gauges()[0].sort_values("Lat")
    table.to_csv("in.csv", index=False)
    expected = tg.fill(table, **QUICK)
    run("fill", "in.csv", "-o", "out.csv", "--map", "map.nc", "--grid", "9", "--plot", "map.png", *OPTIONS)
    assert np.allclose(pd.read_csv("out.csv"), expected.filled) and Path("map.png").exists()
    assert np.allclose(xr.load_dataset("map.nc").v_std, expected.on_grid(9).std)
    Path("places.csv").write_text("name,longitude,latitude\n=a,20,30\nb,25,35\n")
    run("fill", "in.csv", "--map", "new.csv", "--at", "places.csv", *OPTIONS)
    new = pd.read_csv("new.csv")
    assert list(new.site) == ["'=a", "b"] and np.allclose(new.v, expected.at([[20, 30], [25, 35]]).filled.v)
    run(
        "fill", "in.csv", "--inputs", "Lon", "--inputs", "Lat", "--map", "same.nc", "--at", "map.nc", *OPTIONS
    )
    assert np.allclose(xr.load_dataset("same.nc").v, xr.load_dataset("map.nc").v)


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
def test_a_network(suffix):
    data = network(8, 40)[0]
    data.to_netcdf("in.nc") if suffix == ".nc" else data.to_dataframe().to_csv("in.csv")
    run(
        "fill",
        f"in{suffix}",
        "-o",
        f"out{suffix}",
        "--map",
        "map.nc",
        "--grid",
        "4",
        "--no-check",
        "--option",
        "max_steps=1",
    )
    assert (xr.load_dataset("out.nc") if suffix == ".nc" else pd.read_csv("out.csv")).v.notnull().all()
    assert xr.load_dataset("map.nc").v_upper.dims == ("time", "lat", "lon")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "where to write"),
        ({"map": "a.tif"}, "must end in"),
        ({"map": "in.csv"}, "input"),
        ({"map": "a.nc", "at": "in.csv", "grid": 3}, "at most one"),
    ],
)
def test_bad_requests(options, cause):
    gauges()[0].to_csv("in.csv", index=False)
    with pytest.raises(ValueError, match=cause):
        tg.fill_file("in.csv", None, **options)


@pytest.mark.parametrize(
    "text",
    [
        "lon,lat,time\n20,30,2024-02-01 06:00\n25,35,2024-02-03 18:00\n",
        "lon;lat;date\n20,0;30,0;01.02.2024 06:00\n25,0;35,0;03.02.2024 18:00\n",
        "lon,lat,time,clock\n20,30,2024-02-01,06:00\n25,35,2024-02-03,18:00\n",
        "lon,lat,year,month,day,hour\n20,30,2024,2,1,6\n25,35,2024,2,3,18\n",
    ],
)
def test_the_times_of_new_places_are_read_as_the_inputs_are(text):
    Path("places.csv").write_text(text)
    found = read_places(Path("places.csv"))
    assert list(found.time) == [pd.Timestamp("2024-02-01 06:00"), pd.Timestamp("2024-02-03 18:00")]
    assert list(found.lon) == [20, 25]


def test_ambiguous_dates_of_new_places_are_refused():
    Path("places.csv").write_text("lon,lat,time\n20,30,01/02/2024\n25,35,03/02/2024\n")
    with pytest.raises(ValueError, match=r"places\.csv.*day-first or month-first.*2024-01-31"):
        read_places(Path("places.csv"))
