"""Test many series at once, with control of false discoveries."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_between, check_choice
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.sharding import Devices, map_tasks
from jaxnsts._bootstrap.tuning import Tuning
from jaxnsts._data.design import SPARE_ROWS, build_series
from jaxnsts._data.labels import in_time_order, label_at, single_column
from jaxnsts._data.tables import as_frame, as_numbers
from jaxnsts._procedures.stability.screen_result import ScreenResult
from jaxnsts._procedures.stability.steps import search_steps
from jaxnsts._runtime.compiling import hot_jit
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.options import check_tuning, one_loss
from jaxnsts._runtime.run import as_key, in_float64, padded_size
from jaxnsts._runtime.tasks import run_tasks
from jaxnsts._solvers.losses import SQUARED, Loss
from jaxnsts.core._stability.combined import StepEvidence, combined_test

ADJUSTMENTS = ("bh", "by", "holm")
BATCH = 8
"""Series vmapped together, which share their multipliers."""
_FIELDS = ("statistic", "pvalue", "window", "break_index", "status")
_RECORD = np.dtype([*((name, float) for name in _FIELDS), ("replicates", int)])


@in_float64
def screen(
    data: Any,
    *,
    columns: Sequence[str] | None = None,
    loss: Loss = SQUARED,
    alpha: float = 0.05,
    adjust: str = "bh",
    method: str = "combined",
    window: int | str | Sequence[int | str] | None = None,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> ScreenResult:
    """Test the level of each column for a change, as ``stability_test`` would.

    Among many series, a p-value of 1 / (replicates + 1) is too coarse to stand out alone, so those
    near it are tested again with more replicates.

    Parameters
    ----------
    columns
        The series to test; by default all but the time column.
    adjust
        ``"bh"`` (Benjamini and Hochberg) controls the false discovery rate at ``alpha`` for
        independent or positively related series, and ``"by"`` (Benjamini and Yekutieli) for any.
        ``"holm"`` controls the chance of any false discovery.
    method
        ``"gradient"`` is many times faster than ``"combined"``, but misses short changes, and
        those that alternate or lie near an end.

    Examples
    --------
    >>> import jaxnsts as nsts
    >>> table = nsts.screen(nsts.datasets.nile(), time="year")
    >>> bool(table.loc["flow", "changed"]), table.loc["flow", "break_label"]
    (True, 1898)
    """
    check_choice("missing", missing, ("raise", "drop"))
    check_choice("adjust", adjust, ADJUSTMENTS)
    alpha, loss = check_between("alpha", alpha, 0, 1), one_loss(loss)
    run, frame = Run(replicates, seed, devices, BATCH), _select(data, columns, time)
    tuning, series = check_tuning(len(frame), window), _Series.pack(frame, missing)
    if check_choice("method", method, ("combined", "gradient")) == "combined":
        series = series.with_steps(loss)

    found = series.test(np.arange(frame.shape[1]), loss, tuning, run)
    low = found["pvalue"] <= 5 / (run.replicates + 1)
    needed = _replicates_needed(len(found), low.sum(), alpha, adjust)
    coarse = np.flatnonzero(low & (found["pvalue"] > 1 / needed))
    if len(coarse) and needed > 1.5 * (run.replicates + 1):
        finer = Run(2 ** math.ceil(math.log2(needed)) - 1, seed, devices, BATCH)
        found[coarse] = series.test(coarse, loss, tuning, finer)

    good = (found["status"] == 0) & (series.lengths > SPARE_ROWS)
    table = _table(found, good, series, frame.index, alpha, adjust)
    table["error"] = [
        "" if good[j] else _reason(frame.iloc[:, j], missing, window, int(status))
        for j, status in enumerate(found["status"])
    ]
    result = ScreenResult(table, frame.columns.rename("series"))
    result.attrs = {"loss": loss, "method": method, "alpha": alpha, "adjust": adjust, "seed": seed}
    return result


def _select(data: Any, columns: Sequence[str] | None, time: Any) -> pd.DataFrame:
    frame = in_time_order(as_frame(data, "series"), time)
    if columns is None:
        frame = frame.loc[:, frame.columns != frame.index.name]
    else:
        chosen = [columns] if isinstance(columns, str) else columns
        frame = frame[[single_column(frame, str(name)).name for name in chosen]]
    if (n := len(frame)) <= SPARE_ROWS or frame.empty:
        raise InputError(f"too few rows or columns: screen needs {SPARE_ROWS + 1} rows; got {n}")
    return frame


class _Series(NamedTuple):
    """A padded row of ``values`` for each series; ``rows`` says where each stood in the table."""

    values: np.ndarray
    rows: np.ndarray
    lengths: np.ndarray
    evidence: StepEvidence | None = None

    @classmethod
    def pack(cls, frame: pd.DataFrame, missing: str) -> "_Series":
        values = _values(frame)
        kept = np.isfinite(values) | (missing == "raise")
        rows = np.argsort(~kept, axis=1, kind="stable")
        packed = np.zeros((len(values), padded_size(len(frame))))
        packed[:, : len(frame)] = np.take_along_axis(np.where(kept, values, 0), rows, axis=1)
        return cls(packed, rows, kept.sum(axis=1).astype(np.int32))

    def with_steps(self, loss: Loss) -> "_Series":
        """With each one's ``evidence``. Searches differ in length, so they are not vmapped."""

        def search(row: int) -> StepEvidence:
            y = self.values[row, : self.lengths[row]]
            return search_steps(y, np.ones((len(y), 1)), size=self.values.shape[1]).evidence(loss)

        found = run_tasks(search, range(len(self.values)))
        return self._replace(evidence=StepEvidence(*map(np.array, zip(*found, strict=True))))

    def test(self, chosen: np.ndarray, loss: Loss, tuning: Tuning, run: Run) -> np.ndarray:
        """A record of ``_FIELDS`` and the replicates for each of the ``chosen`` series."""
        width = BATCH * len(run.devices or [None])
        test = _compiled(run.replicates, run.devices)
        # Series of one length keep in step, so that a batch unpacks its multipliers once.
        equal = np.ptp(self.lengths) == 0

        def batch(part: np.ndarray) -> Any:
            rows = jax.tree.map(lambda each: each[part], (self.values, self.evidence))
            return test(run.words, rows, self.lengths[0 if equal else part], loss, tuning)

        batches = np.resize(chosen, (-(-len(chosen) // width), width))
        found = np.concatenate(run_tasks(batch, batches, threads=run.devices is None))[
            : len(chosen)
        ]
        used = np.full(len(chosen), run.replicates)
        return np.rec.fromarrays([*found.T, used], dtype=_RECORD)


def _replicates_needed(count: int, coarse: int, alpha: float, adjust: str) -> float:
    # Under Holm each series must stand out alone. Otherwise, many near the floor help each other.
    needed = 2 * count / alpha / (1 if adjust == "holm" else max(coarse / 4, 1))
    return needed * (math.log(count) + 1) if adjust == "by" else needed


def _table(
    found: np.ndarray,
    good: np.ndarray,
    series: _Series,
    labels: pd.Index,
    alpha: float,
    adjust: str,
) -> dict[str, Any]:
    """The result's columns, blank for the series that are not ``good``."""
    known = {name: np.where(good, found[name], np.nan) for name in _FIELDS}
    adjusted = adjust_pvalues(known["pvalue"], adjust)
    last = series.rows[
        np.arange(len(good)), np.where(good, found["break_index"] - 1, 0).astype(int)
    ]
    breaks = (label_at(labels, row) if ok else None for row, ok in zip(last, good, strict=True))
    return {
        "statistic": known["statistic"],
        "pvalue": known["pvalue"],
        "adjusted_pvalue": adjusted,
        "changed": adjusted <= alpha,
        "break_index": pd.array(known["break_index"], "Int64"),
        "break_label": np.fromiter(breaks, object),
        "window": pd.array(known["window"], "Int64"),
        "nobs": series.lengths,
        "replicates": found["replicates"],
    }


def adjust_pvalues(pvalues: np.ndarray, method: str) -> np.ndarray:
    """P-values adjusted for testing them all. NaN stays NaN and does not count as a test."""
    order = np.argsort(pvalues)[: np.sum(~np.isnan(pvalues))]
    ranks, adjusted = np.arange(1, len(order) + 1), np.full(len(pvalues), np.nan)
    if method == "holm":
        adjusted[order] = np.maximum.accumulate(pvalues[order] * ranks[::-1])
    else:
        scaled = pvalues[order] * len(order) / ranks * (np.sum(1 / ranks) if method == "by" else 1)
        adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return np.minimum(adjusted, 1)


@functools.cache
def _compiled(replicates: int, devices: Devices) -> Callable[..., Any]:
    def one(shared: Any, row: jax.Array) -> jax.Array:
        words, rows, lengths, loss, tuning = shared
        y, evidence = jax.tree.map(lambda each: each[row], rows)
        options = {"replicates": replicates, "length": lengths[row] if lengths.ndim else lengths}
        result = combined_test(
            as_key(words), y, jax.numpy.ones_like(y), loss, evidence, **options, **vars(tuning)
        )
        return jax.numpy.array([getattr(result, name) for name in _FIELDS])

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


def _reason(column: pd.Series, missing: str, window: Any, status: int) -> str:
    """The error that testing this series alone would raise."""
    try:
        _numbers(column)
        check_tuning(len(build_series(column, None, time=None, missing=missing)), window)
    except InputError as error:
        return str(error)
    return Status(status).message
