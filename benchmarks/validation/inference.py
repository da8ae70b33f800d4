"""Intervals and tests for the slope of a simulated regression, vectorised over samples."""

import functools

import jax.numpy as jnp
import numpy as np

from jaxnsts import core
from jaxnsts._base.small_matrices import inverse
from jaxnsts._bootstrap.driver import upper_quantile
from jaxnsts._procedures.inference.intervals import cut_interval
from jaxnsts._procedures.inference.region import hotelling_radius

from .designs import each

SLOPE = np.array([[0.0, 1.0]])
ZERO_SLOPE = (np.vstack([SLOPE, -SLOPE]), np.zeros(2))
PAPER_RULES = {"window_rule": "volatility", "bandwidth_rule": "cv"}


def at_least_zero(rows, constrained=True):
    """Constraints of one shape either way, so that one compilation serves both."""
    return rows, np.full(len(rows), 0.0 if constrained else -np.inf)


def _robust(key, y, x, loss, constraints):
    free = core.covariance(y, x, loss)
    constrained = core.fit(y, x, loss, constraints=constraints).params[1]
    return free.params[1], constrained, jnp.sqrt(free.covariance[1, 1]), free.freedom[1]


def _projected(key, y, x, loss, constraints):
    options = {"constraints": constraints, "replicates": 199, **PAPER_RULES}
    result = core.projected_draws(key, y, x, loss, **options)
    return result.params[1], result.draws[1], result.window


def covers(ends, slope):
    inside = (ends[0] <= slope + 1e-12) & (slope - 1e-12 <= ends[1])
    return np.where(np.isnan(ends[0]), np.nan, inside)


def robust_coverage(data, loss, constraints, slope):
    """A function from alpha to whether the default interval covers, in each sample."""
    parts, limits = each(_robust, data, loss, constraints), (constraints[1][-1], np.inf)
    return lambda alpha: covers(cut_interval(*parts, limits, alpha), slope)


def projected_coverage(data, loss, constraints, slope):
    """The same for the papers' interval, and the windows that it chose."""
    estimate, draws, windows = each(_projected, data, loss, constraints)

    def coverage(alpha):
        low, high = upper_quantile(draws, alpha / 2), -upper_quantile(-draws, alpha / 2)
        return covers([estimate - low, estimate - high], slope)

    return coverage, windows


def _regions(key, y, x, constraints, truth):
    free = core.covariance(y, x)
    options = {"constraints": constraints, "window": free.window, "replicates": 199}
    fit = core.projected_draws(key, y, x, **options)
    errors = jnp.column_stack([fit.params - truth, fit.draws])
    precision = inverse(free.covariance)
    miss = core.project(free.params, precision, constraints) - truth
    return jnp.linalg.norm(x @ errors, axis=0), jnp.sqrt(miss @ precision @ miss), free.freedom


def region_coverage(data, constraints, truth):
    """Whether the projected and the default 95% regions hold ``truth``, for least squares."""
    sizes, miss, freedoms = each(_regions, data, constraints, truth)
    projected = sizes[:, 0] <= upper_quantile(sizes[:, 1:], 0.05)
    return projected, miss <= hotelling_radius(freedoms, 0.05)


@functools.cache
def _test(method, variant):
    options = {"method": method, "variant": variant, "replicates": 199}
    options |= PAPER_RULES if variant == "paper" else {}

    def pvalue(key, y, x, loss, constraints):
        sets = {"hypothesis": ZERO_SLOPE, "constraints": constraints}
        return core.linear_test(key, y, x, loss, **sets, **options).pvalue

    return pvalue


def zero_slope_pvalues(data, loss, constraints, method, variant="robust"):
    return each(_test(method, variant), data, loss, constraints)
