"""Sort the rows of an update into new ones, ones seen before, and revisions."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from jaxnsts._base.errors import InputError
from jaxnsts._data.clock import as_times
from jaxnsts._data.labels import format_label, in_time_order, paired, single_column
from jaxnsts._data.levels import are_tuples, labelled_like
from jaxnsts._data.tables import are_made_up, as_frame, dimensions, has_index, with_levels
from jaxnsts._procedures.monitoring.model import MonitoredModel
from jaxnsts._procedures.monitoring.times import is_numbered, like, times_of

COINCIDENCE = 1e-3
"""Unlabelled rows repeat the latest ones if such a match is less likely than this by chance."""
RUN = 10
"""So many different rows do not recur in the same order by chance."""
FURTHEST = 10
"""A row may lie ahead of the one before by so many times the span of the rows so far."""


class Arrivals(NamedTuple):
    """``table`` is the kept rows, as revised, and then the ``added`` new ones."""

    table: pd.DataFrame
    added: int
    passed: int
    """Rows that are no later than the last one seen."""
    revised: pd.Index


def arrive(model: MonitoredModel, kept: pd.DataFrame, new: Any, x: Any, time: Any) -> Arrivals:
    """Set the user's rows beside the ``kept`` ones."""
    if model.formula is not None and x is not None:
        raise InputError("this monitor has a formula, so update takes one table")
    frame = _from_arrays(model, kept, new, x) if model.formula is None else _table(kept, new)
    frame = with_levels(frame, kept.columns)
    if not len(frame):
        return Arrivals(kept, 0, 0, kept.index[:0])
    labels = _labels(model, kept, frame, time, has_index(new) or has_index(x))
    both = times_of(kept.index.append(labels))
    old, times = both[: len(kept)], both[len(kept) :]
    order = in_time_order(pd.DataFrame({"row": range(len(frame))}), times)["row"].to_numpy()
    order = order[times[order] >= old[0]]
    _refuse_leap(old.append(times[order][times[order] > old[-1]]), len(old))
    rows = model.tidy(frame.iloc[order].set_axis(times[order]), kept)

    at, later = old.get_indexer(rows.index), rows.index > old[-1]
    taken = (at < 0) | ~_same(kept.iloc[at], rows)
    stays = ~np.isin(np.arange(len(kept)), at[taken])
    rows = rows.set_axis(labels[order])
    table = pd.concat([kept[stays], rows[taken]])
    table = table.iloc[old[stays].append(times[order][taken]).argsort()]
    count = int(later.sum())
    return Arrivals(table, count, len(frame) - count, rows.index[taken & ~later])


def _refuse_leap(times: pd.Index, kept: int) -> None:
    """After one mistyped year, every real row would count as late, and never as evidence."""
    # A night or a weekend can dwarf the rows kept, so the leap must also be a year, or a digit.
    stamps = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else as_times(times)
    if not isinstance(stamps, pd.DatetimeIndex):
        ticks = times.to_numpy(float)
        least = np.abs(ticks[:-1])
    else:
        ticks, least = stamps.as_unit("us").asi8 / 864e8, np.float64(360)
    leaps = (np.diff(ticks) > np.maximum(FURTHEST * (ticks[:-1] - ticks[0]), least))[kept - 1 :]
    if leaps.any():
        row = kept + int(np.argmax(leaps))
        raise InputError(
            f"the label {format_label(times[row])} lies far beyond {format_label(times[row - 1])}, "
            "the one before; correct it, or after so long a gap start a new monitor"
        )


def _table(kept: pd.DataFrame, new: Any) -> pd.DataFrame:
    """One row may come as a dict or a Series of its values, and one column without its name."""
    if isinstance(new, pd.Series) and kept.columns[0] in new.index.astype(object):
        return pd.DataFrame([new.to_dict()], None if new.name is None else [new.name])
    if isinstance(new, Mapping) and all(np.ndim(value) == 0 for value in new.values()):
        return pd.DataFrame([dict(new)])
    frame = as_frame([new] if np.isscalar(new) else new, "new_rows")
    bare = isinstance(new, pd.Series) or list(frame) == ["new_rows"]
    return frame.set_axis(kept.columns, axis=1) if bare and kept.shape[1] == 1 else frame


def _from_arrays(model: MonitoredModel, kept: pd.DataFrame, y: Any, x: Any) -> pd.DataFrame:
    left, p = as_frame(np.reshape(y, 1) if np.ndim(y) == 0 else y, "y"), len(model.names)
    if x is None and model.names == ["Intercept"]:
        x = np.ones(len(left))
    elif x is None:
        raise InputError("this monitor was started from y and X, so update takes both")
    elif len(left) == 1 and np.ndim(x) < 2:
        x = x.to_frame().T if isinstance(x, pd.Series) and p > 1 else np.reshape(x, (1, -1))
    right = as_frame(x, "x")
    if has_index(y) and has_index(x) and not left.index.equals(right.index):
        raise InputError("y and X have different indexes; align them first")
    table = isinstance(x, Mapping) or hasattr(x, "columns")
    named = table and set(model.names) <= set(right)
    unknown = table and not named and not are_made_up(model.names)
    if left.shape != (len(right), 1) or unknown or not (named or right.shape[1] == p):
        raise InputError(
            f"y must be one series, and X have as many rows and the columns "
            f"{', '.join(model.names)}; got the shapes {left.shape} and {right.shape}"
        )
    index = left.index if has_index(y) else right.index
    parts = [left, right[model.names] if named else right]
    frame = pd.concat([part.set_axis(index) for part in parts], axis=1).set_axis(
        kept.columns, axis=1
    )
    name = kept.index.name
    return frame.assign(**{name: right[name].array}) if name in right else frame


def _labels(
    model: MonitoredModel, kept: pd.DataFrame, frame: pd.DataFrame, time: Any, indexed: bool
) -> pd.Index:
    old = kept.index
    time = None if isinstance(time, str) and time == old.name and are_tuples(old) else time
    index = frame.index if time is not None else labelled_like(frame, old).index
    if isinstance(time, str) and time not in index.names:
        labels = pd.Index(single_column(frame, time))
    elif time is not None and not isinstance(time, str):
        given = paired(time, index, "time") if indexed else time
        several = dimensions(given, "time") > 0 and not (type(given) is tuple and are_tuples(old))
        labels = pd.Index(given if several else [given]).to_flat_index()
        if len(labels) != len(frame):
            raise InputError(
                f"time must name a column or hold a label for each of {len(frame)} rows"
            )
    elif time is None and old.name is not None and old.name in frame:
        labels = pd.Index(single_column(frame, old.name))
    elif isinstance(index, pd.MultiIndex) and not are_tuples(old):
        if (level := time or old.name) is None or level not in index.names:
            raise InputError("the new rows' index has several levels; name the time with time=")
        labels = index.get_level_values(level)
    elif is_numbered(index) and not is_numbered(old):
        where = "an index of times" if old.name is None else f"the column {old.name!r}"
        raise InputError(f"the new rows need time labels, as the history had; give {where}")
    elif is_numbered(index) and index.equals(pd.RangeIndex(len(frame))):
        return index + (_first_number(kept, model.tidy(frame, kept)) if indexed else old[-1] + 1)
    else:
        labels = index.to_flat_index()
    if labels.hasnans:
        row = int(np.argmax(labels.isna()))
        raise InputError(f"the new rows have no time label at row {row} (from 0); fill it")
    return like(labels, old, "the new rows' labels")


def _first_number(kept: pd.DataFrame, rows: pd.DataFrame) -> int:
    """Where a table that is numbered from 0 begins: at the start, among the last rows, or next."""
    shares = kept.value_counts(normalize=True, dropna=False)
    chance = max(float((shares**2).sum()) - 1 / len(kept), 1e-6)
    shared = kept[(kept.index >= 0) & (kept.index < len(rows))]
    # Some may have been revised, so it is enough that far more agree than would by chance.
    agree = _same(shared, rows.iloc[shared.index]).sum()
    if (
        agree > len(shared) * (1 + 3 * chance) / 4
        and bdtrc(agree - 1, len(shared), chance) < COINCIDENCE**2
    ):
        return 0
    for start in np.flatnonzero(_same(kept, rows.iloc[[0] * len(kept)])):
        count = len(kept) - start
        telling = chance**count < COINCIDENCE and count <= len(rows)
        if telling and _same(kept.iloc[start:], rows.iloc[:count]).all():
            return int(kept.index[-1] + 1 - count)
    if not _runs(kept).isdisjoint(_runs(rows)):
        raise InputError(
            "some of these rows were seen before, but in other places, so the new ones cannot be "
            "told from them; send only new rows, or start a monitor with time= (--time)"
        )
    return int(kept.index[-1]) + 1


def _runs(table: pd.DataFrame) -> set[tuple[int, ...]]:
    marks = pd.util.hash_pandas_object(table, index=False).tolist()
    runs = zip(*(marks[first:] for first in range(RUN)), strict=False)
    return {run for run in runs if len(set(run)) == RUN}


def _same(old: pd.DataFrame, new: pd.DataFrame) -> np.ndarray:
    """Which rows agree, but for the digits that a trip through a text file loses."""
    same = np.ones(len(old), bool)
    for name in old:
        a, b = old[name].to_numpy(), new[name].to_numpy()
        equal = np.isclose(a, b, 1e-12, 0) if a.dtype.kind == "f" else a == b
        same &= equal | (pd.isna(a) & pd.isna(b))
    return same
