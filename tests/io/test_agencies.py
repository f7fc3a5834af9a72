"""The headers of loggers and agencies, and codes for gaps."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_golf as tg
from tests.io.test_files import run
from tests.io.test_layouts import HOURS, QUICK, VALUES, lines, read, written

pytestmark = pytest.mark.filterwarnings(
    "error::torch_golf.DataWarning", "ignore::torch_golf.ConvergenceWarning"
)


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


@pytest.mark.parametrize("codes", [(-9999, -8888), (-9999, -999, -99), (999, 9999), (-9999, 9999)])
def test_one_code_does_not_hide_another(codes):
    values = np.tile(VALUES, 3)
    values[np.isnan(values)] = np.resize(codes, 9)
    pd.Series(values, name="v").to_csv("in.csv", index_label="time")
    with pytest.warns(tg.DataWarning, match="looks like a code") as caught:
        tg.fill_file("in.csv", "out.csv", **QUICK)
    assert {float(str(each.message).split()[2]) for each in caught if each.category is tg.DataWarning} == set(
        codes
    )
    assert tg.fill_file("in.csv", "out.csv", missing={"v": codes}, **QUICK).was_filled.v.sum() == 9
