"""Rows and tables of text, which every format but the typed ones becomes."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Sequence

from jaxnsts._data.dates import is_date
from jaxnsts._files.numbers import is_number

Row = tuple[int, list[str]]
"""A line's number, from 1, and its cells."""

HEAD_ROWS = 1000
"""Rows that are searched for the header."""


@dataclasses.dataclass
class Cells:
    """A rectangular table of text."""

    names: list[str]
    packed: list[list[str]]
    """Each column in blocks of NUL-joined cells: a fraction of the memory of separate strings."""
    lines: Sequence[int | str]
    sep: str | None
    """``None`` if the table is not from a text file."""
    unit: str = "row"
    """What ``lines`` are called in a message."""

    def column(self, position: int) -> list[str]:
        """The trimmed cells of one column."""
        return list(map(str.strip, "\0".join(self.packed[position]).split("\0")))


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a date."""
    cell = cell.strip()
    return is_number(cell) or is_date(cell)


def is_blank(cells: Sequence[str]) -> bool:
    """Whether a row holds nothing."""
    return not any(map(str.strip, cells))


def typical_rows(rows: Sequence[list[str]]) -> list[list[str]]:
    """A few rows from the later part of the first table, where titles and headers have ended."""
    filled = [cells for cells in rows[: _first_end(rows)] if not is_blank(cells)]
    later = filled[max(len(filled) // 3, min(len(filled) - 1, 1)) :]
    return later[:: max(len(later) // 9, 1)]


def _first_end(rows: Sequence[list[str]]) -> int:
    """Where several rows of values are followed by an empty row and words."""
    gap = None
    for at, cells in enumerate(rows):
        if is_blank(cells):
            gap = at if gap is None else gap
        elif gap is not None:
            ended = gap >= 5 and all(map(_leads_with_values, rows[gap - 5 : gap]))
            if ended and not any(map(is_value, cells[:9])):
                return gap
            gap = None
    return len(rows)


def _leads_with_values(cells: list[str]) -> bool:
    filled = [cell for cell in cells[:9] if cell.strip()]
    return len(filled) > 1 and is_value(filled[0]) and any(map(is_value, filled[1:]))


def usual_width(rows: Iterable[list[str]]) -> int:
    """The most common number of cells."""
    return Counter(map(len, rows)).most_common(1)[0][0]
