"""What a workbook holds beyond its cells' text."""

import datetime
import io
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt

from jaxnsts import DataWarning, InputError
from jaxnsts._files.reading import read_table
from tests.files.helpers import read, saved_book, workbook, zipped

ROWS = [["year", "x", "y"], [2001, 1.5, 0.05], [2002, 2.5, 0.1], [2003, 4, 0.25]]


def rewritten(content, *changes):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for old, new in changes:
        assert any(old in part for part in parts.values())
        parts = {name: part.replace(old, new) for name, part in parts.items()}
    return zipped(parts)


def ods():
    pd.DataFrame(ROWS).to_excel(stream := io.BytesIO(), engine="odf", index=False, header=False)
    return stream.getvalue()


def xls():
    sheet = (book := xlwt.Workbook()).add_sheet("data")
    for (row, column), value in np.ndenumerate(np.array(ROWS, dtype=object)):
        sheet.write(row, column, value)
    return saved_book(book)


def strict():
    usual, iso = b"http://schemas.openxmlformats.org/", b"http://purl.oclc.org/ooxml/"
    return rewritten(
        workbook(data=ROWS),
        (usual + b"spreadsheetml/2006/main", iso + b"spreadsheetml/main"),
        (usual + b"officeDocument/2006/relationships", iso + b"officeDocument/relationships"),
    )


@pytest.mark.parametrize("make", [ods, xls, strict])
def test_formats(make):
    table, notes = read(make())
    assert [list(table), *table.to_numpy().tolist()] == ROWS
    assert (table.index.tolist(), notes) == ([2001, 2002, 2003], "")


def formulas(*stored):
    with xlsxwriter.Workbook(stream := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["x", "y"])
        for row, value in enumerate(stored, start=1):
            sheet.write(row, 0, row)
            sheet.write_formula(row, 1, f"=A{row + 1}-1", None, value)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [formulas(0, 0), workbook(a=[["x", "y"], [1, "=A2"], [2, "=A3"]])],
    ids=["zeros", "none"],
)
def test_formulas_that_were_never_calculated(content):
    with pytest.raises(InputError, match=r"cell B2 .*open the workbook .* save it"):
        read(content)
    assert read_table(io.BytesIO(content), mentions="x", uses_all=False)["x"].tolist() == [1, 2]


def test_calculated_formulas_and_totals():
    assert read(formulas(0, 1, 2))[0]["y"].tolist() == [0, 1, 2]
    table, notes = read(workbook(a=[*ROWS, ["Total", "=SUM(B2:B4)"]]))
    assert len(table) == 3 and "totals" in notes


def test_an_error_in_a_cell_is_not_a_missing_value():
    with pytest.raises(InputError, match="row 3, column 'y' holds '#DIV/0!'"):
        read(workbook(a=[["y"], [1], ["#DIV/0!"], [2], [3]]))


def test_percentages_and_hidden_rows_get_notes():
    book = openpyxl.load_workbook(io.BytesIO(workbook(a=ROWS)))
    book.active["C2"].number_format, book.active.row_dimensions[3].hidden = "0.0%", True
    marked = rewritten(
        ods(),
        (b'"float" office:value="0.05"', b'"percentage" office:value="0.05"'),
        (b"<table:table-row>", b'<table:table-row table:visibility="collapse">'),
    )
    for content in (saved_book(book), marked):
        table, notes = read(content)
        assert table["y"].tolist() == [0.05, 0.1, 0.25]
        assert re.search("hidden rows.*5% is read as 0.05", notes)
    assert re.search("5% is read as 5", read("y\n5%\n6%\n")[1])


def test_durations_and_times_of_day_are_numbers():
    rows = [[datetime.time(hour), datetime.timedelta(hours=3 * hour)] for hour in (6, 18, 12)]
    table, notes = read(workbook(a=[["start", "length", "y"], *([*row, 1] for row in rows)]))
    assert table["start"].tolist() == [0.25, 0.75, 0.5]
    assert table["length"].tolist() == [0.75, 2.25, 1.5]
    assert "'start', 'length': hours and minutes were read as days" in notes


def test_a_parquet_time_of_day_orders_the_rows():
    frame = pd.DataFrame({"time": [datetime.time(hour) for hour in (11, 10, 9)], "y": [3, 2, 1]})
    with pytest.warns(DataWarning, match="time order"):
        table = read_table(io.BytesIO(frame.to_parquet()), mentions="y", uses_all=False)
    assert table["y"].to_dict() == {"09:00:00": 1, "10:00:00": 2, "11:00:00": 3}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit on memory")
@pytest.mark.parametrize("corner", ["XFD1048576", "CA1048576"])
def test_a_small_workbook_cannot_take_all_the_memory(corner):
    book = openpyxl.Workbook()
    book.active["A1"], book.active[corner] = "y", 1
    with pytest.raises(InputError, match="stray cell"):
        read(saved_book(book))
