"""Autoregressions with exogenous inputs whose coefficients change smoothly over time."""

import dataclasses
import itertools
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from jaxnsts._base.arguments import check_choice, check_integer
from jaxnsts._base.errors import DataWarning, InputError
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.design import Design, check_design, model_table, read_design
from jaxnsts._data.labels import in_time_order
from jaxnsts._data.tables import as_frame
from jaxnsts._procedures.smooth.curves import TimeVaryingResult
from jaxnsts._procedures.smooth.forecast import Past
from jaxnsts._procedures.smooth.time_varying import (
    check_bandwidths,
    check_size,
    fit_design,
    settle_bandwidth,
)
from jaxnsts._runtime.driver import Run
from jaxnsts._runtime.run import in_float64, pad
from jaxnsts.core._smooth import orders
from jaxnsts.core._smooth.bands import Options

Order = tuple[int, int]
MAX_ORDER = 4
_ROWS_PER_TERM = 12
"""The default search leaves this many rows to each term of its largest model."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Series:
    """The response and its inputs on every row, with NaN where a row was dropped."""

    source: Design
    frame: pd.DataFrame | None
    labels: pd.Index
    y: np.ndarray
    x: np.ndarray
    inputs: list[int]
    """The columns of ``x`` other than the intercept."""

    def delays(self, order: Order) -> list[tuple[int, int]]:
        """Each input term's column and lag, input by input."""
        return list(itertools.product(self.inputs, range(order[1])))

    def design(self, order: Order) -> Design:
        """The regression of this order, on the rows where all its lags are known."""
        source, table = self.source, pd.DataFrame(self.x)
        columns = [np.ones(len(self.y))]
        columns += [pd.Series(self.y).shift(lag).to_numpy() for lag in range(1, order[0] + 1)]
        columns += [table[column].shift(lag).to_numpy() for column, lag in self.delays(order)]
        names = ["Intercept", *(f"lag({source.response}, {j + 1})" for j in range(order[0]))]
        for column, lag in self.delays(order):
            names.append(f"lag({source.names[column]}, {lag})" if lag else source.names[column])
        x = np.column_stack(columns)
        keep = np.isfinite(x).all(axis=1) & np.isfinite(self.y)
        full = len(source) + source.n_dropped - max(order[0], order[1] - 1)
        dropped = max(full - int(keep.sum()), 0)
        return check_design(
            Design(self.y[keep], x[keep], source.response, tuple(names), self.labels[keep], dropped)
        )

    def past(self, order: Order, design: Design) -> Past:
        """What forecasts of this regression need."""
        end = self.labels.get_indexer(design.labels[-1:])[0] + 1
        frame = None if self.frame is None else self.frame.iloc[:end].copy()
        delays = ((0, 0), *[None] * order[0], *self.delays(order))
        return Past(self.source, frame, self.y[:end], self.x[:end], delays)


def _read(model: Any, data: Any, time: Any, missing: str) -> _Series:
    frame = None
    if isinstance(model, str) and data is not None:
        frame = model_table(model, data, time)
        source, labels = read_design(model, frame, time=frame.index, missing=missing), frame.index
        if source.names[:1] != ("Intercept",):
            raise InputError("an ARX model has an intercept; use fit_time_varying for one without")
    else:
        source = read_design(model, data, time=time, missing=missing)
        labels = _all_labels(model, data, time) if source.n_dropped else source.labels
        names = source.names if data is None else ("Intercept", *_input_names(data, source.names))
        x = source.x if data is None else np.column_stack([np.ones(len(source)), source.x])
        response = as_frame(model, "x").columns[0]
        source = dataclasses.replace(source, x=x, response=response, names=names)
    # Lags are formed on all rows, so that none reaches across a dropped one.
    table = np.full((len(labels), 1 + len(source.names)), np.nan)
    table[labels.get_indexer(source.labels)] = np.column_stack([source.y, source.x])
    inputs = list(range(1, len(source.names)))
    return _Series(source, frame, labels, table[:, 0], table[:, 1:], inputs)


def _input_names(data: Any, names: tuple[str, ...]) -> list[str]:
    """Inputs without names of their own are z, or z0, z1, ..."""
    renamed = dict(zip(as_frame(data, "x").columns, as_frame(data, "z").columns, strict=True))
    return [renamed[name] for name in names]


def _all_labels(model: Any, data: Any, time: Any) -> pd.Index:
    """The labels of two arrays in time order, before any row is dropped."""
    indexed = [part for part in (model, data) if isinstance(part, pd.Series | pd.DataFrame)]
    holder = data if isinstance(time, str) and data is not None else (*indexed, model)[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # already given once
        return in_time_order(as_frame(holder, "x"), time, bool(indexed)).index


def _check_order(name: str, order: Any, series: _Series) -> Order:
    pair = tuple(order) if types.is_list_like(order) else (order, order if series.inputs else 0)
    if len(pair) != 2:
        raise InputError(f"{name} must be a pair (p, q); got {order!r}")
    most = len(series.source) // 4
    why = f"for {len(series.source)} rows"
    p, q = (check_integer(f"each of {name}", part, 0, most, why) for part in pair)
    if q and not series.inputs:
        raise InputError(f"{name} must be ({p}, 0), as there is no exogenous input; got {order!r}")
    return p, q


def _default_limit(series: _Series) -> Order:
    inputs = len(series.inputs)
    limit = (len(series.source) // _ROWS_PER_TERM - 1) // (1 + inputs)
    limit = min(max(limit, 1), MAX_ORDER)
    return limit, limit if inputs else 0


def _candidates(order: Any, max_order: Any, series: _Series) -> list[Order]:
    """The orders to choose from: those listed, or all up to a limit."""
    if order is not None:
        return [_check_order("order", each, series) for each in order]
    given = max_order is not None
    limit = _check_order("max_order", max_order, series) if given else _default_limit(series)
    return list(itertools.product(range(limit[0] + 1), range(limit[1] + 1)))


def _select(
    series: _Series, candidates: list[Order], criterion: str, bandwidth: Any, options: Options
) -> tuple[Order, pd.DataFrame]:
    """The best order, and all their criteria, on the rows and bandwidth of the joint model."""
    p, q = np.array(sorted(set(candidates))).T
    limit = int(p.max()), int(q.max())
    design = series.design(limit)
    check_size(design, options)
    given, rule = check_bandwidths(design, bandwidth, options.kernel)
    # An order needs a bandwidth that predicts well, not the narrower one that bands need.
    bandwidth, options = settle_bandwidth(design, given, rule, options, for_bands=False)
    masks = orders.arx_masks(limit, len(series.inputs))[p * (limit[1] + 1) + q]
    search = Options(kernel=options.kernel, degree=options.degree, grid=options.grid)
    misfits = orders.misfits(pad(design.y), pad(design.x), masks, len(design), bandwidth, search)
    price = float(orders.penalty(criterion, len(design), bandwidth, options.kernel))
    table = np.full((limit[0] + 1, limit[1] + 1), np.nan)
    table[p, q] = np.asarray(misfits) + price * masks.sum(axis=1)
    best = np.argmin(table[p, q])
    return (int(p[best]), int(q[best])), pd.DataFrame(table).rename_axis(index="p", columns="q")


class TVARXResult(TimeVaryingResult):
    """A time-varying ARX model. ``criteria`` has the criterion by p and q, if they were chosen."""

    criteria: pd.DataFrame | None


@in_float64
def fit_tvarx(
    model: Any,
    data: Any = None,
    *,
    order: Any = None,
    max_order: Order | int | None = None,
    criterion: str = "local-bic",
    bandwidth: Any = None,
    kernel: str = "gaussian",
    degree: int = 1,
    method: str = "corrected",
    dependent: bool = False,
    ar_order: Any = None,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> TVARXResult:
    """Fit an autoregression with exogenous inputs whose coefficients change smoothly over time.

    The TV-ARX(p, q) model of Li (2013), equation (5.2). The terms are the intercept, p lags of the
    series, and for each input its current value and q - 1 lags. The bands, tests and forecasts
    are those of ``fit_time_varying``, and take the order as known.

    Parameters
    ----------
    model, data
        The series and its inputs (none, one or a table of several), or a formula such as
        ``"x ~ z1 + z2"`` and a table.
    order
        (p, q), or a list of such pairs to choose from; by default all up to ``max_order``.
    max_order
        The largest (p, q) tried; by default (4, 4), or less for short series.
    criterion
        ``"bic"`` and ``"aic"`` are the thesis's equation (5.26), and choose too many terms.
        ``"local-bic"`` multiplies BIC's penalty by the degrees of freedom of a curve.
    bandwidth, kernel, degree, method, ar_order
        As in ``fit_time_varying``.
    dependent
        Whether to allow serial correlation that the lags leave in the errors.

    Examples
    --------
    >>> import jax, jaxnsts as nsts
    >>> x, z, _ = nsts.simulate.li_tvarx(jax.random.key(0))
    >>> fit = nsts.fit_tvarx(x, z, order=(2, 2))
    >>> list(fit.params.columns)
    ['Intercept', 'lag(x, 1)', 'lag(x, 2)', 'z', 'lag(z, 1)']
    >>> fit.exogenous_test().pvalue < 0.05
    True
    >>> fit.forecast(new=[1.0, 1.0]).shape
    (2, 3)
    """
    options = Options(method, kernel, degree, dependent).checked()
    check_choice("criterion", criterion, orders.CRITERIA)
    series, criteria = _read(model, data, time, missing), None
    if order is not None and max_order is not None:
        raise InputError("give order or max_order, not both")
    if order is None or (types.is_list_like(order) and any(map(types.is_list_like, order))):
        candidates = _candidates(order, max_order, series)
        order, criteria = _select(series, candidates, criterion, bandwidth, options)
    else:
        order = _check_order("order", order, series)
    design = series.design(order)
    lagged = {lag: (lag, 1.0) for lag in range(1, order[0] + 1)}
    run = Run(replicates, seed, devices, 3 * len(design.names) + 1)
    past = series.past(order, design)
    chosen = {"order": order, "criterion": None if criteria is None else criterion}
    title = f"TV-ARX{order}"
    fit = fit_design(design, past, lagged, bandwidth, ar_order, options, run, title, **chosen)
    return TVARXResult(**vars(fit), criteria=criteria)
