"""What the history fixed about a model, in plain values, and the regression on later rows."""

import contextlib
import copy
import dataclasses
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor

from jaxnsts._base.errors import DataWarning, InputError
from jaxnsts._data.clock import Clock
from jaxnsts._data.design import Design, build_design, date_column, model_table
from jaxnsts._data.formula import Spec, evaluate
from jaxnsts._data.labels import format_label, single_column, warn
from jaxnsts._data.missing import finite_rows, usable_rows
from jaxnsts._data.syntax import split_formula
from jaxnsts._data.tables import as_dates, as_frame, as_numbers
from jaxnsts._procedures.monitoring.allowed import check_formula
from jaxnsts._procedures.monitoring.times import first_labels, like, times_of
from jaxnsts._stored import stored


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class MonitoredModel:
    """Without a ``formula``, a table's columns are the response and then the regressors."""

    formula: str | None
    response: str
    names: list[str]
    terms: dict[str, list[int]]
    clock: Clock
    reach: int = 0
    categories: dict[str, list] = dataclasses.field(default_factory=dict)
    """Those of each column that has any."""
    levels: dict[str, list] = dataclasses.field(default_factory=dict)
    """Those of each categorical factor."""
    centres: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    """The state of each call of ``center``, ``scale``, ``standardize`` or ``poly``."""

    def rows(self, table: pd.DataFrame, start: int, missing: str) -> Design:
        """The regression on the table's rows from ``start``. Those before supply the lags."""
        times, first = times_of(table.index), max(start - self.reach, 0)
        frame = table.iloc[first:].set_axis(times[first:])
        try:
            if self.formula is None:
                values = frame.to_numpy(float)
                keep = finite_rows(values, [self.response, *self.names], frame.index, missing)
            else:
                values, keep = self._evaluated(self.formula, frame, missing)
        except InputError as error:
            if isinstance(error.__cause__, DataMismatchWarning):
                raise InputError(f"{error}; start a new monitor whose history has it") from error
            # Such a count would start among the kept rows, and not at the user's first.
            raise InputError(re.sub(r" \(row \d+, counting from 0\)", "", str(error))) from error
        if self.reach:
            passed = np.cumsum(self.clock.gaps(times))[first:]
            stale = np.r_[np.zeros(self.reach, bool), passed[self.reach :] > passed[: -self.reach]]
            if missing == "drop":
                keep &= ~stale
            elif stale.any():
                label = format_label(frame.index[np.argmax(stale)])
                advice = 'pass missing="drop" (--missing drop) to leave such rows out'
                warn(f"the lags of the row {label} reach across a gap; {advice}", DataWarning)
        values, labels = values[keep], table.index[first:][keep]
        dropped = len(table) - max(start, self.reach) - len(labels)
        return Design(values[:, 0], values[:, 1:], self.response, (*self.names,), labels, dropped)

    def _evaluated(self, formula: str, frame: pd.DataFrame, missing: str) -> tuple[Any, Any]:
        check_formula(formula, frame.columns)
        known = {name: pd.Index(each, dtype=object) for name, each in self.categories.items()}
        for name, levels in known.items():
            unseen = frame[name].notna() & ~frame[name].isin(levels)
            if (
                missing == "raise"
                and (found := frame[name][unseen].loc[frame.index[self.reach] :]).size
            ):
                raise InputError(
                    f"column {name!r} has the new category {found.iloc[0]!r} at "
                    f"{format_label(found.index[0])}; start a new monitor whose history has it, "
                    'or pass missing="drop" (--missing drop) to leave such rows out'
                )
            frame = frame.assign(**{name: frame[name].mask(unseen)})
        kind, sides = Factor.Kind.CATEGORICAL, []
        for side in split_formula(formula, frame):
            levels = {name: (kind, {"categories": each}) for name, each in self.levels.items()}
            centres = copy.deepcopy(self.centres)
            spec = ModelSpec(formula=side, encoder_state=levels, transform_state=centres)
            used = np.arange(len(frame)) >= self.reach
            sides.append(evaluate(Spec(spec, (), known, self.clock), frame, used))
        found = [name for side in sides for name in side.names]
        centred = {name for side in sides for name in _centres(side.spec)}
        if found != [self.response, *self.names] or centred != set(self.centres):
            raise InputError(f"the formula no longer gives the history's terms, but {found}")
        return np.hstack([side.values for side in sides]), usable_rows(sides, frame, missing)[0]

    def tidy(self, frame: pd.DataFrame, kept: pd.DataFrame) -> pd.DataFrame:
        """The ``frame``'s columns that are ``kept``, in the same types."""
        columns: dict[str, Any] = {}
        for name, old in kept.items():
            indexed = name == frame.index.name and name not in frame
            column = frame.index.to_series() if indexed else single_column(frame, name)
            if name in self.categories:
                # In a short file, a category such as "1" is read as a number.
                spelt = {_spelling(level): level for level in self.categories[name]}
                values = [spelt.get(_spelling(each), each) for each in map(_plain, column)]
                columns[name] = np.array(values, object)
            elif old.dtype.kind == "f":
                columns[name] = as_numbers(column.to_frame(name))[:, 0]
            else:
                dates = frame.index if name == frame.index.name else pd.Index(column)
                columns[name] = like(dates, pd.Index(old), f"column {name!r}")
        table = pd.DataFrame({k: pd.Series(v, dtype=v.dtype) for k, v in columns.items()})
        return table.set_axis(frame.index)


def read_history(
    model: Any, data: Any, time: Any, missing: str
) -> tuple[MonitoredModel, pd.DataFrame, Design]:
    """The model, the columns that it reads, and the history's regression."""
    if not isinstance(model, str):
        design = build_design(model, data, time=time, missing=missing)
        table = pd.DataFrame(np.column_stack([design.y, design.x]), design.labels).add_prefix("v")
        table, specs = table if design.calendar is None else table.reindex(design.calendar), []
    else:
        if data is not None:
            frame = as_frame(data, "data")
            check_formula(model, frame.columns, [*filter(None, frame.index.names)])
            time = _rising_dates(frame) if time is None else time
        design = build_design(model, data, time=time, missing=missing)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            table = model_table(model, data, time)
        specs = [evaluate(split_formula(model, table)[0], table).spec, design.spec]
    labels = first_labels(table.index)
    design = dataclasses.replace(design, labels=labels[table.index.get_indexer(design.labels)])
    table, times = table.set_axis(labels), times_of(labels)
    fixed = MonitoredModel(
        formula=model if specs else None,
        response=design.response,
        names=list(design.names),
        terms={term: list(map(int, at)) for term, at in design.terms.items()},
        clock=Clock.of(labels),
        reach=design.reach,
        categories={k: [*map(_plain, v)] for spec in specs for k, v in spec.categories.items()},
        levels={
            name: [*map(_plain, state["categories"])]
            for spec in specs
            for name, (kind, state) in spec.model.encoder_state.items()
            if kind is Factor.Kind.CATEGORICAL
        },
        centres={name: state for spec in specs for name, state in _centres(spec).items()},
    )
    if specs:
        frame, read = table.set_axis(times), {name for spec in specs for name in spec.columns}
        kinds = {}
        for name in dict.fromkeys(each for each in [*frame, labels.name] if each in read):
            column = frame[name] if name in frame else times.to_series()
            dates = None if name in fixed.categories else as_dates(column)
            kinds[name] = pd.Series([], dtype=float if dates is None else dates.dtype)
        table = fixed.tidy(frame, pd.DataFrame(kinds)).set_axis(labels)
    return fixed, table, design


def _rising_dates(frame: pd.DataFrame) -> str | None:
    """The table's one column of dates, which tells new rows from old as row numbers cannot."""
    with contextlib.suppress(InputError):
        if (name := date_column(frame)) is not None:
            dates = pd.Index(as_dates(frame[name]))
            return name if dates.is_unique and dates.is_monotonic_increasing else None
    return None


def _centres(spec: Spec) -> dict[str, dict[str, Any]]:
    def numbers(value: Any) -> Any:
        # poly keys its constants by degree, which JSON would turn into text.
        listed = [value[k] for k in sorted(value)] if isinstance(value, dict) else value
        return np.asarray(listed, float).tolist()

    states = spec.model.transform_state.items()
    return {name: {k: numbers(v) for k, v in state.items()} for name, state in states if state}


def _plain(value: Any) -> Any:
    """A category in one of JSON's types."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return None if pd.isna(value) else value if isinstance(value, int | float) else str(value)


def _spelling(value: Any) -> Any:
    return str(value).removesuffix(".0") if isinstance(value, int | float) else value
