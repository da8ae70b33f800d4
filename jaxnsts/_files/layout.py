"""Find the table among rows of text, and leave out what stands below it."""

import array
import itertools
import re
from collections.abc import Iterator

from jaxnsts._base.errors import InputError
from jaxnsts._data.dates import parse_dates
from jaxnsts._data.time_names import is_called
from jaxnsts._files.cells import HEAD_ROWS, Cells, Row, is_blank, is_value
from jaxnsts._files.header import SPOILT, Shape
from jaxnsts._files.names import TOTAL
from jaxnsts._files.request import Request, check_size, shown
from jaxnsts._files.wide_tables import grid_columns

_FOOTER_ROWS = 50
_BLOCK_CELLS = 50_000
_FOOTNOTE = r"(?i)[#*`©]|(sources?|notes?)\b"


def find_table(rows: Iterator[Row], sep: str | None, request: Request) -> Cells:
    """The table in ``rows``. Whatever is left out and might be data gets a note."""
    rows = itertools.dropwhile(lambda row: row[0] <= (request.skip_rows or 0), rows)
    rows = itertools.dropwhile(lambda row: is_blank(row[1]), rows)
    head = list(itertools.islice(rows, HEAD_ROWS))
    if not head:
        after = f" after --skip-rows {request.skip_rows}" if request.skip_rows else ""
        raise InputError(f"the file is empty{after}")
    shape = Shape(head, sep, request)
    names, last = (request.column_names, 0) if request.column_names else shape.header()
    body: Iterator[Row] = itertools.chain((row for row in head if row[0] > last), rows)
    time = shape.time_position(names)
    if request.skip_footer is None and shape.valued:
        body = _first_table(body, [cells for line, cells in head if line <= last], shape, time)
    return _Collector(names, shape, time).collect(body)


def _first_table(
    rows: Iterator[Row], above: list[list[str]], shape: Shape, time: int | None
) -> Iterator[Row]:
    """``rows``, down to another table, or to an empty row that is followed by notes."""
    first = last = None
    gap, second = False, shape.lead + (shape.width > shape.lead + 1)
    for row in rows:
        line, cells = row
        if not (cells and cells[0].strip()) and is_blank(cells):
            gap = True
            yield row
            continue
        title = len(cells) <= second or not cells[second]
        aside = (gap or title) and _is_text(cells, shape)
        if first and last and (aside or (shape.times and shape.repeats_times(cells))):
            text, data = _read_text(row, rows, shape)
            header = _header_line(text, above, shape)
            runs_on = data and not shape.times and _continues(first, last, data[1], shape.lead)
            titled = (
                time == shape.lead
                and second > shape.lead
                and all(
                    shape.is_untimed(cells, time) and is_blank(cells[shape.lead + 1 :])
                    for _, cells in text
                )
            )
            if runs_on and all(cells in above for _, cells in text):
                shape.request.notes.append(f"{shape.unit} {line} repeats the header; left out")
            elif runs_on and titled:
                shape.request.notes.append(
                    f"{shape.unit} {line} ({shown(' '.join(cells).strip())}) is a heading; left out"
                )
            elif (header or (gap and titled)) if data else gap:
                other = f"a second table, which --skip-rows {header - 1} reads"
                shape.request.notes.append(
                    f"everything from {shape.unit} {line} ({shown(' '.join(cells).strip())}) on "
                    f"was left out, as {other if data and header else 'notes or a second table'}"
                )
                return
            else:
                yield from text
            if data is None:
                continue
            row = data
        first, last, gap = first or row[1], row[1], False
        yield row


def _header_line(text: list[Row], above: list[list[str]], shape: Shape) -> int:
    """The last line of ``text`` that could head a table, or 0."""
    for line, cells in reversed(text):
        # One word where a value belongs is more likely a fault, unless a title stands over it.
        needed = 2 if len(text) == 1 and cells not in above else 1
        named = not is_blank(cells[shape.lead + 1 :]) and not shape.has_values(cells)
        if (named and shape.words(cells) >= needed) or shape.repeats_times(cells):
            return line
    return 0


def _is_text(cells: list[str], shape: Shape) -> bool:
    """Whether a row is a title, a header or a note, rather than data with a fault."""
    if shape.lead in shape.valued and shape.lead < len(cells):
        label = cells[shape.lead].strip()
        if label[:1].isalpha() and shape.is_word(label):
            return True
    return not shape.has_values(cells) and any(map(shape.is_word, cells))


def _read_text(row: Row, rows: Iterator[Row], shape: Shape) -> tuple[list[Row], Row | None]:
    """The rows from ``row`` on that are not data, and the row of data after them, if any."""
    text = [row]
    for row in itertools.islice((row for row in rows if not is_blank(row[1])), _FOOTER_ROWS):
        if shape.is_data(row[1]) and not shape.repeats_times(row[1]):
            return text, row
        text.append(row)
    return text, None


def _continues(first: list[str], last: list[str], following: list[str], lead: int) -> bool:
    """Whether the labels run on in the same form and direction, as they do on a new page."""
    a, b, c = ("".join(cells[lead : lead + 1]).strip() for cells in (first, last, following))
    if max(map(len, (a, b, c))) < 20 and all(map(str.isdecimal, (a, b, c))):
        return abs(len(b) - len(c)) < 2 and (int(a) < int(b) < int(c) or int(a) > int(b) > int(c))
    if readings := parse_dates([a, b, c]).readings.values():
        return any(x < y < z or x > y > z for x, y, z in readings)
    return len(b) == len(c) and (a < b < c or a > b > c)


class _Collector:
    """Checks each row's length, and packs the rows into columns a block at a time."""

    def __init__(self, names: list[str], shape: Shape, time: int | None) -> None:
        self.shape, self.request, self.time = shape, shape.request, time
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
        block = self._without_footer(block)
        if block and len(block[-1][1]) < len(self.names) and self._ends_with_months():
            block[-1][1].extend([""] * (len(self.names) - len(block[-1][1])))
        self._pack(block)
        if not self.lines:
            raise InputError("the table has a header but no data rows")
        # In these two cases an empty row may also be an observation with every value missing.
        if inside := [line for line in empty if self.lines[0] < line < self.lines[-1]]:
            self.request.notes.append(
                f"{len(inside)} empty row(s) were left out, the first at {self.shape.unit} "
                f"{inside[0]}; write NA where a value is missing"
            )
        return Cells(self.names, self.packed, self.lines, self.shape.sep, self.shape.unit)

    def _ends_with_months(self) -> bool:
        """Whether the table is a grid, whose last year may stop short."""
        return grid_columns(self.names)[-1:] == self.names[-1:]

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
        if self.time == self.shape.lead and self.shape.is_untimed(cells, self.time):
            # One row without a label is a total. Several are data that have lost theirs.
            time = slice(self.shape.lead, self.shape.lead + 1)
            if not is_blank(cells[time] + earlier[-1][1][time]):
                return True
        at, label = next((j, cell.strip()[:200]) for j, cell in enumerate(cells) if cell.strip())
        if re.fullmatch(r"\d\d?", label) and at == self.time:  # a footnote's number, among years
            wordy = self.shape.words(cells) and not any(map(is_value, cells[at + 1 :]))
            return bool(wordy) and len(self.shape.columns[at][0]) > 3
        if not self.shape.is_word(label):
            return False
        if is_called(label, TOTAL) and self.shape.across is None:
            return all(row[at : at + 1] != cells[at : at + 1] for _, row in earlier)
        if re.match(_FOOTNOTE, label) and not re.fullmatch(SPOILT, label):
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
            check_size(cell=max(map(len, column)))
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
