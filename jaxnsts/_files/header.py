"""Tell the header from the data, and from the titles, units and codes around it."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable

from jaxnsts._base.errors import InputError
from jaxnsts._data.dates import is_date
from jaxnsts._data.time_names import CALENDAR, has_time_name, is_called
from jaxnsts._files.cells import Row, is_blank, is_value, typical_rows, usual_width
from jaxnsts._files.numbers import is_number
from jaxnsts._files.request import Request, check_size, shown
from jaxnsts._files.wide_tables import grid_columns, times_among

SPOILT = r"#[A-Z/0]+[!?]\w*|[<>~?].*|.* -?\d+[.,]\d+"
"""A value that went wrong: a spreadsheet's error, a bound, or a number behind a word."""
_UNIT = r"[(\[].*[)\]]|%|[-:= ]{3,}|[a-zµ]{1,3}[23²³]?/[a-z]{1,3}[23²³]?|(?:°|deg ?)[CF]|kg|hPa"
_MOST_HEADINGS = 30


class Shape:
    """What the data rows look like, and by contrast which rows are the header."""

    def __init__(self, head: list[Row], sep: str | None, request: Request) -> None:
        self.sep, self.request = sep, request
        self.unit = "row" if sep is None else "line"
        self.rows: list[Row] = []
        self.gaps = {0}
        """The positions in ``rows`` that follow an empty row."""
        for row in head:
            if is_blank(row[1]):
                self.gaps.add(len(self.rows))
            else:
                check_size(columns=len(row[1]), cell=max(map(len, row[1])))
                self.rows.append(row)
        typical = typical_rows([cells for _, cells in head])
        self.width = usual_width(typical)
        self.columns = [
            [row[j].strip() for row in typical if j < len(row)] for j in range(self.width)
        ]
        known = ([cell for cell in cells if cell not in request.missing] for cells in self.columns)
        self.valued = [
            j for j, cells in enumerate(known) if 0 < len(cells) <= 2 * sum(map(is_value, cells))
        ]
        self.lead = next((j for j, cells in enumerate(self.columns) if any(cells)), 0)
        self.across = self._times_across()
        """The position of a header that is made of times, if there is one."""
        self.times = (
            [] if self.across is None else [*times_among(_tidied(self.rows[self.across][1]))]
        )

    def is_word(self, cell: str) -> bool:
        """Whether a cell is neither a value nor missing."""
        return cell.strip() not in self.request.missing and not is_value(cell)

    def words(self, cells: list[str]) -> int:
        """How many cells hold words where the data hold numbers or dates."""
        return sum(self.is_word(cells[j]) for j in self.valued if j < len(cells))

    def has_values(self, cells: list[str]) -> bool:
        """Whether any cell holds a number or a date where the data do."""
        return any(is_value(cells[j]) for j in self.valued if j < len(cells))

    def is_data(self, cells: list[str]) -> bool:
        """Whether a row looks like the typical ones."""
        if cells[0].rstrip().endswith(":"):  # such as "Exported:" above the table
            return False
        return not self.words(cells) and self.has_values(cells) and 2 * len(cells) > self.width

    def header(self) -> tuple[list[str], int]:
        """The column names, and the last line above the data."""
        at = self._header_position()
        line, cells = self.rows[at]
        names = _tidied(cells)
        if names[0] == "#" and len(names) == self.width + 1:
            names = names[1:]
        names[0] = names[0].removeprefix("# ") if self.request.names(names[0][2:]) else names[0]
        above = [row for _, row in self.rows[:at]]
        if any(any(map(is_value, row)) or sum(map(bool, row)) >= len(names) for row in above):
            self.request.notes.append(
                f"{self.unit} {line} was taken as the header and the {self.unit}s above it were "
                "left out; --skip-rows chooses another"
            )
        # R writes no name above its row numbers, nor above the years of a grid.
        numbered = [row[0] for _, row in self.rows[at + 1 : at + 6]] == ["1", "2", "3", "4", "5"]
        unnamed = numbered or names == grid_columns(names)
        if len(names) == self.width - 1 and unnamed and self.sep in (" ", "\t"):
            names = ["", *names]

        time = self.time_position(names)
        below = self.rows[at + 1 : -1][:_MOST_HEADINGS]
        below = list(itertools.takewhile(lambda row: self._is_heading(row[1], time), below))
        if below:
            line, last = below[0][0], below[-1][0]
            place = f"{self.unit} {line}" if line == last else f"{self.unit}s {line} to {last}"
            self.request.notes.append(
                f"left out of the data: {place} ({shown(' '.join(below[0][1]).strip())}), taken "
                "as units, codes or further headings"
            )
        upper = [row for row in above[max(i for i in self.gaps if i <= at) :] if any(row[1:])]
        upper = [row for row in upper[-2:] if len(row) == len(names)]
        lower = [row for _, row in below if not self.has_values(row)]
        return self._joined(upper, names, lower, time), (below or [self.rows[at]])[-1][0]

    def time_position(self, names: list[str]) -> int | None:
        """The column that labels the rows with their time, told by its name or by its values."""
        for j in self.valued:
            cells = self.columns[j][:7]  # the last of the typical rows may be totals or notes
            dates = all(not is_number(cell) and is_date(cell) for cell in cells[-2:])
            named = j == self.lead < len(names) and (not names[j] or has_time_name(names[j]))
            digits = all(cell.isdigit() and _is_time(cell) for cell in cells)
            ordered = len(set(cells)) > 4 and cells in (sorted(cells), sorted(cells)[::-1])
            if dates or named or (digits and ordered):
                return j
        return None

    def is_untimed(self, cells: list[str], time: int | None) -> bool:
        """Whether a row lacks the time that the others have, rather than misspelling it."""
        if time is None or time >= len(cells):
            return False
        if not (label := cells[time].strip()[:200]):
            # Not where a year is written beside its first month only, or a table stands alongside.
            later = [row for _, row in self.rows[len(self.rows) // 3 :]]
            blanks = sum(is_blank(row[time : time + 1]) for row in later)
            dated = any(is_date(cell) and not is_number(cell) for cell in _tidied(cells))
            return 4 * blanks < len(later) and not dated
        if not self.is_word(label):
            return False
        if re.fullmatch(r"\d{4} ?(?:[-\u2013] ?\d{4}|= ?100)", label):
            return True
        if re.search(r"[^\W\d]{2}", self.columns[time][0]):
            return label[0].isalpha() and not re.search(r"\d\d\W*\w?$", label)
        # Among labels without words, a word is no slip, unless it only qualifies the label.
        word = re.search(r"[^\W\d]{3}|^[^\W\d]\D*\d?\D*$", label)
        return word is not None and not re.match(r"\d\d", label)

    def repeats_times(self, cells: list[str]) -> bool:
        """Whether a row holds times where the header does, as the header of another table would."""
        if not times_among([cells[j].strip() for j in self.times[:3] if j < len(cells)]):
            return False
        own, other = (
            [cell for j in self.times if j < len(row) and (cell := row[j].strip())]
            for row in (self.rows[self.across or 0][1], cells)
        )
        labels = list(times_among(other).values())
        # Measurements may lie between 1600 and 2200 too, but do not step as the years do.
        return len(labels) == len(other) and _steps(labels) <= _steps(times_among(own).values())

    def _is_heading(self, cells: list[str], time: int | None) -> bool:
        """Whether a row under the header describes the columns."""
        if self.is_untimed(cells, time):
            return True
        if time is not None and time < len(cells) and cells[time].strip(" ()") in ("0", "1"):
            # Printed tables number their columns; a counter's first row is data.
            return all(map(_is_time, self.columns[time][:7]))
        if any(map(is_value, cells)) or not self.words(cells):
            return False
        return len(self.valued) > 1 or any(re.fullmatch(_UNIT, cell.strip()) for cell in cells)

    def _joined(
        self, upper: list[list[str]], names: list[str], lower: list[list[str]], time: int | None
    ) -> list[str]:
        """``names``, completed from the other rows of the header where empty or repeated."""
        if not upper and not lower:
            return names
        levels = [
            (_tidied(row) + [""] * len(names))[: len(names)] for row in (*upper, names, *lower)
        ]
        labels = [] if time is None or time >= len(names) else [level[time] for level in levels]
        # A merged cell leaves its text in the first of the columns that it spans.
        spanned = set(self.valued) - {time}
        for level, under in reversed(list(itertools.pairwise(levels))):
            for j in range(1, len(names)):
                if j - 1 in spanned and under[j]:
                    level[j] = level[j] or level[j - 1]
        own = levels[len(upper)]
        counts, joined = Counter(own), list(names)
        for j, name in enumerate(own):
            if not name or counts[name] > 1:
                joined[j] = "_".join(dict.fromkeys(level[j] for level in levels if level[j]))
        if time is not None and labels and not has_time_name(names[time]):
            alone = 0 < len(lower) < 4 and sum(map(bool, _tidied(lower[-1]))) == 1
            named = next(filter(has_time_name, labels), names[time])
            joined[time] = labels[-1] if alone and labels[-1] else named
        if changed := [new for new, old in zip(joined, names, strict=True) if old in new != old]:
            self.request.notes.append(
                f"names such as {shown(changed[-1])} were put together from the header's rows"
            )
        return joined

    def _times_across(self) -> int | None:
        rows = [cells for _, cells in self.rows[:_MOST_HEADINGS]]
        for at, cells in enumerate(rows[:-1]):
            if times := times_among(_tidied(cells)):
                for row in (*rows[:at], rows[at + 1]):
                    others = {row[j].strip() for j in times if j < len(row)}
                    # Dates or distinct names in the same columns show that this row is no header.
                    odd = [cell for cell in others - self.request.missing if not is_number(cell)]
                    if 2 * sum(not cell[0].isdigit() or is_date(cell) for cell in odd) > len(times):
                        return None
                return at
            if sum(map(is_value, cells[:50])) > 2:
                break
        return None

    def _header_position(self) -> int:
        rows = [cells for _, cells in self.rows]
        if self.request.skip_rows is not None:
            return 0
        if self.across is not None:
            return self.across
        if not self.valued:
            return next(i for i, cells in enumerate(rows) if len(cells) == self.width)
        if [cell for cell in rows[0] if cell] == list(map(str, range(sum(map(bool, rows[0]))))):
            # pandas numbers the columns that have no name.
            unnamed = not rows[0][0] or any(self.request.names(f"`{cell}`") for cell in rows[0])
            if unnamed:
                return 0
        start = next((i for i, cells in enumerate(rows) if self.is_data(cells)), len(rows))
        # Details of an export, such as "Rows,40", pass for data above a table of labelled values,
        # and so does a lone row of them above an empty one.
        lone = start + 1 in self.gaps and start + 2 not in self.gaps
        reach = start if 0 in self.valued and not lone else min(start + 20, len(rows))
        near = set(range(max(i for i in self.gaps if i <= start), start))
        near |= {i for i in self.gaps if start < i <= start + 5 and i - 1 not in self.gaps}
        # A last row that only names the first column ends a header whose names are on top.
        on_top = start - 1 in near and sum(map(bool, _tidied(rows[start - 1]))) == 1
        ranked = [
            (*self._rank(rows[i], i in near), -i if on_top else i, i)
            for i in range(reach)
            if not self.is_data(rows[i])
        ]
        ranked = [rank for rank in ranked if any(rank[:2]) or (rank[2] and rank[-1] < start)]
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

    def _rank(self, cells: list[str], near: bool) -> tuple[int, ...]:
        """How well a row would serve as the header.

        In order: names in use, standing right above the data, all names, no odd ones, and a name
        for the time.
        """
        cells = [cell.strip().removeprefix("# ") for cell in cells]
        if any(is_value(cell) and not cell.isdigit() for cell in cells) and not any(
            self.request.names(cell) for cell in cells if not is_value(cell)
        ):
            return 0, 0, 0, 0, 0
        words = set(filter(self.is_word, cells))
        named = sum(map(self.request.names, words))
        if len(cells) > self.width + 1 and not is_blank(cells[self.width :]) and named < 2:
            return 0, 0, min(len(words), 1), 0, 0
        odd = any(re.fullmatch(f"{_UNIT}|{SPOILT}", word[:200]) for word in words)
        timed = max((has_time_name(w) + is_called(w, CALENDAR) for w in words), default=0)
        full = len(words) >= max(self.width - self.lead - 1, 1) and self.words(cells) > 0
        count = min(len(words), self.width)
        return named, near and full and len(cells) >= self.width, count, not odd, timed


def _is_time(cell: str) -> bool:
    digits = re.fullmatch(r"(?:1[6-9]|20)\d\d(?:[01]\d(?:[0-3]\d)?)?", cell)
    return digits is not None or (is_date(cell) and not is_number(cell))


def _steps(labels: Iterable[str]) -> set[int]:
    return {int(b) - int(a) for a, b in itertools.pairwise(filter(str.isdecimal, labels))}


def _tidied(cells: list[str]) -> list[str]:
    return [" ".join(cell.split()) if re.search("[\n\r]", cell) else cell.strip() for cell in cells]
