"""Find the table among rows of text: its header, its data and what stands above and below."""

import array
import dataclasses
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from jaxnsts._base.errors import InputError
from jaxnsts._data.dates import is_date
from jaxnsts._files.numbers import is_number
from jaxnsts._files.request import Request, check_size, shown

Row = tuple[int, list[str]]
"""A line's number, from 1, and its cells."""

HEAD_ROWS = 1000
"""Rows that are searched for the header."""
_FOOTER_ROWS = 50
_BLOCK_CELLS = 50_000
_SUMMARY = r"(?i)(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|mean|average|合计|合計)\b.*"
_FOOTNOTE = r"(?i)[#*`©]|(sources?|notes?)\b"
_SPOILT = r"#[A-Z/0]+[!?]|[<>~?].*|.* -?\d+[.,]\d+"
"""A value that went wrong: a spreadsheet's error, a bound, or a number behind a word."""
_UNIT = r"[(\[].*[)\]]|%|[-:= ]{3,}"


@dataclasses.dataclass
class Cells:
    """A rectangular table of text."""

    names: list[str]
    packed: list[list[str]]
    """Each column in blocks of NUL-joined cells: a fraction of the memory of separate strings."""
    lines: Sequence[int]
    sep: str | None
    """``None`` if the table is not from a text file."""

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


def typical_rows(rows: Sequence[Row]) -> list[list[str]]:
    """A few rows from the later part of ``rows``, where titles and headers have ended."""
    later = rows[max(len(rows) // 3, min(len(rows) - 1, 1)) :]
    return [cells for _, cells in later[:: max(len(later) // 9, 1)]]


def usual_width(rows: Iterable[list[str]]) -> int:
    """The most common number of cells."""
    return Counter(map(len, rows)).most_common(1)[0][0]


def find_table(rows: Iterator[Row], sep: str | None, request: Request) -> Cells:
    """The table in ``rows``. Whatever is left out and might be data gets a note."""
    rows = itertools.dropwhile(lambda row: row[0] <= (request.skip_rows or 0), rows)
    rows = itertools.dropwhile(lambda row: is_blank(row[1]), rows)
    head = list(itertools.islice(rows, HEAD_ROWS))
    filled = [row for row in head if not is_blank(row[1])]
    if not filled:
        after = f" after --skip-rows {request.skip_rows}" if request.skip_rows else ""
        raise InputError(f"the file is empty{after}")
    shape = _Shape(filled, sep, request)
    names, last = (request.column_names, 0) if request.column_names else shape.header()
    body = itertools.chain((row for row in head if row[0] > last), rows)
    return _Collector(names, shape).collect(body)


class _Shape:
    """What the data rows look like, and by contrast which row is the header."""

    def __init__(self, rows: list[Row], sep: str | None, request: Request) -> None:
        self.rows, self.sep, self.request = rows, sep, request
        self.unit = "row" if sep is None else "line"
        self.typical = typical_rows(rows)
        self.width = usual_width(self.typical)
        check_size(columns=self.width)
        self.valued = []
        for position in range(self.width):
            cells = [row[position].strip() for row in self.typical if position < len(row)]
            known = [cell for cell in cells if cell not in request.missing]
            if known and 2 * sum(map(is_value, known)) >= len(known):
                self.valued.append(position)

    def is_word(self, cell: str) -> bool:
        return cell.strip() not in self.request.missing and not is_value(cell)

    def words(self, cells: list[str]) -> int:
        """How many cells hold words where the data hold numbers or dates."""
        return sum(self.is_word(cells[j]) for j in self.valued if j < len(cells))

    def is_data(self, cells: list[str]) -> bool:
        if cells[0].rstrip().endswith(":"):  # such as "Exported:" above the table
            return False
        values = (is_value(cells[j]) for j in self.valued if j < len(cells))
        return not self.words(cells) and any(values) and 2 * len(cells) > self.width

    def header(self) -> tuple[list[str], int]:
        """The column names, and the last line above the data."""
        at = self._header_position()
        line, cells = self.rows[at]
        names = [" ".join(cell.split()) if "\n" in cell else cell.strip() for cell in cells]
        if names[0] == "#" and len(names) == self.width + 1:
            names = names[1:]
        names[0] = names[0].removeprefix("# ") if self.request.names(names[0][2:]) else names[0]
        above = [row for _, row in self.rows[:at]]
        if any(any(map(is_value, row)) or sum(map(bool, row)) >= len(names) for row in above):
            self.request.notes.append(
                f"{self.unit} {line} was taken as the header and the {self.unit}s above it were "
                "left out; --skip-rows chooses another"
            )
        below = self.rows[at + 1 : at + 6]
        # R writes no name above its row numbers.
        numbered = [row[0] for _, row in below] == ["1", "2", "3", "4", "5"]
        if len(names) == self.width - 1 and numbered and self.sep in (" ", "\t"):
            names = ["", *names]
        if len(below) > 1 and self._is_units(below[0][1]):
            line, units = below[0]
            self.request.notes.append(
                f"{self.unit} {line} ({shown(' '.join(units).strip())}) was taken as units and "
                "left out"
            )
        return names, line

    def _header_position(self) -> int:
        rows = [cells for _, cells in self.rows]
        if self.request.skip_rows is not None:
            return 0
        if not self.valued:
            return next(i for i, cells in enumerate(rows) if len(cells) == self.width)
        if [cell for cell in rows[0] if cell] == list(map(str, range(sum(map(bool, rows[0]))))):
            # pandas numbers the columns that have no name.
            unnamed = not rows[0][0] or any(self.request.names(f"`{cell}`") for cell in rows[0])
            if unnamed:
                return 0
        start = next((i for i, cells in enumerate(rows) if self.is_data(cells)), len(rows))
        # Details of an export, such as "Rows,40", pass for data above a table of labelled values.
        reach = start if 0 in self.valued else min(start + 20, len(rows))
        ranked = [(*self._rank(rows[i]), i) for i in range(reach) if not self.is_data(rows[i])]
        ranked = [rank for rank in ranked if rank[0] or (rank[1] and rank[-1] < start)]
        if ranked:
            best = max(ranked)
            # A header that comes again further down must not hide the rows in between.
            best = next(rank for rank in ranked if rows[rank[-1]] == rows[best[-1]])
            cells = rows[best[-1]]
            if 2 * len(cells) > self.width or best[0]:
                return best[-1]
        line, cells = self.rows[min(start, len(rows) - 1)]
        raise InputError(
            f"the table has no header: {self.unit} {line} ({shown((self.sep or ' ').join(cells))}) "
            f"looks like data; name the columns with --column-names, or give --skip-rows "
            f"{line - 1} if it is the header"
        )

    def _rank(self, cells: list[str]) -> tuple[int, int, bool]:
        """How well a row would serve as the header: names in use, all names, and no odd ones."""
        cells = [cell.strip().removeprefix("# ") for cell in cells]
        if any(is_value(cell) and not cell.isdigit() for cell in cells) and not any(
            self.request.names(cell) for cell in cells if not is_value(cell)
        ):
            return 0, 0, False
        words = set(filter(self.is_word, cells))
        named = sum(map(self.request.names, words))
        if len(cells) > self.width + 1 and not is_blank(cells[self.width :]) and named < 2:
            return 0, min(len(words), 1), False
        odd = any(re.fullmatch(f"{_UNIT}|{_SPOILT}", word) for word in words)
        return named, min(len(words), self.width), not odd

    def _is_units(self, cells: list[str]) -> bool:
        if any(map(is_value, cells)) or not self.words(cells):
            return False
        return len(self.valued) > 1 or any(re.fullmatch(_UNIT, cell.strip()) for cell in cells)


class _Collector:
    """Checks each row's length, and packs the rows into columns a block at a time."""

    def __init__(self, names: list[str], shape: _Shape) -> None:
        self.shape, self.request = shape, shape.request
        self.longest = max(len(names), shape.width)
        names = list(names)
        if shape.sep is None:
            names += [""] * (shape.width - len(names))
        while len(names) > shape.width and not names[-1]:
            names.pop()
        self.names = names
        self.packed: list[list[str]] = [[] for _ in names]
        self.lines = array.array("q")

    def collect(self, rows: Iterator[Row]) -> Cells:
        held = self.request.skip_footer or _FOOTER_ROWS
        size = held + _BLOCK_CELLS // len(self.names) + 1
        block: list[Row] = []
        empty: list[int] = []
        for row in rows:
            cells = row[1]
            if (cells and cells[0].strip()) or not is_blank(cells):
                block.append(row)
                if len(block) == size:
                    self._pack(block[:-held])
                    del block[:-held]
            elif len(self.names) == 1 or (len(cells) > 1 and self.shape.sep is not None):
                empty.append(row[0])
        self._pack(self._without_footer(block))
        if not self.lines:
            raise InputError("the table has a header but no data rows")
        # In these two cases an empty row may also be an observation with every value missing.
        if inside := [line for line in empty if self.lines[0] < line < self.lines[-1]]:
            self.request.notes.append(
                f"{len(inside)} empty row(s) were left out, the first at {self.shape.unit} "
                f"{inside[0]}; write NA where a value is missing"
            )
        return Cells(self.names, self.packed, self.lines, self.shape.sep)

    def _without_footer(self, block: list[Row]) -> list[Row]:
        if self.request.skip_footer is not None:
            return block[: max(len(block) - self.request.skip_footer, 0)]
        end = len(block)
        while end > 1 and self._is_footer(block[end - 1][1], block[: end - 1]):
            end -= 1
        if end < len(block):
            line, cells = block[end]
            self.request.notes.append(
                f"the last {len(block) - end} row(s), from {self.shape.unit} {line} "
                f"({shown(' '.join(cells).strip())}), were taken as totals or notes and left out; "
                "--skip-footer 0 keeps them"
            )
        return block[:end]

    def _is_footer(self, cells: list[str], earlier: list[Row]) -> bool:
        at, label = next((j, cell.strip()) for j, cell in enumerate(cells) if cell.strip())
        if not self.shape.is_word(label):
            return False
        if re.fullmatch(_SUMMARY, label):
            return all(row[at : at + 1] != cells[at : at + 1] for _, row in earlier)
        if re.match(_FOOTNOTE, label) and not re.fullmatch(_SPOILT, label):
            return at in self.shape.valued or is_blank(cells[at + 1 :])
        sentence = re.search(r"[^\W\d]{2}.* .*[^\W\d]{2}", label) is not None
        return sentence and at in self.shape.valued and not any(map(is_value, cells))

    def _pack(self, block: list[Row]) -> None:
        if not block:
            return
        width = len(self.names)
        lines, rows = zip(*block, strict=True)
        if set(map(len, rows)) != {width}:
            rows = tuple(self._fitted(line, cells) for line, cells in block)
        self.lines.extend(lines)
        check_size(rows=len(self.lines), cells=len(self.lines) * width)
        for blocks, column in zip(self.packed, zip(*rows, strict=True), strict=True):
            blocks.append("\0".join(column))

    def _fitted(self, line: int, cells: list[str]) -> list[str]:
        width = len(self.names)
        if width <= len(cells) <= self.longest and is_blank(cells[width:]):
            return cells[:width]
        if len(cells) < width and not any(self.names[len(cells) :]):
            return cells + [""] * (width - len(cells))
        source = "--column-names gives" if self.request.column_names else "the header has"
        sep = self.shape.sep or " "
        quote = "put quotes around values that hold the separator, " if len(cells) > width else ""
        raise InputError(
            f"{self.shape.unit} {line} ({shown(sep.join(cells))}) has {len(cells)} field(s) "
            f"separated by {sep!r}, but {source} {width}; correct the row, {quote}or give --sep, "
            "--skip-rows or --skip-footer"
        )
