"""Forecasts from a time-varying regression, with the coefficients held at their last values."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxnsts._base.errors import InputError
from jaxnsts._data.clock import as_times
from jaxnsts._data.codes import code_form, following
from jaxnsts._data.design import Design, build_design, model_table
from jaxnsts._data.formula import evaluate
from jaxnsts._data.lagged import LaggedColumns
from jaxnsts._data.levels import joined, labelled_like
from jaxnsts._data.new_rows import refuse_moved_sample
from jaxnsts._data.syntax import split_formula
from jaxnsts._data.tables import as_frame, as_numbers
from jaxnsts._stored import stored


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Past:
    """What extends a design beyond its last row."""

    source: Design
    """The regression that the user described."""
    frame: pd.DataFrame | None
    """Its table up to the last row used, if it came from a formula."""
    response: np.ndarray
    """The response up to the last row used, with NaN in gaps."""
    inputs: np.ndarray | None = None
    """For an ARX model, the same for the source's regressors."""
    delays: tuple[tuple[int, int] | None, ...] | None = None
    """For an ARX model, each term's source column and lag; ``None`` for lagged responses."""


def design_with_past(model: Any, data: Any, *, time: Any, missing: str) -> tuple[Design, Past]:
    """``build_design``, and the data that forecasts will need."""
    if not isinstance(model, str) or data is None:
        design = build_design(model, data, time=time, missing=missing)
        return design, Past(design, None, design.y)
    frame = model_table(model, data, time)
    design = build_design(model, frame, time=frame.index, missing=missing)
    response = evaluate(split_formula(model, frame)[0], frame).values[:, 0]
    end = frame.index.get_indexer(design.labels[-1:])[0] + 1
    return design, Past(design, frame.iloc[:end].copy(), response[:end])


def future_regressors(
    past: Past, design: Design, lagged: LaggedColumns, new: Any, steps: int
) -> np.ndarray:
    """(steps, p): the regressors ahead. The columns of lagged responses are left to be filled."""
    if past.delays is None:
        rows = _source_rows(past, set(lagged), new, steps)
    else:
        assert past.inputs is not None
        inputs, known = (
            np.vstack([past.inputs, _source_rows(past, set(), new, steps)]),
            len(past.inputs),
        )
        rows = np.full((steps, len(past.delays)), np.nan)
        for column, delay in enumerate(past.delays):
            if delay is not None:
                rows[:, column] = inputs[known - delay[1] :, delay[0]][:steps]
    unknown = ~np.isfinite(rows)
    unknown[:, list(lagged)] = False
    if unknown.any():
        step, column = np.argwhere(unknown)[0]
        raise InputError(
            f"the forecast needs {design.names[column]!r} at step {step + 1}; give the future "
            "values of the regressors in new (--future), one row for each step"
        )
    return rows


def _source_rows(past: Past, optional: set[int], new: Any, steps: int) -> np.ndarray:
    """The source's regressors ahead, with NaN where they are not known."""
    source = past.source
    constant = np.ptp(source.x, axis=0) == 0
    needed = [n for j, n in enumerate(source.names) if not constant[j] and j not in optional]
    given = pd.DataFrame(index=range(steps)) if new is None else as_frame(new, "new").iloc[:steps]
    if new is not None and not _has_names(new, given):
        # A formula's terms are not its columns, so only plain ones can go by position.
        plain = past.frame is None or set(needed) <= set(past.frame.columns)
        if not plain or given.shape[1] not in (len(needed), len(source.names)):
            raise InputError(
                f"new must be a table with the data for {', '.join(needed) or 'no term'}"
            )
        given = given.set_axis(needed if given.shape[1] == len(needed) else source.names, axis=1)
    if past.frame is not None:
        clock, sample = source.spec.clock, past.frame.index
        labels = future_labels(sample, new, steps)
        if clock is not None and labels.name == "step":
            labels = future_labels(joined(sample, clock.parts), None, steps)
        return _formula_rows(source.spec, past.frame, given, labels)
    rows = np.tile(np.where(constant, source.x[0], np.nan), (steps, 1))
    for column, name in enumerate(source.names):
        if name in given.columns:
            rows[:, column] = as_numbers(given[[name]])[:, 0]
    return rows


def _has_names(new: Any, table: pd.DataFrame) -> bool:
    unnamed = ["new"] if table.shape[1] == 1 else [f"new{j}" for j in range(table.shape[1])]
    return isinstance(new, pd.DataFrame) or list(table.columns) != unnamed


def _formula_rows(
    spec: Any, frame: pd.DataFrame, given: pd.DataFrame, labels: pd.Index
) -> np.ndarray:
    """Evaluate the formula on the past and future together, so that lags reach back.

    A missing value would blank its whole row. So what is not given is filled in two different
    ways, and the entries that differ are the unknown ones.
    """
    names, steps, index = list(spec.columns), len(given), pd.RangeIndex(len(frame) + len(given))
    if frame.index.name in names and frame.index.name not in frame:
        frame, given = frame.reset_index(drop=False).set_axis(frame.index), given.copy()
        given[frame.index.name] = labels
    if spec.clock is not None:
        if labels.name == "step":
            raise InputError("the model has terms in time, so new must have the rows' labels")
        both = (joined(each, spec.clock.parts) for each in (frame.index, labels))
        old, ahead = (as_times(each, spec.clock.order) for each in both)
        if old is None or ahead is None:
            raise InputError("a forecast's terms in time need rows labelled by dates or numbers")
        index = old.append(ahead)
    results = []
    for choice in (-1, 0):
        columns = {}
        for name in names:
            seen = frame[name].dropna().drop_duplicates()
            ahead = given[name] if name in given.columns else seen.iloc[:0].reindex(range(steps))
            ahead = ahead.where(ahead.notna(), seen.iloc[choice])
            columns[name] = pd.concat([frame[name], ahead], ignore_index=True)
        table = pd.DataFrame(columns, index=range(len(index))).set_axis(index)
        found = evaluate(spec, table)
        refuse_moved_sample(spec, found, len(frame))
        results.append(found.values[-steps:])
    return np.where(results[0] == results[1], results[0], np.nan)


def future_labels(labels: pd.Index, new: Any, steps: int) -> pd.Index:
    """The labels of ``new``, else the sample's continued, else the steps ahead."""
    new = labelled_like(new, labels) if isinstance(new, pd.DataFrame) else new
    if isinstance(new, pd.DataFrame) and labels.name in new.columns:
        return pd.Index(new[labels.name].iloc[:steps])
    if isinstance(new, pd.DataFrame | pd.Series) and not isinstance(new.index, pd.RangeIndex):
        return new.index[:steps]
    recent, ahead = labels[-10:], np.arange(1, steps + 1)
    if isinstance(labels, pd.DatetimeIndex):
        if frequency := pd.infer_freq(recent):
            return pd.date_range(labels[-1], periods=steps + 1, freq=frequency, name=labels.name)[
                1:
            ]
    elif isinstance(labels, pd.PeriodIndex):
        if len(gaps := np.unique(np.diff(recent.asi8))) == 1:
            return pd.PeriodIndex.from_ordinals(
                recent.asi8[-1] + gaps[0] * ahead, freq=labels.freq, name=labels.name
            )
    elif types.is_numeric_dtype(labels) and (form := code_form(labels)):
        if len(codes := following(labels, form, steps)) == steps:
            return codes
    elif types.is_numeric_dtype(labels) and np.allclose(gaps := np.diff(recent), gaps[-1]):
        return pd.Index(labels[-1] + gaps[-1] * ahead, name=labels.name)
    return pd.Index(ahead, name="step")


def simulate_paths(
    past: Past, design: Design, lagged: LaggedColumns, rows: np.ndarray,
    params: np.ndarray, errors: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """(steps, paths): the response under each row of ``params`` and column of ``errors``."""
    depth = max((lag for lag, _ in lagged.values()), default=0)
    history = np.pad(past.response, (depth + 1, 0), constant_values=np.nan)[-depth - 1 :]
    paths = np.vstack([np.tile(history[:, None], len(params)), errors])
    plain = [column for column in range(rows.shape[1]) if column not in lagged]
    paths[depth + 1 :] += rows[:, plain] @ params[:, plain].T
    for step in range(depth + 1, len(paths)):
        for column, (lag, gain) in lagged.items():
            value = design.x[-1, column] + gain * (paths[step - lag] - history[depth - lag])
            paths[step] += params[:, column] * value
    return paths[depth + 1 :]


def continue_errors(
    polynomial: np.ndarray, residuals: np.ndarray, shocks: np.ndarray
) -> np.ndarray:
    """Run the errors' autoregression on from the last residuals, for each column of shocks."""
    depth = len(polynomial) - 1
    recent = np.pad(residuals, (depth, 0))[-depth:]
    errors = np.vstack([np.tile(recent[:, None], shocks.shape[1]), shocks])
    for step in range(depth, len(errors)):
        errors[step] -= polynomial[:0:-1] @ errors[step - depth : step]
    return errors[depth:]
