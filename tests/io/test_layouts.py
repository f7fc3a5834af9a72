"""Time and place in a table, as loggers and agencies write them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_golf as tg
from tests.io.test_files import run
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


def test_a_campbell_file_keeps_its_header_and_quotes(sample):
    old = sample("logger.dat").read_bytes().replace(b'"NAN"', b"-7999", 1)
    Path("logger.dat").write_bytes(old)
    assert tg.fill_file("logger.dat", "out.dat", var="AirTC_Avg", **QUICK).was_filled.to_numpy().sum() == 9
    for a, b in zip(old.splitlines(True), Path("out.dat").read_bytes().splitlines(True), strict=True):
        assert (
            a == b
            if b"NAN" not in a and b"7999" not in a
            else a.split(b",")[:-1] == b.split(b",")[:-1] and float(b.split(b",")[-1]) > 5
        )


def test_usgs_files_of_several_sites_and_dry_days(sample):
    text = sample("gauge.rdb").read_text()
    other = text.replace("00000001", "00000002").replace("1_00060", "7_00060").replace("Ice", "Dry", 1)
    tg.fill_file(written(text + other, "in.rdb"), "out.rdb", **QUICK)
    filled, std = (Path(name).read_text() for name in ("out.rdb", "out_std.rdb"))
    assert "Ice" not in filled and filled.count("Dry") == std.count("Dry") == 1
    assert std.count("\t00000001\t") == std.count("\t00000002\t") == 60


def test_summer_time_in_a_usgs_file():
    zones = [("EDT", 4) if k < 20 else ("EST", 5) for k in range(40)]
    rows = [
        f"USGS\t01\t{t - pd.Timedelta(hours=h):%Y-%m-%d %H:%M}\t{zone}\t{t.hour % 5}\n"
        for t, (zone, h) in zip(HOURS, zones, strict=True)
    ]
    text = "agency_cd\tsite_no\tdatetime\ttz_cd\t1_00065\n5s\t15s\t20d\t6s\t14n\n" + "".join(rows)
    assert list(read(written(text, "in.rdb")).data.index) == list(HOURS)


@pytest.mark.parametrize(
    "text",
    [
        lines("# Source: an agency\n#\n# STN,YYYYMMDD,   HH,    T", lambda t: f"  260,{t:%Y%m%d},{t.hour:5}"),
        lines("#YY,MM,DD,hh,mm,T\n#yr,mo,dy,hr,mn,degC", lambda t: f"{t:%Y,%m,%d,%H,%M}", gap="MM").replace(
            ",", "  "
        ),
        lines("#YY,MM,DD,hh,mm,WTMP", lambda t: f"{t:%Y,%m,%d,%H,%M}", gap="999.0").replace(",", " "),
        lines("TIMESTAMP,T", lambda t: f"{t:%Y%m%d%H%M}", gap="-9999.0"),
    ],
)
def test_other_agencies(text):
    found = read(written(text, "in.txt")).data.rename(columns={"WTMP": "T"})
    assert list(found) == ["T"] and list(found.index) == list(HOURS)
    np.testing.assert_array_equal(found["T"], VALUES)


def test_codes_by_column(sample):
    path = sample("code_per_column.csv")
    assert read(path, missing=["WIND_DIR=999"]).data.isna().sum().tolist() == [0, 3]
    result = tg.fill_file(path, "out.csv", missing={"wind_dir": 999}, **QUICK)
    assert result.filled.equals(
        tg.fill(
            pd.read_csv(path, index_col=0, parse_dates=True, dtype={1: float, 2: float}),
            missing={"wind_dir": 999},
            **QUICK,
        ).filled
    )
    with pytest.warns(tg.DataWarning, match="999 lies among the ordinary values of 'pressure_hPa'"):
        read(path, missing=[999])
    with pytest.raises(ValueError, match="names 'wind'.*wind_dir"):
        read(path, missing=["wind=999"])


def test_a_code_that_is_also_an_hour_leaves_the_time_alone():
    found = read(written(lines("date,hour,v", lambda t: f"{t:%Y-%m-%d},{t.hour}", gap="0")), missing=[0]).data
    assert list(found.index) == list(HOURS) and found.v.isna().sum() == 3


@pytest.mark.parametrize(
    ("name", "found"),
    [("code_7999.csv", "7999 in 'temp' (line 23)"), ("spike.csv", "850 in 'temp' (line 82)")],
)
def test_codes_and_spikes_are_named_and_move_nothing(name, found, sample):
    warnings.simplefilter("default", tg.DataWarning)
    done = run("fill", str(sample(name)), "-o", "out.csv", "--no-check", "--option", "max_steps=3")
    assert found in done.stderr
    assert pd.read_csv("out.csv").temp[pd.read_csv(name).temp.isna()].between(6, 14).all()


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
