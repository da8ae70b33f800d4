"""Without ``--time``, find the column that evidently holds the time, so no table runs backwards."""

import re

import pandas as pd
from pandas.api import types

from jaxnsts._data.dates import is_date, parse_dates
from jaxnsts._files.request import Request, shown

_CALENDAR = r"years?|yr|jahr|ann[ée]e|a[ñn]o|anno|jaar|date|datum|fecha|datetime|timestamp"
_COUNTERS = r"t|time|period|time_period|quarter|month|week|day|obs|observation"


def has_time_name(name: str) -> bool:
    """Whether a column's name says that it holds the time."""
    return re.fullmatch(f"{_CALENDAR}|{_COUNTERS}", name.lower()) is not None


def index_by_time(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """``table`` indexed by its one evident time column. The library sorts by the index."""
    found = _date_columns(table, request) or _number_columns(table)
    if len(found) == 1 and found[0][2] is None:
        labels, keys, _ = found[0]
        if not keys.is_monotonic_increasing:
            request.notes.append(
                f"column {shown(labels.name)} was taken as the time, which changes the order of "
                "the rows; --time chooses another"
            )
        return table.set_axis(labels, axis=0)
    if len(found) == 1:
        reason = f"column {shown(found[0][0].name)} {found[0][2]} and was not used as the time"
    elif any(trouble or not keys.is_monotonic_increasing for _, keys, trouble in found):
        listed = ", ".join(shown(labels.name) for labels, _, _ in found[:4])
        reason = f"columns {listed} could each be the time (choose one with --time)"
    else:
        unread = (n for n, c in table.items() if has_time_name(n) and _has_digits(c))
        if found or (name := next(unread, None)) is None:
            return table
        reason = f"column {shown(name)} is not recognised as dates"
    request.notes.append(f"{reason}, so the rows are taken in the file's order, oldest first")
    return table


_Candidate = tuple[pd.Index, pd.Index, str | None]
"""A column's labels, what sorts them, and why they cannot serve, if so."""


def _date_columns(table: pd.DataFrame, request: Request) -> list[_Candidate]:
    found: list[_Candidate] = []
    for _, column in table.items():
        if types.is_datetime64_any_dtype(column) or isinstance(column.dtype, pd.PeriodDtype):
            labels = pd.Index(column)
            found.append((labels, labels, _trouble(labels)))
        elif _has_digits(column) and any(map(is_date, column.dropna().iloc[:3])):
            labels, texts = pd.Index(column), column.dropna().tolist()
            dates = parse_dates(texts, request.date_order)
            if dates.bad is not None:
                found.append((labels, labels, f"holds the odd date {shown(texts[dates.bad])}"))
            elif dates.readings and not dates.agree_on_order():
                found.append((labels, labels, "has ambiguous dates (give --date-order)"))
            elif dates.readings:
                # The labels stay as written; day or month first, they sort in the same way.
                keys = next(iter(dates.readings.values()))
                found.append((labels, keys, _trouble(labels) or _trouble(keys)))
    return found


def _number_columns(table: pd.DataFrame) -> list[_Candidate]:
    found: list[_Candidate] = []
    for name, column in table.items():
        if not has_time_name(name) or column.dtype.kind not in "iuf":
            continue
        labels = pd.Index(column)
        known, trouble = labels.dropna(), _trouble(labels)
        rising, falling = known.is_monotonic_increasing, known.is_monotonic_decreasing
        calendar = re.fullmatch(_CALENDAR, name.lower()) is not None
        if rising and not known.is_unique:
            continue  # such as the year beside a month: in order, and not the time by itself
        if rising or falling:
            found.append((labels, labels, trouble))
        elif calendar:
            found.append((labels, labels, trouble or "is not in order (--time sorts by it)"))
    return found


def _trouble(labels: pd.Index) -> str | None:
    if labels.hasnans:
        return "has gaps (missing labels)"
    return None if labels.is_unique else "repeats a label"


def _has_digits(column: pd.Series) -> bool:
    """Whether the column is text that might be dates."""
    if column.dtype.kind != "O" or types.infer_dtype(column) != "string":
        return False
    return any(re.search(r"\d", text) for text in column.dropna().iloc[:3])
