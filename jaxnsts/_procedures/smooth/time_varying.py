"""Fit a regression whose coefficients change smoothly over time."""

import functools
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxnsts._base.errors import AccuracyWarning, InputError
from jaxnsts._base.status import Status
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._data.design import Design
from jaxnsts._data.labels import format_label, warn
from jaxnsts._data.lagged import LaggedColumns, lag_pattern, lagged_responses
from jaxnsts._procedures.smooth.change import explosive_message
from jaxnsts._procedures.smooth.checks import GRIDS, check_fit_bandwidth, check_orders, grid_for
from jaxnsts._procedures.smooth.curves import TimeVaryingResult
from jaxnsts._procedures.smooth.forecast import Past, design_with_past
from jaxnsts._runtime.driver import Run, padded
from jaxnsts._runtime.limits import check_memory
from jaxnsts._runtime.options import check_candidates, offered
from jaxnsts._runtime.run import in_float64, padded_size
from jaxnsts._smoothing.kernels import get_kernel
from jaxnsts._smoothing.local import STEPS
from jaxnsts._smoothing.local_bandwidth import RULES
from jaxnsts._stored import stored
from jaxnsts.core._smooth import bands
from jaxnsts.core._smooth import time_varying as core
from jaxnsts.core._smooth.bands import Options

_ASYMPTOTIC = (
    "the asymptotic bands and tests understate the variance near the ends and ignore bias. On the "
    "thesis's design, at its best bandwidth, the 95% bands covered 15-73% and the 5% joint test "
    "had size 47%; use the default method"
)


@in_float64
def fit_time_varying(
    model: Any,
    data: Any = None,
    *,
    bandwidth: Any = None,
    kernel: str = "gaussian",
    degree: int = 1,
    method: str = "corrected",
    dependent: bool = True,
    ar_order: Any = None,
    time: Any = None,
    missing: str = "raise",
    replicates: int = 1999,
    seed: int = 0,
    devices: Devices = None,
) -> TimeVaryingResult:
    """Fit a regression whose coefficients are smooth functions of time.

    Local regression on t = i/n, as in Li (2013), equation (5.14). Rows are taken as evenly spaced.

    Parameters
    ----------
    model, data
        A formula and a table, ``y`` and ``X``, or one series. Lags of the response among the
        regressors are recognised.
    bandwidth
        A share of the sample, or a rule. ``"auto"``, the default, narrows a cross-validated
        bandwidth to suit the bands. ``"cv"`` (leave-one-out) and ``"plugin"`` (the thesis's, from
        the response's trend) aim at the curves, and can be too wide for the bands. A list, such
        as ``[0.05, 0.1]`` or ``["cv", 0.05, 0.1]``, gives the rule its candidates.
    kernel
        ``"gaussian"``, ``"epanechnikov"``, ``"biweight"`` or ``"truncated"`` (normal, cut at one).
    degree
        1 for a local linear fit, 0 for a local constant one.
    method
        How bands and tests are made. ``"corrected"`` removes the bias and holds over all rows.
        ``"sieve-wild"`` is the thesis's bootstrap and ``"asymptotic"`` its limit, which warns;
        both assume uncorrelated errors.
    dependent
        Whether the corrected method allows serially correlated errors.
    ar_order
        The order of those errors' autoregression, as in ``smooth_change_test``.

    Examples
    --------
    >>> import jaxnsts as nsts
    >>> fit = nsts.fit_time_varying("flow ~ 1", nsts.datasets.nile())
    >>> lower, upper = fit.band(0.05)
    >>> lower.shape, fit.constancy_test("Intercept").pvalue < 0.05
    ((100, 1), True)
    """
    design, past = design_with_past(model, data, time=time, missing=missing)
    options = Options(method, kernel, degree, dependent).checked()
    lagged, title = lagged_responses(design), "Time-varying regression"
    run = Run(replicates, seed, devices, 3 * len(design.names) + 1)
    return fit_design(design, past, lagged, bandwidth, ar_order, options, run, title)


def check_size(design: Design, options: Options) -> None:
    """Refuse a design with too few rows for a local fit, or too large for the memory."""
    n, p = design.x.shape
    if n < (needed := 4 * p * (1 + options.degree)):
        raise InputError(
            f"too few rows: {p} changing coefficient(s) need at least {needed}, and there are {n}. "
            "Add data or drop terms"
        )
    size = padded_size(n)
    check_memory(32.0 * size * p * (bands.width(size, options) + p), "use fewer rows or terms")


def check_bandwidths(design: Design, bandwidth: Any, kernel: str) -> tuple[Any, str]:
    """``None``, one bandwidth or a rule's candidates; and the rule."""
    check = functools.partial(check_fit_bandwidth, design=design, kernel=kernel)
    return check_candidates("bandwidth", bandwidth, check, RULES, "auto")


def settle_bandwidth(
    design: Design, given: Any, rule: str, options: Options, *, for_bands: bool = True
) -> tuple[float, Options]:
    """The bandwidth as a number, and options with the coarsest grid that resolves it."""
    (n, p), kernel, bandwidth = design.x.shape, options.kernel, given
    if given is None or np.ndim(given):
        choose = padded(core.choose_bandwidth, "rule", "options")
        for grid in GRIDS if given is None else [grid_for(given.min(), kernel)]:
            search = Options(kernel=kernel, degree=options.degree, grid=grid)
            search = search._replace(dependent=options.dependent)
            how = {"rule": rule, "options": search, "for_bands": for_bands, "candidates": given}
            bandwidth = float(choose(design.y, design.x, **how))
            # A choice at the grid's own limit may want to be narrower still.
            reach = bandwidth * get_kernel(kernel).spread
            if reach > 1.001 * STEPS / grid or 4 * p / n >= STEPS / grid:
                break
    bandwidth = check_fit_bandwidth(bandwidth, design, kernel)
    return bandwidth, options._replace(grid=grid_for(bandwidth, kernel))


def fit_design(
    design: Design,
    past: Past,
    lagged: LaggedColumns,
    bandwidth: Any,
    ar_order: Any,
    options: Options,
    run: Run,
    title: str,
    **settings: Any,
) -> TimeVaryingResult:
    """The fit, bands and tests of a checked design."""
    check_size(design, options)
    names = list(design.names)
    options = options._replace(lags=lag_pattern(design, lagged))
    where = "method='corrected' with dependent=True"
    ar_order = check_orders(ar_order, len(design), options.dependent, where)
    given, rule = check_bandwidths(design, bandwidth, options.kernel)
    bandwidth, options = settle_bandwidth(design, given, rule, options)
    varying = np.flatnonzero(np.ptp(design.x, axis=0)).tolist()
    exogenous = tuple(column for column in varying if column not in lagged)
    curves, units, draws = _compute(design, bandwidth, options, run, exogenous, ar_order)
    if options.method == "asymptotic":
        warn(_ASYMPTOTIC, AccuracyWarning)

    values, vectors = np.linalg.eigh(curves.end_covariance)
    chosen = {"bandwidth": bandwidth, "kernel": options.kernel, "degree": options.degree}
    chosen |= {"method": options.method, "dependent": options.dependent}
    chosen |= {"ar_order": int(curves.ar_order) if options.dependent else None}
    return TimeVaryingResult(
        title=title,
        settings=settings | chosen | run.settings(),
        params=pd.DataFrame(curves.params, index=design.labels, columns=names),
        derivative=pd.DataFrame(curves.derivative, index=design.labels, columns=names),
        sigma=pd.Series(curves.sigma, index=design.labels, name="sigma"),
        residuals=pd.Series(curves.residuals, index=design.labels, name="residual"),
        _design=design,
        _curves=curves,
        _draws=draws,
        _exogenous=exogenous,
        _offered=offered(bandwidth=given),
        _orders=ar_order,
        _rerun=functools.partial(
            _rerun, design, bandwidth, options, run.replicates, run.seed, ar_order=ar_order
        ),
        _lagged=lagged,
        _past=past,
        _end_root=units @ (vectors * np.sqrt(values.clip(0))) @ vectors.T,
    )


def _compute(
    design: Design,
    bandwidth: float,
    options: Options,
    run: Run,
    tested: tuple[int, ...],
    ar_order: Any,
) -> tuple[core.Curves, np.ndarray, np.ndarray | None]:
    n, mask = len(design), np.isin(np.arange(len(design.names)), tested)
    setup, curves = padded(core.prepare, "options")(
        design.y, design.x, bandwidth=bandwidth, tested=mask, options=options, ar_order=ar_order
    )
    curves = jax.device_get(curves)
    details = {
        Status.EXPLOSIVE: explosive_message(design.response),
        Status.EXACT_FIT: f"the local fit reproduces {design.response!r} exactly, so there is no "
        "noise to make bands from",
        Status.NO_VARIATION: f"{design.response!r} has no noise over part of the sample; "
        "use a wider bandwidth or leave that part out",
    }
    if curves.singular.any():
        details[Status.LOCALLY_SINGULAR] = _singular_message(design, curves.singular, bandwidth)
    draw = None if options.method == "asymptotic" else bands.draw
    width = bands.width(padded_size(n), options)
    draws = run.draws_if(draw, setup, curves.status, details, width=width, options=options)
    by_row = ("params", "centre", "se", "derivative", "sigma", "residuals", "shocks")
    curves = curves._replace(**{name: getattr(curves, name)[:n] for name in by_row})
    return curves, np.asarray(setup.units), draws


@stored
@in_float64
def _rerun(
    design: Design, bandwidth: float, options: Options, replicates: int, seed: int,
    tested: tuple[int, ...], ar_order: Any = None,
) -> tuple[np.ndarray, np.ndarray | None]:  # fmt: skip
    curves, _, draws = _compute(design, bandwidth, options, Run(replicates, seed), tested, ar_order)
    return np.asarray(curves.observed), draws


def _singular_message(design: Design, singular: Any, bandwidth: float) -> str:
    """Name a term that cannot be told from the others, and the first stretch where that is so."""
    n, grid = len(design), len(singular) - 1
    flagged = np.append(singular.any(axis=1), False)
    start = int(np.argmax(flagged))
    stop = start + int(np.argmin(flagged[start:])) - 1
    first, last = (min(point * n // grid, n - 1) for point in (start, stop))
    reach = max(round(bandwidth * n), 2)
    nearby = design.x[max(first - reach, 0) : last + reach]
    flat = (np.ptp(nearby, axis=0) == 0) & (np.ptp(design.x, axis=0) > 0)
    # With a trend, the column left out is the slope of an earlier one; a straight line shows it.
    straight = np.abs(np.diff(design.x, 2, axis=0)).max(axis=0) < 1e-3 * np.ptp(design.x, axis=0)
    suspects = [flat, singular[start] & (np.ptp(design.x, axis=0) > 0), straight, singular[start]]
    name = design.names[int(np.argmax(next(mask for mask in suspects if mask.any())))]
    span = f"{format_label(design.labels[first])} to {format_label(design.labels[last])}"
    return (
        f"the design is locally singular: from {span}, {name!r} is constant, a trend or collinear "
        "with other terms, so its curve cannot be estimated there. Drop it, or use a bandwidth "
        f"wider than {bandwidth:.3g}"
    )
