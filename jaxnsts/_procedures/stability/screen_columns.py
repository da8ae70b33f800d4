"""The columns of a wide table, as ``screen`` tests them: their levels, many in one program."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.sharding import Devices, map_tasks
from jaxnsts._data.clock import Clock
from jaxnsts._data.design import SPARE_ROWS, Design, build_series
from jaxnsts._data.labels import label_at
from jaxnsts._data.links import under
from jaxnsts._data.tables import as_numbers
from jaxnsts._procedures.stability.screen_series import FIELDS, Options
from jaxnsts._procedures.stability.steps import Search
from jaxnsts._results.cautions.caution import Subject
from jaxnsts._runtime.compiling import hot_jit
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.options import check_tuning
from jaxnsts._runtime.run import as_key, padded_size
from jaxnsts._runtime.tasks import run_tasks
from jaxnsts.core._stability.combined import StepEvidence, combined_test

BATCH = 8
"""Series vmapped together, which share their multipliers."""
_TRACED = (*FIELDS, "status")


class Columns:
    """A padded row of ``values`` for each column; ``rows`` says where each stood in the table."""

    def __init__(self, frame: pd.DataFrame, options: Options) -> None:
        if (n := len(frame)) <= SPARE_ROWS or frame.empty:
            raise InputError(
                f"too few rows or columns: screen needs {SPARE_ROWS + 1} rows; got {n}"
            )
        self.frame, self.options, self.names = frame, options, frame.columns.rename("series")
        self.tuning = check_tuning(n, options.window)
        values = _values(frame)
        kept = np.isfinite(values) | (options.missing == "raise")
        self.rows = np.argsort(~kept, axis=1, kind="stable")
        self.values = np.zeros((len(values), padded_size(n)))
        self.values[:, :n] = np.take_along_axis(np.where(kept, values, 0), self.rows, axis=1)
        self.lengths = kept.sum(axis=1).astype(np.int32)
        self.errors = [""] * len(values)
        self.evidence = self._search() if options.method == "combined" else None

    def subject(self, j: int) -> Subject:
        """What the cautions check. ``build_series`` would take longer than a column's test."""
        n, labels, found = self.lengths[j], self.frame.index, self.evidence
        kept = labels if n == len(labels) else labels[self.rows[j, :n]]
        parts = self.values[j, :n], np.ones((n, 1)), "y", ("Intercept",), kept
        steps: Any = np.flatnonzero(found.profile[j]) + 1 if found and not found.smooth[j] else []
        design = Design(*parts, calendar=labels)
        return Subject(design, [self.options.loss], tuple(steps), clock=self._clock)

    @functools.cached_property
    def _clock(self) -> Clock | None:
        return None if isinstance(self.frame.index, pd.RangeIndex) else Clock.of(self.frame.index)

    def label(self, j: int, row: int) -> Any:
        """The time label of one of the rows tested."""
        return label_at(self.frame.index, self.rows[j, row])

    def _search(self) -> StepEvidence:
        """Searches differ in length, so they are not vmapped."""

        def search(row: int) -> StepEvidence:
            y = self.values[row, : self.lengths[row]]
            found = Search(y, np.ones((len(y), 1)), size=self.values.shape[1])
            return found.evidence(self.options.loss)

        found = run_tasks(search, range(len(self.values)))
        return StepEvidence(*map(np.array, zip(*found, strict=True)))

    def test(self, chosen: np.ndarray, run: Run) -> np.ndarray:
        """A row of ``FIELDS`` for each of the ``chosen`` columns."""
        width = BATCH * len(run.devices or [None])
        test = _compiled(run.replicates, run.devices)
        # Series of one length keep in step, so that a batch unpacks its multipliers once.
        equal = np.ptp(self.lengths) == 0

        def batch(part: np.ndarray) -> Any:
            rows = jax.tree.map(lambda each: each[part], (self.values, self.evidence))
            lengths = self.lengths[0 if equal else part]
            return test(run.words, rows, lengths, self.options.loss, self.tuning)

        batches = np.resize(chosen, (-(-len(chosen) // width), width))
        parts = run_tasks(batch, batches, threads=run.devices is None)
        found = np.concatenate(parts)[: len(chosen)]
        failed = (found[:, -1] != 0) | (self.lengths[chosen] <= SPARE_ROWS)
        for j, status in zip(chosen[failed], found[failed, -1], strict=True):
            self.errors[j] = self._reason(j, int(status))
        return np.where(failed[:, None], np.nan, found[:, :-1])

    def _reason(self, j: int, status: int) -> str:
        """The error that testing this series alone would raise."""
        try:
            _numbers(column := self.frame.iloc[:, j])
            design = build_series(column, None, time=None, missing=self.options.missing)
            check_tuning(len(under(design, [self.options.loss])), self.options.window)
        except InputError as error:
            return str(error)
        return Status(status).message


@functools.cache
def _compiled(replicates: int, devices: Devices) -> Callable[..., Any]:
    def one(shared: Any, row: jax.Array) -> jax.Array:
        words, rows, lengths, loss, tuning = shared
        y, evidence = jax.tree.map(lambda each: each[row], rows)
        options = {"replicates": replicates, "length": lengths[row] if lengths.ndim else lengths}
        result = combined_test(
            as_key(words), y, jax.numpy.ones_like(y), loss, evidence, **options, **vars(tuning)
        )
        return jax.numpy.array([getattr(result, name) for name in _TRACED])

    def many(*shared: Any) -> jax.Array:
        rows = jax.numpy.arange(len(shared[1][0]))
        return map_tasks(one, shared, rows, batch=BATCH, devices=devices)

    return hot_jit(many)


def _values(frame: pd.DataFrame) -> np.ndarray:
    """One row per series; all NaN for a column that is not numeric."""
    if all(isinstance(kind, np.dtype) and kind.kind in "fiub" for kind in frame.dtypes):
        return as_numbers(frame).T
    values = np.full(frame.shape[::-1], np.nan)
    for j, row in enumerate(values):
        with contextlib.suppress(InputError):
            row[:] = _numbers(frame.iloc[:, j])
    return values


def _numbers(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        raise InputError(f"column {column.name!r} holds dates; pass it as time=")
    return as_numbers(column.to_frame())[:, 0]
