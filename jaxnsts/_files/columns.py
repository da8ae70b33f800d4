"""Give each column of text its type: numbers, dates, truth values or words."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxnsts._base.errors import InputError
from jaxnsts._data.dates import Dates, first_difference, parse_clocks, parse_dates, unmarked
from jaxnsts._data.tables import is_text
from jaxnsts._data.time_names import WEEK, YEAR_WEEK, has_time_name, is_called
from jaxnsts._files.cells import Cells, is_value
from jaxnsts._files.numbers import Numbers, is_number, parse_numbers, unit_of
from jaxnsts._files.request import PLACEHOLDERS, UNCALCULATED, Request, shown

_FLAG = re.compile(r"(?<=[\d:]) [bcdefnprsuz]{1,3}$")
"""What statistical offices put after a value that is provisional, estimated and so on."""
_NOTE_MARK = re.compile(r"(?<=\d{4})(?: ?\[[^\]]{1,20}\]| \(?\d\d?[/)]|[¹²³\u2070-\u2079]{1,2})$")
"""A footnote's mark after a year."""
_CODES = (-9.99, -99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -99999)


class _Column:
    """The cells of one column that are not missing, and where in the file they stand."""

    def __init__(self, table: Cells, position: int, request: Request) -> None:
        self.table, self.request = table, request
        self.name = table.names[position] or f"column{position + 1}"
        self.is_time = self.name == request.time or has_time_name(self.name)
        self.take(table.column(position))

    def take(self, cells: list[str]) -> None:
        """Hold these cells, one for each row."""
        self.cells, self.present = cells, np.ones(len(cells), dtype=bool)
        missing = self.request.missing.intersection(cells)
        others = set(cells) - missing if missing & PLACEHOLDERS else None
        if others and not any(map(is_value, others)):
            missing -= PLACEHOLDERS - set(self.request.na)
        if missing:
            self.present = ~np.fromiter(map(missing.__contains__, cells), bool, len(cells))
            self.cells = list(itertools.compress(cells, self.present.tolist()))

    def holds(self, position: int) -> str:
        """The start of a message about one cell."""
        line = self.table.lines[np.flatnonzero(self.present)[position]]
        cell = shown(self.cells[position])
        return f"{self.table.unit} {line}, column {shown(self.name)} holds {cell}"

    def note(self, text: str) -> None:
        self.request.remark(self.name, text)

    def spread(self, values: Any) -> pd.Series:
        """``values`` in their rows, with the missing ones put back."""
        if self.present.all():
            return pd.Series(values)
        series = pd.Series(values, index=np.flatnonzero(self.present))
        return (series.astype(float) if series.dtype == bool else series).reindex(
            pd.RangeIndex(len(self.present))
        )


def convert_columns(table: Cells, request: Request) -> dict[int, pd.Series]:
    """The typed columns by position. One that is unclear is an error if used, else stays text."""
    columns: dict[int, pd.Series] = {}
    undecided: dict[int, tuple[_Column, Numbers]] = {}
    proven: set[str] = set()
    for position, name in enumerate(table.names):
        column = _Column(table, position, request)
        if table.sep is None and (request.uses(column.name) or column.is_time):
            _refuse_uncalculated(column)
        numbers = _numbers(column)
        if not column.cells:
            if name:
                columns[position] = pd.Series(np.full(len(column.present), np.nan))
        elif len(numbers.readings) > 1:
            undecided[position] = column, numbers
        elif numbers.readings and (
            dates := _dates_in_digits(column, not columns and not undecided)
        ):
            columns[position] = _or_text(column, _as_dates, dates)
        elif numbers.readings:
            [(mark, values)] = numbers.readings.items()
            proven |= set(mark)
            columns[position] = _as_numbers(column, values, numbers.unit)
        else:
            columns[position] = _or_text(column, _as_other)
    for position, (column, numbers) in undecided.items():
        columns[position] = _or_text(column, _settle_mark, numbers, proven)
    return dict(sorted(columns.items()))


def _refuse_uncalculated(column: _Column) -> None:
    for cell in column.cells:
        if cell.startswith(UNCALCULATED):
            raise InputError(
                f"cell {cell.removeprefix(UNCALCULATED)} (column {shown(column.name)}) holds a "
                "formula that was never calculated; open the workbook in a spreadsheet program "
                "and save it"
            )


def _numbers(column: _Column) -> Numbers:
    """The column as numbers, if need be without the flags that follow some of them."""
    cells, request = column.cells, column.request
    marks = request.decimal, request.thousands
    numbers = parse_numbers(cells, *marks)
    if numbers.readings or not any(map(is_number, cells[:: len(cells) // 50 + 1])):
        return numbers
    if request.is_category(column.name):
        return numbers
    if column.is_time:
        bare = [unmarked(_NOTE_MARK.sub("", cell)) for cell in cells]
    else:
        bare = [_FLAG.sub("", cell) for cell in cells]
    numbers = parse_numbers([cell for cell in bare if cell not in request.missing], *marks)
    if numbers.readings:
        _note_flags(column, bare)
        column.take(column.spread(bare).fillna("").tolist())
    return numbers


def _note_flags(column: _Column, bare: list[str]) -> None:
    if bare != column.cells:
        cell = next(cell for cell, own in zip(column.cells, bare, strict=True) if cell != own)
        column.note(f"flags after the values, as in {shown(cell)}, were dropped")


def _or_text(column: _Column, convert: Any, *arguments: Any) -> pd.Series:
    try:
        return convert(column, *arguments)
    except InputError as error:
        if column.request.needs(column.name):
            raise
        if column.request.lenient:
            column.request.unclear.append(error)
            column.note(f"kept as text, since {error}")
        return column.spread(column.cells)


def _as_numbers(column: _Column, values: np.ndarray, unit: str) -> pd.Series:
    if unit == "%":
        column.note("the percent signs were dropped, so 5% is read as 5")
    for text in column.request.na:
        # --na -999 also stands for -999.0.
        with contextlib.suppress(ValueError):
            if (absent := values == float(text.replace(",", "."))).any():
                values = np.where(absent, np.nan, values)
    lowest = np.fmin.reduce(values)
    if lowest in _CODES and not ((lowest < values) & (values < lowest / 2)).any():
        column.note(f"{lowest:g} was read as a number; give --na={lowest:g} if it means missing")
    return column.spread(values)


def _settle_mark(column: _Column, numbers: Numbers, proven: set[str]) -> pd.Series:
    """Choose between the two readings of a column of numbers such as 1.234 or 1,234."""
    point, comma = numbers.readings["."], numbers.readings[","]
    at = int(np.argmax(point != comma))
    written, sep = "," if "," in column.cells[at] else ".", column.table.sep
    # A workbook's own numbers say nothing about those typed into it as text.
    evidence = proven - {"."} if sep is None else set(proven)
    if written == "." and sep == ",":
        evidence.add(".")
    if written == "." and not evidence and sep != ";" and all("." in c for c in column.cells):
        column.note(
            f"the point in {shown(column.cells[at])} was read as a decimal point; "
            "give --thousands . if it separates thousands"
        )
        evidence.add(".")
    if len(evidence) == 1:
        return _as_numbers(column, numbers.readings[evidence.pop()], numbers.unit)
    small, large = sorted((point[at], comma[at]), key=abs)
    raise InputError(
        f"{column.holds(at)}, which is ambiguous: give --decimal {written} if it means {small:g}, "
        f"or --thousands {written} if it means {large:g}"
    )


def _dates_in_digits(column: _Column, first: bool) -> Dates | None:
    """The dates in a column of labels such as 20240131, 2024013118, 192607 or 01.2024, if any."""
    cells = column.cells
    if not re.fullmatch(r"\d{6,8}|(?:19|20)(?:\d\d){4,6}|\d\d?\.\d{4}", cells[0]):
        return None
    like = column.request.like
    like = like if like is not None and like.name == column.name else None
    if like is not None and like.dtype.kind in "iuf":
        return None
    if not column.is_time and like is None:
        # With no name to go by, only many whole numbers that are all dates are no coincidence.
        unnamed = first and re.fullmatch(r"column\d+", column.name)
        if not (cells[0].isdigit() and (unnamed or len(set(cells)) > 12)):
            return None
    if len(cells[0]) > 8:
        cells = [f"{c[:8]} {c[8:10]}:{c[10:12] or '00'}:{c[12:] or '00'}" for c in cells]
    elif len(cells[0]) == 6 and cells[0].isdigit() and not is_called(column.name, WEEK, YEAR_WEEK):
        endings = {cell[4:] for cell in cells}
        quarters = endings == {"01", "02", "03", "04"} and len(set(cells)) > 4
        quarters = quarters if like is None else str(like.dtype).startswith("period[Q")
        cells = [f"{cell[:4]}{'Q' if quarters else 'M'}{cell[4:]}" for cell in cells]
        if set(map(len, cells)) != {7} or not "1600" <= min(cells) <= max(cells) < "2200":
            return None
    dates = parse_dates(cells, column.request.date_order)
    return dates if dates.readings else None


def _as_other(column: _Column) -> pd.Series:
    cells, request = column.cells, column.request
    if cells[0].lower() in ("true", "false"):
        lowered = np.array([cell.lower() for cell in cells], dtype=object)
        if set(lowered) <= {"true", "false"}:
            return column.spread(lowered == "true")
    # A date that is the same in every row says when the file was made.
    stamp = 1 < len(cells) == cells.count(cells[0]) and not is_number(cells[0])
    if request.is_category(column.name) or (
        stamp and not column.is_time and not request.names(column.name)
    ):
        return column.spread(cells)
    dates = parse_dates(cells, request.date_order)
    # Measurements such as 1.2019 look like months, so numbers have the first claim.
    if dates.readings or (dates.bad is not None and not is_number(cells[dates.bad - 1])):
        return _as_dates(column, dates)
    if request.uses(column.name):
        _refuse_stray_text(column)
    if column.name == request.time and parse_clocks(cells) is None:
        column.note(
            f"labels such as {shown(cells[0])} are not recognised as dates, so the rows are "
            "taken in the file's order"
        )
    return column.spread(cells)


def _as_dates(column: _Column, dates: Dates) -> pd.Series:
    if dates.bad is not None:
        order = column.request.date_order
        raise InputError(
            f"{column.holds(dates.bad)}, which is not a date written like the others"
            + (f" with --date-order {order}" if order else "")
            + "; correct it, or check --date-order and --skip-footer"
        )
    if len(dates.readings) > 1 and len(even := dates.evenly_spaced()) == 1:
        at = first_difference(dates)
        dates = dates._replace(readings={even[0]: dates.readings[even[0]]})
        column.note(
            f"{shown(column.cells[at])} was read as {dates.readings[even[0]][at].date()}, since "
            f"only the order {even[0]} spaces the dates evenly; --date-order chooses another"
        )
    if len(dates.readings) > 1:
        at = first_difference(dates)
        choices = (f"--date-order {k} for {v[at].date()}" for k, v in dates.readings.items())
        raise InputError(
            f"{column.holds(at)}, and no date in it shows the order of day and month, so it is "
            f"ambiguous: give {' or '.join(choices)} (--dayfirst is short for dmy)"
        )
    [values] = dates.readings.values()
    _note_flags(column, [cell if cell[-1].isdigit() else unmarked(cell) for cell in column.cells])
    if dates.short_years:
        column.note(f"two-digit years were read as {values.min().year} to {values.max().year}")
    return column.spread(values)


def _refuse_stray_text(column: _Column) -> None:
    """Keep a column of measurements with a few odd cells from passing as categories."""
    cells, request = column.cells, column.request
    counts = Counter(cells)
    words = {cell for cell in counts if not is_number(cell)}
    texts, distinct = sum(counts[word] for word in words), len(counts) - len(words)
    if 2 * texts >= len(cells) and distinct <= max(10, len(words)):
        return
    if words:
        at = next(i for i, cell in enumerate(cells) if cell in words)
        flag = f"--na={shown(cells[at])}"
        raise InputError(
            f"{column.holds(at)}, which is not a number; correct it, or give {flag} if it means "
            "missing (for categories, write C(...) in the formula)"
        )
    if len(units := Counter(map(unit_of, cells))) > 1:
        usual = units.most_common(1)[0][0]
        at = next(i for i, cell in enumerate(cells) if unit_of(cell) != usual)
        raise InputError(f"{column.holds(at)}, whose unit differs from the others'; use one unit")
    misfits = min((_misfits(cells, mark, request) for mark in request.decimal or ".,"), key=len)
    raise InputError(
        f"{column.holds(misfits[0] if misfits else 0)}, whose decimal or thousands mark does not "
        "fit the other values or the flags; correct it, or check --decimal and --thousands"
    )


def _misfits(cells: Sequence[str], decimal: str, request: Request) -> list[int]:
    return [i for i, cell in enumerate(cells) if not is_number(cell, decimal, request.thousands)]


def with_clocks_as_days(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """``table`` with its times of day and durations as numbers. They count in days, as dates do."""
    for position, (name, column) in enumerate(list(table.items())):
        if not is_text(column) or name == request.time or request.is_category(name):
            continue
        known = column.notna().to_numpy()
        if (clocks := parse_clocks(column[known].tolist())) is not None:
            days = np.full(len(column), np.nan)
            days[known] = clocks / pd.Timedelta(days=1)
            table.isetitem(position, days)
            if request.uses(name):
                request.remark(name, "hours and minutes were read as days, so 12:00 is 0.5")
    return table
