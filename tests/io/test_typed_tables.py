"""Workbooks and Parquet."""

import datetime
import re
import zipfile
from decimal import Decimal
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.chart import LineChart, Reference
from openpyxl.styles import Font

import torch_golf as tg
from tests.io.test_layouts import HOURS, QUICK, VALUES, read

pytestmark = pytest.mark.filterwarnings(
    "error::torch_golf.DataWarning", "ignore::torch_golf.ConvergenceWarning"
)
TABLE = pd.DataFrame({"a": VALUES, "b": np.roll(VALUES, 3) * 2}, HOURS.rename("time"))


def workbook(clock, header, above=(), skipped=(), epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in (*above, [*header, "a", "b"]):
        book.active.append(row)
    for k, (time, values) in enumerate(TABLE.iterrows()):
        if k not in skipped:
            book.active.append([*clock(time.to_pydatetime()), *(None if np.isnan(v) else v for v in values)])
        if above and k == 20:
            book.active.append([])
    return book


CLOCKS = {
    "dates": (lambda t: [t], ["time"]),
    "serial numbers": (lambda t: [(t - datetime.datetime(1899, 12, 30)) / datetime.timedelta(1)], ["time"]),
    "text": (lambda t: [f"{t:%d.%m.%Y %H:%M}"], ["time"]),
    "date and time": (lambda t: [t.date(), t.time()], ["date", "time"]),
}


@pytest.mark.parametrize("above", [(), (["Station report, 2024"], [])])
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_workbook_reads_as_the_same_table_in_csv(clock, above):
    TABLE.to_csv("in.csv")
    workbook(*CLOCKS[clock], above, epoch=datetime.datetime(1904, 1, 1) if above else None).save("in.xlsx")
    found, expected = read("in.xlsx").data, read("in.csv").data
    np.testing.assert_array_equal(found, expected)
    assert list(found.index) == list(expected.index) and list(found) == list(expected)


@pytest.mark.parametrize("clock", CLOCKS)
def test_rows_are_added_to_a_workbook_with_its_own_types(clock):
    workbook(*CLOCKS[clock], skipped=(8, 9, 28)).save("in.xlsx")
    tg.fill_file("in.xlsx", "out.xlsx", add_rows=True, **QUICK)
    found = read("out.xlsx").data
    assert list(found.index) == list(HOURS) and found.notna().all(axis=None)
    rows = list(openpyxl.load_workbook("out.xlsx").active.values)[1:]
    assert {isinstance(row[0], str) for row in rows} == {clock == "text"}
    assert {isinstance(row[0], datetime.date) for row in rows} == {clock.startswith("date")}


def cells_of(name):
    return {
        (sheet.title, cell.coordinate): (cell.value, cell.data_type, cell.number_format, cell.font.b)
        for sheet in openpyxl.load_workbook(name)
        for row in sheet
        for cell in row
    }


@pytest.mark.parametrize("seed", range(3))
def test_only_the_gaps_of_a_workbook_change(seed):
    stream, book = np.random.default_rng(seed), workbook(*CLOCKS["dates"], [["Title"]] * seed)
    sheet, first = book.active, seed + 2
    sheet.cell(first - 1, 4, "note"), sheet.cell(first - 1, 5, "twice")
    for row in range(first, sheet.max_row + 1):
        if sheet.cell(row, 1).value:
            sheet.cell(row, 4, stream.choice(["=1+1", "007", "<a & b>", "né"]).item()).data_type = "s"
            sheet.cell(row, 5, f"=2*B{row}").font = Font(bold=bool(stream.integers(2)))
            sheet.cell(row, 2).number_format = "0.0"
    sheet.cell(first + 5, 2, "#N/A")
    chart = LineChart()
    chart.add_data(Reference(sheet, 2, first, 2, first + 30))
    sheet.add_chart(chart, "H2")
    book.create_sheet("About")["A1"] = "Made up"
    book.save("in.xlsx")
    result = tg.fill_file("in.xlsx", "out.xlsx", **QUICK)
    before, after = cells_of("in.xlsx"), cells_of("out.xlsx")
    changed = [key for key in after if before[key] != after[key]]
    expected = tg.fill(TABLE, **QUICK).filled.to_numpy()[TABLE.isna()]
    np.testing.assert_allclose([after[key][0] for key in changed], expected, rtol=1e-8)
    assert all(after[key][2:] == before[key][2:] for key in changed)
    with zipfile.ZipFile("in.xlsx") as old, zipfile.ZipFile("out.xlsx") as new:
        assert old.namelist() == new.namelist()
        assert [name for name in old.namelist() if old.read(name) != new.read(name)] == [
            "xl/worksheets/sheet1.xml"
        ]
    np.testing.assert_allclose(read("out_std.xlsx").data, result.std, rtol=1e-8)


def rewritten(change):
    """Change the XML of ``in.xlsx``, as Excel would have written what openpyxl cannot."""
    with zipfile.ZipFile("in.xlsx") as old:
        parts = {name: change(old.read(name).decode()) for name in old.namelist()}
    with zipfile.ZipFile("in.xlsx", "w") as new:
        for name, text in parts.items():
            new.writestr(name, text)


def part_of(path, name="xl/worksheets/sheet1.xml"):
    with zipfile.ZipFile(path) as archive:
        return archive.read(name).decode()


@pytest.mark.parametrize(("holder", "kind"), [("controls", "control"), ("oleObjects", "oleObject")])
def test_a_button_or_an_embedded_object_comes_through(holder, kind):
    anchor = "<anchor><from><xdr:col>6</xdr:col><xdr:row>1</xdr:row></from></anchor>"
    extra = f'<{holder}><{kind} shapeId="1025">{anchor}</{kind}></{holder}>'
    space = 'xmlns:xdr="http://schemas.openxmlformats.org/drawingml/2006/spreadsheetDrawing"'
    workbook(*CLOCKS["dates"]).save("in.xlsx")
    rewritten(
        lambda text: text.replace("<worksheet ", f"<worksheet {space} ").replace(
            "</worksheet>", f"{extra}</worksheet>"
        )
    )
    tg.fill_file("in.xlsx", "out.xlsx", **QUICK)
    assert extra in part_of("out.xlsx") and read("out.xlsx").data.notna().all(axis=None)


@pytest.mark.parametrize("settings", ["", '<calcPr fullCalcOnLoad="0"/>'])
def test_formulas_are_recalculated_whatever_the_workbook_said(settings):
    book = workbook(*CLOCKS["dates"])
    book.create_sheet("Sums")["A1"] = "=SUM(Sheet!B2:B9)"
    book.save("in.xlsx")
    rewritten(lambda text: re.sub("<calcPr[^>]*>", settings, text))
    tg.fill_file("in.xlsx", "out.xlsx", **QUICK)
    last = ElementTree.fromstring(part_of("out.xlsx", "xl/workbook.xml"))[-1]
    assert last.tag.endswith("}calcPr") and last.get("fullCalcOnLoad") == "1"


def test_a_workbooks_numbers_need_no_decimal_mark():
    book = workbook(*CLOCKS["dates"])
    book.active["B2"], book.active["B3"], book.active["C4"] = 1.234, "10,5", 0
    book.save("in.xlsx")
    for options in ({}, {"decimal": ","}):
        found = read("in.xlsx", **options).data
        assert [*found.a[:2], found.b.iloc[2]] == [1.234, 10.5, 0]


def test_a_workbook_that_is_unclear_or_broken_is_refused():
    book = workbook(*CLOCKS["dates"], skipped=[4])
    book.copy_worksheet(book.active).title = "Second"
    book.active["F1"] = "=SUM(B2:B9)"
    book.save("in.xlsx")
    Path("cut.xlsx").write_bytes(Path("in.xlsx").read_bytes()[:-100])
    for name, options, message in [
        ("in.xlsx", {}, "Sheet, Second. Choose one with --sheet"),
        ("in.xlsx", {"sheet": "third"}, "Sheet, Second"),
        ("in.xlsx", {"sheet": "second", "add_rows": True}, "formulas"),
        ("cut.xlsx", {}, "truncated"),
    ]:
        with pytest.raises(ValueError, match=message):
            tg.fill_file(name, "out.xlsx", **options, **QUICK)
    assert not Path("out.xlsx").exists()


@pytest.mark.parametrize("seed", range(4))
def test_only_the_gaps_of_a_parquet_file_change(seed):
    stream = np.random.default_rng(seed)
    frame = TABLE.astype({"b": ["float32", "Float64"][seed % 2]}).assign(
        code=[f"{each:03}" for each in stream.integers(99, size=40)],
        kind=pd.Categorical(stream.choice(["x", "y"], 40)),
        lists=[[each] for each in range(40)],
        ok=stream.random(40) > 0.5,
    )
    frame = frame.tz_localize("UTC").tz_convert("Europe/Paris") if seed > 1 else frame
    table = pa.Table.from_pandas(frame)
    table = table.replace_schema_metadata(table.schema.metadata | {b"made": b"up"})
    codec, version = ["zstd", "gzip", "none", "snappy"][seed], ["2.6", "1.0"][seed % 2]
    pq.write_table(table, "in.parquet", compression=codec, version=version, row_group_size=16)
    tg.fill_file("in.parquet", "out.parquet", **QUICK)
    old, new = (pq.ParquetFile(name) for name in ("in.parquet", "out.parquet"))
    assert new.schema_arrow.equals(old.schema_arrow, check_metadata=True)
    assert new.read().drop_columns(["a", "b"]).equals(old.read().drop_columns(["a", "b"]))
    storage = [
        (each.num_row_groups, each.format_version, each.row_group(0).column(0).compression)
        for each in (old.metadata, new.metadata)
    ]
    assert storage[0] == storage[1]
    found = pd.read_parquet("out.parquet")[["a", "b"]]
    given = frame[["a", "b"]].set_axis(pd.read_parquet("in.parquet").index)
    assert found.where(given.notna()).equals(given)
    np.testing.assert_allclose(found.astype(float), tg.fill(TABLE, **QUICK).filled, rtol=1e-4)


@pytest.mark.parametrize("keep_type", [False, True])
def test_integers_and_absent_rows_in_parquet(keep_type):
    frame = (100 * TABLE).round().astype("Int32").assign(site="a").reset_index()
    frame.drop([8, 9]).to_parquet("in.parquet", index=False)
    tg.fill_file("in.parquet", "out.parquet", add_rows=True, keep_type=keep_type, **QUICK)
    found = pd.read_parquet("out.parquet")
    assert found[["time", "site"]].equals(frame[["time", "site"]]) and found.notna().all(axis=None)
    assert str(found.a.dtype) == ("Int32" if keep_type else "float64")
    Path("cut.parquet").write_bytes(Path("in.parquet").read_bytes()[:-50])
    with pytest.raises(ValueError, match="truncated"):
        read("cut.parquet")


def with_gaps(values, kind=None):
    return pa.array([None if np.isnan(gap) else each for each, gap in zip(values, VALUES, strict=True)], kind)


@pytest.mark.parametrize(
    ("values", "kind", "becomes"),
    [
        ([2**60 + 10**12 * k + 1 for k in range(40)], pa.int64(), pa.int64()),
        ([2**63 + 10**12 * (k % 7) + 1 for k in range(40)], pa.uint64(), pa.uint64()),
        ([k % 7 for k in range(40)], pa.uint32(), pa.float64()),
        ([Decimal(k % 7) + Decimal("0.10") for k in range(40)], pa.decimal128(9, 2), pa.float64()),
        (
            [Decimal(k % 7) + Decimal("1e-20") for k in range(40)],
            pa.decimal128(30, 20),
            pa.decimal128(30, 20),
        ),
    ],
)
def test_a_column_keeps_its_type_where_floats_would_change_its_values(values, kind, becomes):
    pq.write_table(pa.table({"time": HOURS, "v": with_gaps(values, kind)}), "in.parquet")
    expected = tg.fill_file("in.parquet", "out.parquet", var="v", **QUICK)
    found, seen = pq.read_table("out.parquet")["v"], np.flatnonzero(~np.isnan(VALUES))
    assert found.type == becomes
    assert found.take(seen).to_pylist() == [values[k] if becomes == kind else float(values[k]) for k in seen]
    np.testing.assert_allclose(list(map(float, found.to_pylist())), expected.filled.v, rtol=1e-12)
    np.testing.assert_array_equal(pd.read_parquet("out_std.parquet").v, expected.std.v)


@pytest.mark.parametrize(("unit", "until"), [("ns", "2030-01-01T00:00:00.000000001"), ("us", "9999-12-31")])
def test_the_timestamps_of_spark_keep_their_nanoseconds_and_their_far_dates(unit, until):
    columns = {"time": HOURS, "v": with_gaps(VALUES), "until": np.full(40, until, f"M8[{unit}]")}
    old = {"version": "1.0", "use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(pa.table(columns), "in.parquet", **old)
    tg.fill_file("in.parquet", "out.parquet", **QUICK)
    found = pq.ParquetFile("out.parquet", coerce_int96_timestamp_unit=unit)
    assert [each.physical_type for each in found.schema] == ["INT96", "DOUBLE", "INT96"]
    np.testing.assert_array_equal(found.read()["until"], columns["until"])


@pytest.mark.parametrize(
    "clock",
    [
        {"date": HOURS.date, "time": HOURS.time},
        {"year": HOURS.year, "doy": HOURS.day_of_year, "hour": HOURS.hour},
        {"time": HOURS.strftime("%d.%m.%Y %H:%M")},
        {"time": HOURS.tz_localize("UTC").tz_convert("Asia/Kolkata")},
    ],
)
def test_rows_are_added_to_parquet_with_its_own_types(clock):
    whole = pa.table(clock | {"site": pa.array(["a"] * 40).dictionary_encode(), "v": with_gaps(VALUES)})
    pq.write_table(whole.take(np.delete(np.arange(40), [3, 4, 20])), "in.parquet")
    tg.fill_file("in.parquet", "out.parquet", add_rows=True, **QUICK)
    found = pq.read_table("out.parquet")
    assert found.drop_columns("v").equals(whole.drop_columns("v")) and not found["v"].null_count
