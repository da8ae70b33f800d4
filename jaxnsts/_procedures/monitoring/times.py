"""A monitor's time labels, which must have an order and stay of one kind."""

import numpy as np
import pandas as pd
from pandas.api import types

from jaxnsts._base.errors import InputError
from jaxnsts._data.clock import as_times
from jaxnsts._data.labels import format_label
from jaxnsts._data.levels import are_tuples, joined, parts_form
from jaxnsts._data.tables import as_dates, without_arrow


def first_labels(labels: pd.Index) -> pd.Index:
    """The history's labels, as numbers, dates, periods or text or tuples that stand for these."""
    plain, times = _plain(labels), as_times(labels)
    if times is None or not times.is_monotonic_increasing:
        raise InputError(
            "a monitor tells new rows from old by their labels, so these must be rising numbers or "
            f"dates; got {format_label(labels[0])!r}, {format_label(labels[1])!r}, ... Name the "
            "time column with time= (--time), or reset the index"
        )
    if plain.inferred_type == "date":
        times = pd.DatetimeIndex(plain)
    kept = plain if _is_text(plain) or are_tuples(plain) or plain.dtype.kind in "if" else times
    return kept.rename(None if labels.name is None else str(labels.name))


def is_numbered(labels: pd.Index) -> bool:
    """Whether the labels are only row numbers."""
    return labels.name is None and labels.dtype.kind == "i"


def times_of(labels: pd.Index) -> pd.Index:
    """Labels that can be compared. Text is read all together, which settles day against month."""
    labels = joined(labels, parts_form(labels))
    if not _is_text(labels):
        return labels
    # Digits stay numbers: more rows could change what code they seem to be, which the clock knows.
    if not (numbers := pd.to_numeric(labels, errors="coerce")).hasnans:
        return numbers
    # Labels such as Jan-20 are known for months by their order, which repeats would spoil.
    places, distinct = labels.factorize()
    if (times := as_times(distinct)) is None:
        raise InputError(f"the time label {labels[-1]!r} is not a date or number like the others")
    return times[places].rename(labels.name)


def like(new: pd.Index, old: pd.Index, source: str) -> pd.Index:
    """``new`` in the kind that ``old`` has."""
    new = found = _plain(new)
    numeric = types.is_numeric_dtype(new)
    if new.isna().all():
        return pd.Index([np.nan] * len(new), name=old.name).astype(old.dtype)
    if are_tuples(old):
        if are_tuples(new) and not are_tuples(joined(new, parts_form(old))):
            return new.rename(old.name)
    elif _is_text(old):
        if numeric == types.is_numeric_dtype(times_of(old)) or old.str.isdecimal().all():
            return pd.Index([*map(format_label, new)], name=old.name)
    elif types.is_numeric_dtype(old):
        found = pd.to_numeric(new, errors="coerce") if _is_text(new) else new
        found = found.total_seconds() if found.dtype.kind == "m" else found
        if types.is_numeric_dtype(found) and not found.hasnans:
            return found.rename(old.name)
    elif (dates := as_dates(pd.Series(new, name=old.name), surely=True)) is not None:
        found = pd.Index(dates, name=old.name)
        found = found.to_timestamp() if isinstance(found, pd.PeriodIndex) else found
        if isinstance(old, pd.PeriodIndex):
            return found.tz_localize(None).to_period(old.freq)
        if (found.tz is None) == (old.tz is None):
            return found if old.tz is None else found.tz_convert(old.tz)
    example = f"such as {str(old[-1])!r}" if len(old) else f"of the type {old.dtype}"
    raise InputError(f"{source} must hold times as in the history, {example}; got {str(new[0])!r}")


def _plain(labels: pd.Index) -> pd.Index:
    labels = without_arrow(labels)
    if labels.dtype.kind in "Mm" or isinstance(labels, pd.PeriodIndex):
        return labels
    return pd.Index(labels.tolist(), name=labels.name, tupleize_cols=False)


def _is_text(labels: pd.Index) -> bool:
    return types.infer_dtype(labels) == "string"
