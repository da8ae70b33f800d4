"""Every ordinary way of saving a table gives the clean table, or an error that says why not."""

import argparse
import bz2
import datetime
import decimal
import gzip
import io
import itertools
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxnsts._base.errors import DataWarning, InputError
from jaxnsts._files.request import LIMITS
from jaxnsts.cli._options import add_command
from jaxnsts.cli._reading_options import read_file
from tests.files.helpers import lines, workbook, zipped

rng = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "date": pd.date_range("2020-01-01", periods=40, unit="us"),
        "y": rng.normal(0, 3000, 40),
        "débit": rng.integers(500, 2500, 40),
        "kind": ["a b", "c"] * 20,
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
HEADER, *ROWS = CSV.splitlines()
MODEL = "y ~ débit + kind"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """``read(content, *flags)`` is the table and the notes for a file with that content."""
    path = tmp_path_factory.mktemp("reading") / "table"

    def read(content, *flags, model=MODEL, file=None):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        parser = argparse.ArgumentParser()
        add_command(parser.add_subparsers(), "run", "", None, model=model and "formula")
        args = parser.parse_args(["run", file or str(path), *([model] if model else []), *flags])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            table = read_file(args.file, args)
        return table, " ".join(str(note.message) for note in caught)

    return read


def assert_clean(table):
    pd.testing.assert_frame_equal(table.reset_index(drop=True), CLEAN, check_exact=True)


def saved(frame=CLEAN, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def marked(point, group, sep):
    marks = str.maketrans({".": point, ",": group})
    spelt = {name: [f"{v:,}".translate(marks) for v in CLEAN[name]] for name in ("y", "débit")}
    return saved(CLEAN.assign(**spelt), sep=sep)


QUIET = {
    "clean": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "mac roman": CSV.encode("mac_roman"),
    **{repr(end): CSV.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n")},
    **{repr(sep): saved(sep=sep) for sep in ";\t| "},
    "aligned": saved(sep="\t").replace("a b", '"a b"').replace("\t", "    "),
    "padded": CSV.replace(",", " , "),
    "quoted": saved(quoting=1),
    "trailing separator in data": lines(HEADER, *(row + "," for row in ROWS)),
    "trailing separator in header": lines(HEADER + ",", *ROWS),
    "declared separator": "sep=;\n" + saved(sep=";"),
    "title": "Flows, by day\n\n" + CSV,
    "padded title": "Flows,,,\n,,,\n" + CSV + ",,,\n,,,\n",
    "comments": "# one; two\n# three\n" + CSV,
    "decimal comma": saved(sep=";", decimal=","),
    "quoted decimal comma": saved(decimal=","),
    "spaces and decimal comma": saved(sep=" ", decimal=","),
    "thousands comma": marked(".", ",", ","),
    "thousands point": marked(",", ".", ";"),
    "thousands space": marked(",", "\u202f", ";"),
    "thousands apostrophe": marked(".", "'", "\t"),
    "minus sign": saved(CLEAN.assign(y=[str(v).replace("-", "\u2212") for v in CLEAN.y])),
    "accounting": saved(CLEAN.assign(y=[f"(${-v})" if v < 0 else f"${v}" for v in CLEAN.y])),
    **{
        form: saved(date_format=form)
        for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d %b %Y", "%B %d, %Y")
    },
    "gzip": gzip.compress(CSV.encode()),
    "bz2": bz2.compress(CSV.encode()),
    "zip": zipped({"folder/a.csv": CSV}),
    "parquet": CLEAN.to_parquet(),
    "parquet with index": CLEAN.set_index("date").to_parquet(),
    "parquet of text": CLEAN.astype(str).to_parquet(),
}
NOTED = {
    "details": ("Exported,2024-05-01\nRows,40\n" + CSV, "line 3 was taken as the header"),
    "units": (lines(HEADER, "day,mm,m3/s,", *ROWS), "line 2 .* units"),
    "totals": (CSV + "Total,1.5,7,\n", "line 42 .*--skip-footer 0"),
    "footnote": (CSV + "\nSource: a survey, 2020\n", "line 43"),
    "empty row": (lines(HEADER, *ROWS[:3], ",,,", *ROWS[3:]), "1 empty row.* line 5"),
    "short years": (saved(date_format="%d-%b-%y"), "2020 to 2020"),
}


@pytest.mark.parametrize("name", QUIET)
def test_ordinary_files_give_the_clean_table(read, name):
    table, notes = read(QUIET[name], "--time", "date")
    assert_clean(table)
    assert not notes


@pytest.mark.parametrize("name", NOTED)
def test_what_is_left_out_or_assumed_gets_a_note(read, name):
    content, note = NOTED[name]
    table, notes = read(content, "--time", "date")
    assert_clean(table)
    assert pd.Series([notes]).str.contains(note).item()


@pytest.mark.parametrize("name", [name for name in QUIET if name != "mac roman"])
def test_commands_without_a_formula_find_the_same_table(read, name):
    assert_clean(read(QUIET[name], model=None)[0])


@given(
    st.lists(st.floats(allow_nan=False), min_size=1, max_size=30),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ",")]),
)
def test_floats_round_trip_exactly(read, values, marks):
    frame = pd.DataFrame({"y": values, "x": 0.5})
    table, _ = read(saved(frame, sep=marks[0], decimal=marks[1]), model="y ~ x")
    pd.testing.assert_frame_equal(table, frame, check_exact=True)


@pytest.mark.parametrize(
    ("content", "flags", "expected"),
    [
        ("y\n1,5\n2,25\n", [], [1.5, 2.25]),
        ("y\n1,5\n2\n", [], [1.5, 2]),
        ("Title\ny\n1\n2\n", [], [1, 2]),
        ("Flow, by day\ny\n1,5\n2,25\n3,5\n", [], [1.5, 2.25, 3.5]),
        ("y\tk\n1\ta\n2\t5 of 10\n3\t6 of 10\n", [], [1, 2, 3]),
        ('y\n1\n""\n2\n', [], [1, np.nan, 2]),
        ("y,x\n1,5\n2,25\n", [], [1, 2]),
        ("y,x\n1.234,1\n963,2\n", [], [1.234, 963]),
        ("y;x\n1.234;1\n963;2\n", ["--thousands", "."], [1234, 963]),
        ("y;x\n1.234;1\n963;2\n", ["--decimal", "."], [1.234, 963]),
        ("y;x\n1,234;0,5\n963;2\n", [], [1.234, 963]),
        ("y;x\n1;1,234\n2;963\n", [], [1, 2]),
        ("y,x\nNA,1\n.,2\n#N/A,3\n,4\n5,5\n", [], [np.nan] * 4 + [5]),
        ("y,x\n-999.0,1\n?,2\n3,3\n", ["--na", "?", "--na=-999"], [np.nan, np.nan, 3]),
        ("y,x\nTRUE,1\nfalse,2\n", [], [1, 0]),
        ("y,x\n5%,1\n7.5%,2\n", [], [5, 7.5]),
        ("y,x\n99999999999999999999,1\n-inf,2\n", [], [1e20, -np.inf]),
        ("1,2\n3,4\n", ["--column-names", "x,y"], [2, 4]),
        ("a,b\n1,2\n3,4\n", ["--skip-rows", "1", "--column-names", "x,y"], [2, 4]),
        ("y,x\n1,2\n3,4\n4,6\n", ["--skip-footer", "1"], [1, 3]),
        ("y:x\n1:2\n3:4\n", ["--sep", ":"], [1, 3]),
        (",y\n0,1.5\n1,2.5\n", [], [1.5, 2.5]),
        ("y,x,x\n1,2,3\n4,5,6\n", [], [1, 4]),
        ("# x y\n1 2\n3 4\n", [], [2, 4]),
        ('"y" "x"\n' + "".join(f'"{i}" {i}.5 0\n' for i in range(1, 6)), [], np.arange(1.5, 6)),
        ('y,text\n1,"two\nlines, here"\n2,a;b\n', [], [1, 2]),
        ("Source,survey\nRows,2\nname,y\na,1\nb,2\nc,3\nd,4\n", [], [1, 2, 3, 4]),
    ],
)
def test_small_cases(read, content, flags, expected):
    np.testing.assert_array_equal(read(content, *flags, model="y")[0]["y"], expected)


def test_a_spoilt_first_value_is_not_taken_for_the_header(read):
    np.testing.assert_array_equal(read("y\nNA\n1\n2\n", model=None)[0]["y"], [np.nan, 1, 2])
    with pytest.raises(InputError, match="line 2, column 'y'"):
        read("y\n#DIV/0!\n1\n2\n", model=None)


def test_a_label_that_the_formula_names_is_not_taken_for_the_header(read):
    table, _ = read("series,value\nx,1\ny,2\nz,3\n", model="y ~ 1")
    assert list(table) == ["series", "value"]


def with_row(row):
    return lines(HEADER, *ROWS[:5], row, *ROWS[6:])


ERRORS = [
    ("", [], "empty"),
    (" \n\n", [], "empty"),
    (HEADER, [], "no data rows"),
    (lines(*ROWS), [], "no header: line 1.*--column-names"),
    (bytes(range(256)), [], "binary"),
    (b"\xd0\xcf\x11\xe0" + bytes(50), [], "xls"),
    ("<html><body>", [], "HTML"),
    (workbook(a=[[1]])[:300], [], "damaged"),
    (CLEAN.to_parquet()[:300], [], "damaged"),
    (gzip.compress(CSV.encode())[:99], [], "damaged"),
    (CSV, ["--encoding", "ascii"], "line 1 .*--encoding"),
    (CSV, ["--encoding", "klingon"], "--encoding klingon"),
    (CSV, ["--sheet", "a"], "--sheet"),
    (CSV, ["--decimal", ","], "line 2, column 'y'.*--decimal"),
    (CSV, ["--decimal", ",", "--thousands", ","], "both"),
    (with_row("2020-01-06,1.5,7"), [], "line 7 .* 3 field.* header has 4"),
    (with_row("2020-01-06,1,5,7,c"), [], "line 7 .* 5 field"),
    (with_row("2020-01-06,1,5,7,"), [], "line 7 .* 5 field"),
    (saved(sep=";", decimal=",").replace(";", ","), [], "line 2 .* 5 field"),
    (with_row('2020-01-06,1.5,7,"c'), [], "quotation mark on line 7"),
    (with_row("2020-01-06,oops,7,c"), [], "line 7, column 'y' holds 'oops'.*--na"),
    (with_row("2020-01-06,1_0,7,c"), [], "line 7, column 'y' holds '1_0'"),
    (with_row('2020-01-06,"1,5",7,c'), [], "line 7, column 'y' holds '1,5'.*--decimal"),
    (with_row("2020-01-06,5%,7,c"), [], "line 7.*unit"),
    (with_row(HEADER), [], "line 7, column 'y' holds 'y'"),
    (lines(HEADER, "2020-01-01,oops,7,c", *ROWS[1:]), [], "line 2, column 'y' holds 'oops'"),
    (with_row("2020-02-30,1.5,7,c"), ["--time", "date"], "line 7, column 'date'.*2020-02-30"),
    (with_row("01/06/2020,1.5,7,c"), ["--time", "date"], "line 7, column 'date'"),
    (with_row(",1.5,7,c"), ["--time", "date"], "line 7, column 'date' has no time"),
    (saved(CLEAN[:12], date_format="%d/%m/%Y"), ["--time", "date"], "line 3.*--date-order dmy"),
    (saved(date_format="%d/%m/%Y"), ["--time", "date", "--date-order", "mdy"], "line 14"),
    ("y;x\n1.234;1\n963;2\n", [], "line 2, column 'y'.*--decimal . .*--thousands ."),
    ("y\tx\n1.234\t1\n963\t2\n", [], "ambiguous"),
    ('y,x\n"1,234",1\n963,2\n', [], "--decimal , .*--thousands ,"),
    ("y,y\n1,2\n3,4\n", [], "2 columns are called 'y'"),
    (workbook(a=[["y"], [1]], b=[["y"], [2]]), [], "'a', 'b'.*--sheet"),
    (workbook(a=[["y"], [1]]), ["--sheet", "c"], "no sheet 'c'"),
]


@pytest.mark.parametrize(("content", "flags", "message"), ERRORS, ids=[e[2] for e in ERRORS])
def test_errors_name_the_cause(read, content, flags, message):
    with pytest.raises(InputError, match=message) as error:
        read(content, *flags)
    assert "\n" not in str(error.value)


def test_paths_and_examples(read, tmp_path):
    cases = {tmp_path: "directory", tmp_path / "none": "no such file", "example:x": "example:nile"}
    for file, message in cases.items():
        with pytest.raises(InputError, match=message):
            read("", file=str(file))
    assert read("", file="example:nile")[0].shape == (100, 2)
    assert read("", file="example:macro")[0].index[0] == pd.Period("1959Q1")


def test_an_unreadable_file(read, tmp_path):
    path = tmp_path / "locked.csv"
    path.touch(mode=0)
    if os.access(path, os.R_OK):
        pytest.skip("this user can read any file")
    with pytest.raises(InputError, match="Permission denied"):
        read("", file=str(path))


@pytest.mark.parametrize("name", ["utf-16", "parquet"])
def test_standard_input(read, monkeypatch, name):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(QUIET[name])))
    assert_clean(read("", file="-")[0])


def test_code_pages(read):
    text = "температура воздуха;осадки за сутки\n1,5;2\n2,5;3\n"
    table, notes = read(text.encode("cp1251"), model=None)
    assert list(table) == ["температура воздуха", "осадки за сутки"]
    assert "--encoding" in notes
    assert not read(text.encode("koi8-r"), "--encoding", "koi8-r", model=None)[1]


def test_only_columns_in_use_must_be_clear(read):
    content = "y;x;when\n1;1,234;01/02/2020\n2;963;01/03/2020\n"
    assert read(content, model="y ~ 1")[0]["x"].tolist() == ["1,234", "963"]
    for model in ("y ~ log(x)", "y ~ .", None):
        with pytest.raises(InputError, match="ambiguous"):
            read(content, model=model)


def test_a_name_may_differ_in_case_or_spaces(read):
    content = "DATE,SALES,Unit Price,PI,Run\n2020-01-02,1,2,3,4\n2020-01-01,5,6,7,8\n"
    table, notes = read(content, "--time", "date", model="sales ~ log(unit_price) + I(pi)")
    assert list(table) == ["date", "sales", "unit_price", "PI", "Run"]
    assert table["sales"].tolist() == [5, 1]
    assert "column 'SALES' was taken for 'sales'" in notes
    assert list(read("SALES,Sales\n1,2\n3,4\n", model="sales")[0]) == ["SALES", "Sales"]


def test_where_may_be_repeated_and_time_switched_off(read):
    rows = (f"{a},{b},{t},{i}" for i, (a, b, t) in enumerate(itertools.product("ab", "cd", "123")))
    content = lines("k,j,t,y", *rows)
    assert read(content, "--where", "k=b", "--where", "j=c")[0]["y"].tolist() == [6, 7, 8]
    assert len(read(content, "--time", "none")[0]) == 12
    with pytest.raises(InputError, match="--where j=c"):
        read(content, "--where", "k=b", "--time", "t")


def test_categories_may_mix_numbers_and_words(read):
    content = "y,x,z\n1,1,None\n2,2,Low\n3,3+,None\n"
    table, _ = read(content, model="y ~ C(x) + z")
    assert table["x"].tolist() == ["1", "2", "3+"]
    assert table["z"].tolist() == ["None", "Low", "None"]


def test_workbooks(read):
    dates = [datetime.datetime(2020, 1, day) for day in (1, 2, 3)]
    rows = [[None, *row] for row in zip(dates, [1.234, 963, "#N/A"], "abc", strict=True)]
    content = workbook(about=[["Read me"]], data=[["Title"], [], [None, "date", "y ", "k"], *rows])
    for flags in ([], ["--sheet", "data"], ["--sheet", "2", "--decimal", ","]):
        table, notes = read(content, *flags)
        assert list(table) == ["date", "y", "k"]
        assert table.index.tolist() == dates
        np.testing.assert_array_equal(table["y"], [1.234, 963, np.nan])
        assert ("sheet 'data'" in notes) == (not flags)


def test_parquet_types(read):
    days = [datetime.date(2020, 1, 2), datetime.date(2020, 1, 1)]
    frame = pd.DataFrame({"day": days, "y": [decimal.Decimal("0.1"), None], "z": [[1], [2]]})
    table, notes = read(frame.to_parquet())
    assert table.index.tolist() == list(map(pd.Timestamp, days[::-1]))
    np.testing.assert_array_equal(table["y"], [np.nan, 0.1])
    assert "changes the order" in notes
    quarters = pd.period_range("1984Q2", periods=2, freq="Q")
    table, _ = read(pd.DataFrame({"y": [1, 2]}, index=quarters).to_parquet())
    assert table.index.tolist() == quarters.tolist()


@pytest.mark.parametrize(
    ("name", "labels", "indexed", "note"),
    [
        ("when", "2020-01-01 2020-01-02 2020-01-03", True, ""),
        ("when", "2020-01-03 2020-01-02 2020-01-01", True, "changes the order"),
        ("when", "1984Q3 1984Q2 1984Q1", True, "changes the order"),
        ("when", "01/03/2020 01/02/2020 01/01/2020", True, "changes the order"),
        ("Year", "1990 1991 1992", True, ""),
        ("year", "1992 1991 1990", True, "changes the order"),
        ("count", "1992 1991 1990", False, ""),
        ("year", "1990 1990 1991", False, ""),
        ("year", "1991 1990 1990", False, "repeats"),
        ("year", "1991 1990 1992", False, "not in order"),
        ("when", "2020-01-01 2020-01-01 2020-01-03", False, "repeats"),
        ("when", "2020-01-01 NA 2020-01-03", False, "gaps"),
        ("when", "01/02/2020 02/01/2020 03/01/2020", False, "--date-order"),
        ("date", "2020-mars 2020-avril 2020-mai", False, "not recognised"),
    ],
)
def test_an_evident_time_column_becomes_the_index(read, name, labels, indexed, note):
    table, notes = read(lines(f"{name},y", *(f"{t},{i}" for i, t in enumerate(labels.split()))))
    assert table["y"].tolist() == ([2, 1, 0] if note == "changes the order" else [0, 1, 2])
    assert table.index.tolist() == (table[name].tolist() if indexed else [0, 1, 2])
    assert note in notes and bool(note) == bool(notes)


def test_two_time_columns_are_not_chosen_between(read):
    table, notes = read("a,b,y\n2020-01-02,2021-01-01,1\n2020-01-01,2021-01-02,2\n")
    assert table.index.tolist() == [0, 1]
    assert "--time" in notes


@pytest.mark.parametrize(
    ("labels", "flags", "first"),
    [
        ("1871 1872", [], 1871),
        ("1984.25 1984.5", [], 1984.25),
        ("01.2020 02.2020", [], pd.Period("2020-01")),
        ("31012020 1022020", [], pd.Timestamp("2020-01-31")),
        ("01/02/2020 01/03/2020", ["--dayfirst"], pd.Timestamp("2020-02-01")),
        ("01/02/2020 01/03/2020", ["--date-order", "mdy"], pd.Timestamp("2020-01-02")),
    ],
)
def test_time_column(read, labels, flags, first):
    table, _ = read(lines("w,y", *(f"{t},1" for t in labels.split())), "--time", "w", *flags)
    assert table["w"].tolist()[0] == first


def test_long_files_keep_every_row_and_line_number(read):
    content = lines("t,y", *(f"{i},{i}.5" for i in range(120_000)))
    np.testing.assert_array_equal(read(content)[0]["y"], np.arange(120_000) + 0.5)
    with pytest.raises(InputError, match="line 100002,"):
        read(content.replace(",100000.5", ",oops"))


@pytest.mark.parametrize(
    ("unit", "limit", "content"),
    [
        ("bytes", 1000, CSV),
        ("bytes", 9000, gzip.compress(CSV.encode() * 10)),
        ("bytes", 9000, zipped({"xl/workbook.xml": " " * 10_000})),
        ("bytes", 9000, zipped({"a.csv": CSV * 10})),
        ("characters in a cell", 50, CSV + "2020-02-10,1,2," + "a" * 51),
        ("characters in a cell", 50, pd.DataFrame({"y": ["a" * 51]}).to_parquet()),
        ("characters in a cell", 100_000, CSV + "2020-02-10,1,2," + "a" * 200_000),
        ("characters in a line", 500, "y" + ",x" * 300),
        ("bytes", 9000, pd.DataFrame({"y": ["long text" * 10] * 200}).to_parquet()),
        ("rows", 30, CSV),
        ("rows", 30, QUIET["parquet"]),
        ("columns", 3, CSV),
        ("cells", 150, CSV),
        ("cells", 150, workbook(a=[["y"] * 20] * 20)),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_limits(read, monkeypatch, unit, limit, content):
    monkeypatch.setitem(LIMITS, unit, limit)
    with pytest.raises(InputError, match=f"limit is {limit:,} {unit}"):
        read(content)


def test_a_clean_file_needs_only_pandas_and_the_standard_library(tmp_path):
    (tmp_path / "a.csv").write_text(CSV, encoding="utf-8")
    script = """
import sys, pandas, jaxnsts.cli
before = {name.partition(".")[0] for name in sys.modules}
from jaxnsts._files.reading import read_table
read_table(sys.argv[1], mentions="y", uses_all=False)
print({name.partition(".")[0] for name in sys.modules} - before - sys.stdlib_module_names)
"""
    command = [sys.executable, "-c", script, os.fspath(tmp_path / "a.csv")]
    assert subprocess.run(command, capture_output=True, text=True).stdout.strip() == "set()"
