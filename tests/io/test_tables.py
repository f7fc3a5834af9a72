import gzip

import numpy as np
import pandas as pd
import pytest

import torch_golf as tg
from tests.filling.test_fill import table
from torch_golf.io import tables
from torch_golf.io.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::torch_golf.ConvergenceWarning", "ignore:.*rows are absent")
CLEAN = "date,café,b\n2024-01-12,1.5,1200.25\n2024-01-13,,-3\n2024-01-15,2.25,\n2024-01-16,4,7.5\n"
EXPECTED = pd.DataFrame(
    {"café": [1.5, np.nan, 2.25, 4], "b": [1200.25, -3, np.nan, 7.5]},
    pd.to_datetime([f"2024-01-{d}" for d in (12, 13, 15, 16)]),
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(pattern):
    text = CLEAN
    for day in EXPECTED.index:
        text = text.replace(f"{day:%Y-%m-%d}", f"{day:{pattern}}")
    return text


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "bare utf-16": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "grouped": EUROPEAN.replace("1200", "1.200"),
    "quoted groups": CLEAN.replace("1200.25", '"1,200.25"'),
    "declared": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",\n", ",NA\n").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "title": "Station report\n\n" + CLEAN + "\nSource: a logger\n",
    "total": CLEAN + "Total,7.75,1204.75\n",
    "units row": CLEAN.replace(",b\n", ",b\nUTC,mm,hPa\n"),
    "empty rows and columns": "," + CLEAN.replace("\n", ",,\n,") + ",,,,\n",
    "na spellings": CLEAN.replace(",,", ",#N/A,").replace(",\n", ",null\n"),
    "minus sign": CLEAN.replace(",-3", ",\N{MINUS SIGN}3"),
    "short row": CLEAN.replace(",\n", "\n"),
    "text column": CLEAN.replace("\n", ",note\n"),
} | {
    pattern: dated(pattern)
    for pattern in (
        "%d/%m/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d-%b-%Y",
        '"%B %d, %Y"',
        "%Y%m%d",
        "%Y-%m-%dT01:00+01:00",
    )
}


def read(tmp_path, content, **options):
    path = tmp_path / "in.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return tables.read(path, ReadOptions(**options)).data


@pytest.mark.parametrize("name", SAME)
def test_files_as_people_save_them_read_the_same(name, tmp_path):
    found = read(tmp_path, SAME[name])
    np.testing.assert_array_equal(found.values, EXPECTED.values)
    assert list(found.index) == list(EXPECTED.index)
    assert list(found.columns) == list(EXPECTED.columns)


@pytest.mark.parametrize(
    ("content", "message", "option"),
    [
        ("date,a\n01/02/2024,1\n02/02/2024,2\n03/02/2024,\n", "--day-first", {"day_first": True}),
        ("t;a\n1;1,200\n2;3,400\n3;5,100\n", "--decimal", {"decimal": ","}),
        ("t,a\n1,1\n2,low\n3,2\n4,3\n", "Line 3: 'low' .* --missing", {"missing": ["low"]}),
        ("t,k,a\n1,7,1\n1,9,2\n2,7,3\n2,9,\n", "--series 'k'", {"series": ["k"]}),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(content, message, option, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **option).notna().sum().sum() >= 2


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        (CLEAN[:-6], "truncated"),
        (b"PK\x03\x04\x00\x01abc", "not a text table"),
        (CLEAN.replace("-3", "-3,5"), "Line 3 has 4 fields"),
    ],
)
def test_broken_files_are_refused(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_the_output_is_the_input_with_its_gaps_written_in(tmp_path):
    gappy = table(40, 2)[1].round(3)
    text = "Report;;;\r\n" + gappy.assign(note="=1+1").to_csv(
        sep=";", decimal=",", lineterminator="\r\n", na_rep="-200"
    ).replace("=1+1", "né", 39)
    (tmp_path / "in.csv").write_bytes(text.encode("cp1252"))
    with pytest.warns(tg.DataWarning, match="apostrophe"):
        tg.fill_file(tmp_path / "in.csv", tmp_path / "out.csv", missing=-200, max_steps=2)
    lines = (tmp_path / "out.csv").read_bytes().decode("cp1252").split("\r\n")
    assert [old for old in text.split("\r\n") if "-200" not in old and "=" not in old] == [
        new for new in lines if new in text.split("\r\n")
    ]
    assert lines[-2].endswith(";'=1+1")
    expected = tg.fill(gappy, max_steps=2)
    for name, wanted in (("out.csv", expected.filled), ("out_std.csv", expected.std)):
        found = pd.read_csv(tmp_path / name, sep=";", decimal=",", skiprows=1, encoding="cp1252")
        np.testing.assert_allclose(found[["a", "b"]], wanted, rtol=1e-6)


def test_a_long_table_gives_the_wide_result_in_its_own_order(tmp_path):
    gappy = table(30, 3)[1].rename_axis("when")
    long = gappy.melt(var_name="station", ignore_index=False).sample(frac=1, random_state=0)
    long.to_csv(tmp_path / "in.csv")
    tg.fill_file(tmp_path / "in.csv", tmp_path / "out.csv", max_steps=2)
    found = pd.read_csv(tmp_path / "out.csv", parse_dates=["when"])
    expected = tg.fill(gappy, max_steps=2).filled
    assert list(found.station) == list(long.station)
    np.testing.assert_allclose(
        found.value, [expected.at[row.when, row.station] for row in found.itertuples()], rtol=1e-6
    )


def test_air_quality(real_file):
    data = tables.read(real_file("AirQualityUCI.csv"), ReadOptions()).data
    assert data.shape == (9357, 13)
    assert (data.index[0], data.iloc[0, 0]) == (pd.Timestamp("2004-03-10 18:00"), 2.6)
    assert set(np.diff(data.index)) == {pd.Timedelta(hours=1).to_timedelta64()}


def test_years_across_the_columns_are_the_time_axis(tmp_path):
    gappy = table(24, 3)[1].set_axis(range(2000, 2024)).round(2)
    gappy.T.rename_axis("country").to_csv(tmp_path / "in.csv")
    tg.fill_file(tmp_path / "in.csv", tmp_path / "out.csv", max_steps=2)
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out.csv", index_col=0).T, tg.fill(gappy, max_steps=2).filled, rtol=1e-6
    )


def test_slips_in_a_long_table_are_not_silent(tmp_path):
    text = "date,site,v\n" + "".join(
        f"2024-01-{day},{site},{day % 4}\n" for day in range(10, 20) for site in ("north", "south")
    )
    with pytest.warns(tg.DataWarning, match="'North.' is read as 'north'"):
        assert read(tmp_path, text.replace("north", "North.", 1)).equals(read(tmp_path, text))
    with pytest.raises(ValueError, match="Line 2: 'about 2'"):
        read(tmp_path, text.replace("north,", "north,about ", 1))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16-le", "utf-16-be", "utf-32-be", "cp1251", "gbk"])
@pytest.mark.parametrize("name", ["in.csv", "in.csv.gz"])
def test_text_comes_back_in_its_own_bytes(name, encoding, tmp_path):
    mark, pack = "\ufeff" * ("e" in encoding), gzip if name.endswith("gz") else None
    text = mark + table(30, 2)[1].round(2).assign(note="дата").to_csv()
    (tmp_path / name).write_bytes(pack.compress(text.encode(encoding)) if pack else text.encode(encoding))
    tg.fill_file(name, name.replace("in", "out"), max_steps=1, check=False)
    content = (tmp_path / name.replace("in", "out")).read_bytes()
    found = (pack.decompress(content) if pack else content).decode(encoding).splitlines()
    assert all(a == b or ",," in a for a, b in zip(text.splitlines(), found, strict=True))
    assert ",," not in "".join(found) and (tmp_path / name.replace("in", "out_std")).exists()


def test_a_truncated_gzip_is_refused(tmp_path):
    (tmp_path / "in.csv.gz").write_bytes(gzip.compress(CLEAN.encode())[:-9])
    with pytest.raises(ValueError, match="truncated"):
        tg.fill_file("in.csv.gz", "out.csv.gz")
