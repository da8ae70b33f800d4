"""Checks and limits that the smooth-change procedures and their results share."""

import warnings
from typing import Any

from jaxnsts._base.arguments import check_between, check_integer
from jaxnsts._base.errors import AccuracyWarning, InputError
from jaxnsts._bootstrap.sieve import MAX_ORDER
from jaxnsts._data.design import Design
from jaxnsts._data.lagged import lag_pattern, lagged_responses
from jaxnsts._runtime.options import check_candidates
from jaxnsts._smoothing.kernels import get_kernel
from jaxnsts._smoothing.local import GRID, STEPS

GRIDS = (GRID, 2 * GRID, 4 * GRID, 8 * GRID)


def longest_order(n: int) -> int:
    """Of the errors' autoregression."""
    return min(MAX_ORDER, n // 4)


def check_order(order: Any, n: int) -> int:
    """One order of the errors' autoregression."""
    return check_integer("ar_order", order, 0, longest_order(n))


def check_orders(ar_order: Any, n: int, applies: bool, where: str) -> Any:
    """``None``, one order, or AIC's candidates."""
    if ar_order is not None and not applies:
        raise InputError(f"ar_order applies only to {where}")
    return check_candidates("ar_order", ar_order, lambda k: check_order(k, n), ["aic"], "aic")[0]


def check_test_bandwidth(bandwidth: Any, n: int, kernel: str) -> float:
    """One bandwidth of the smooth change test."""
    spread = get_kernel(kernel).spread
    return check_between("bandwidth", bandwidth, max(1 / n, 1e-3) / spread, 1 / spread, closed=True)


def check_fit_bandwidth(bandwidth: Any, design: Design, kernel: str) -> float:
    """One bandwidth of a time-varying fit."""
    (n, p), spread = design.x.shape, get_kernel(kernel).spread
    low = max(STEPS / GRIDS[-1], max(p, 2) / n) / spread
    bandwidth = check_between("bandwidth", bandwidth, low * (1 - 1e-9))
    if bandwidth > 1 / spread + 1e-9:
        raise InputError(
            f"bandwidth is a share of the sample, from {low:.3g} to {1 / spread:.3g}; got "
            f"{bandwidth:g}. Divide a number of rows by {n}"
        )
    return bandwidth


def grid_for(bandwidth: float, kernel: str) -> int:
    """The coarsest grid that resolves a checked bandwidth."""
    reach = bandwidth * get_kernel(kernel).spread
    return next(grid for grid in GRIDS if reach >= STEPS / grid * (1 - 1e-8))


def known_lags(design: Design) -> tuple[int, ...]:
    """The core's ``lags`` for a design that has been analysed, and warned of, already."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        return lag_pattern(design, lagged_responses(design))
