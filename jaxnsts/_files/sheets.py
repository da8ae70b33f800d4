"""The process that ``workbooks`` starts: it chooses a sheet and turns its cells into text."""

import contextlib
import datetime
import io
import itertools
import pickle
import re
import sys
from collections.abc import Iterator
from typing import Any

import python_calamine as calamine

from jaxnsts._base.errors import InputError
from jaxnsts._files.request import LIMITS, Request, check_size, listed, shown, too_large
from jaxnsts._files.sheet_markup import read_markup


def main() -> None:
    """Answer on standard output with the rows and the notes, or with an error's text."""
    data, request, limits, memory = pickle.load(sys.stdin.buffer)
    LIMITS.update(limits)
    if sys.platform != "win32":
        import resource

        for kind, limit in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, memory)):
            with contextlib.suppress(ValueError, OSError):  # it is lower already, or not supported
                resource.setrlimit(kind, (limit, limit))
    answer: Any
    try:
        answer = _read(data, request), request.notes
    except InputError as error:
        answer = str(error)
    except calamine.PasswordError:
        answer = "the workbook is protected by a password; save a copy without one"
    except calamine.CalamineError as error:
        reason = " ".join(str(error).split())[:200]
        answer = f"the file is a damaged workbook, or not one (xlsx, xls, xlsb or ods): {reason}"
        if "limit exceeded" in reason:
            answer = f"{too_large('cells')} (a stray cell far from the table can cause this)"
    pickle.dump(answer, sys.stdout.buffer)


def _read(data: bytes, request: Request) -> list[tuple[int, list[str]]]:
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
    title = _choose_sheet(book, request)
    rows = list(_rows(book.get_sheet_by_name(title), request))
    markup = read_markup(data, title, book.sheet_names.index(title))
    for (row, column), text in markup.texts.items():
        check_size(rows=row, columns=column)
        rows += ([] for _ in range(row + 1 - len(rows)))
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text
    if markup.hidden:
        request.notes.append(f"the hidden rows of sheet {shown(title)} were read like the others")
    if markup.percent:
        request.notes.append("cells shown as percentages hold fractions, so 5% is read as 0.05")
    return list(enumerate(rows, start=1))


def _choose_sheet(book: calamine.CalamineWorkbook, request: Request) -> str:
    sheets = [each for each in book.sheets_metadata if each.typ == calamine.SheetTypeEnum.WorkSheet]
    wanted, titles = request.sheet, [sheet.name for sheet in sheets]
    if not titles:
        raise InputError("the workbook has no sheet of cells")
    if wanted is not None:
        numbered = {str(number): title for number, title in enumerate(titles, start=1)}
        if wanted in titles or wanted in numbered:
            return wanted if wanted in titles else numbered[wanted]
        raise InputError(
            f"there is no sheet {wanted!r}; give --sheet with one of {listed(titles, 12)}"
        )

    visible = [each.name for each in sheets if each.visible == calamine.SheetVisibleEnum.Visible]
    tops = {}
    for title in visible if len(visible) > 1 else []:
        filled = filter(None, _rows(book.get_sheet_by_name(title), request))
        if top := {cell.strip() for cells in itertools.islice(filled, 30) for cell in cells}:
            tops[title] = top
    if len(tops) <= 1:
        return next(iter(tops), (visible or titles)[0])
    named = [
        title
        for title, top in tops.items()
        if any(request.names(cell) for cell in top if not cell.isdigit())
    ]
    number = re.compile(r"\W{0,3}\d[\d.,' ]*(?:e[-+]\d+)?\W{0,2}").fullmatch
    numeric = [title for title in named or tops if any(map(number, tops[title]))]
    if len(numeric) == 1:
        request.notes.append(f"sheet {shown(numeric[0])} was read; --sheet chooses another")
        return numeric[0]
    raise InputError(
        f"the workbook has several sheets ({listed(tops, 12)}); choose one with --sheet"
    )


def _rows(sheet: calamine.CalamineSheet, request: Request) -> Iterator[list[str]]:
    """Every row from the first, without its empty cells at the end."""
    if sheet.start is None:
        return
    check_size(rows=sheet.height, cells=sheet.height * sheet.width)
    indent, size = [""] * sheet.start[1], 0
    for values in sheet.iter_rows():
        if values.count("") == len(values):
            yield []
            continue
        while values[-1] == "":
            values.pop()
        cells = [_text(value, request) for value in values]
        size += sum(map(len, cells))
        check_size(bytes=size)
        yield indent + cells


def _text(value: Any, request: Request) -> str:
    if isinstance(value, float):
        if value.is_integer() and abs(value) < 2**53:
            return str(int(value))
        # A fourth decimal keeps a stored 1.234 from looking like a number with a thousands mark.
        text = repr(value)
        return (text + "0" * (text[-4:-3] == "." and text[-3:].isdigit())).replace(
            ".", request.decimal or "."
        )
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        sign = "-" * (value.days < 0)
        return f"{sign}{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(
            ".000"
        )
    return str(value).replace("\0", " ")


if __name__ == "__main__":
    main()
