"""A test for a change in the autocovariances about a smooth trend (Li 2013, chapter 4)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxnsts._base.arguments import check_choice, choose
from jaxnsts._base.arrays import Length, largest, nearest, real_rows, safe_sqrt
from jaxnsts._base.errors import InputError
from jaxnsts._base.small_matrices import general_inverse, triangle
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap.bartlett import bartlett_variance, bartlett_window, kolmogorov_tail
from jaxnsts._bootstrap.blocks import block_sums
from jaxnsts._bootstrap.cells import OVERSHOOT
from jaxnsts._bootstrap.driver import bootstrap, bootstrap_pvalue
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.sweep import running_maximum, tiling, weighted_total
from jaxnsts._bootstrap.vectors import squared_norm
from jaxnsts._bootstrap.walk import Bridge, Grid, Rows, draw_walks, lay_out, stacked
from jaxnsts._smoothing.plugin import plugin_bandwidth
from jaxnsts._smoothing.smoother import SMOOTHERS
from jaxnsts._solvers.series import series_array, standardize, whole_number
from jaxnsts._stored import stored
from jaxnsts.core._series.trim import check_trim, rows_in
from jaxnsts.core._stability.shared import peak

METHODS = ("asymptotic", "bootstrap")
FEWEST_PRODUCTS = 8
KERNEL_REACH = 3
"""Bandwidths from an end within which the Priestley-Chao fit loses over 0.14% of its weight."""


@stored
class AutocovarianceTest(NamedTuple):
    """A test of constant autocovariances. ``break_index`` observations precede the likeliest break.

    ``process[i]`` is the evidence for a break after row i, and zero outside the searched range.
    ``draws`` is empty for the asymptotic method.
    """

    statistic: Array
    pvalue: Array
    break_index: Array
    process: Array
    trend: Array
    window: Array
    bandwidth: Array
    draws: Array
    status: Array


class Blocks(NamedTuple):
    """A ``Walk``: the bridge of the standardized products' block sums (n, lags)."""

    blocks: Array
    searched: Array
    length: Array

    def energy(self) -> Array:
        """See ``Walk``, as for the next two."""
        return squared_norm(self.blocks.T)

    def at(self, edges: Array) -> Bridge:
        dtype, lags = self.blocks.dtype, self.blocks.shape[1]
        shares = jnp.minimum(edges[1:], self.length).astype(dtype) / self.length.astype(dtype)
        return Bridge(None, shares[:, None, None] * jnp.eye(lags, dtype=dtype)[None])

    def draw(self, key: Array, multipliers: str) -> Array:
        tiles = tiling(key, multipliers, self.blocks, self.length)
        drift = weighted_total(tiles, self.blocks) / self.length.astype(self.blocks.dtype)
        part = tiles.cut((self.blocks, self.searched))
        squares = running_maximum(
            tiles,
            lambda number: (*part(number), tiles.multipliers(number)),
            lambda row: row[0][:, None] * row[2][None] - drift,
            lambda row, sums: jnp.where(row[1], squared_norm(sums), 0),
            jnp.zeros_like(drift),
        )
        return jnp.sqrt(squares)


def choose_method(method: str | None, lags: int) -> str:
    """The thesis's test for one lag and the bootstrap for several, unless ``method`` says."""
    if method is None:
        return "asymptotic" if lags == 1 else "bootstrap"
    if check_choice("method", method, METHODS) == "asymptotic" and lags > 1:
        raise InputError("method 'asymptotic' tests one lag; use 'bootstrap' for several")
    return method


def product_rows(length: Length, longest: Length, trim: ArrayLike) -> tuple[Length, Length]:
    """The first row (from 0) whose lagged products are used, and the number of such rows."""
    low, high = rows_in(trim, length)
    start = low - (low > 0) * 1
    return start, length - start - high - (longest > high) * (longest - high)


class _Detrended(NamedTuple):
    """Residuals of unit variance, with the relative size of their ``rounding`` errors."""

    residuals: Array
    rounding: Array
    trend: Array
    bandwidth: Array
    usable: Array
    status: Array


def _detrend(
    x: Array, given: ArrayLike | None, smoother: str, trim: ArrayLike, length: Length
) -> _Detrended:
    standard, n = standardize(x, length), jnp.asarray(length, x.dtype)

    def usual() -> Array:
        best = plugin_bandwidth(standard.values, length)
        if smoother == "priestley-chao":
            best = jnp.minimum(best, jnp.asarray(trim, x.dtype) / KERNEL_REACH)
        return jnp.maximum(best, 0.5 / n)

    bandwidth = usual() if given is None else jnp.asarray(given, x.dtype)
    usable = jnp.all((bandwidth * n > 0.499) & jnp.isfinite(bandwidth))
    if bandwidth.ndim:
        bandwidth = nearest(bandwidth, usual())
    trend = choose("smoother", smoother, SMOOTHERS)(standard.values, bandwidth, length)
    residuals = standard.values - trend
    noise = jnp.sqrt(residuals @ residuals / n)
    # The FFT's rounding errors are relative to the whole series, trend included.
    rounding = (standard.resolution + 16 * jnp.finfo(x.dtype).eps) / noise
    trend = jnp.where(real_rows(len(x), length), standard.mean + standard.scale * trend, 0)
    return _Detrended(residuals / noise, rounding, trend, bandwidth, usable, standard.status)


def _products(residuals: Array, lags: Array, start: Length, count: Length) -> Array:
    """(n, lags): ``count`` lagged products from row ``start``, centred, and then zeros."""
    leading, real = jnp.roll(residuals, -start), real_rows(len(residuals), count)[:, None]
    z = jax.vmap(lambda lag: leading * jnp.roll(leading, -lag), out_axes=1)(lags)
    z = jnp.where(real, z, 0)
    return jnp.where(real, z - z.sum(axis=0, keepdims=True) / jnp.asarray(count, z.dtype), 0)


@jax.jit(static_argnames=("method", "smoother", "walk"))
@pipeline
def prepare(
    x: Array,
    lags: Array,
    window: ArrayLike | None,
    bandwidth: ArrayLike | None,
    trim: ArrayLike,
    length: Length,
    *,
    method: str,
    smoother: str,
    walk: str,
) -> tuple[AutocovarianceTest, Grid | Rows | None]:
    """The test, and the setup of ``draw`` if the p-value is still to come from draws."""
    series, n = _detrend(x, bandwidth, smoother, trim, length), jnp.asarray(length, x.dtype)
    lags, bad_lag = whole_number(lags, 0, length // 2)
    start, count = product_rows(length, lags.max(), trim)
    z, rows = _products(series.residuals, lags, start, count), jnp.asarray(count, x.dtype)
    # The window that estimates the variance best is too short for the limit law's level.
    usual = jnp.minimum(bartlett_window(z, length, 2 if method == "asymptotic" else 1), count // 4)
    window, bad_window = whole_number(usual if window is None else window, 1, count // 2 - 1)
    if window.ndim:
        window = nearest(window, usual)

    factor = triangle(z) / jnp.sqrt(rows)
    setup, pvalue, searched = None, jnp.full((), jnp.nan, x.dtype), real_rows(len(x), count - 1)
    if method == "asymptotic":
        variance = bartlett_variance(z[:, 0], window, count)
        path = jnp.where(searched, jnp.abs(jnp.cumsum(z[:, 0])) / jnp.sqrt(variance * n), 0)
        pvalue = kolmogorov_tail(largest(path) * jnp.sqrt(n / rows) + OVERSHOOT / jnp.sqrt(rows))
    else:
        scores = general_inverse(factor).T @ z.T
        path = jnp.where(searched, safe_sqrt(squared_norm(jnp.cumsum(scores, axis=1)) / rows), 0)
        # Sums over window + 1 rows weigh the lags as Bartlett's window does.
        scores = block_sums(scores.T, window + 1, count, "centered")
        blocks = Blocks(scores, real_rows(len(x), count), jnp.asarray(count, jnp.int32))
        setup = lay_out(stacked(blocks), walk)
    status = first_failure(
        series.status,
        bad_lag,
        check_trim(trim),
        fails(jnp.sum(lags[:, None] == lags[None]) > len(lags), Status.BAD_ARGUMENT),
        fails(~series.usable | (count < FEWEST_PRODUCTS + len(lags)), Status.BAD_ARGUMENT),
        bad_window,
        fails(~(series.rounding < 0.25), Status.EXACT_FIT),
        fails(~(jnp.abs(jnp.diagonal(factor)).min() > 2 * series.rounding), Status.NO_VARIATION),
    )
    return AutocovarianceTest(
        largest(path), pvalue, start + peak(path, searched), jnp.roll(path, start), series.trend,
        window, series.bandwidth, jnp.zeros(0, x.dtype), status,
    ), setup  # fmt: skip


def draw(setup: Grid | Rows, key: Array) -> Array:
    """One chunk of draws."""
    return draw_walks(setup, key, multipliers="rademacher")[0]


@jax.jit(static_argnames=("smoother", "method", "walk", "replicates", "time_blocked", "devices"))
@pipeline
def autocovariance_change_test(
    key: Array,
    x: ArrayLike,
    *,
    lag: ArrayLike = 1,
    window: ArrayLike | None = None,
    bandwidth: ArrayLike | None = None,
    smoother: str = "local-linear",
    method: str | None = None,
    walk: str = "grid",
    trim: ArrayLike = 0.05,
    replicates: int = 1999,
    length: Length | None = None,
    time_blocked: bool | None = None,
    devices: Devices = None,
) -> AutocovarianceTest:
    """Test for a change in the autocovariance of a series about its smooth trend.

    Li (2013), equations (4.12) and (4.13), on the residuals of a kernel fit.

    Parameters
    ----------
    lag
        From 0 (the variance) to n / 2, or an array of distinct lags to test jointly.
    window
        The number I of lags in the long-run variance. The default is n^(1/3), or up to four times
        that when the lagged products are strongly autocorrelated.
    bandwidth
        The trend's bandwidth as a share of the sample; by default the plug-in rule's.
    smoother
        ``"local-linear"``, or ``"priestley-chao"`` for equation (4.9) on the centred series. That
        one is biased near the ends, so its default bandwidth is at most ``trim / 3``.
    method
        ``"asymptotic"``, the default for one lag, takes the p-value from the Kolmogorov law and
        does not use ``key``. ``"bootstrap"`` is a block multiplier bootstrap, for any lags.
    walk
        For the bootstrap, as in ``gradient_test``.
    trim
        The share delta of the sample left out at each end.
    length
        How many leading rows of ``x`` are real; the rest are ignored.

    ``lag``, ``window``, ``bandwidth`` and ``trim`` may be traced. From a vector of windows or
    bandwidths, the one nearest to the default is taken.

    Examples
    --------
    >>> import jax
    >>> from jaxnsts import simulate
    >>> x = simulate.li_autocovariance(jax.random.key(0), 600, change=0.6)
    >>> bool(autocovariance_change_test(jax.random.key(1), x, lag=1).pvalue < 0.05)
    True
    """
    x, lags = series_array(x), jnp.atleast_1d(jnp.asarray(lag))
    if lags.ndim != 1 or not 0 < len(lags) < len(x):
        raise InputError(f"lag must be a number or a short list of them; got shape {lags.shape}")
    method = choose_method(method, len(lags))
    length = len(x) if length is None else length
    test, setup = prepare(
        x, lags, window, bandwidth, trim, length, method=method, smoother=smoother, walk=walk
    )
    if setup is not None:
        draws = bootstrap(draw, setup, key, replicates, devices=devices)
        test = test._replace(draws=draws, pvalue=bootstrap_pvalue(test.statistic, draws))
    return blank(test, test.status)
