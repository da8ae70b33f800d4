"""Rows that are not data, and times that no name or usual spelling announces."""

import bz2
import io
import re

import pandas as pd
import pytest

from jaxnsts import InputError
from tests.files.helpers import lines, read, workbook

YEARS = list(range(1990, 2014))
MONTHS = pd.period_range("1999-01", periods=24, freq="M")
QUARTERS = pd.period_range("1999Q1", periods=24, freq="Q")
DAYS = pd.date_range("2003-12-20", periods=24)
A = [i * 7 % 11 + 0.5 for i in range(24)]
VALUES = ",".join(map(str, A))


def rows(labels):
    return [f"{label},{a},1" for label, a in zip(labels, A, strict=True)]


def with_totals(form, total):
    body = rows(MONTHS.strftime(form))
    return [*body[:12], f"{total.format(1999)},9,9", *body[12:], f"{total.format(2000)},9,9"]


Y = rows(YEARS)
ASIDES = {
    "weights": (["date,a,b", "Weight 2015,4,6", *rows(MONTHS)], "line 2"),
    "base year": (["date,a,b", "2015=100,1,1", *rows(MONTHS)], "line 2"),
    "codes above years of any name": (["rok,a,b", "code,5,2", *Y], "line 2"),
    "numbered columns": (["year,a,b", "1,2,3", *Y], "line 2"),
    "bracketed numbers": (["date,a,b", "(1),(2),(3)", *rows(MONTHS)], "line 2"),
    "units without a time": (["a,b", "m/s,kg", *(f"{a},1" for a in A)], "line 2"),
    "details above": (["lat,lon,height", "5.5,3.5,8", "", "time,a,b", *rows(DAYS)], "line 4"),
    "statistics": (["year,a,b", *Y, "Std dev,1,1", "Max,9,9"], "last 2 row"),
    "whole span": (["year,a,b", *Y, "1990-2013,1,1"], "last 1 row"),
    "unlabelled total": (["year,a,b", *Y[::-1], ",99,24"], "last 1 row"),
    "footnotes": (["year,a,b", *Y, "1) Provisional.,,", "2,Revised later,"], "last 2 row"),
    "heading inside": (["year,a,b", *Y[:9], "", "Forecast,,", *Y[9:]], "'Forecast'. is a heading"),
    "second table, no header": (["year,a,b", *Y, "", "Per head", *Y], "from line 27"),
    "new page": (
        ["t,a,b", *(pages := rows(MONTHS.strftime("%b %Y")))[:15], "", "t,a,b", *pages[15:]],
        "repeats the header",
    ),
    "subtotals": (["Year,Month,a,b", *with_totals("%Y,%b", "{},Total")], "'Total', left out"),
    "month 13": (["YYYYMM,a,b", *with_totals("%Y%m", "{}13")], "'199913', left out"),
    "period M13": (["year,period,a,b", *with_totals("%Y,M%m", "{},M13")], "'M13', left out"),
    "footnote marks": (["year,a,b", *rows([*YEARS[:-1], "2013 [note 2]"])[::-1]], "note 2"),
}


@pytest.mark.parametrize("name", ASIDES)
def test_what_is_not_data_is_left_out_with_a_note(name):
    content, note = ASIDES[name]
    table, notes = read(lines(*content))
    assert table["a"].tolist() == A
    assert re.search(note, notes) and "kept as text" not in notes


@pytest.mark.parametrize(
    "content",
    [
        ["t,a,b", *rows(range(1, 25))],
        ["year,half,a,b", *rows(["1990,1", ",2"] * 12)],
        ["year,a,b", *rows([*YEARS[:-2], "", ""])],
        ["period,a,b", *rows(f"{2000 + i // 13}{i % 13 + 1:02}" for i in range(12, 36))],
        ["order,sent,a,b", *rows([*(f"x,{day}" for day in DAYS[:-2]), "y,pending", "z,pending"])],
        ["start,end,a,b", *rows(f"{d if d < DAYS[-1] else ''},{d}" for d in DAYS)],
    ],
)
def test_ordinary_rows_are_all_kept(content):
    assert read(lines(*content))[0]["a"].tolist() == A


@pytest.mark.parametrize(
    ("header", "labels", "first"),
    [
        ("geo,REF_DATE", [f"x,{year}" for year in YEARS], "1990"),
        ("Season", [f"{year}/{(year + 1) % 100:02}" for year in YEARS], "1990/91"),
        ("Period", [f"{1990 + i // 2}-S{i % 2 + 1}" for i in range(24)], "1990-S1"),
        ("station,measured", DAYS.strftime("7,%Y%m%d"), "2003-12-20 00:00:00"),
        ("measured", DAYS.strftime("%Y%m%d18"), "2003-12-20 18:00:00"),
        ("YEAR,DOY", DAYS.strftime("%Y,%j"), "2003-12-20 00:00:00"),
        ("Year,Period", MONTHS.strftime("%Y,%m"), "1999-01"),
        ("Year,Part", QUARTERS.strftime("%Y,Quarter %q"), "1999Q1"),
        (",", QUARTERS.strftime("%Y,Q%q"), "1999Q1"),
    ],
)
def test_newest_first_is_put_in_order(header, labels, first):
    table, _ = read(lines(f"{header},a,b", *rows(labels)[::-1]))
    assert (table["a"].tolist(), str(table.index[0])) == (A, first)


def test_repeated_labels_that_run_backwards_are_pointed_out():
    assert "newest first" in read(lines("date,a,b", *rows(DAYS[:12].repeat(2)[::-1])))[1]


def test_where_comes_before_the_choice_of_a_frequency():
    parts = {"A": YEARS[:3], "M": MONTHS}
    content = lines("freq,TIME,a", *(f"{k},{t},1" for k, times in parts.items() for t in times))
    for frequency, times in parts.items():
        table, notes = read(content, where={"freq": frequency})
        assert (table.index.tolist(), notes) == (list(times), "")


def test_series_named_once_or_by_coordinates():
    body = (f"{name * (i == 0)},{row}" for name in ("Chad", "Peru") for i, row in enumerate(Y))
    content = lines("land,year,a,b", *body)
    with pytest.raises(InputError, match="--where land=Chad"):
        read(content)
    assert read(content, where={"land": "Peru"})[0]["a"].tolist() == A
    with pytest.raises(InputError, match=r"--where lat=50\.25"):
        read(lines("lat,year,a,b", *(f"{lat},{row}" for row in Y for lat in (50.25, 50.75))))


def across(times):
    return "name," + ",".join(map(str, times))


@pytest.mark.parametrize(
    "content",
    [
        [across(f"{year}-{(year + 1) % 100:02}" for year in YEARS), f"a,{VALUES}"],
        [across(f"Y{y},Y{y}F" for y in YEARS), "a," + ",".join(f"{a},E" for a in A)],
        [across(YEARS), f"a,{VALUES}", "", "Table 2", across(YEARS), "a" + ",1" * 24],
        [across(YEARS), f"a,{VALUES}", across(range(2014, 2038)), "a" + ",1" * 24],
    ],
)
def test_time_across_the_columns(content):
    assert read(lines(*content))[0].to_dict("list") == {"a": A}


def test_turned_rows_that_look_like_years_and_names_with_gaps():
    rising = ",".join(str(1700 + 7 * i) for i in range(24))
    body = [f",Chad,{VALUES}", f"North,Peru,{rising}", f"South,Peru,{VALUES}"]
    table, _ = read(lines("province," + across(YEARS), *body))
    assert list(table) == ["Chad", "Peru_North", "Peru_South"]


def test_a_grid_with_no_name_for_its_years_and_a_short_last_row():
    body = (" ".join(map(str, [1990 + i // 12, *(A * 3)[i : i + 12]])) for i in range(0, 72, 12))
    table, _ = read(lines(" ".join(MONTHS[:12].strftime("%b")), *body, "1996 7.5"), stack=True)
    assert (table["value"].tolist(), str(table.index[-1])) == ([*A * 3, 7.5], "1996-01")


def test_other_containers():
    assert read(bz2.compress(lines("year,a,b", *Y).encode(), 1))[0]["a"].tolist() == A
    frame = pd.DataFrame({"yyyymm": MONTHS.strftime("%Y%m").astype(float), "a": A})
    frame.to_stata(stream := io.BytesIO(), write_index=False)
    assert read(stream.getvalue())[0].index.tolist() == MONTHS.tolist()


def test_decimal_commas_typed_into_a_sheet_show_that_points_are_thousands():
    table, _ = read(workbook(s=[["x", "n"], ["1,5", "1.344"], ["2,25", "2.500"]]))
    assert table["n"].tolist() == [1344, 2500]


def test_a_panel_in_waves_is_several_series():
    panel = lines("firm,wave,a", *(f"{'AB'[i // 12]},{i % 12 + 1},{a}" for i, a in enumerate(A)))
    with pytest.raises(InputError, match="told apart by 'firm'"):
        read(panel)
    assert read(panel, where={"firm": "B"})[0]["a"].tolist() == A[12:]
