"""The limits on a table's size, and inputs that nobody meant."""

import gzip
import re
import warnings
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import torch_golf as tg
from tests.io.test_layouts import QUICK, lines, read, written
from tests.io.test_typed_tables import TABLE, part_of, rewritten
from torch_golf.data.codes import numbers_in
from torch_golf.io import limits
from torch_golf.io.tables import cells
from torch_golf.io.tables.dates import to_dates

WRITERS = {"csv": "to_csv", "csv.gz": "to_csv", "xlsx": "to_excel", "parquet": "to_parquet"}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(("name", "most"), [("rows", 30), ("columns", 2), ("cells", 100), ("bytes", 500)])
def test_a_table_past_a_limit_is_refused_by_its_name(name, most, suffix, monkeypatch):
    getattr(TABLE, WRITERS[suffix])(f"in.{suffix}")
    assert read(f"in.{suffix}").data.shape == TABLE.shape
    monkeypatch.setitem(limits.MOST, name, most)
    with pytest.raises(ValueError, match=f"more than {most} {name}, which is the limit"):
        read(f"in.{suffix}")


def test_the_manual_states_the_limits():
    manual = (Path(__file__).parents[2] / "docs" / "files.md").read_text()
    assert all(re.search(rf"\| {name}.* \| {most:,} \|", manual) for name, most in limits.MOST.items())


def test_a_stray_cell_in_a_far_corner_is_named():
    TABLE.to_excel("in.xlsx")
    book = openpyxl.load_workbook("in.xlsx")
    book.active["XFD20000"] = "x"
    book.save("in.xlsx")
    with pytest.raises(ValueError, match="cells, which is the limit.*row 20,000 and column 16,384"):
        read("in.xlsx")


def test_a_wide_row_is_read_and_a_long_cell_is_refused():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 7000))).add_prefix("pixel")
    table.to_csv("in.csv", index_label="time")
    np.testing.assert_array_equal(read("in.csv").data, table)
    with pytest.raises(ValueError, match="line 2: a cell has more than 131,072 characters.*Shorten"):
        read(written(lines("time,note,v", lambda t: f"{t},{'x' * 140_000}")))


def mutated(content, stream):
    pieces = [*'",;\t \n\r#-:./=e0<>', "24:00", "1e999", "2024", "99999999999999999999", "NA", "\x00", "é"]
    for _ in range(stream.integers(1, 5)):
        start = stream.integers(len(content))
        content = (
            content[:start]
            + str(stream.choice(pieces)) * int(stream.integers(3))
            + content[start + stream.integers(9) :]
        )
    return content


@pytest.mark.parametrize(
    "name", ["logger.dat", "gauge.rdb", "year_doy_hour.csv", "long_staggered.csv", "xlsx"]
)
def test_a_damaged_table_gives_a_result_or_one_line(name, sample):
    stream, outcomes = np.random.default_rng(0), set()
    for _ in range(40):
        if name == "xlsx":
            TABLE.to_excel(path := "in.xlsx")
            sheet = part_of(path)
            rewritten(lambda text, sheet=sheet: mutated(text, stream) if text == sheet else text)
        else:
            path = written(mutated(sample(name).read_text(), stream), name)
        try:
            with warnings.catch_warnings(action="ignore", category=tg.DataWarning):
                outcomes.add(read(path, add_rows=True).data.size > 0)
        except ValueError as error:
            outcomes.add("\n" not in str(error) and str(error).endswith((".", ",")))
    assert outcomes == {True}


def test_numbers_and_dates_come_back_from_any_spelling():
    stream = np.random.default_rng(0)
    for value in np.round(stream.normal(size=200) * 10.0 ** stream.integers(9, size=200), 2):
        mark, group = stream.choice([".,", ",.", ", ", ".'"])
        text = f"{value:{stream.choice(['', ','])}.2f}".translate({ord("."): mark, ord(","): group})
        assert mark in cells.marks(text) and cells.to_number(text, mark) == value
        assert numbers_in(f"[{value}, 3]").tolist() == [value, 3]
    times = pd.Timestamp("1975") + pd.to_timedelta(stream.integers(5 * 10**5, size=100), "h")
    for day in ("%d/%m/%Y ", "%m-%d-%y, ", "%d.%m.%Y ", "%Y-%jT", "%d %b %Y ", "%Y%m%d_"):
        texts = times.strftime(f"{day}%H:%M").tolist()
        assert list(to_dates(texts, "time", range(100), None)) == list(times)
    for bad in ("2023-366", "31/02/2024", "2024-W60", "0024-01-01"):
        with pytest.raises(ValueError, match="Line 7.*not a date"):
            to_dates([bad], "time", [7], None)


def test_a_gzipped_file_is_no_other_format():
    Path("in.nc.gz").write_bytes(gzip.compress(b"CDF"))
    with pytest.raises(ValueError, match="Cannot read in.nc.gz.*gzipped text"):
        tg.fill_file("in.nc.gz", "out.nc", **QUICK)
