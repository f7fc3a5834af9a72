"""Time in a table, as loggers and agencies write it, and the rows that a series lacks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_golf as tg
from tests.io.test_layouts import HOURS, QUICK, VALUES, lines, read, written

pytestmark = pytest.mark.filterwarnings(
    "error::torch_golf.DataWarning", "ignore::torch_golf.ConvergenceWarning"
)


def before(time):
    return time - pd.Timedelta(hours=1)


CLOCKS = {
    "year,doy,hour": lambda t: f"{t.year},{t.day_of_year},{t.hour}",
    "Year,Day,HHMM": lambda t: f"{t.year},{t.day_of_year},{100 * t.hour}",
    "yr,jday,time": lambda t: f"{before(t).year},{before(t).day_of_year},{100 * (before(t).hour + 1)}",
    "Year,DOY": lambda t: f"{t.year},{t.day_of_year + t.hour / 24:.10f}",
    "YY,MM,DD,hh,mm": lambda t: f"{t:%y,%m,%d,%H,%M}",
    "YEAR,MO,DY,HR": lambda t: f"{t.year},{t.month},{t.day},{t.hour}",
    "Day,Month,Year,Hour (UTC)": lambda t: f"{t.day},{t:%b},{t.year},{t.hour}",
    "YYYYMMDD,HH": lambda t: f"{before(t):%Y%m%d},{before(t).hour + 1}",
    "date,time": lambda t: f"{before(t):%d/%m/%Y},{before(t).hour + 1:02}:00",
    "UTC_DATE,UTC_TIME": lambda t: f"{t:%Y%m%d,%H%M}",
    "date,hhmmss": lambda t: f"{t:%Y-%m-%d,%H%M%S}",
    "MESS_DATUM": lambda t: f"{t:%Y%m%d%H}",
    "stamp": lambda t: f"{before(t):%Y%m%d}{before(t).hour + 1:02}00",
    "time(UTC)": lambda t: f"{t:%Y%m%d:%H%M}",
    "when": lambda t: f"{t:%Y%m%d %H%M}",
    "ordinal": lambda t: f"{t:%Y-%jT%H:%M}",
    "yyyyddd,hour": lambda t: f"{t:%Y%j},{t.hour}",
    "time": lambda t: f"{before(t):%Y-%m-%dT}{before(t).hour + 1:02}:00:00",
    "local": lambda t: f"{t.month}/{t.day}/{t.year} {t.hour}:00",
    "zoned": lambda t: f"{t + pd.Timedelta(hours=2):%Y-%m-%d %H:%M}+02:00",
    "Date": lambda t: f"{(t - pd.Timestamp('1899-12-30')) / pd.Timedelta(days=1):.8f}",
    "unix_time": lambda t: f"{t.timestamp():.0f}",
    "end_time,start_time": lambda t: f"{t + pd.Timedelta(hours=1):%Y%m%d%H%M},{t:%Y%m%d%H%M}",
    "datetime,year,month,doy": lambda t: f"{t},{t.year},{t.month},{t.day_of_year}",
}


@pytest.mark.parametrize(
    ("header", "row", "gap"),
    [
        ("year,doy,hour,temp", lambda t: f"{t.year}.0,{t.day_of_year}.0,{t.hour}.0", ""),
        ("stamp,temp", lambda t: f"{t:%Y%m%d%H}.0", ""),
        ("stamp,temp", lambda t: '"{:,}"'.format(int(f"{t:%Y%m%d%H%M}")), ""),
        ("time,temp\n-,-", str, ""),
        ("Year,DoY,Hour,temp\n,-,-,-", CLOCKS["year,doy,hour"], ""),
        ("A report,\nTimestamp Start,temp", lambda t: f"{t:%Y%m%d%H%M}", -9999),
    ],
)
def test_a_table_that_another_program_saved_again(header, row, gap):
    data = read(written(lines(header, row, gap=gap))).data
    assert data.index.equals(HOURS)
    np.testing.assert_array_equal(data["temp"], VALUES)


@pytest.mark.parametrize("header", CLOCKS)
def test_every_clock_gives_the_same_series_and_gets_its_absent_rows_back(header):
    text = lines(f"{header},temp", CLOCKS[header])
    found = read(written(text)).data
    assert list(found.index) == list(HOURS) and list(found) == ["temp"]
    np.testing.assert_array_equal(found.temp, VALUES)
    rows = text.splitlines(True)
    short = written("".join(rows[:4] + rows[7:28] + rows[30:]))
    with pytest.warns(tg.DataWarning, match="5 rows are absent.*--add-rows"):
        read(short)
    assert list(read(short, add_rows=True).data.index) == list(HOURS)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Date,Time,AM/PM", lambda t: f"{t:%m/%d/%Y,%I:%M,%p}"),
        ("Date,Time", lambda t: f"{t:%m/%d/%Y,%I %p}"),
        ("Date,Hour Ending", lambda t: f"{before(t):%m/%d/%Y},{before(t).hour + 1}"),
        ("OPR_DT,OPR_HR", lambda t: f"{t:%Y-%m-%d},{t.hour}"),
        ("SettlementDate,SettlementPeriod", lambda t: f"{t:%Y-%m-%d},{t.hour + 1}"),
        ("date,interval", lambda t: f"{t:%Y-%m-%d},{t.hour:02}:00-{t.hour + 1:02}:00"),
        ("date,heure", lambda t: f"{t:%d.%m.%Y},{t.hour}h00"),
        ("date,hour", lambda t: f"{t:%y%m%d},{t.hour}"),
        ("Date(dd:mm:yyyy),Time(hh:mm:ss)", lambda t: f"{t:%d:%m:%Y,%H:%M:%S}"),
        ("year,doy,seconds", lambda t: f"{t.year},{t.day_of_year},{3600 * t.hour}"),
        ("date,time", lambda t: f"{t:%Y-%m-%d},{t.hour / 24:.6f}"),
        ('"Plot Title: 1234"\n"#","Date Time"', lambda t: f"{HOURS.get_loc(t)},{t:%m/%d/%y %I:%M:%S %p}"),
        ("latitude,longitude,elevation,timezone\n52.5,13.4,38,GMT\n\ntime", str),
        ("latitude,longitude\n52.5,13.4\n\ntime", str),
        (
            "Source,ID,City,Latitude,Longitude,Elevation\nNSRDB,12,-,39.7,-105.1,1820\nYear,DoY,Hour",
            CLOCKS["year,doy,hour"],
        ),
    ],
)
def test_further_clocks_and_headers(header, row):
    data = read(written(lines(f"{header},temp", row))).data
    assert list(data.index) == list(HOURS) and list(data) == ["temp"]
    np.testing.assert_array_equal(data.temp, VALUES)


@pytest.mark.parametrize(
    ("header", "row", "freq"),
    [
        ("year,quarter", lambda t: f"{t.year},{t.quarter}", "QS"),
        ("year,week", lambda t: f"{t.year},{t.week}", "7D"),
        ("period", lambda t: f"{t:%G-W%V}", "7D"),
    ],
)
def test_weeks_and_quarters(header, row, freq):
    times = pd.date_range("2024-01-01", periods=40, freq=freq)
    assert list(read(written(lines(f"{header},v", row, times))).data.index) == list(times)


def test_hours_of_sunshine_are_no_time_of_day():
    days = pd.date_range("2024-01-01", periods=20).repeat(2)
    table = pd.DataFrame({"date": days, "site": ["a", "b"] * 20, "sun hours": np.arange(40) * 7 % 13})
    assert list(read(written(table.to_csv(index=False))).data.index) == list(days[::2])


@pytest.mark.parametrize("classes", [[0, 1, 0, 1, 0], [1, 61, 45, 80, 1]])
def test_classes_in_a_table_are_not_invented(classes):
    table = pd.DataFrame({"v": np.tile(VALUES, 2), "sky": np.repeat(classes, 16)})
    table.loc[30:33, "sky"] = np.nan
    written(table.to_csv(index_label="time"))
    with pytest.warns(tg.DataWarning, match="'sky' look like classes.*--var"):
        assert list(read("in.csv").data) == ["v"]
    assert list(read("in.csv", var=("v", "sky")).data) == ["v", "sky"]


def test_an_interval_is_placed_at_its_start():
    text = lines("MTU,load", lambda t: f"{t:%d.%m.%Y %H:%M} - {t + pd.Timedelta(hours=1):%d.%m.%Y %H:%M}")
    assert list(read(written(text)).data.index) == list(HOURS)


@pytest.mark.parametrize(
    ("name", "time"),
    [
        *(
            (name, ())
            for name in (
                "date_hhmm",
                "yyyymmddhh",
                "compactdate_time",
                "date_hh",
                "hour_24",
                "start_end_9999",
                "year_doy_hour",
            )
        ),
        ("year_doy_hour", ("Year", "DoY", "Hour")),
        ("compactdate_time", ("date", "time")),
        ("date_hh", ("date", "HH")),
    ],
)
def test_the_samples_read_as_their_control(name, time, sample):
    found, control = read(sample(f"{name}.csv"), time=time).data, read(sample("control.csv")).data
    np.testing.assert_array_equal(found, control)
    assert list(found.index - found.index[0]) == list(control.index - control.index[0])


@pytest.mark.parametrize("backwards", [False, True])
def test_added_rows_are_the_ones_that_were_left_out(backwards):
    def row(t):
        return f'"{t:%d.%m.%Y}",{t.hour}:00,0815,{t + pd.Timedelta(hours=1):%Y%m%d%H%M}'

    header, *rows = lines("date,time,station_id,end_time,temp", row).splitlines(True)
    rows = rows[:: -1 if backwards else 1]
    tg.fill_file(written(header + "".join(rows)), "whole.csv", **QUICK)
    tg.fill_file(
        written(header + "".join(each for each in rows if not each.endswith(",\n"))),
        "out.csv",
        add_rows=True,
        **QUICK,
    )
    assert Path("out.csv").read_text() == Path("whole.csv").read_text()
    assert Path("out_std.csv").read_text() == Path("whole_std.csv").read_text()


@pytest.mark.parametrize("freq", ["MS", "ME", "YS"])
def test_absent_months_and_years_of_each_station(freq):
    dates = pd.date_range("2001", periods=12, freq=freq)
    table = pd.DataFrame({"date": dates.repeat(2), "site": ["a", "b"] * 12, "v": np.arange(24.0) % 5})
    table.drop([4, 5, 9]).to_csv("in.csv", index=False)
    tg.fill_file("in.csv", "out.csv", add_rows=True, **QUICK)
    found = pd.read_csv("out.csv", parse_dates=["date"])
    assert found.notna().all(axis=None) and (found[["date", "site"]] == table[["date", "site"]]).all(
        axis=None
    )
