"""All that a monitor keeps between updates, and how it starts, moves on and starts again."""

import bisect
import dataclasses
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxnsts._base import loops
from jaxnsts._base.errors import DataWarning, InputError
from jaxnsts._data.design import SPARE_ROWS, Design, check_design, first_dependent_column
from jaxnsts._data.labels import format_label, label_at, warn
from jaxnsts._procedures.monitoring.alarm import explain
from jaxnsts._procedures.monitoring.arrivals import Arrivals
from jaxnsts._procedures.monitoring.model import MonitoredModel
from jaxnsts._procedures.monitoring.times import times_of
from jaxnsts._runtime.compiling import quick_jit
from jaxnsts._runtime.driver import padded
from jaxnsts._runtime.run import check_status
from jaxnsts._stored import stored
from jaxnsts.core._monitoring.monitor import MonitorState, monitor_init, monitor_update

KEPT = 1000
"""The most rows kept: of the history, of the data, and of the evidence."""
LEAST_HISTORY = 40
"""Rows that a restart waits for; checked by ``benchmarks/validation/monitoring.py``."""
HISTORY_ALPHA = 0.01
"""The level at which the history is tested for a change."""
CHUNK = 128


@stored
class Tally(NamedTuple):
    """Rows in the history, dropped as missing, and absent from gaps."""

    history: int = 0
    dropped: int = 0
    absent: int = 0


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Watch:
    """``state`` is ``None`` while a restart waits for enough rows after the label ``"since"``."""

    model: MonitoredModel
    settings: dict[str, Any]
    table: pd.DataFrame
    """The latest rows of the columns that the model reads."""
    history: pd.DataFrame
    """The response, then the regressors that are in ``columns``."""
    columns: list[int]
    state: MonitorState | None
    trail: pd.DataFrame
    """Evidence, prediction error and regressors, from the history's last row on."""
    marks: dict[str, Any]
    """The labels of ``first``, ``alarm``, ``break``, ``stable`` and ``since``, where known."""
    tally: Tally
    moved: tuple[str, bool] | None = None
    """The coefficient, and whether it rose."""

    @property
    def needed(self) -> int:
        """The fewest rows with which to start again."""
        return max(LEAST_HISTORY, 2 * len(self.columns) + SPARE_ROWS)

    def since(self) -> Design:
        """The regression on the rows with which to start again."""
        start = self.table.index.get_indexer([self.marks.get("since")])[0] + 1
        if start < len(self.table):
            return self.model.rows(self.table, start, "drop")
        empty = np.empty((0, len(self.model.names)))
        return Design(empty[:, 0], empty, "", (), self.table.index[:0])

    def design(self, rows: Design | None = None) -> Design:
        """The history, or else these ``rows`` in the monitored columns."""
        model, values = self.model, self.history.to_numpy()
        if rows is None:
            y, x, labels = values[:, 0], values[:, 1:], self.history.index
        else:
            y, x, labels = rows.y, rows.x[:, self.columns], rows.labels
        calendar = labels.rename(self.table.index.name)
        terms = {
            t: tuple(np.flatnonzero(np.isin(self.columns, at)).tolist())
            for t, at in model.terms.items()
        }
        return Design(
            *(y, x, model.response, tuple(model.names[j] for j in self.columns), labels),
            terms={term: at for term, at in terms.items() if at},
            calendar=calendar if self.settings["missing"] == "raise" else None,
            reach=model.reach,
        )


def first_watch(model: MonitoredModel, table: pd.DataFrame, rows: Design, settings: dict) -> Watch:
    """A monitor with these ``rows`` as its history."""
    empty, columns = pd.DataFrame(), list(range(len(model.names)))
    table, tally = table.iloc[-KEPT - model.reach :], Tally(dropped=rows.n_dropped)
    return _begun(Watch(model, settings, table, empty, columns, None, empty, {}, tally), rows)


def updated(watch: Watch, new: Arrivals, missing: str) -> Watch:
    """The monitor after the new rows."""
    model, table, tally = watch.model, new.table, watch.tally
    watch = replace(watch, table=table)
    if new.added:
        rows = model.rows(table, len(table) - new.added, missing)
        absent = int(model.clock.gaps(times_of(table.index))[-new.added :].sum())
        tally = Tally(tally.history, tally.dropped + rows.n_dropped, tally.absent + absent)
        watch = replace(watch, tally=tally)
        watch = _waited(watch, len(rows)) if watch.state is None else _advanced(watch, rows)
    return replace(watch, table=table.iloc[-KEPT - model.reach :])


def restarted(watch: Watch) -> Watch:
    """A monitor whose history is the kept rows since the latest known change."""
    if watch.state is None:
        return watch
    index, marks = watch.table.index, watch.marks
    if "break" in marks:
        since = {"since": marks["break"]}
    else:
        first = index.get_indexer([marks.get("stable", marks["first"])])[0]
        since = {"since": label_at(index, first - 1)} if first > 0 else {}
    trail = watch.trail.iloc[:0]
    return _waited(
        replace(watch, state=None, trail=trail, marks=since, tally=Tally(), moved=None), 0
    )


def obstacle(watch: Watch, rows: Design) -> str:
    """Why these rows cannot yet be a history; empty if they can."""
    if len(rows) < watch.needed:
        return f"there are {len(rows)} of the {watch.needed} rows needed"
    try:
        check_design(_without_spent_terms(watch, rows).design(rows))
    except InputError as error:
        return f"in the {len(rows)} rows so far, {str(error).split(';')[0]}"
    return ""


def _waited(watch: Watch, fresh: int) -> Watch:
    """Start at the first row at which it can, so that batches make no difference."""
    rows = watch.since()
    if obstacle(watch, rows):
        return watch
    sizes = range(max(len(rows) - fresh, 0), len(rows))
    size = sizes.start + bisect.bisect(
        sizes, False, key=lambda n: not obstacle(watch, rows.rows(0, n))
    )
    history = rows.rows(0, size)
    watch = _begun(_without_spent_terms(watch, history), history)
    return _advanced(watch, rows.rows(size, len(rows)))


def _without_spent_terms(watch: Watch, rows: Design) -> Watch:
    """A step, ramp or pulse in the past no longer has a coefficient of its own."""
    steps = np.diff(watch.history.to_numpy()[:, 1:], axis=0)
    once = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
    columns, names = list(watch.columns), watch.model.names
    spent = {j for j, one in zip(columns, once, strict=True) if one or "pulse(" in names[j]}
    while (found := first_dependent_column(rows.x[:, columns])) and columns[found[0]] in spent:
        if len(columns) == 1:
            break
        del columns[found[0]]
    return replace(watch, columns=columns)


def _begun(watch: Watch, rows: Design) -> Watch:
    design, settings = watch.design(rows), watch.settings
    options = {"loss": settings["loss"], "alpha": np.float64(settings["alpha"])}
    state = jax.device_get(_start(design.y, design.x, **options))
    check_status(state.status)
    marks = {"first": label_at(design.labels, 0)}
    if settings["check_history"]:
        marks |= _stable_stretch(design, settings)
    return replace(
        watch,
        history=pd.DataFrame(np.column_stack([design.y, design.x]), design.labels).iloc[-KEPT:],
        state=state,
        trail=pd.DataFrame([[1.0, 0.0, *design.x[-1]]], design.labels[-1:]),
        marks=marks,
        tally=watch.tally._replace(history=len(design)),
    )


def _stable_stretch(design: Design, settings: dict[str, Any]) -> dict[str, Any]:
    from jaxnsts._procedures.breaks.find import find_breaks

    options = {name: settings[name] for name in ("loss", "replicates", "seed")}
    try:
        breaks = find_breaks(design, alpha=HISTORY_ALPHA, **options).break_indices
    except InputError as error:
        warn(f"the history could not be tested for a change: {error}", DataWarning)
        return {}
    if not breaks:
        return {}
    label = label_at(design.labels, breaks[-1])
    warn(unstable(label), DataWarning)
    return {"stable": label}


def unstable(label: Any) -> str:
    """What to say of a history that is stable only from ``label`` on."""
    return (
        f"the history itself holds a change, so an alarm may not mean a new one. It is stable from "
        f"{format_label(label)} on; restart() (--restart) takes that stretch as the history"
    )


def _advanced(watch: Watch, rows: Design) -> Watch:
    design, state, parts = watch.design(rows), watch.state, [watch.trail.to_numpy()]
    assert state is not None
    table, before = np.column_stack([design.y, design.x]), int(state.rows)
    for start in range(0, len(table), CHUNK):
        part = table[start : start + CHUNK]
        full = np.pad(part, [(0, CHUNK - len(part)), (0, 0)], constant_values=np.nan)
        state, path = jax.device_get(quick_jit(_follow)(state, full))
        if (lost := np.flatnonzero(path[: len(part), 2])).size:
            raise InputError(
                f"the regressors at {format_label(design.labels[start + lost[0]])} are too far "
                "from the history's to compute with; correct them, or mark them as missing"
            )
        state = state._replace(skipped=np.zeros_like(state.skipped))
        parts.append(np.column_stack([path[: len(part), :2], part[:, 1:]]))
    values, labels = np.vstack(parts), watch.trail.index.append(design.labels)
    if state.alarm and "alarm" not in watch.marks:
        end = len(watch.trail) + int(state.alarm_index) - before + 1
        first = max(end - KEPT, 0)
        at, column, rose = explain(
            values[first:end, 1], values[first:end, 2:], np.asarray(state.baseline.basis)
        )
        found = {"alarm": label_at(labels, end - 1), "break": label_at(labels, first + at - 1)}
        watch = replace(watch, marks=watch.marks | found, moved=(design.names[column], rose))
    return replace(watch, state=state, trail=pd.DataFrame(values[-KEPT:].copy(), labels[-KEPT:]))


def _follow(state: MonitorState, table: jax.Array) -> tuple[MonitorState, jax.Array]:
    def step(old: MonitorState, row: jax.Array) -> tuple[MonitorState, jax.Array]:
        new = monitor_update(old, row[0], row[1:])
        return new, jax.numpy.stack([new.evidence, new.error, new.skipped])

    return loops.scan(step, state, table)


_start = padded(monitor_init)
