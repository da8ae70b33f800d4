"""Test a regression for smoothly changing coefficients."""

import math
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxnsts._base.errors import AccuracyWarning
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.driver import bootstrap_pvalue
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.design import Design, build_design
from jaxnsts._data.labels import warn
from jaxnsts._data.lagged import lag_pattern, lagged_responses
from jaxnsts._procedures.smooth.change_result import SmoothChangeResult
from jaxnsts._procedures.smooth.checks import check_orders, check_test_bandwidth
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.options import check_candidates, offered
from jaxnsts._runtime.run import check_status, in_float64, padded_size
from jaxnsts._smoothing.kernels import get_kernel
from jaxnsts.core._smooth import change as core

_ASYMPTOTIC = (
    "the asymptotic test treats neighbouring points as independent, which they are not. At a "
    "nominal 5% on the paper's null design its size was 1% for 'sup' and 23% for 'ave'; "
    "use the default method"
)


@in_float64
def smooth_change_test(
    model: Any,
    data: Any = None,
    *,
    statistic: str = "derivative",
    summary: str = "sup",
    bandwidth: Any = None,
    kernel: str = "gaussian",
    method: str = "sieve-wild",
    norm: str = "standardized",
    points: int | None = None,
    ar_order: Any = None,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> SmoothChangeResult:
    """Test that a regression's coefficients are constant, against gradual change.

    The tests of Kapetanios (2005). The defaults are free of units and allow serially correlated
    errors of changing variance; ``method="iid", norm="euclidean"`` is the paper's own procedure.

    Parameters
    ----------
    model, data
        A formula and a table, ``y`` and ``X``, or one series. Lags of the response among the
        regressors are recognised, and rebuilt in each draw.
    statistic
        ``"derivative"`` of the local fit, or its ``"level"`` less the least-squares fit.
    summary
        Reduces the pointwise statistics: ``"sup"``, ``"ave"``, or ``"exp"`` for the logarithm of
        the average of exp(statistic / 2).
    bandwidth
        As a share of the sample; by default 0.75 n^(-1/4) for the normal kernel. Narrower
        bandwidths find short cycles, and wider ones slow drift. From a list, the nearest to the
        default is taken: choosing by the data would give false alarms.
    kernel
        ``"gaussian"``, ``"epanechnikov"``, ``"biweight"`` or ``"truncated"`` (normal, cut at one).
    method
        ``"sieve-wild"``, ``"iid"`` (resampled residuals) or ``"asymptotic"``, which warns.
    norm
        ``"standardized"``, or ``"euclidean"``, whose derivative statistic depends on the units.
    points
        The statistic is taken at t = 1/points, ..., 1. By default 100, or more if the bandwidth
        needs them.
    ar_order
        The order of the errors' autoregression in the sieve. By default AIC chooses it, and the
        lag-one correlation may drift over time. A list gives AIC its candidates, with no drift.

    Examples
    --------
    >>> import jaxnsts as nsts
    >>> result = nsts.smooth_change_test("flow ~ 1", nsts.datasets.nile())
    >>> result.pvalue < 0.05
    True
    >>> bool(result.pointwise().loc[1898, "adjusted_pvalue"] < 0.05)
    True
    """
    design = build_design(model, data, time=time, missing=missing)
    n = len(design)
    bandwidth, _ = check_candidates(
        "bandwidth", bandwidth, lambda each: check_test_bandwidth(each, n, kernel), ["auto"], "auto"
    )
    if points is None:
        reach = 1 if bandwidth is None else np.min(bandwidth) * get_kernel(kernel).spread
        points = core.POINTS * math.ceil(1 / (reach * core.POINTS))
    ar_order = check_orders(ar_order, n, method == "sieve-wild", "method='sieve-wild'")
    lags = lag_pattern(design, lagged_responses(design))
    options = core.Options(statistic, summary, method, norm, kernel, points, lags).checked()
    run = None if method == "asymptotic" else Run(replicates, seed, devices)
    return _test(design, bandwidth, ar_order, options, run)


def _test(
    design: Design, bandwidth: Any, ar_order: Any, options: core.Options, run: Run | None
) -> SmoothChangeResult:
    (n, p), size = design.x.shape, padded_size(len(design))
    width = core.width(size, options)
    check_memory(32.0 * size * p * (width + p), "use fewer rows or terms")
    setup, found = padded(core.prepare, "options")(
        design.y, design.x, bandwidth=bandwidth, ar_order=ar_order, options=options
    )
    found, details = jax.device_get(found), {Status.EXPLOSIVE: explosive_message(design.response)}
    draws, law = None, None
    if run is None:
        check_status(found.status, details)
        warn(_ASYMPTOTIC, AccuracyWarning)
        place, scale = core.limit_law(found.searched, found.process, p=p, summary=options.summary)
        pvalue, law = core.limit_pvalue(found, p, options.summary), (float(place), float(scale))
    else:
        draws = run.draws(core.draw, setup, found.status, details, width=width, options=options)
        pvalue = bootstrap_pvalue(found.statistic, draws)

    rows = -(-np.arange(1, options.points + 1) * n // options.points)
    labels = design.labels[rows[found.searched] - 1]
    settings = {
        "statistic_kind": options.statistic,
        "summary_kind": options.summary,
        "method": options.method,
        "norm": options.norm,
        "kernel": options.kernel,
        "bandwidth": float(found.bandwidth),
        "points": options.points,
        "ar_order": int(found.ar_order) if options.method == "sieve-wild" else None,
    }
    return SmoothChangeResult(
        title="Smooth change test",
        settings=settings | (run.settings() if run else {"replicates": None, "seed": None}),
        statistic=float(found.statistic),
        pvalue=float(pvalue),
        draws=draws,
        process=pd.Series(found.process[found.searched], index=labels, name="process"),
        break_index=int(found.break_index),
        _design=design,
        _offered=offered(bandwidth=bandwidth, ar_order=ar_order),
        _claim="changing coefficients",
        _law=law,
        _drifts=setup.sieve is not None and bool(setup.sieve.drifts),
    )


def explosive_message(response: str) -> str:
    """What to tell the user of an explosive fit."""
    return (
        f"the fitted autoregression of {response!r} is explosive: it multiplies a shock more than "
        "a thousandfold. Take logarithms or differences of the series, or lower the order"
    )
