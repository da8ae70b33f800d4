"""Labels in several levels, such as (year, month). They stay tuples, and are read as times.

Tuples do not name their levels, so within the library the index does, as in "year,month".
"""

import numpy as np
import pandas as pd

from jaxnsts._data import time_names as names
from jaxnsts._data.dates import is_date
from jaxnsts._data.split_dates import are_whole, are_years, whole_dates

_SHORT = {"y": "year", "m": "month", "q": "quarter", "w": "week", "d": "day", "h": "hour"}
_IN_YEAR = {4: "quarter", 12: "month", 52: "week", 53: "week", 365: "doy", 366: "doy"}
_WITHIN = {
    "year": {(1, last): part for last, part in _IN_YEAR.items()},
    "month": {(1, 31): "day"},
    "day": {(0, 23): "hour"},
    "date": {(0, 23): "hour"},
}
"""The part that follows another, by its first and last value."""


def are_tuples(labels: pd.Index) -> bool:
    """Whether the labels have levels."""
    return labels.dtype == object and len(labels) > 0 and isinstance(labels[0], tuple)


def tuples(levels: list[pd.Index], name: str | None) -> pd.Index:
    """One label for each row of these levels."""
    return pd.Index(list(zip(*levels, strict=True)), name=name, tupleize_cols=False)


def levels_of(labels: pd.Index) -> list[pd.Index]:
    """Each level, under its name if it has one. Tuples of unequal length have none."""
    if len(set(map(len, labels))) > 1:
        return []
    levels, given = list(zip(*labels, strict=True)), str(labels.name).split(",")
    given = given if len(given) == len(levels) and labels.name else [""] * len(levels)
    return [
        pd.Index(list(level), name=name or None, tupleize_cols=False)
        for level, name in zip(levels, given, strict=True)
    ]


def shown(labels: pd.Index) -> pd.Index:
    """The labels as results show them: tuples, without the names of their levels."""
    return labels.rename(None) if "," in str(labels.name) and are_tuples(labels) else labels


def as_parts(levels: list[pd.Index]) -> list[pd.Index]:
    """The levels, named for the parts of a date that their names or values show them to be."""
    parts: list[pd.Index] = []
    typed = [*map(_typed, levels)]
    # Months 1 to 4 are no quarters if days follow them.
    daily = len(typed) > 2 and are_whole(days := typed[2].to_series(), 1, 31) and days.max() > 27
    for level in typed:
        name = _SHORT.get(str(level.name).lower(), level.name)
        before = str(parts[-1].name).lower() if parts else None
        before = "year" if names.is_called(before or "", names.YEAR) else before
        if level.dtype.kind == "M":
            name = "date"
        elif name is None and before == "year" and daily:
            name = "month"
        elif name in (None, "period") and are_whole(level.to_series(), 0, 366):
            name = _WITHIN.get(before or "", {}).get((level.min(), level.max()), name)
        elif name is None and are_years(years := level.to_series()):
            name = "year" if years.between(1501, 2199).all() else None
        parts.append(level.rename(name))
    return parts


def _typed(level: pd.Index) -> pd.Index:
    """Parts of a date are also held as digits, or as Python's dates."""
    if level.inferred_type == "date":
        return pd.DatetimeIndex(level)
    digits = level.inferred_type == "string" and level.str.fullmatch("[0-9]{1,4}").all()
    return level.astype(int) if digits else level


def parts_form(labels: pd.Index) -> str | None:
    """What each level is, as in "year,month", or ",date" if one gives the time by itself."""
    if not are_tuples(labels):
        return None
    parts = as_parts(levels_of(labels))
    called = [str(part.name or i) for i, part in enumerate(parts)]
    varying = [i for i, part in enumerate(parts) if part.nunique() > 1]
    timed = [i for i, name in enumerate(called) if names.is_called(name, names.YEAR, names.PART)]
    alone = [[i] for i in varying if parts[i].is_unique and _are_dates(parts[i])]
    for used in (range(len(parts)), {*varying, *timed}, *alone, varying):
        if _join({called[i]: parts[i] for i in sorted(used)}) is not None:
            return ",".join(name * (i in used) for i, name in enumerate(called))
    return None


def _are_dates(level: pd.Index) -> bool:
    text = level.inferred_type == "string"
    return is_date(level[0]) if text else level.inferred_type in ("datetime64", "period")


def _join(parts: dict[str, pd.Index]) -> pd.Index | None:
    return next(iter(parts.values())) if len(parts) == 1 else whole_dates(pd.DataFrame(parts))


def joined(labels: pd.Index, form: str | None) -> pd.Index:
    """Tuples as the times that they stand for in this ``form``; any other labels as they are."""
    if form is None or not are_tuples(labels):
        return labels
    parts, levels = form.split(","), levels_of(labels)
    if len(parts) != len(levels):
        return labels
    times = _join({part: _typed(level) for part, level in zip(parts, levels, strict=True) if part})
    return labels if times is None else times.rename(labels.name)


def is_fiscal(times: pd.Index) -> bool:
    """Whether the months run on, though their year does not begin in January."""
    return times.dtype == "period[M]" and set(np.diff(times.asi8)) == {-11, 1, 13}


def labelled_like(frame: pd.DataFrame, old: pd.Index) -> pd.DataFrame:
    """New rows, labelled by the same parts of a date as the ``old`` ones, if those had parts."""
    parts, index = str(old.name).split(","), frame.index
    if len(parts) == 1:
        return frame
    if set(parts) <= set(frame):
        labels = tuples([pd.Index(frame[part]) for part in parts], old.name)
    elif are_tuples(index) and len(index[0]) == len(parts):
        index = index.reorder_levels(parts) if set(index.names) == set(parts) else index
        labels = index.to_flat_index().rename(old.name)
    else:
        return frame
    if are_tuples(old):
        return frame.set_axis(labels)
    # ``read`` has joined the old ones. A few values named "period" do not show their unit.
    if isinstance(old, pd.PeriodIndex) and len(parts) == 2:
        parts = ["year", "quarter" if old.freqstr[0] == "Q" else "month"]
    times = joined(labels, ",".join(parts))
    return frame if are_tuples(times) else frame.set_axis(times)
