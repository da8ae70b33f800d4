"""Find the table's time labels and put its rows in their order, so no table runs backwards."""

import enum
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxnsts._base.errors import InputError
from jaxnsts._data.codes import code_form
from jaxnsts._data.dates import is_date, parse_clocks, parse_dates, sortable_dates
from jaxnsts._data.labels import format_label, unknown_name
from jaxnsts._data.split_dates import are_year_spans, are_years, joined_dates
from jaxnsts._data.tables import is_text
from jaxnsts._data.time_names import CALENDAR, has_time_name, is_called
from jaxnsts._files.long_tables import (
    AS_THEY_STAND,
    count_repeats,
    crossed,
    group_codes,
    refuse_several,
)
from jaxnsts._files.request import NO_TIME, Request, listed, shown

_UNREAD = "is not recognised as dates"


class _Kind(enum.IntEnum):
    """In order of how surely a column is the time."""

    DATES = 0
    YEARS = 1
    COUNTER = 2


class _Times:
    """Labels that may be the time. ``keys`` sort them; without any, the file's order stands."""

    def __init__(
        self,
        labels: pd.Index,
        keys: pd.Index | None,
        groups: np.ndarray,
        kind: _Kind = _Kind.DATES,
        trouble: str | None = None,
    ) -> None:
        self.labels, self.name, self.kind = labels, str(labels.name), kind
        known = np.asarray(labels.notna())
        self.codes = np.full(len(labels), -1)
        self.sorts = keys is not None
        keys = labels if keys is None else keys
        self.codes[known], distinct = pd.factorize(keys.dropna(), sort=self.sorts)
        self.distinct, self.pairs = len(distinct), crossed(groups, self.codes)
        self.repeats = count_repeats(self.pairs[known])
        order = np.flatnonzero(known)[np.argsort(groups[known], kind="stable")]
        steps = np.diff(self.codes[order])[np.diff(groups[order]) == 0]
        self.falls = int(np.sum(steps < 0))
        self.turns = min(self.falls, int(np.sum(steps > 0)))
        self.restarts = 0 < self.turns <= len(labels) / 5 and self.repeats >= len(labels) / 4
        self.trouble = trouble
        if trouble is None and (self.repeats or not known.all()):
            self.trouble = "repeats a label" if known.all() else "has gaps (missing labels)"


def index_by_time(table: pd.DataFrame, request: Request) -> pd.DataFrame:
    """``table`` indexed by its time labels, oldest first within each group of ``request.by``."""
    groups = group_codes(table, request.by)
    if request.time == NO_TIME:
        return table
    times = _named(table, groups, request) or _evident(table, groups, request)
    if times is None:
        return table
    table = table.set_axis(times.labels, axis=0)
    if not (times.falls and times.sorts):
        return table
    request.notes.append(
        f"the rows were put in time order by {shown(times.name)}, which changes the order of the "
        "file" + ("" if request.time else "; --time chooses another column")
    )
    return table.iloc[np.lexsort((times.codes, groups))]


def _named(table: pd.DataFrame, groups: np.ndarray, request: Request) -> _Times | None:
    if request.time is None:
        return None
    parts = [request.time] if request.time in table else request.time.split(",")
    if absent := [name for name in parts if name not in table]:
        if request.lenient:
            raise unknown_name("column", absent[0], table.columns)
        return None  # a file of future regressors needs no time; the procedure checks the others
    labels = keys = pd.Index(table[parts[0]])
    if len(parts) > 1:
        labels = keys = next(joined_dates(table[parts], whole=True), None)
        if labels is None:
            labels = pd.MultiIndex.from_frame(table[parts]).to_flat_index()
            keys = None if any(is_text(table[name]) for name in parts) else labels
    elif is_text(table[request.time]) and not labels.hasnans:
        keys = labels if are_year_spans(labels.tolist()) else sortable_dates(labels)
        clocks = parse_clocks(labels.tolist())
        # Times of day that rise and fall have passed midnight.
        if clocks is not None and clocks.is_monotonic_decreasing:
            keys = clocks
    if labels.hasnans:
        row = table.index[np.argmax(labels.isna())] + 1
        raise InputError(f"row {row}, column {request.time!r} has no time label; fill it in")
    times = _Times(labels.rename(request.time), keys, groups)
    if times.repeats:
        refuse_several(table, times.name, times.pairs, times.turns)
    if times.repeats and not request.by:
        raise InputError(
            f"time column {times.name!r} repeats the label "
            f"{format_label(labels[np.argmax(pd.Index(times.pairs).duplicated())])}; give each row "
            "its own time, or name all the columns of a date, as in --time year,month"
        )
    return times


def _evident(table: pd.DataFrame, groups: np.ndarray, request: Request) -> _Times | None:
    found = list(_candidates(table, groups, request))
    if not any(times.kind is _Kind.DATES and not times.trouble for times in found):
        joined = [_Times(labels, labels, groups) for labels in joined_dates(table)]
        found += [times for times in joined if not _is_counted(times, found)]
    found = [times for times in found if times.distinct > (len(table) > 1)]
    if all(times.repeats for times in found if times.kind is not _Kind.COUNTER):
        _check_one_series(table, [times for times in found if times.repeats])

    found = [times for times in found if not _is_aside(times, request)]
    found = [times for times in found if times.kind is not _Kind.COUNTER] or found
    sound = [times for times in found if not times.trouble]
    if request.by and found and not sound:
        # A fault in one group is that group's error, and must not cost the others their time.
        return max(found, key=_fineness)
    sound = [times for times in sound if times.kind == min(each.kind for each in sound)]
    if sound and all(np.array_equal(times.codes, sound[0].codes) for times in sound):
        return sound[0]
    if sound:
        names = listed(times.name for times in sound)
        reason = f"columns {names} could each be the time (choose one with --time)"
    elif found:
        best = max(found, key=_fineness)
        reason = f"column {shown(best.name)} {best.trouble} and was not used as the time"
        if best.sorts and best.falls and not best.turns:
            reason += " (it runs newest first, so reverse the file)"
    else:
        return None
    request.notes.append(f"{reason}, so the rows are taken in the file's order, oldest first")
    return None


def _is_counted(joined: _Times, columns: list[_Times]) -> bool:
    """Whether a further column, such as t, already labels the same times in the same order."""
    others = (each for each in columns if each.name not in joined.name.split(","))
    own = (each for each in others if has_time_name(each.name) and not each.trouble)
    return any(np.array_equal(each.codes, joined.codes) for each in own)


def _fineness(times: _Times) -> int:
    return times.distinct


def _check_one_series(table: pd.DataFrame, repeating: list[_Times]) -> None:
    if not repeating:
        return
    times = max(repeating, key=_fineness)
    refuse_several(table, times.name, times.pairs, times.turns)
    if times.restarts and times.kind is not _Kind.COUNTER:
        raise InputError(
            f"column {shown(times.name)} runs through the same times more than once, as if the "
            "table held several series, but no column tells them apart; keep one series, or name "
            f"the time with --time ({AS_THEY_STAND})"
        )


def _is_aside(times: _Times, request: Request) -> bool:
    """Whether numbers are plainly not the time: a year beside its months, or a day of the week."""
    if times.kind is _Kind.DATES or times.trouble == _UNREAD:
        return False
    coarse = times.repeats > (len(times.labels) / 4 if request.by else 0) and not times.falls
    return coarse or (times.kind is _Kind.COUNTER and times.turns > 0)


def _candidates(table: pd.DataFrame, groups: np.ndarray, request: Request) -> Iterator[_Times]:
    for position, (name, column) in enumerate(table.items()):
        if name in request.by:
            continue
        unnamed = position == 0 and re.fullmatch(r"column\d+", name) is not None
        if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
            yield _Times(pd.Index(column), pd.Index(column), groups)
        elif _are_codes(column):
            yield _Times(pd.Index(column), pd.Index(column), groups, _Kind.YEARS)
        elif column.dtype.kind in "iufm" and (has_time_name(name) or unnamed):
            dated = is_called(name, CALENDAR) or (
                are_years(column) and not is_called(name, "t|obs.*")
            )
            times = _Times(
                pd.Index(column), pd.Index(column), groups, _Kind.YEARS if dated else _Kind.COUNTER
            )
            if dated and times.turns:
                times.trouble = times.trouble or "is not in order (--time sorts by it)"
            if not unnamed or (dated and not times.turns):
                yield times
        elif are_years(column) and 1600 < column.iloc[0] < 2200:
            # Years that follow one another or start again are years under any name.
            times = _Times(pd.Index(column), pd.Index(column), groups, _Kind.COUNTER)
            if times.restarts or (not times.turns and 4 < times.distinct == np.ptp(column) + 1):
                yield times
        elif is_text(column) and (times_in_text := _from_text(column, groups, request)):
            yield times_in_text


def _are_codes(column: pd.Series) -> bool:
    """Whether these are weeks or quarters under any name. Months and days are dates by now."""
    form = code_form(pd.Index(column)) if column.dtype.kind in "iuf" else None
    return form is not None and (form not in ("yyyymm", "yyyymmdd") or (column % 1 > 0).any())


def _from_text(column: pd.Series, groups: np.ndarray, request: Request) -> _Times | None:
    labels, first = pd.Index(column), column.dropna().iloc[:3].tolist()
    named = has_time_name(column.name) and any(re.search(r"\d", text) for text in first)
    if are_year_spans(first) and are_year_spans(column.dropna().tolist()):
        return _Times(labels, labels.dropna(), groups, _Kind.YEARS)
    if not named and not any(map(is_date, first)):
        return None
    texts = column.dropna().tolist()
    dates = parse_dates(texts, request.date_order)
    if dates.bad is not None:
        return _Times(labels, None, groups, trouble=f"holds the odd date {shown(texts[dates.bad])}")
    if dates.readings and not dates.agree_on_order():
        return _Times(labels, None, groups, trouble="has ambiguous dates (give --date-order)")
    if dates.readings:
        # The labels stay as written; day or month first, they sort in the same way.
        return _Times(labels, next(iter(dates.readings.values())), groups)
    if not named:
        return None
    clocks = parse_clocks(texts)
    return _Times(labels, clocks, groups, _Kind.COUNTER, _UNREAD if clocks is None else None)
