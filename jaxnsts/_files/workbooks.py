"""Read one sheet of an xlsx workbook as rows of text, so that it is treated like a text file."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

import openpyxl

from jaxnsts._base.errors import InputError
from jaxnsts._files.layout import Cells, Row, find_table
from jaxnsts._files.numbers import is_number
from jaxnsts._files.request import Request, check_size, shown


def read_workbook(data: bytes, request: Request) -> Cells:
    """The table in the workbook's one sheet with data, or in the sheet that was asked for."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never unpacks more than a member declares, so the sum is a true bound.
            check_size(bytes=sum(member.file_size for member in archive.infolist()))
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    "the file is a zip archive but not an xlsx workbook; unpack it, or save the "
                    "table as CSV, xlsx or Parquet"
                )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            try:
                rows = list(_rows(_choose_sheet(book.worksheets, request), request))
            finally:
                book.close()
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"the xlsx workbook is damaged or cut short: {error}") from error
    width = max((len(cells) for _, cells in rows), default=0)
    check_size(cells=width * sum(bool(cells) for _, cells in rows))
    padded = ((line, cells and cells + [""] * (width - len(cells))) for line, cells in rows)
    return find_table(padded, None, request)


def _choose_sheet(sheets: list[Any], request: Request) -> Any:
    wanted, titles = request.sheet, [sheet.title for sheet in sheets]
    if wanted in titles:
        return sheets[titles.index(wanted)]
    if wanted is not None:
        if wanted.isdecimal() and 1 <= int(wanted) <= len(sheets):
            return sheets[int(wanted) - 1]
        listed = ", ".join(map(shown, titles[:12]))
        raise InputError(f"there is no sheet {wanted!r}; give --sheet with one of {listed}")

    tops = {}
    for sheet in (sheet for sheet in sheets if sheet.sheet_state == "visible"):
        filled = (cells for _, cells in _rows(sheet, request) if cells)
        if top := {cell.strip() for cells in itertools.islice(filled, 30) for cell in cells}:
            tops[sheet] = top
    if len(tops) <= 1:
        return next(iter(tops), sheets[0])
    named = [
        sheet
        for sheet, top in tops.items()
        if any(request.names(cell) for cell in top if not cell.isdigit())
    ]
    numeric = [sheet for sheet in named or tops if any(map(is_number, tops[sheet]))]
    if len(numeric) == 1:
        request.notes.append(f"sheet {shown(numeric[0].title)} was read; --sheet chooses another")
        return numeric[0]
    listed = ", ".join(shown(sheet.title) for sheet in itertools.islice(tops, 12))
    raise InputError(f"the workbook has several sheets ({listed}); choose one with --sheet")


def _rows(sheet: Any, request: Request) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers declare too small a range, which would lose rows
    count = size = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cells = ["" if value is None else _text(value, request) for value in values]
        count, size = count + len(cells), size + sum(map(len, cells))
        check_size(rows=line, cells=count, bytes=size)
        while cells and not cells[-1]:
            cells.pop()
        yield line, cells


def _text(value: Any, request: Request) -> str:
    if isinstance(value, float):
        # A fourth decimal keeps a stored 1.234 from looking like a number with a thousands mark.
        text = re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
        return text.replace(".", request.decimal or ".")
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)
