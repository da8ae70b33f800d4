"""A fitted design's regressors for other rows."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxnsts._base.errors import DataWarning, InputError
from jaxnsts._data.clock import in_zone
from jaxnsts._data.design import Design
from jaxnsts._data.formula import Evaluated, Spec, evaluate, lost_rows
from jaxnsts._data.labels import format_label, in_time_order, paired, single_column, warn
from jaxnsts._data.levels import labelled_like
from jaxnsts._data.missing import across_gaps, finite_rows, usable_rows
from jaxnsts._data.tables import (
    are_made_up,
    as_frame,
    as_numbers,
    dimensions,
    has_index,
    with_levels,
)

_FILL = "fill it or remove the row"
_OFFSET = "(offset)"


def new_regressors(design: Design, new: Any, offset: Any = None) -> Design:
    """The design on the rows of ``new``, which supplies its own lags. Its ``y`` is NaN."""
    if design.regimes is None or _is_wide(design, new):
        specs = filter(None, (design.spec, design.offset_spec))
        return _regressors(design, new, offset, any(spec.clock for spec in specs))
    rows = _regressors(design.regimes.design, new, offset, timed=True)
    x = design.regimes.widened(rows)
    return dataclasses.replace(rows, x=x, names=design.names, terms={}, spec=None)


def _regressors(design: Design, new: Any, offset: Any, timed: bool) -> Design:
    """If the values depend on the time, a column of labels becomes the index."""
    frame = _table(design, new)
    offset = paired(offset, frame.index, "offset") if has_index(new) else offset
    each_row = dimensions(offset, "offset") and len(offset) == len(frame)
    specs = [each for each in (design.spec, design.offset_spec) if each is not None]
    frame = with_levels(frame, [name for spec in specs for name in spec.columns])
    # Where tuples are not needed as times, the rows keep the index that they came with.
    lagged = design.reach and frame.index.nlevels > 1
    frame = labelled_like(frame, design.named_labels if timed or lagged else design.labels)
    if timed and design.labels.name in frame.columns:
        frame = frame.set_axis(pd.Index(single_column(frame, design.labels.name)))
    if design.spec is None:
        x, labels, shifts = _by_name(design, frame, new), frame.index, None
    else:
        if each_row:
            # It must follow its rows as they are put in order, and used up by lags.
            frame = frame.assign(**{_OFFSET: _given_offset(offset, len(frame))})
        frame, sides = _evaluated(design, specs if offset is None else specs[:1], frame)
        keep = usable_rows(sides, frame, "raise", _FILL)[0]
        x, labels = sides[0].values[keep], frame.index[keep]
        shifts = sides[1].values[keep, 0] if sides[1:] else None
        offset = frame[_OFFSET][keep] if _OFFSET in frame else offset
        if design.spec.clock is not None and _numbered(frame.index):
            _check_same_rows(design, x, labels)
    if offset is not None or (shifts is None and "offset" in (design.extras or {})):
        shifts = _given_offset(offset, len(x))
    y = np.full(len(x), np.nan)
    return dataclasses.replace(design, y=y, x=x, labels=labels, offset=shifts, weights=None)


def _is_wide(design: Design, new: Any) -> bool:
    """Whether the user has built the columns of the changes, which is otherwise done here."""
    frame = _table(design, new)
    unnamed = are_made_up(list(frame)) and frame.shape[1] == len(design.names)
    return unnamed or set(design.names) <= set(frame)


def _table(design: Design, new: Any) -> pd.DataFrame:
    """One row may come as a dict or a Series of its values, and labels alone as an Index."""
    wanted = set(design.names if design.spec is None else design.spec.columns)
    wanted |= {name := design.labels.name} - {None}
    if isinstance(new, pd.Index):
        return pd.DataFrame(index=new if new.nlevels > 1 else new.rename(new.name or name))
    if isinstance(new, pd.Series) and wanted & set(new.index):
        label = [0 if new.name is None else new.name]
        index = pd.Index(label)
        return pd.DataFrame([new.to_dict()], index if index.nlevels > 1 else index.rename(name))
    if isinstance(new, Mapping) and all(np.ndim(value) == 0 for value in new.values()):
        new = pd.DataFrame([dict(new)])
    return as_frame(new, "x")


def _by_name(design: Design, frame: pd.DataFrame, new: Any) -> np.ndarray:
    named = isinstance(new, Mapping) or hasattr(new, "columns")
    others = isinstance(new, pd.DataFrame) or (named and not are_made_up(design.names))
    if set(design.names) <= set(frame.columns):
        frame = frame[list(design.names)]
    elif frame.shape[1] != len(design.names) or others:
        raise InputError(f"the new data must have the columns {', '.join(design.names)}")
    x = as_numbers(frame)
    finite_rows(x, design.names, frame.index, "raise", _FILL)
    return x


def _evaluated(
    design: Design, specs: list[Spec], frame: pd.DataFrame
) -> tuple[pd.DataFrame, list[Evaluated]]:
    time = design.labels.name if design.labels.name in frame.columns else None
    lost = max(lost_rows(spec, frame) for spec in specs)
    if lost and len(frame) <= lost:
        raise InputError(
            f"the new rows supply their own lags, so put the {lost} row(s) before them in front"
        )
    if lost:
        frame = in_time_order(frame, time)
        if (stale := across_gaps(frame.index, lost)).any():
            label = format_label(frame.index[np.argmax(stale)])
            warn(
                f"the lags of the row {label} reach across a gap; add the absent rows", DataWarning
            )
    sides = [evaluate(spec, frame) for spec in specs]
    for spec, side in zip(specs, sides, strict=True):
        refuse_pooled_terms(spec, side, frame)
    return frame, sides


def refuse_pooled_terms(spec: Spec, side: Evaluated, frame: pd.DataFrame) -> None:
    """A term such as ``I(t - t.mean())`` would take its mean from the new rows.

    It shows by changing, in them or in the fit's rows, when the two are put together.
    """
    sample = spec.sample
    if sample is None or sample.equals(frame[[name for name in sample if name in frame]]):
        return
    columns = {name: _joined(sample, frame, name) for name in spec.columns}
    labels = sample.index.append(frame.index) if spec.clock else None
    if labels is not None and labels.dtype == object:
        labels = frame.index[np.r_[np.zeros(len(sample), int), : len(frame)]]
    table = pd.DataFrame(columns)
    both = evaluate(spec, table if labels is None else table.set_axis(labels))
    _refuse_differences(side, side.values, both.values[len(sample) :])
    refuse_moved_sample(spec, both, len(sample))


def refuse_moved_sample(spec: Spec, extended: Evaluated, rows: int) -> None:
    """The same check, for a table whose first ``rows`` are the fit's."""
    if spec.sample is not None:
        before = evaluate(spec, spec.sample).values[:rows]
        # What a term fills in for the fit's missing values has no bearing on the new rows.
        before[spec.sample[:rows].isna().any(axis=1)] = np.nan
        _refuse_differences(
            extended,
            np.where(np.isnan(before), extended.values[:rows], before),
            extended.values[:rows],
        )


def _refuse_differences(side: Evaluated, alone: np.ndarray, joined: np.ndarray) -> None:
    scale = np.nan_to_num(np.abs(joined), posinf=0).max(axis=0, keepdims=True)
    with np.errstate(invalid="ignore"):
        differs = np.abs(alone - joined) > 1e-7 * scale
    # One undefined term blanks its whole row, but the intercept is not the cause.
    differs |= np.isnan(alone) & ~np.isnan(joined) & [("(" in name) for name in side.names]
    if (found := np.flatnonzero(differs[side.lost :].any(axis=0))).size:
        raise InputError(
            f"the term {side.term_of(found[0])} depends on all the rows, so it would mean "
            "something else in the new ones; use center(), scale() or trend(), or write the "
            "number in"
        )


def _joined(sample: pd.DataFrame, frame: pd.DataFrame, name: str) -> pd.Series:
    old, new = (
        part[name] if name in part else pd.Series(part.index.get_level_values(name))
        for part in (sample, frame)
    )
    if old.dtype.kind == "M" or new.dtype.kind == "M":
        old, new = (pd.DatetimeIndex(pd.to_datetime(each)) for each in (old, new))
        old, new = pd.Series(old), pd.Series(in_zone(new, old.tz))
    return pd.concat([old, new], ignore_index=True)


def _numbered(labels: pd.Index) -> bool:
    return isinstance(labels, pd.RangeIndex) and labels.start == 0 and labels.name is None


def _check_same_rows(design: Design, x: np.ndarray, labels: pd.Index) -> None:
    """A new table's row numbers start again from 0, which would put it at the sample's start."""
    rows = design.labels.get_indexer(labels)
    inside = (rows >= 0) & (design.labels.name is None)
    if not inside.any() or not np.allclose(x[inside], design.x[rows[inside]]):
        name, last = design.labels.name, design.labels[-1]
        how = f"the column {name!r}" if name else f"an index that goes on from the fit's {last}"
        raise InputError(f"the model has terms in time, so the new rows need labels: give {how}")


def _given_offset(offset: Any, count: int) -> np.ndarray:
    if offset is None:
        raise InputError("the fit's offset was given as numbers, so predict needs offset= too")
    values = as_numbers(as_frame(np.atleast_1d(offset), "offset"))[:, 0]
    if len(values) not in (1, count) or not np.isfinite(values).all():
        raise InputError(f"offset must be one finite number, or one for each of {count} rows")
    return np.broadcast_to(values, count)
