"""Split a text file into rows of cells."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from jaxnsts._base.errors import InputError
from jaxnsts._files.cells import (
    HEAD_ROWS,
    Cells,
    Row,
    is_blank,
    is_value,
    typical_rows,
    usual_width,
)
from jaxnsts._files.layout import find_table
from jaxnsts._files.request import Request, check_size, too_large
from jaxnsts._files.wide_tables import times_among

_SEPARATORS = ("\t", ";", ",", "|", " ", "")
"""In order of preference. A space stands for any run of blanks, and nothing for one column."""
_BLOCK = 2**20


def read_delimited(text: str, request: Request) -> Cells:
    """The table in ``text``."""
    check_size(rows=text.count("\n") - HEAD_ROWS)
    sep = request.sep
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        sep, text = declared[1] if sep is None else sep, text[declared.end() :]
    if sep is None:
        sep = _detect_separator(text, request)
    if sep.strip():
        check_size(cells=text.count(sep) if '"' not in text else 0)
    if not sep:
        # This is how programs write a missing value that would otherwise be an empty line.
        text = re.sub(r'(?m)^""$', "NA", text)
    return find_table(_checked_rows(_lines(text), sep), sep, request)


def _lines(text: str) -> Iterator[str]:
    """The lines, a block at a time, as ``StringIO`` takes four bytes for each character."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        check_size(line=end - text.rfind("\n", 0, end - 1) - 2)
        yield from io.StringIO(text[start:end])
        start = end


def _split(lines: Iterable[str], sep: str) -> Iterator[list[str]]:
    if sep == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=sep or "\x1f", skipinitialspace=True)


def _checked_rows(lines: Iterable[str], sep: str) -> Iterator[Row]:
    reader, line = _split(lines, sep), 1
    try:
        for cells in reader:
            end = reader.line_num  # type: ignore[attr-defined]
            if end > line and _swallows_rows(cells, sep):
                raise InputError(
                    f"a quotation mark on line {line} is not closed, and takes in the rows down "
                    f"to line {end}; close or remove it"
                )
            yield line, cells
            line = end + 1
    except csv.Error as error:
        if "field limit" in str(error):
            hint = f"line {line} may hold a quotation mark that is not closed"
            raise InputError(f"{too_large('characters in a cell')} ({hint})") from error
        raise InputError(
            f"line {line} cannot be split ({error}); look for a quotation mark that is not "
            "closed, or give --sep"
        ) from error


def _swallows_rows(cells: list[str], sep: str) -> bool:
    """Whether a cell of several lines holds what look like further rows of the table."""
    for cell in cells:
        for line in cell.split("\n")[1:4]:
            parts = line.split(sep) if sep else [line]
            if len(parts) >= len(cells) and any(map(is_value, parts)):
                return True
    return False


def _detect_separator(text: str, request: Request) -> str:
    """The separator that leaves the most numbers and dates whole, under a header that fits."""
    skip = request.skip_rows or 0
    lines, size = [], 0
    for line in itertools.islice(_lines(text), skip, skip + HEAD_ROWS):
        lines.append(line)
        size += len(line)
        if size > _BLOCK and len(lines) > 10:
            break
    head = "".join(lines)
    present = [sep for sep in _SEPARATORS if sep in head]
    scores = {sep: score for sep in present if (score := _score(lines, sep, request))}
    # If nothing can be split, reading with the likeliest separator says where it fails.
    return max(scores, key=scores.__getitem__, default=present[0])


def _score(lines: list[str], sep: str, request: Request) -> tuple[bool, float, bool] | None:
    try:
        split = list(_split(lines, sep))
    except csv.Error:
        return None
    rows = [cells for cells in split if not is_blank(cells)]
    if not rows:
        return None
    typical = typical_rows(split)
    width = usual_width(typical)
    regular = sum(len(cells) == width for cells in typical) / len(typical)
    if sep and (width == 1 or (sep == " " and regular < 0.7)):
        return None
    cells = [cell.strip() for row in typical for cell in row[:50]]
    known = [cell for cell in cells if cell not in request.missing]
    share = sum(len(cell) for cell in known if is_value(cell)) / max(sum(map(len, known)), 1)
    if request.column_names:
        return len(request.column_names) == width, share, True
    # A decimal comma can be cut into valid numbers, but then no header fits above them.
    header = any(
        abs(len(row) - width) <= (width > 2)
        and len(below) == width
        and (
            not any(map(is_value, row[:50]))
            or bool(times_among([cell.strip() for cell in row[:50]]))
        )
        for row, below in itertools.pairwise(rows[: 100 if sep else 2])
    )
    # Tabs and semicolons are seldom in every row by chance; spaces often are, inside labels.
    prior = 1 if sep in ("\t", ";") and header and regular == 1 else 0 if sep.strip() else -0.25
    return header and share > 0, round(share, 1) + prior, header
