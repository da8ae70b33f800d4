"""Read the user's table: exactly as it was meant, or not at all.

Bytes become rows of text (``delimited``, ``workbooks``), rows become a rectangle under a header
(``layout``), each column gets its type (``columns``), and the rows get their time (``time_index``).
"""

import os
from collections.abc import Mapping, Sequence
from typing import IO, Any

import pandas as pd

from jaxnsts._base.errors import DataWarning, InputError
from jaxnsts._data.labels import warn
from jaxnsts._data.time_names import has_time_name
from jaxnsts._files.bytes import decode, decompressed, fetch
from jaxnsts._files.cells import Cells
from jaxnsts._files.columns import convert_columns, with_clocks_as_days
from jaxnsts._files.delimited import read_delimited
from jaxnsts._files.long_tables import choose_rows, one_frequency, with_names_filled_down
from jaxnsts._files.names import spelt_as_typed
from jaxnsts._files.request import Request, listed, shown
from jaxnsts._files.stata import is_stata, read_stata
from jaxnsts._files.time_index import index_by_time
from jaxnsts._files.typed_tables import convert_frame
from jaxnsts._files.wide_tables import grid_columns, stacked, turned

_ZIP, _OLD_WORKBOOK = (b"PK\x03\x04", b"PK\x05\x06"), b"\xd0\xcf\x11\xe0"


def read(
    path: str | os.PathLike[str] | IO[Any],
    *,
    time: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    stack: bool = False,
    sheet: str | int | None = None,
    member: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    na: Any = None,
    encoding: str | None = None,
    skip_rows: int | None = None,
    skip_footer: int | None = None,
    column_names: str | Sequence[str] | None = None,
    date_order: str | None = None,
    dayfirst: bool = False,
) -> pd.DataFrame:
    """Read a table as the command line does: indexed by its time labels, oldest row first.

    Whatever is not given is detected, and whatever is left out or assumed gets a ``DataWarning``.
    Messages name the command line's flags: ``--skip-rows 2`` is ``skip_rows=2`` here. A column
    that cannot be read for sure stays text, with a warning, if another column holds numbers.

    Parameters
    ----------
    path
        A text table, a workbook (xlsx, xls, ods), a Parquet or Stata file, or a zip archive of
        one; as a name or an open file.
    time
        The column of time labels, or the columns over which a date is split. ``"none"`` takes the
        rows as they stand.
    where, by
        For several series in one long table. ``where={"Entity": "Albania"}`` picks one, and
        ``by="Entity"`` keeps them all, for ``screen``.
    stack
        Read a grid of years by months or quarters as one series, called ``value``.
    sheet, member
        A workbook's sheet, by name or by number from 1; the file in a zip archive.
    sep, decimal, thousands, encoding
        Such as ``";"``, ``","``, ``"."`` and ``"cp1252"``.
    na
        Further texts or numbers that mean missing.
    skip_rows, skip_footer, column_names
        The lines above the header, the rows to leave out at the end, and names for a file that
        has no header.
    date_order, dayfirst
        ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 01/02/2024; ``dayfirst`` is ``"dmy"``.

    Examples
    --------
    >>> import io
    >>> import jaxnsts as nsts
    >>> text = "shop;month;sales\\nA;202401;1,5\\nA;202402;2,5\\nB;202401;7,0\\nB;202402;8,5\\n"
    >>> nsts.read(io.StringIO(text), where={"shop": "B"})["sales"]
    month
    2024-01    7.0
    2024-02    8.5
    Freq: M, Name: sales, dtype: float64
    """
    if not isinstance(path, str | os.PathLike) and not hasattr(path, "read"):
        raise InputError(f"path must be a file's name or an open file; got {type(path).__name__}")
    if not isinstance(where, Mapping | None):
        raise InputError(f"where must map columns to values, as in {{'id': 'a'}}; got {where!r}")
    if isinstance(column_names, str):
        column_names = [name.strip() for name in column_names.split(",")]
    return read_table(
        os.path.expanduser(path) if isinstance(path, str | os.PathLike) else path,
        time=",".join(_texts(time)) or None,
        where={str(name): _as_list(value) for name, value in (where or {}).items()},
        by=_texts(by),
        stack=stack,
        sheet=None if sheet is None else str(sheet),
        member=member,
        sep=sep,
        decimal=decimal,
        thousands=thousands,
        na=_texts(na),
        encoding=encoding,
        skip_rows=skip_rows,
        skip_footer=skip_footer,
        column_names=_texts(column_names) or None,
        date_order=date_order or ("dmy" if dayfirst else None),
        lenient=True,
    )


def _as_list(value: Any) -> list[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [value]


def _texts(value: Any) -> list[str]:
    return [] if value is None else list(map(str, _as_list(value)))


def read_table(file: str | IO[bytes], **options: Any) -> pd.DataFrame:
    """The table in ``file``, in time order. ``options`` are the fields of ``Request``."""
    request = Request(**options)
    if isinstance(file, str) and file.startswith("example:"):
        table = choose_rows(_renamed(_example(file.removeprefix("example:")), request), request)
    else:
        table = _arranged(_parse(fetch(file), request), request)
    # Notes wait until here, so that a file that cannot be read gives one line only.
    for text, names in request.remarks.items():
        if used := [n for n in dict.fromkeys(names) if request.uses(n) or n == table.index.name]:
            request.notes.append(f"column{'s' * (len(used) > 1)} {listed(used)}: {text}")
    for note in request.notes:
        warn(note, DataWarning)
    return table


def _example(name: str) -> pd.DataFrame:
    from jaxnsts import datasets

    if name not in datasets.__all__:
        known = " or ".join(f"example:{known}" for known in datasets.__all__)
        raise InputError(f"there is no example {name!r}; try {known}")
    return getattr(datasets, name)()


def _renamed(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    return table.set_axis(spelt_as_typed([str(name).strip() for name in table], request), axis=1)


def _parse(data: bytes, request: Request, unzipped: bool = False) -> Cells | pd.DataFrame:
    """The format is told from the contents, as standard input has no name and names can lie."""
    size, workbook = len(data), data.startswith(_OLD_WORKBOOK)
    if data.startswith(_ZIP):
        from jaxnsts._files.archives import unzip

        member, size = unzip(data, request)
        if member is not None and unzipped:
            raise InputError("the zip archive holds another one; unpack it first")
        if member is not None:
            return _parse(decompressed(member), request, unzipped=True)
        workbook = True
    if request.member is not None and not unzipped:
        raise InputError("--member is for zip archives, and this file is not one")
    if workbook:
        from jaxnsts._files.workbooks import read_workbook

        return read_workbook(data, size, request)
    if request.sheet is not None:
        raise InputError("--sheet is for workbooks, and this file is not one")
    if data.startswith(b"PAR1") and b"\0" in data:
        from jaxnsts._files.parquet import read_parquet

        return read_parquet(data)
    return read_stata(data) if is_stata(data) else read_delimited(decode(data, request), request)


def _arranged(source: Cells | pd.DataFrame, request: Request) -> pd.DataFrame:
    across = None
    if isinstance(source, Cells):
        source.names = spelt_as_typed(source.names, request)
        if across := turned(source, request):
            across.names = spelt_as_typed(across.names, request)
        table = _typed(one_frequency(across or source, request), request)
    else:
        table = convert_frame(_renamed(source, request), request)
    if request.unclear and not any(
        column.dtype.kind in "iuf" and not has_time_name(name) and column.notna().any()
        for name, column in table.items()
    ):
        raise request.unclear[0]
    table = with_names_filled_down(_without_copies(table, request), request)
    table = choose_rows(table, request).reset_index(drop=True)
    table = with_clocks_as_days(stacked(index_by_time(table, request), request), request)
    if across and (time := across.names[0]) == table.index.name and not request.names(time):
        table = table.iloc[:, 1:]  # the file has no such column
    return table


def _typed(cells: Cells, request: Request) -> pd.DataFrame:
    if request.stack:
        request.mentions = "\n".join([request.mentions, *grid_columns(cells.names)])
    columns = convert_columns(cells, request)
    if not columns:
        raise InputError("the table has no column with a name or a value")
    names = [cells.names[position] or f"column{position + 1}" for position in columns]
    table = pd.DataFrame(columns, copy=False).set_axis(names, axis=1)
    if names.count(request.time or "") == 1 and (gaps := table[request.time].isna()).any():
        raise InputError(
            f"{cells.unit} {cells.lines[gaps.argmax()]}, column {request.time!r} has no time "
            "label; fill it in or remove the row (--skip-footer leaves out last rows)"
        )
    return table


def _without_copies(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """``table`` without the columns that repeat another's name and values, as on printed pages."""
    if table.columns.is_unique:
        return table
    seen: dict[str, pd.Series] = {}
    keep = []
    for name, column in table.items():
        first = seen.setdefault(name, column)
        keep.append(first is column or not first.equals(column))
        if not keep[-1]:
            request.remark(name, "its copies in later columns were left out")
    table = table.loc[:, keep]
    for name, count in table.columns.value_counts().items():
        if count > 1 and request.needs(name):
            raise InputError(
                f"the header has a duplicate: {count} columns are called {shown(name)}; rename "
                "them, or replace the header with --skip-rows and --column-names"
            )
        if count > 1:
            request.remark(name, "the name is a duplicate, so no formula can use it")
    return table
