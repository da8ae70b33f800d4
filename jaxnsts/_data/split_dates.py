"""Put together dates that are split over columns: a year and a month, or a day and an hour."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxnsts._data import time_names as names
from jaxnsts._data.dates import is_date, parse_clocks, parse_dates
from jaxnsts._data.tables import is_text

_QUARTER = r"(?:q|qtr|quarter)\.? ?0?{0}|{0}(?:st|nd|rd|th)? ?(?:q|qtr|quarter)\.?|{1}"
QUARTERS = [_QUARTER.format(*each) for each in enumerate(("i", "ii", "iii", "iv"), start=1)]
"""Patterns for the names of the four quarters."""
_LETTERS = {names.MONTH: "M", names.QUARTER: "Q", names.WEEK: "W"}
_UNITS = ((names.HOUR, "h", 24), ("minute|min|mn", "m", 59), ("second|sec", "s", 59))


def joined_dates(table: pd.DataFrame, whole: bool = False) -> Iterator[pd.Index]:
    """Each set of labels that several columns give. Its name is theirs, joined by commas.

    Parts are added until the labels differ or, if the table is one ``whole`` date, until none is
    left: a few rows may differ by their years alone.
    """
    days = (pd.Index(column) for _, column in table.items() if column.dtype.kind == "M")
    for dates in (*days, *_from_years(table, whole)):
        joined = _with_clock(dates, table, whole)
        if joined.name not in table.columns:
            yield joined


def are_years(column: pd.Series) -> bool:
    """Whether every value could be a year."""
    return are_whole(column, 1000, 2999)


def are_year_spans(labels: list[str]) -> bool:
    """Whether all are fiscal years or half years, such as 2019/20, in a form that sorts as text."""
    for label in labels:
        found = re.fullmatch(
            r"(?:FY ?)?([12]\d{3})(?:[- ]?[SH][12]|[-/\u2013](\d{4}|\d\d))?", label
        )
        if not found or label.isdigit() or not str(int(found[1]) + 1).endswith(found[2] or ""):
            return False
    return len({re.split(r"\d", label)[0] for label in labels}) == 1


def are_whole(column: pd.Series, low: int, high: int) -> bool:
    """Whether every value is a whole number in this range."""
    if column.dtype.kind not in "iuf" or column.hasnans or not column.between(low, high).all():
        return False
    return bool((column % 1 == 0).all())


def _part(table: pd.DataFrame, pattern: str) -> pd.Series | None:
    return next((column for name, column in table.items() if names.is_called(name, pattern)), None)


def _from_years(table: pd.DataFrame, whole: bool) -> Iterator[pd.Index]:
    year = _part(table, names.YEAR)
    named, year = year is not None, table.iloc[:, 0] if year is None else year
    # A year is often written beside its first month only.
    if year.dtype.kind not in "iuf" or not are_years(years := year.ffill()):
        return
    if not whole and (years.is_unique or (not named and (years.diff().abs() > 1).any())):
        return
    if (day := _part(table, names.DAY_OF_YEAR)) is not None and are_whole(day, 1, 366):
        starts = (years.to_numpy(int) - 1970).astype("M8[Y]").astype("M8[D]")
        days = (starts + (day.to_numpy(int) - 1).astype("m8[D]")).astype("M8[us]")
        yield pd.DatetimeIndex(days, name=f"{year.name},{day.name}")
        return
    for name, column in table.items():
        if (within := _within_year(name, column)) is None:
            continue
        texts = [f"{a}-{b}" for a, b in zip(years.astype(int).tolist(), within, strict=True)]
        for dates in parse_dates(texts).readings.values():
            if not year.hasnans or dates.is_monotonic_increasing or dates.is_monotonic_decreasing:
                dates = dates.rename(f"{year.name},{name}")
                yield dates if dates.is_unique and not whole else _with_day(dates, table)


def _within_year(name: str, column: pd.Series) -> list[str] | None:
    """The column as Jan, M1, Q1 or W1, if it holds months, quarters or weeks."""
    letters = dict(_LETTERS)
    if names.is_called(name, "period") and are_whole(column, 1, 12) and column.max() in (4, 12):
        letters["period"] = "Q" if column.max() == 4 else "M"
    for pattern, letter in letters.items():
        if names.is_called(name, pattern) and are_whole(column, 1, 53):
            return [f"{letter}{number}" for number in column.astype(int).tolist()]
    if not isinstance(first := column.iloc[0], str):
        return None
    if re.match("[A-Za-z]", first) and is_date(f"2000-{first}"):
        return column.tolist()
    if names.is_called(first, *QUARTERS) and len(texts := column.unique()) == 4:
        known = {
            text: f"Q{number}"
            for text in texts
            for number, pattern in enumerate(QUARTERS, start=1)
            if names.is_called(str(text), pattern)
        }
        return [known[text] for text in column] if len(known) == 4 else None
    return None


def _with_day(dates: pd.Index, table: pd.DataFrame) -> pd.Index:
    day = _part(table, names.DAY)
    if dates.dtype != "period[M]" or day is None or not are_whole(day, 1, 31):
        return dates
    months = dates.asi8.astype("M8[M]")
    days = months.astype("M8[D]") + (day.to_numpy(int) - 1).astype("m8[D]")
    if not np.array_equal(days.astype("M8[M]"), months):
        return dates
    return pd.DatetimeIndex(days.astype("M8[us]"), name=f"{dates.name},{day.name}")


def _with_clock(dates: pd.Index, table: pd.DataFrame, whole: bool) -> pd.Index:
    if not isinstance(dates, pd.DatetimeIndex) or dates.hour.to_numpy().any():
        return dates
    if dates.is_unique and not whole:
        return dates
    clock = _part(table, f"time.*|uhrzeit|zeit|{names.HOUR}")
    if clock is not None and is_text(clock) and not clock.hasnans:
        times = parse_clocks(clock.tolist())
        return dates if times is None else (dates + times).rename(f"{dates.name},{clock.name}")
    for pattern, unit, most in _UNITS:
        part = _part(table, pattern)
        if (dates.is_unique and not whole) or part is None or not are_whole(part, 0, most):
            break
        dates = (dates + part.to_numpy(int).astype(f"m8[{unit}]")).rename(
            f"{dates.name},{part.name}"
        )
    return dates


def whole_dates(parts: pd.DataFrame) -> pd.Index | None:
    """The labels that these columns give, if every one of them is a part of the date."""
    found = joined_dates(parts, whole=True) if len(parts) and parts.columns.is_unique else ()
    return next((each for each in found if set(each.name.split(",")) == set(parts)), None)
