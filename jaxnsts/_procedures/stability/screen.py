"""Test many series at once, with control of false discoveries."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxnsts._base.arguments import check_between, check_choice
from jaxnsts._base.errors import InputError
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.labels import in_time_order, single_column
from jaxnsts._data.tables import as_frame
from jaxnsts._procedures.stability.screen_columns import BATCH, Columns
from jaxnsts._procedures.stability.screen_groups import Groups
from jaxnsts._procedures.stability.screen_result import ScreenResult
from jaxnsts._procedures.stability.screen_series import FIELDS, Options, Series
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.options import one_loss
from jaxnsts._runtime.run import in_float64
from jaxnsts._solvers.losses import SQUARED, Loss

ADJUSTMENTS = ("bh", "by", "holm")
_PVALUE = FIELDS.index("pvalue")


@in_float64
def screen(
    data: Any,
    *,
    model: str | None = None,
    by: str | Sequence[str] | None = None,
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
    """Test each column, or each group of rows, for a change, as ``stability_test`` would.

    Among many series, a p-value of 1 / (replicates + 1) is too coarse to stand out alone, so those
    near it are tested again with more replicates.

    Parameters
    ----------
    model, by
        ``by`` names the columns that tell the series of a long table apart, and ``model`` is the
        formula to test on each. The groups may differ in length.
    columns
        The columns whose level is tested. By default these are all but the time column or, with
        ``by``, the one column of numbers.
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
    check_choice("adjust", adjust, ADJUSTMENTS)
    alpha, run = check_between("alpha", alpha, 0, 1), Run(replicates, seed, devices, BATCH)
    options = Options(
        one_loss(loss),
        check_choice("method", method, ("combined", "gradient")),
        window,
        check_choice("missing", missing, ("raise", "drop")),
    )
    if model is not None and (by is None or columns is not None or not isinstance(model, str)):
        raise InputError(
            "model (--model) is a formula to test on each group of a long table; give it with "
            "by (--by), and without columns"
        )
    frame = as_frame(data, "series")
    if by is None:
        series = _columns(in_time_order(frame, time), columns, options)
    else:
        series = _groups(frame, _names(by), model, columns, time, options)

    count = len(series.names)
    found, used = series.test(np.arange(count), run), np.full(count, run.replicates)
    low = found[:, _PVALUE] <= 5 / (run.replicates + 1)
    needed = _replicates_needed(count, low.sum(), alpha, adjust)
    coarse = np.flatnonzero(low & (found[:, _PVALUE] > 1 / needed))
    if len(coarse) and needed > 1.5 * (run.replicates + 1):
        finer = Run(2 ** math.ceil(math.log2(needed)) - 1, seed, devices, BATCH)
        found[coarse], used[coarse] = series.test(coarse, finer), finer.replicates

    result = ScreenResult(_table(series, found, used, alpha, adjust), series.names)
    result.attrs = {} if by is None else {"model": model, "by": ", ".join(_names(by))}
    result.attrs |= {"loss": options.loss, "method": method, "alpha": alpha, "adjust": adjust}
    result.attrs["seed"] = seed
    return result


def _names(names: Any) -> list[str]:
    return [str(name) for name in (names if pd.api.types.is_list_like(names) else [names])]


def _time_names(name: Any) -> list[Any]:
    """``read`` names the labels after their column, or after all that hold a part of the date."""
    return [name, *name.split(",")] if isinstance(name, str) else [name]


def _columns(frame: pd.DataFrame, columns: Any, options: Options) -> Series:
    if columns is None:
        return Columns(frame.loc[:, ~frame.columns.isin(_time_names(frame.index.name))], options)
    return Columns(frame[[single_column(frame, name).name for name in _names(columns)]], options)


def _groups(
    frame: pd.DataFrame, by: list[str], model: str | None, columns: Any, time: Any, options: Options
) -> Series:
    if not by or frame.empty:
        raise InputError("by must name a column of a table that has rows")
    if np.ndim(time):
        raise InputError("with by, time must name a column; add the labels to the table")
    for name in [name for name in by if name in frame.index.names]:
        frame = frame.reset_index(name, drop=name in frame.columns)
    if model is not None:
        return Groups(frame, by, [model], time, options)
    if columns is None:
        skipped = [*by, time, *_time_names(frame.index.name)]
        numbers = frame.loc[:, ~frame.columns.isin(skipped)].select_dtypes("number")
        columns = list(numbers.columns[numbers.nunique() > 1])
        if len(columns) != 1:
            raise InputError(
                f"the table has {len(columns)} columns of values {columns[:8]}; say what to test "
                "with model (--model) or columns (--columns), and name the time with time (--time)"
            )
    models = [str(single_column(frame, name).name) for name in _names(columns)]
    if not models:
        raise InputError("columns must name at least one column")
    return Groups(frame, by, models, time, options)


def _replicates_needed(count: int, coarse: int, alpha: float, adjust: str) -> float:
    # Under Holm each series must stand out alone. Otherwise, many near the floor help each other.
    needed = 2 * count / alpha / (1 if adjust == "holm" else max(coarse / 4, 1))
    return needed * (math.log(count) + 1) if adjust == "by" else needed


def _table(
    series: Series, found: np.ndarray, replicates: np.ndarray, alpha: float, adjust: str
) -> dict[str, Any]:
    """The result's columns, blank for the series that have an error."""
    known = dict(zip(FIELDS, found.T, strict=True))
    adjusted, labels = adjust_pvalues(known["pvalue"], adjust), np.full(len(found), None, object)
    for j, index in enumerate(known["break_index"]):
        if not series.errors[j]:
            labels[j] = series.label(j, int(index) - 1)
    return {
        "statistic": known["statistic"],
        "pvalue": known["pvalue"],
        "adjusted_pvalue": adjusted,
        "changed": adjusted <= alpha,
        "break_index": pd.array(known["break_index"], "Int64"),
        "break_label": labels,
        "window": pd.array(known["window"], "Int64"),
        "nobs": series.lengths,
        "replicates": replicates,
        "error": series.errors,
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
