"""Test many series at once, with control of false discoveries."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_between, check_choice
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status
from jaxnsts._base.version import __version__
from jaxnsts._bootstrap.sharding import Devices, map_tasks, resolve_devices
from jaxnsts._data.design import SPARE_ROWS, build_series
from jaxnsts._data.labels import format_label, in_time_order, label_at, single_column
from jaxnsts._data.tables import as_frame, as_numbers
from jaxnsts._results import plots
from jaxnsts._results.base import format_number, format_settings, jsonable
from jaxnsts._runtime.options import one_loss, window_options
from jaxnsts._runtime.run import (
    as_key,
    check_replicates,
    hot_jit,
    in_float64,
    padded_size,
    seed_words,
)
from jaxnsts._runtime.tasks import run_tasks
from jaxnsts._solvers.losses import SQUARED, Loss
from jaxnsts.core._stability.gradient import gradient_test

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ADJUSTMENTS = ("bh", "by", "holm")
BATCH = 8
"""Series vmapped together, which share their multipliers."""


class ScreenResult(pd.DataFrame):
    """A DataFrame with a row per series, and the methods of the other results.

    ``changed`` marks an ``adjusted_pvalue`` at or below ``alpha``. A series that could not be
    tested has its reason in ``error``. ``attrs`` holds the settings.
    """

    @property
    def verdict(self) -> str:
        """The finding in plain words."""
        failed = int((self["error"] != "").sum())
        control = "false discovery rate" if self.attrs["adjust"] != "holm" else "familywise level"
        text = (
            f"Evidence of a change in {self['changed'].sum()} of {len(self) - failed} series, at a "
            f"{control} of {self.attrs['alpha']:g}."
        )
        return text + (f" {failed} could not be tested; see the error column." if failed else "")

    def summary(self) -> str:
        """The rows, strongest evidence first, as readable text."""
        table = self.sort_values("pvalue", kind="stable")
        table["break_label"] = table["break_label"].map(format_label, na_action="ignore")
        rows = table.to_string(float_format=format_number, na_rep="")
        return f"Screen for changes: {format_settings(self.attrs)}\n\n{rows}\n\n{self.verdict}"

    def to_dict(self, *args: Any, **kwargs: Any) -> Any:
        """The result in types that ``json.dumps`` accepts; with arguments, as for any DataFrame."""
        if args or kwargs:
            return super().to_dict(*args, **kwargs)
        record = {"series": super().to_dict("index"), "verdict": self.verdict}
        return jsonable(self.attrs | record | {"version": __version__})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the sorted p-values against those expected where nothing has changed."""
        ax = plots.axes(ax, "Screen for changes", "rank", "p-value")
        table = self.dropna(subset="pvalue").sort_values("pvalue")
        ranks, changed = np.arange(1, len(table) + 1), table["changed"].to_numpy()
        ax.plot(ranks, ranks / (len(table) + 1), **plots.MARK, label="expected without changes")
        for rows, color, label in (
            (changed, plots.LINE, "changed"),
            (~changed, plots.DATA, "other"),
        ):
            ax.plot(ranks[rows], table["pvalue"][rows], "o", markersize=4, color=color, label=label)
        ax.set_yscale("log")
        plots.legend(ax)
        return ax


@in_float64
def screen(
    data: Any,
    *,
    columns: Sequence[str] | None = None,
    loss: Loss = SQUARED,
    alpha: float = 0.05,
    adjust: str = "bh",
    window: int | str | None = None,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> ScreenResult:
    """Test the level of each column for a change, by the gradient test.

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
    replicates, words = check_replicates(replicates, BATCH), seed_words(seed)
    frame = in_time_order(as_frame(data, "series"), time)
    if columns is None:
        frame = frame.loc[:, frame.columns != frame.index.name]
    else:
        chosen = [columns] if isinstance(columns, str) else columns
        frame = frame[[single_column(frame, str(name)).name for name in chosen]]
    n, count = frame.shape
    if n <= SPARE_ROWS or not count:
        raise InputError(f"too few rows or columns: screen needs {SPARE_ROWS + 1} rows; got {n}")
    options = window_options(window, n)

    values = _values(frame)
    kept = np.isfinite(values) | (missing == "raise")
    order, lengths = np.argsort(~kept, axis=1, kind="stable"), kept.sum(axis=1).astype(np.int32)
    series = np.zeros((count, padded_size(n)))
    series[:, :n] = np.where(np.sort(~kept, axis=1), 0, np.take_along_axis(values, order, axis=1))

    def run(rows: np.ndarray, draws: int) -> np.ndarray:
        chosen = resolve_devices(devices)
        width = BATCH * len(chosen or [None])
        test = _compiled(draws, options["window_rule"], chosen)
        # Series of one length keep in step, so that a batch unpacks its multipliers once.
        equal = np.ptp(lengths) == 0
        parts = run_tasks(
            lambda part: test(
                words, series[part], lengths[0 if equal else part], loss, options["window"]
            ),
            np.resize(rows, (-(-len(rows) // width), width)),
            threads=chosen is None,
        )
        return np.concatenate(parts)[: len(rows)]

    found, used = run(np.arange(count), replicates), np.full(count, replicates)
    coarse = np.flatnonzero(found[:, 1] <= 5 / (replicates + 1))
    # Under Holm each series must stand out alone. Otherwise, many near the floor help each other.
    needed = 2 * count / alpha / (1 if adjust == "holm" else max(len(coarse) / 4, 1))
    if adjust == "by":
        needed *= math.log(count) + 1
    if len(coarse) and needed > 1.5 * (replicates + 1):
        finer = check_replicates(2 ** math.ceil(math.log2(needed)) - 1, BATCH)
        found[coarse], used[coarse] = run(coarse, finer), finer
    statistics, pvalues, windows, indices, statuses = found.T

    good = (statuses == 0) & (lengths > SPARE_ROWS)
    last = order[np.arange(count), np.where(good, indices - 1, 0).astype(int)]
    pvalues = np.where(good, pvalues, np.nan)
    adjusted = adjust_pvalues(pvalues, adjust)
    labels = [
        label_at(frame.index, row) if ok else None for row, ok in zip(last, good, strict=True)
    ]
    table = {
        "statistic": np.where(good, statistics, np.nan),
        "pvalue": pvalues,
        "adjusted_pvalue": adjusted,
        "changed": adjusted <= alpha,
        "break_index": pd.array(np.where(good, indices, np.nan), "Int64"),
        "break_label": np.fromiter(labels, object),
        "window": pd.array(np.where(good, windows, np.nan), "Int64"),
        "nobs": lengths,
        "replicates": used,
        "error": [
            "" if good[j] else _reason(frame.iloc[:, j], missing, window, int(statuses[j]))
            for j in range(count)
        ],
    }
    result = ScreenResult(table, frame.columns.rename("series"))
    result.attrs = {"loss": loss, "alpha": alpha, "adjust": adjust, "seed": seed}
    return result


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
def _compiled(replicates: int, window_rule: str, devices: Devices) -> Callable[..., Any]:
    def one(shared: Any, row: jax.Array) -> jax.Array:
        words, series, lengths, loss, window = shared
        result = gradient_test(
            as_key(words),
            series[row],
            np.ones(series.shape[1]),
            loss,
            window=window,
            window_rule=window_rule,
            replicates=replicates,
            length=lengths[row] if lengths.ndim else lengths,
        )
        fields = (result.statistic, result.pvalue, result.window, result.break_index, result.status)
        return jax.numpy.array(fields)

    def many(*shared: Any) -> jax.Array:
        rows = jax.numpy.arange(len(shared[1]))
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
        window_options(window, len(build_series(column, None, time=None, missing=missing)))
    except InputError as error:
        return str(error)
    return Status(status).message
