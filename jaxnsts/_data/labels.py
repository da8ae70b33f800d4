"""Time labels: find them, check them and put the rows in time order."""

import contextlib
import datetime
import difflib
import inspect
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxnsts._base.errors import DataWarning, InputError
from jaxnsts._data.dates import sortable_dates
from jaxnsts._data.levels import are_tuples, as_parts, is_fiscal, joined, levels_of, parts_form
from jaxnsts._data.tables import dimensions, without_arrow
from jaxnsts._data.time_names import PART, is_called

_TIME_NAMES = {"t", "time", "year", "date", "period", "quarter", "month", "week", "day"}
_DATE_KINDS = {"date", "datetime", "datetime64", "period"}
_CLOCK_KINDS = {"time", "timedelta", "timedelta64"}
_ID_NAMES = {"id", "entity", "firm", "group", "unit", "country", "state", "store", "series", "item"}
_ID_NAMES |= {"sensor", "sector", "patient", "subject", "region", "station", "site", "product"}
_SPELT = r"[qhmsw]\d+|i{1,3}|iv|\d+:[\d:]+|[ap]m|morning|afternoon|evening|day|night|open|close"
_SPELT += r"|spring|summer|autumn|fall|winter|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?"
_SPELT += r"|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\w*"
"""The parts of a year, week or day, as text."""


def unknown_name(kind: str, name: Any, known: Iterable[Any]) -> InputError:
    """The error for a misspelt column or term, with the nearest real one."""
    names = [str(item) for item in known]
    close = difflib.get_close_matches(str(name), names, n=1)
    listed = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    hint = f"did you mean {close[0]!r}?" if close else f"the {kind}s are {listed}"
    return InputError(f"there is no {kind} {name!r}; {hint}")


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the user's line rather than at the library."""
    package, frame, depth = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, category, stacklevel=depth)


def in_time_order(frame: pd.DataFrame, time: Any, indexed: bool = False) -> pd.DataFrame:
    """``frame`` indexed by its time labels, oldest row first.

    ``time`` is a column's name, a sequence of labels, or ``None`` for the index. A Series is
    matched to the rows by its index, if the frame is ``indexed`` by the user.
    """
    labels = without_arrow(_labels(frame, paired(time, frame.index, "time") if indexed else time))
    if time is None and isinstance(labels, pd.RangeIndex) and labels.step > 0:
        return frame
    source = "the index" if time is None else f"time column {labels.name or 'time'!r}"
    if isinstance(labels, pd.MultiIndex):
        labels = _from_levels(labels)
    if labels.hasnans:
        row = int(np.argmax(labels.isna()))
        raise InputError(f"{source} has no label at row {row} (from 0); fill it or remove the row")
    keys = _sort_keys(labels)
    repeated = (labels if keys is None else keys).duplicated()
    if repeated.any():
        raise InputError(
            f"{source} repeats the label {format_label(labels[int(np.argmax(repeated))])}; "
            + _remedy_for_repeats(frame, labels)
        )
    frame = frame.set_axis(labels, axis=0)
    if keys is None or keys.is_monotonic_increasing or (time is None and _sorted_by_date(frame)):
        return frame
    advice = "; if it does not hold time, pass time= or reset it" if time is None else ""
    warn(f"the rows have been put in time order by {source}{advice}", DataWarning)
    return frame.iloc[keys.argsort()]


def paired(values: Any, index: pd.Index, role: str) -> Any:
    """The rows of a Series or table that have these labels. Anything else goes by position."""
    if not isinstance(values, pd.Series | pd.DataFrame) or values.index.equals(index):
        return values
    own, counted = values.index, pd.RangeIndex(len(index))
    if len(own) != len(index):
        return values
    if own.is_unique and index.is_unique and own.nlevels == index.nlevels and own.isin(index).all():
        return values.reindex(index)
    if counted.equals(own) or counted.equals(index):
        return values
    if role == "time":
        # Unlike weights, labels may well come from another table, to replace the data's own.
        warn("time and the data have different indexes, so were paired by position", DataWarning)
        return values
    raise InputError(
        f"{role} and the data have different indexes; align them first, or pass {role}.to_numpy() "
        "to pair them by position"
    )


def _several_series(name: Any, example: Any) -> str:
    each, by = ("value of an index level", "...") if name is None else (name, repr(name))
    return (
        f"the table holds a series for each {each}, which must not be tested as one. Pick one, "
        f"such as {example!r}, or test them all with screen(data, by={by})"
    )


def _remedy_for_repeats(frame: pd.DataFrame, labels: pd.Index) -> str:
    for name, column in frame.iloc[:, :50].items():
        few = column.dtype.kind != "f" and 1 < column.astype(str).nunique() <= len(frame) // 4
        if few and pd.MultiIndex.from_arrays([labels, column.astype(str)]).is_unique:
            return _several_series(name, column.tolist()[0])
    return "give each row its own time, or aggregate the repeated rows"


def _from_levels(index: pd.MultiIndex) -> pd.Index:
    """A tuple for each row, under the names of the levels."""
    names = [None if index.names.count(name) > 1 else name for name in index.names]
    levels = [without_arrow(index.get_level_values(i)).rename(n) for i, n in enumerate(names)]
    if any(level.hasnans for level in levels):
        return next(level for level in levels if level.hasnans)
    parts = as_parts(levels)
    _check_one_series([p.rename(n or p.name) for p, n in zip(parts, names, strict=True)])
    if len(parts) == 2 and index.names[1] is None and parts[1].name not in (None, "date", "year"):
        warn(
            f"the index's second level was read as the {parts[1].name}; name it so, or if it tells "
            "several series apart, pick one",
            DataWarning,
        )
    called = (str(n or p.name or "").replace(",", " ") for p, n in zip(parts, names, strict=True))
    return index.to_flat_index().rename(",".join(called) if len(parts) > 1 else None)


def _check_one_series(levels: list[pd.Index]) -> None:
    """(year, quarter) is one series, and (firm, year) many. (day, batch) could be either."""
    kinds = [level.unique() for level in levels]
    times = [i for i, level in enumerate(kinds) if _is_time(level)]
    lead = max(times, key=lambda i: (_is_dates(kinds[i]), not _is_part(kinds[i])), default=None)
    lead = next((i for i in times if levels[i].is_unique), lead)
    for i, level in enumerate(kinds):
        if i == lead or not 1 < len(level) < len(levels[i]) or _is_part(level):
            continue
        is_id, is_text = str(level.name).lower() in _ID_NAMES, _sort_keys(level) is None
        if lead is None:
            # The last level may count the rows within the others, under any name.
            if i == len(levels) - 1 and not is_id:
                continue
            is_id |= is_text and i == 0
        elif not levels[lead].is_unique:
            is_id |= is_text or _is_dates(level) or (i < lead and not _is_part(kinds[lead]))
        elif i in times:
            continue
        else:
            is_id = False  # no time repeats, so these are regimes at most
        advice = "name the level so, as in 'month' or 'hour', or give the rows' labels with time="
        if is_id:
            several = _several_series(level.name, level.tolist()[0])
            raise InputError(f"{several}. If it is a part of the time, {advice}")
        warn(
            f"the index's level {level.name or i!r} was taken for a part of the time. If it tells "
            f"several series apart, pick one; if not, {advice}",
            DataWarning,
        )


def _is_dates(level: pd.Index) -> bool:
    kind = level.inferred_type
    return kind in _DATE_KINDS or (kind == "string" and _sort_keys(level) is not None)


def _is_time(level: pd.Index) -> bool:
    name = str(level.name).lower()
    if name in _TIME_NAMES or level.inferred_type in _CLOCK_KINDS or _is_dates(level):
        return True
    years = level.dtype.kind in "iu" and 1500 < level.min() <= level.max() < 2200
    return years and name not in _ID_NAMES


def _is_part(level: pd.Index) -> bool:
    words = re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(level.name)))
    if level.inferred_type in _CLOCK_KINDS or any(is_called(word, PART) for word in words):
        return not _is_dates(level)
    if level.dtype.kind in "iuf" or str(level.name).lower() in _ID_NAMES:
        return False
    return bool(level.astype(str).str.lower().str.fullmatch(_SPELT).all())


def _labels(frame: pd.DataFrame, time: Any) -> pd.Index:
    if time is None:
        return frame.index
    if dimensions(time, "time") == 0:
        name = str(time)
        if name in frame.columns:
            return pd.Index(single_column(frame, name))
        if name in frame.index.names:
            return frame.index.get_level_values(name)
        raise unknown_name("column", name, frame.columns)
    if np.ndim(time) != 1 or len(time) != len(frame):
        raise InputError(f"time must name a column or hold one label for each of {len(frame)} rows")
    if isinstance(time, pd.MultiIndex):
        return time
    return pd.Index(time if isinstance(time, pd.Series | pd.Index | list) else np.asarray(time))


def single_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The one column called ``name``."""
    if name not in frame.columns:
        raise unknown_name("column", name, frame.columns)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise InputError(f"{column.shape[1]} columns are called {name!r}; rename them")
    return column


def _sort_keys(labels: pd.Index) -> pd.Index | None:
    """What orders the labels in time, or ``None`` for free text, which keeps the rows' order."""
    if isinstance(labels, pd.CategoricalIndex):
        if labels.ordered:
            return pd.Index(labels.codes)
        labels = pd.Index(labels.tolist())
    kind = types.infer_dtype(labels)
    if kind == "string":
        return sortable_dates(labels)
    if are_tuples(labels):
        times = joined(labels, parts_form(labels))
        if not are_tuples(times) and times.is_unique:
            return None if is_fiscal(times) else _sort_keys(times)
        # Each level must have an order of its own.
        levels = [_sort_keys(level) for level in levels_of(labels)] or [None]
        return None if any(level is None for level in levels) else pd.MultiIndex.from_arrays(levels)
    return None if kind.startswith("mixed") and kind != "mixed-integer-float" else labels


def _sorted_by_date(frame: pd.DataFrame) -> bool:
    """Whether the index is just row numbers left over from sorting by a column of dates."""
    if frame.index.name is not None or not types.is_integer_dtype(frame.index):
        return False
    for name, column in frame.items():
        measured = types.is_numeric_dtype(column) and str(name).lower() not in _TIME_NAMES
        try:
            keys = None if measured else _sort_keys(pd.Index(column))
        except InputError:
            continue
        if keys is not None and keys.is_unique and keys.is_monotonic_increasing:
            return True
    return False


def warn_of_newest_first(frame: pd.DataFrame) -> None:
    """Row numbers serve as time unless told otherwise, though a column of dates runs backwards."""
    for name, column in frame.items():
        if column.dtype.kind in "fiub" or len(frame) < 2:
            continue
        dated = column.dtype.kind == "M" or str(name).lower() in _TIME_NAMES
        with contextlib.suppress(InputError):
            keys = _sort_keys(pd.Index(column)) if dated else None
            if keys is not None and keys.is_monotonic_decreasing and keys.is_unique:
                advice = f"pass time={name!r} (--time) to put them in time order"
                warn(f"by {name!r} the rows are newest first; {advice}", DataWarning)
                return


def format_label(label: Any) -> str:
    """A label as people write it: dates without a midnight time."""
    if isinstance(label, pd.Timestamp) and label.time() == datetime.time() and not label.nanosecond:
        return label.date().isoformat()
    return str(label)


def label_at(labels: pd.Index, position: int) -> Any:
    """One label, as a Python or pandas scalar."""
    label = labels[position]
    return label.item() if isinstance(label, np.generic) else label
