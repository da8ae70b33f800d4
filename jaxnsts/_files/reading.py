"""Read the user's table: exactly as it was meant, or not at all.

Bytes become rows of text (``delimited``, ``workbooks``), rows become a rectangle under a header
(``layout``), and each column gets its type (``columns``).
"""

from collections import Counter
from typing import Any

import pandas as pd

from jaxnsts._base.errors import DataWarning, InputError
from jaxnsts._data.labels import warn
from jaxnsts._files.bytes import decode, fetch
from jaxnsts._files.columns import convert_columns
from jaxnsts._files.delimited import read_delimited
from jaxnsts._files.layout import Cells
from jaxnsts._files.request import Request, shown
from jaxnsts._files.time_index import index_by_time


def read_table(file: str, **options: Any) -> pd.DataFrame:
    """The table in ``file``, indexed by its evident time column unless ``time`` is given.

    ``options`` are the fields of ``Request``.
    """
    if file.startswith("example:"):
        return _example(file.removeprefix("example:"))
    request = Request(**options)
    table = _parse(fetch(file), request)
    for name, count in Counter(table.columns).items():
        if count > 1 and request.uses(name):
            raise InputError(
                f"the header has a duplicate: {count} columns are called {shown(name)}; rename "
                "them, or replace the header with --skip-rows and --column-names"
            )
    if request.time is None:
        table = index_by_time(table, request)
    # Notes wait until here, so that a file that cannot be read gives one line only.
    for note in request.notes:
        warn(note, DataWarning)
    return table


def _example(name: str) -> pd.DataFrame:
    from jaxnsts import datasets

    if name not in datasets.__all__:
        known = " or ".join(f"example:{known}" for known in datasets.__all__)
        raise InputError(f"there is no example {name!r}; try {known}")
    return getattr(datasets, name)()


def _parse(data: bytes, request: Request) -> pd.DataFrame:
    """The format is told from the contents, as standard input has no name and names can lie."""
    if data.startswith(b"PK\x03\x04"):
        from jaxnsts._files.workbooks import read_workbook

        return _typed(read_workbook(data, request), request)
    if request.sheet is not None:
        raise InputError("--sheet is for xlsx workbooks, and this file is not one")
    if data.startswith(b"PAR1") and b"\0" in data:
        from jaxnsts._files.parquet import read_parquet

        return read_parquet(data, request)
    return _typed(read_delimited(decode(data, request), request), request)


def _typed(cells: Cells, request: Request) -> pd.DataFrame:
    columns = convert_columns(cells, request)
    names = [cells.names[position] or f"column{position + 1}" for position in columns]
    table = pd.DataFrame(columns, copy=False).set_axis(names, axis=1)
    if names.count(request.time or "") == 1 and (gaps := table[request.time].isna()).any():
        unit = "row" if cells.sep is None else "line"
        raise InputError(
            f"{unit} {cells.lines[gaps.argmax()]}, column {request.time!r} has no time label; "
            "fill it in or remove the row (--skip-footer leaves out last rows)"
        )
    return table
