"""Calendars, long tables and sites, and what is copied beside the measurements."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_golf as tg
from torch_golf.io import tables
from torch_golf.io.options import ReadOptions

pytestmark = pytest.mark.filterwarnings(
    "error::torch_golf.DataWarning", "ignore::torch_golf.ConvergenceWarning"
)
QUICK = {"max_steps": 1, "check": False}
HOURS = pd.date_range("2023-12-30 20:00", periods=40, freq="h")
VALUES = np.where(np.arange(40) % 13 == 5, np.nan, (10 + 3 * np.sin(np.arange(40) / 4)).round(2))


def read(path, **options):
    return tables.read(Path(path), ReadOptions(recognise=True, **options))


def written(text, name="in.csv"):
    Path(name).write_text(text)
    return name


def lines(header, row, times=HOURS, gap=""):
    return "".join(
        [
            f"{header}\n",
            *(f"{row(t)},{gap if np.isnan(v) else v}\n" for t, v in zip(times, VALUES, strict=True)),
        ]
    )


def spread_out(index, across, names):
    series = pd.Series(np.sin(np.arange(len(index)) / 3).round(3), index)
    series.iloc[[7, 30]] = np.nan
    table = series.groupby([getattr(index, each) for each in across]).first().unstack()
    return series, table.set_axis(names, axis=1)


@pytest.mark.parametrize(
    ("index", "across", "labels", "names"),
    [
        (
            pd.date_range("2001", periods=60, freq="MS"),
            ("year", "month"),
            ["Year"],
            pd.date_range("2001", periods=12, freq="MS").strftime("%b"),
        ),
        (pd.date_range("2001", periods=60, freq="MS"), ("year", "month"), ["year"], range(1, 13)),
        (
            pd.date_range("2001", periods=120),
            ("year", "month", "day"),
            ["year", "month"],
            [f"D{k}" for k in range(1, 32)],
        ),
        (
            pd.date_range("2001", periods=120, freq="h"),
            ("date", "hour"),
            ["date"],
            [f"{k:02}:00" for k in range(24)],
        ),
        (
            pd.date_range("2001", periods=120, freq="h"),
            ("date", "hour"),
            ["date"],
            [f"H{k:02}" for k in range(24)],
        ),
    ],
)
def test_a_calendar_is_one_series_and_is_written_back_as_it_was(index, across, labels, names):
    series, table = spread_out(index, across, names)
    table.assign(Total=table.sum(axis=1).round(3)).to_csv("in.csv", index_label=labels)
    expected = tg.fill(series.to_frame("value"), **QUICK).filled.value
    tg.fill_file("in.csv", "out.csv", **QUICK)
    before, after = (pd.read_csv(name, index_col=labels) for name in ("in.csv", "out.csv"))
    np.testing.assert_allclose(after.drop(columns="Total").stack().dropna(), expected, atol=1e-8)
    assert after.Total.equals(before.Total)


@pytest.mark.parametrize(
    ("name", "series"), [("long_numeric_id.csv", ["260", "310", "344"]), ("long_staggered.csv", list("ABC"))]
)
def test_long_tables_are_found_unaided(name, series, sample):
    assert list(read(sample(name)).data) == series


def test_stations_that_log_in_turn_are_filled_each_at_its_own_level(sample):
    assert tg.fill_file(sample("long_staggered.csv"), "out.csv", **QUICK).was_filled.to_numpy().sum() == 5
    found = pd.read_csv("out.csv").groupby("station")["level"]
    assert (found.max() - found.min()).max() < 2.5
    written(Path("long_staggered.csv").read_text().replace("station", "name"))
    with pytest.raises(ValueError, match="--series 'name'"):
        read("in.csv")


def test_what_describes_the_rows_is_copied_to_both_files():
    stream = np.random.default_rng(0)
    beside = {"STATIONS_ID": 44, "lat": 52.9, "lon": 8.2, "elevation": 44.5, "RECORD": np.arange(40) % 25}
    beside |= {
        "QN_9": stream.choice([3, 10], 40),
        "temp_qc": stream.choice([0, 1, 2], 40),
        "wx_code": stream.choice([61, 0], 40),
    }
    measured = {
        "temp": VALUES,
        "NO": stream.integers(9, size=40),
        "Q": stream.integers(9, size=40),
        "min": stream.integers(9, size=40),
    }
    pd.DataFrame(beside | measured, HOURS).to_csv("in.csv", index_label="time")
    assert list(tg.fill_file("in.csv", "out.csv", **QUICK).filled) == list(measured)
    for name in ("out.csv", "out_std.csv"):
        assert pd.read_csv(name)[list(beside)].equals(pd.read_csv("in.csv")[list(beside)])


@pytest.mark.parametrize("name", ["sites_lat_lon.csv", "scattered_lat_lon.csv"])
def test_coordinates_place_the_rows_and_are_copied(name, sample):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.DataWarning)
        result = tg.fill_file(sample(name), "out.csv", **QUICK)
    assert result._data.sites.names == ("lon", "lat")
    assert pd.read_csv("out_std.csv")[["site", "lat", "lon"]].equals(
        pd.read_csv(name)[["site", "lat", "lon"]]
    )


def test_plain_x_and_y_are_places_and_a_total_is_no_site():
    table = pd.DataFrame(np.random.default_rng(0).random((20, 3)).round(3), columns=["x", "y", "v"]).rename(
        "s{}".format
    )
    found = read(written(table.to_csv(index_label="name") + "Total,10,10,10\n")).parts[0]
    assert found.arguments["inputs"] == ["x", "y"] and len(found.data) == 20


@pytest.mark.parametrize(
    ("text", "message", "options"),
    [
        (
            lines("lat,lon,v", lambda t: f"{t.hour * 7 % 11},{t.hour * 5 % 13}"),
            "--inputs 'lat' --inputs 'lon'",
            {},
        ),
        (lines("a,week,v", lambda t: f"{t.hour % 3},w{t.hour}"), "their order, though 'week'", {}),
        (lines("a,b,v", lambda t: f"{t.hour % 3},{t:%Y_%m_%d_%H}"), "their order, though 'b'", {}),
        (lines("year,slot,v", lambda t: f"{t.year},{t.minute + t.hour % 7 / 3}"), "repeat the time", {}),
    ],
)
def test_falling_back_on_the_order_of_the_rows_is_never_silent(text, message, options):
    with pytest.warns(tg.DataWarning, match=message):
        tables.read(Path(written(text)), ReadOptions(**options))


def test_angles_and_bounds_come_from_names_and_units_in_any_layout(sample):
    angles = pd.read_csv(sample("wind_direction.csv")).rename(columns={"wind_direction_deg": "WD_1_1_1"})
    pd.concat([angles.assign(site=name) for name in "ab"]).to_csv("in.csv", index=False)
    tg.fill_file("in.csv", "out.csv", **QUICK)
    assert (np.cos(np.radians(pd.read_csv("out.csv").WD_1_1_1[:96][angles.WD_1_1_1.isna()])) > 0.8).all()
    header, rest = sample("bounded.csv").read_text().replace("RH_%", "moisture").split("\n", 1)
    tg.fill_file(written(f"{header}\nUTC,%,W/m2\n{rest}"), "out.csv", **QUICK)
    found = pd.read_csv("out.csv", skiprows=[1])
    assert found.moisture.max() <= 100 and found.solar_W_m2.min() >= 0


@pytest.mark.parametrize("seed", range(6))
def test_only_the_gaps_of_a_text_table_change(seed):
    stream = np.random.default_rng(seed)
    separator = stream.choice([",", ";", "\t", "|"])
    ending = stream.choice(["\n", "\r\n"])
    quote = stream.choice(["", '"'])
    notes = ['"a ""b"""', f'"c{separator} d"', " é ", "", '"two\nlines"']
    rows = [
        [
            f"{quote}{t}{quote}",
            stream.choice(notes),
            stream.choice(["", "NA", '"NAN"']) if np.isnan(v) else f"{' ' * seed}{v:.2f}",
            "007",
        ]
        for t, v in zip(HOURS, VALUES, strict=True)
    ]

    def text(rows):
        return ending.join(
            ["# made up", separator.join(["time", "note", "v", "id"]), *map(separator.join, rows)]
        ) + ending * (seed % 2)

    Path("in.csv").write_bytes(text(rows).encode("utf-16" if seed == 1 else "utf-8"))
    result = tg.fill_file("in.csv", "out.csv", **QUICK)
    for k in np.flatnonzero(np.isnan(VALUES)):
        rows[k][2] = f"{result.filled.v.iloc[k]:.10g}"
    assert Path("out.csv").read_bytes() == text(rows).encode("utf-16" if seed == 1 else "utf-8")
