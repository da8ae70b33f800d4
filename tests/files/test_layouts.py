"""Tables as publishers lay them out, read from Python."""

import itertools
import os
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxnsts as nsts
from jaxnsts import InputError
from tests.files.helpers import lines, read, workbook, zipped

MONTHS = pd.period_range("1999-01", periods=30, freq="M")
A = (np.arange(30) * 7 % 11 + 0.5).tolist()
NAMES = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def rows(form="%Y-%m", sep=","):
    return [sep.join([m.strftime(form), str(a), str(-a)]) for m, a in zip(MONTHS, A, strict=True)]


def across(form):
    return ",".join(MONTHS.strftime(form))


VALUES = ",".join(map(str, A))
YEARLY = [f"{year},1,2" for year in range(1900, 1990)]
LAYOUTS = {
    "codes": (lines("when,a,b", "Transform:,5,2", *rows()), "line 2 .*Transform"),
    "two rows of codes": (lines("when,a,b", "factors,0,1", "tcode,5,2", *rows()), "lines 2 to 3"),
    "unlabelled codes": (lines("when,a,b", ",5,2", *rows()), "line 2"),
    "units": (lines("date,a,b", "month,mm,kg", *rows()), "line 2 .*units"),
    "three header rows": (lines("Field,a,b", "Ticker,X,X", "Date,,", *rows()), "lines 2 to 3"),
    "prose above": (lines("Made of this, that, and more.", "", ",a,b", *rows("%Y%m")), "line 3"),
    "second table": (lines(",a,b", *rows("%Y%m"), "", "Yearly", ",a,b", *YEARLY), "-rows 33 "),
    "untitled second table": (lines("t,a,b", *rows(), "", "t,a,b", *YEARLY), "second table"),
    "wider second table": (
        lines("t,a,b", *rows(), "", "year,c,d,e,f", *(f"{row},3,4" for row in YEARLY)),
        "second table",
    ),
    "long notes": (lines("t,a,b", *rows(), "", "Notes", *["1,As revised"] * 70), "line 33"),
    "three frequencies": (
        lines("t,a,b", *YEARLY[:3], "1999 Q1,1,2", "1999 Q2,1,2", *rows("%Y %b")),
        "5 rows of another frequency",
    ),
    "second table without a gap": (lines("t,a,b", *rows(), "Yearly", "t,a,b", *YEARLY), "line 32"),
    "one name on top": (
        lines("Field,a", "Ticker,X", "Date,", *(row.rpartition(",")[0] for row in rows())),
        "lines 2 to 3",
    ),
    "across in tabs": (
        lines(
            "id \t" + across("%Y%m").replace(",", " \t"),
            *(f"{name}\t" + VALUES.replace(",", " \t") + " e" for name in "ab"),
        ),
        "across the columns",
    ),
    "new page": (lines("t,a,b", *rows()[:9], "", "t,a,b", *rows()[9:]), "repeats the header"),
    "day first": (lines("t;a;b", *rows("01.%m.%Y", ";")), "dmy spaces the dates evenly"),
    "month first": (lines("t,a,b", *rows("%m/01/%Y")), "mdy spaces the dates evenly"),
    "flagged and newest first": (
        lines("t,a,b", rows("%b-%yp")[-1], *rows("%b-%y")[-2::-1]),
        "time order.*'Jun-01p'",
    ),
    "six digits": (lines("stamp,a,b", *rows("%Y%m")), "^$"),
    "year and month": (lines("Year,Mo,a,b", *rows("%Y,%m")), "^$"),
    "month and year": (lines("name,yr,a,b", *rows("%B,%Y")[::-1]), "time order"),
    "year and period": (lines("Year,Period,a,b", *rows("%Y,M%m")), "^$"),
    "year beside January": (
        lines("year,month,a,b", *(re.sub(r"^\d+(?!\d|,Jan)", "", r) for r in rows("%Y,%b"))),
        "^$",
    ),
    "across": (
        lines(f"id,unit,{across('%Y-%m-01')}", f"a,kg,{VALUES}", f"b,kg,{VALUES}"),
        "across the columns.*left out: 'unit'",
    ),
    "across under two headers": (
        lines("Title", f",{across('%Y')}", f",{across('%b')}", f"a,{VALUES}", f"Total,{VALUES}"),
        "across the columns",
    ),
    "across with flags": (
        lines(f"geo,{across('%YM%m')}", f"a,{VALUES} p", "b,: c," + VALUES.partition(",")[2]),
        "flags.*'5.5 p'",
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_series_and_says_what_was_left_out(name):
    content, note = LAYOUTS[name]
    table, notes = read(content)
    assert table["a"].tolist() == A
    assert table.index.strftime("%Y-%m").tolist() == MONTHS.strftime("%Y-%m").tolist()
    assert re.search(note, notes)


@pytest.mark.parametrize("name", ["codes", "three header rows", "second table", "across"])
def test_the_same_layouts_away_from_the_corner_of_a_sheet(name):
    cells = [[None, *line.split(",")] for line in LAYOUTS[name][0].splitlines()]
    table, _ = read(workbook(data=[[], *cells]))
    assert (table["a"].tolist(), table.index.strftime("%Y-%m")[-1]) == (A, "2001-06")


def test_the_note_says_how_to_read_the_second_table():
    content = LAYOUTS["second table"][0]
    skip = int(re.search(r"--skip-rows (\d+) reads", read(content)[1])[1])
    assert read(content, skip_rows=skip)[0].index.tolist() == list(range(1900, 1990))


@pytest.mark.parametrize(
    "header",
    [
        ["Price,Close,Close,Open,Open", "Ticker,A,B,A,B", "Date,,,,"],
        ["Date,Close,,Open,", ",A,B,A,B"],
    ],
)
def test_repeated_names_are_completed_from_the_other_header_rows(header):
    table, notes = read(lines(*header, *(f"{row},1,2" for row in rows())))
    assert list(table) == ["Date", "Close_A", "Close_B", "Open_A", "Open_B"]
    assert "put together" in notes


@pytest.mark.parametrize(
    ("header", "first", "second", "label"),
    [
        ("year,quarter", "1999,4", "1999,3", "1999Q3"),
        ("period", "199904", "199903", "1999-03"),
        ("year,month,day", "1999,2,28", "1999,2,27", "1999-02-27 00:00:00"),
        ("yr,mo,dy,hr", "1999,2,28,7", "1999,2,28,6", "1999-02-28 06:00:00"),
        ("Date,Time", "1999-02-28,10:00", "1999-02-28,9:30", "1999-02-28 09:30:00"),
        ("time", "10:00", "9:30", "9:30"),
        ("year", "2000p", "1999", "1999"),
    ],
)
def test_labels_in_parts(header, first, second, label):
    for options in ({}, {"time": header.split(",")}):
        table, _ = read(lines(f"{header},y", f"{first},2", f"{second},1"), **options)
        assert (str(table.index[0]), table["y"].tolist()) == (label, [1, 2])


def test_a_counter_beside_the_parts_of_a_date_keeps_its_labels():
    body = [f"{month.year},{month.month},{t},{A[t]}" for t, month in enumerate(MONTHS)]
    assert read(lines("year,month,t,a", *body))[0].index.tolist() == list(range(30))


@pytest.mark.parametrize(("name", "parts"), [("half", "12"), ("season", ["wet", "dry"])])
def test_the_parts_of_years_that_run_on_are_one_series(name, parts):
    body = [f"{1990 + t // 2},{parts[t % 2]},{a}" for t, a in enumerate(A)]
    assert read(lines(f"year,{name},a", *body))[0]["a"].tolist() == A


def test_six_digits_that_are_not_months():
    def labels(per_year):
        stamps = (f"{y}{p:02},1" for y in (1999, 2000) for p in range(1, per_year + 1))
        return read(lines("period,y", *stamps))[0].index

    assert labels(4)[-1] == pd.Period("2000Q4")
    assert labels(52)[-1] == 200052


def test_years_across_the_columns():
    content = lines(
        "Country,Code,Indicator,1960 [YR1960],1961 [YR1961],1962 [YR1962],",
        *(f"{c},{c.lower()},{i},..,{n},{n + 1}," for n, (c, i) in enumerate(["AX", "AY", "BX"])),
    )
    table, _ = read(content)
    assert (list(table), list(table.index)) == (["A_X", "A_Y", "B_X"], [1960, 1961, 1962])
    table, _ = read(content, where={"Indicator": "X"})
    assert table.loc[1962].to_dict() == {"A": 1, "B": 3}


@pytest.mark.parametrize(
    "content",
    [
        lines("date,2019,2020,2021", *(f"{row},1" for row in rows())),
        lines("open,high,close", *["1990,1995,2000"] * 30),
        lines("a,b,c", *(f"{m}-01,{m}-02,{m}-03" for m in MONTHS)),
    ],
)
def test_tables_that_only_look_turned(content):
    assert len(read(content)[0]) == 30


def grid(names, count=12):
    values = [*map(str, A), *["***"] * (-30 % count)]
    starts = range(0, 30, count)
    years = (f"{1999 + i // count},{','.join(values[i : i + count])},0" for i in starts)
    return lines("Title", f"Year,{','.join(names)},Annual", *years)


@pytest.mark.parametrize(
    ("names", "last"),
    [
        (NAMES, "2001-06"),
        (list(map(str, range(1, 13))), "2001-06"),
        (["Q1", "Q2", "Q3", "Q4"], "2006Q2"),
    ],
)
def test_a_grid_is_stacked_on_request(names, last):
    table, notes = read(grid(names, len(names)))
    assert table.index[0] == 1999 and "--stack" in notes
    table, notes = read(grid(names, len(names)), stack=True)
    assert (table["value"].tolist(), str(table.index[-1])) == (A, last)
    assert "left out: 'Annual'" in notes


def test_grids_of_other_shapes():
    turned = lines(
        "Month,1999,2000,2001", *(f"{m},{i},{i + 12},{i + 24}" for i, m in enumerate(NAMES))
    )
    assert read(turned, stack=True)[0]["value"].tolist() == list(range(36))
    with pytest.raises(InputError, match="start with 'Jul'"):
        read(grid(NAMES[6:] + NAMES[:6]), stack=True)
    with pytest.raises(InputError, match="--stack needs a row for each year"):
        read(lines("t,a,b", *rows()), stack=True)
    with pytest.raises(InputError, match="line 3, column 'Jan' holds 'x'"):
        read(grid(NAMES).replace("1999,0.5", "1999,x"), stack=True)


def panel(ids, time="Year", interleaved=False, extra=""):
    pairs = itertools.product(ids, range(2000, 2020))
    pairs = sorted(pairs, key=lambda pair: pair[interleaved])
    return lines(
        f"the id,{time},y{extra and ',made'}", *(f"{i},{t},{t % 7}{extra}" for i, t in pairs)
    )


@pytest.mark.parametrize(
    "content",
    [
        panel(["New Zealand", "Peru"]),
        panel(["a$b", "it's"], interleaved=True),
        panel([4, 8, 12], interleaved=True),
        panel("ab", time="TIME_PERIOD", extra=",06/06/25 23:00:00"),
    ],
)
def test_several_series_are_never_read_as_one(content):
    with pytest.raises(InputError, match='screen --by "the id"') as error:
        read(content)
    [condition] = shlex.split(re.search("--where (.*), or test", str(error.value))[1])
    table, notes = read(content, where=dict([condition.split("=")]))
    assert (table.index.tolist(), notes) == (list(range(2000, 2020)), "")
    assert read(content, by="the id")[0].index.nunique() == 20
    assert isinstance(read(content, time="none")[0].index, pd.RangeIndex)


def test_series_without_a_name_and_repeats_that_are_not_series():
    with pytest.raises(InputError, match="same times more than once"):
        read(lines("t,a,b", *rows(), *rows()))
    with pytest.raises(InputError, match="several series"):
        read(panel("ab", time="rok"))
    counts = np.random.default_rng(0).integers(0, 25, 90)
    sales = (f"{MONTHS[i // 3]},{count},{int(i > 40)}" for i, count in enumerate(counts))
    table, notes = read(lines("month,count,after", *sales))
    assert len(table) == 90 and "repeats a label" in notes


def test_where():
    content = panel(["NA", "PE", "pe", "NZ"])
    assert len(read(content, where={"the id": "NA"})[0]) == 20
    assert set(read(content, where={"The ID": "nz"})[0]["The ID"]) == {"NZ"}
    table, _ = read(content, where={"the id": ["pe", "NZ"]}, by="the id")
    assert set(table["the id"]) == {"pe", "NZ"}
    with pytest.raises(InputError, match=r"no row has 'FR'.*'NZ', 'PE'"):
        read(content, where={"the id": "FR"})


def test_an_odd_column_stops_the_reading_only_if_no_other_has_numbers():
    content = "year;y;odd\n2000;1;1.234\n2001;2;963\n"
    table, notes = read(content)
    assert table["odd"].tolist() == ["1.234", "963"]
    assert re.search("'odd': kept as text.*--thousands", notes)
    assert read(content, thousands="point")[0]["odd"].tolist() == [1234, 963]
    with pytest.raises(InputError, match="ambiguous"):
        read("year;odd\n2000;1.234\n2001;963\n")


def test_codes_for_missing_values():
    content = "y,stars\n-99.99,***\n1.5,*\n***,**\n"
    table, notes = read(content)
    assert "--na=-99.99" in notes and table["stars"].tolist() == ["***", "*", "**"]
    np.testing.assert_array_equal(read(content, na=-99.99)[0]["y"], [np.nan, 1.5, np.nan])


@pytest.mark.parametrize(
    "options",
    [{"time": "when"}, {"skip_rows": -1}, {"skip_rows": "2"}, {"where": "a=1"}, {"member": "a"}],
)
def test_bad_keywords(options):
    with pytest.raises(
        InputError, match=next(iter(options)).replace("_", "-").replace("time", "when")
    ):
        read(lines("t,a,b", *rows()), **options)


def test_archives():
    text = lines("t,a,b", *rows())
    table, notes = read(zipped({"Metadata.csv": "x\n1", "d/a.csv": text, "__MACOSX/._a.csv": "\0"}))
    assert table["a"].tolist() == A and "'Metadata.csv' left out" in notes
    both = zipped({"a.csv": text, "b.xlsx": workbook(s=[["y"], [1], [2]])})
    assert read(both, member="b.xlsx")[0]["y"].tolist() == [1, 2]
    faults = {
        both: "--member a.csv",
        zipped({}): "empty",
        zipped({"z": zipped({"a": text})}): "another",
    }
    for content, message in faults.items():
        with pytest.raises(InputError, match=message):
            read(content)


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    frame = pd.DataFrame({"year": MONTHS.year, "month": MONTHS.month, "a": A, "k": [0, 1] * 15})
    labels = {"k": {0: "no", 1: "yes"}, "month": {1: "first"}}
    frame.to_stata(path := tmp_path / "t", write_index=False, version=version, value_labels=labels)
    table = nsts.read(path)
    assert (table.index.tolist(), table["a"].tolist()) == (MONTHS.tolist(), A)
    assert table["k"].tolist()[:2] == ["no", "yes"]
    with pytest.raises(InputError, match="Stata file is damaged"):
        read(path.read_bytes()[:300])


@pytest.mark.parametrize(
    ("name", "options", "column", "count", "last", "mean"),
    [
        ("fred_md.csv", {}, "PAYEMS", 120, "1968-12", None),
        ("owid.csv", {"where": {"Entity": "Albania"}}, "Year", 82, "2014", None),
        ("eurostat_sdmx.csv", {"where": {"geo": "Austria"}}, "OBS_VALUE", 76, "2025-04", None),
        ("world_bank.csv", {}, "Japan", 59, "2018", None),
        ("gistemp.csv", {}, "J-D", 142, "2021", None),
        ("gistemp.csv", {"stack": True}, "value", 1705, "2022-01", 0.05580059),
        ("yfinance.csv", {}, "Close", 100, "2015-05-27", 27.48948362),
        ("fama_french_monthly.csv", {}, "Mkt-RF", 1136, "2021-02", 0.68269366),
        ("fama_french_daily.zip", {}, "Mom", 26009, "2025-10-31", None),
        ("noaa_co2.csv", {}, "average", 789, "2023-11", None),
        ("census.xls", {}, "Total Private Construction1", 319, "2019-07", None),
        ("macrodata.dta", {}, "realgdp", 203, "2009Q3", None),
    ],
)
def test_real_downloads(name, options, column, count, last, mean):
    folder = os.environ.get("JAXNSTS_REFERENCE_DATA")
    if not folder or not (path := Path(folder).parent / "downloads" / name).exists():
        pytest.skip("no folder of downloads lies beside JAXNSTS_REFERENCE_DATA")
    series = read(path.read_bytes(), **options)[0][column].dropna()
    assert len(series) == count and str(series.index[-1]).startswith(last)
    assert mean is None or series.mean() == pytest.approx(mean, abs=1e-8)


def test_named_parts_of_a_date_are_all_used_however_few_the_rows():
    text = lines("year,month,day,hour,y", "2019,12,31,23,1.5", "2020,1,1,0,2.5")
    table, _ = read(text, time=["year", "month", "day", "hour"])
    assert list(map(str, table.index)) == ["2019-12-31 23:00:00", "2020-01-01 00:00:00"]


def test_times_after_a_measures_name_run_across():
    text = lines(
        "land,gdp_1990,gdp_1991,gdp_1992,gdp_1993,pop1991,pop1992,pop1993",
        "Peru,1,2,3,4,5,6,7",
        "Chad,11,12,13,14,15,16,17",
    )
    table, notes = read(text)
    assert list(table) == ["Peru_gdp", "Chad_gdp", "Peru_pop", "Chad_pop"]
    assert "time runs across the columns, from 1990 to 1993" in notes
    one = read(text, where={"land": "Chad"})[0].fillna(0).to_dict("index")
    assert (one[1990], one[1993]) == ({"gdp": 11, "pop": 0}, {"gdp": 14, "pop": 17})
    assert read(text, time="none")[0].shape == (2, 8)
    quarters = lines("shop,sales 2020Q4,sales 2021Q1,sales 2021Q2", "a,1,2,3", "b,4,5,6")
    assert read(quarters)[0]["b"].rename(str).to_dict() == {"2020Q4": 4, "2021Q1": 5, "2021Q2": 6}
    dummies = lines("y,d_1990,d_1991,d_1992", "1.5,1,0,0", "2.5,0,1,0")
    assert read(dummies)[0].shape == (2, 4)


def test_codes_of_periods_are_the_time_under_any_name():
    codes = [19903, 19904, 19911, 19912, 19913, 19914]
    table, notes = read(lines("yq,y", *(f"{code},0.5" for code in codes[::-1])))
    assert (table.index.tolist(), "put in time order" in notes) == (codes, True)
