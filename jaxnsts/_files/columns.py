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
from jaxnsts._data.dates import Dates, first_difference, parse_dates
from jaxnsts._files.layout import Cells
from jaxnsts._files.numbers import Numbers, is_number, parse_numbers, unit_of
from jaxnsts._files.request import Request, shown
from jaxnsts._files.time_index import has_time_name


class _Column:
    """The cells of one column that are not missing, and where in the file they stand."""

    def __init__(self, table: Cells, position: int, request: Request) -> None:
        self.table, self.request = table, request
        self.name = table.names[position] or f"column{position + 1}"
        self.cells = cells = table.column(position)
        self.present = np.ones(len(cells), dtype=bool)
        missing = request.missing
        if "None" in cells and not any(map(is_number, set(cells))):
            missing = missing - ({"None"} - set(request.na))  # among words, it is a category
        if not missing.isdisjoint(cells):
            self.present = ~np.fromiter(map(missing.__contains__, cells), bool, len(cells))
            self.cells = list(itertools.compress(cells, self.present.tolist()))

    def holds(self, position: int) -> str:
        """The start of a message about one cell."""
        line = self.table.lines[np.flatnonzero(self.present)[position]]
        unit = "row" if self.table.sep is None else "line"
        return f"{unit} {line}, column {shown(self.name)} holds {shown(self.cells[position])}"

    def note(self, text: str) -> None:
        if self.request.uses(self.name):
            self.request.notes.append(f"column {shown(self.name)}: {text}")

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
        if not column.cells:
            if name:
                columns[position] = pd.Series(np.full(len(column.present), np.nan))
            continue
        numbers = parse_numbers(column.cells, request.decimal, request.thousands)
        if len(numbers.readings) > 1:
            undecided[position] = column, numbers
        elif numbers.readings and not _are_dates_in_digits(column):
            [(mark, values)] = numbers.readings.items()
            proven |= set(mark)
            columns[position] = _as_numbers(column, values, numbers.unit)
        else:
            columns[position] = _or_text(column, _as_other)
    for position, (column, numbers) in undecided.items():
        columns[position] = _or_text(column, _settle_mark, numbers, proven)
    return dict(sorted(columns.items()))


def _or_text(column: _Column, convert: Any, *arguments: Any) -> pd.Series:
    try:
        return convert(column, *arguments)
    except InputError:
        if column.request.uses(column.name):
            raise
        return column.spread(column.cells)


def _as_numbers(column: _Column, values: np.ndarray, unit: str) -> pd.Series:
    if unit == "%":
        column.note("the percent signs were dropped, so 5% is read as 5")
    for text in column.request.na:
        # --na -999 also stands for -999.0.
        with contextlib.suppress(ValueError):
            if (absent := values == float(text.replace(",", "."))).any():
                values = np.where(absent, np.nan, values)
    return column.spread(values)


def _settle_mark(column: _Column, numbers: Numbers, proven: set[str]) -> pd.Series:
    """Choose between the two readings of a column of numbers such as 1.234 or 1,234."""
    point, comma = numbers.readings["."], numbers.readings[","]
    at = int(np.argmax(point != comma))
    written, sep = "," if "," in column.cells[at] else ".", column.table.sep
    # A workbook's own numbers say nothing about those typed into it as text.
    evidence = set() if sep is None else set(proven)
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


def _are_dates_in_digits(column: _Column) -> bool:
    """Whether a column of time labels holds 20240131 or 01.2024, which also pass for numbers."""
    if column.name != column.request.time and not has_time_name(column.name):
        return False
    if not re.fullmatch(r"\d{7,8}|\d\d?\.\d{4}", column.cells[0]):
        return False
    return bool(parse_dates(column.cells, column.request.date_order).readings)


def _as_other(column: _Column) -> pd.Series:
    cells, request = column.cells, column.request
    if cells[0].lower() in ("true", "false"):
        lowered = np.array([cell.lower() for cell in cells], dtype=object)
        if set(lowered) <= {"true", "false"}:
            return column.spread(lowered == "true")
    category = re.search(rf"\bC\(\s*`?{re.escape(column.name)}`?\s*[,)]", request.mentions)
    if category and column.name != request.time:
        return column.spread(cells)
    dates = parse_dates(cells, request.date_order)
    # Measurements such as 1.2019 look like months, so numbers have the first claim.
    if dates.readings or (dates.bad is not None and not is_number(cells[dates.bad - 1])):
        return _as_dates(column, dates)
    if request.uses(column.name):
        _refuse_stray_text(column)
    if column.name == request.time:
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
    if len(dates.readings) > 1:
        at = first_difference(dates)
        choices = (f"--date-order {k} for {v[at].date()}" for k, v in dates.readings.items())
        raise InputError(
            f"{column.holds(at)}, and no date in it shows the order of day and month, so it is "
            f"ambiguous: give {' or '.join(choices)} (--dayfirst is short for dmy)"
        )
    [values] = dates.readings.values()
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
