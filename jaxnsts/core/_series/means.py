"""Intervals for a mean, or a contrast of means, under changing variance (Li 2013, chapter 3)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.arrays import Length, order_statistic, real_rows
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap import resampling as streams
from jaxnsts._bootstrap.driver import bootstrap
from jaxnsts._bootstrap.self_normalized import block_variance
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._solvers.series import Standardized, series_array, standardize, whole_number
from jaxnsts._stored import stored
from jaxnsts.core._series.block_length import choose_block

SELF_NORMALIZED = ("wild", "asymptotic")
METHODS = (*SELF_NORMALIZED, "stationary", "block", "studentized-block")
BOOTSTRAPS = ("wild", "block", "studentized-block")
SHORTEST_PERIOD = 4
UNBOUNDED = 1e5
"""A studentized draw this large had no variance to divide by."""


@stored
class MeanInterval(NamedTuple):
    """An estimate and its interval.

    ``long_run_variance`` is tau^2: unit-free if self-normalized, else in squared units of the
    data. ``draws`` are of (estimate - truth) / standard_error, and empty without a bootstrap.
    """

    estimate: Array
    lower: Array
    upper: Array
    standard_error: Array
    long_run_variance: Array
    block: Array
    draws: Array
    status: Array


class Periods(NamedTuple):
    """Standardized deviations from each period's mean, and what a draw needs besides."""

    residuals: Array
    period: Array
    counts: Array
    squares: Array
    weights: Array
    length: Array
    block: Array
    resolution: Array


class Setup(NamedTuple):
    """The observed estimate, in the data's units, and its residuals."""

    periods: Periods
    estimate: Array
    standard_error: Array
    long_run_variance: Array
    variance_of_block_means: Array
    status: Array


def _divide(
    standard: Standardized,
    breaks: Array,
    weights: Array,
    block: ArrayLike | None,
    rule: str,
    length: Length,
) -> tuple[Periods, Array, Array]:
    """The periods between ``breaks``, their means, and the status of the arguments."""
    values, length = streams.whole_tiles(standard.values), jnp.asarray(length, jnp.int32)
    block, bad_block = choose_block(block, rule, len(values), length)
    breaks, bad_breaks = whole_number(breaks, 1, length)
    counts = jnp.diff(breaks, prepend=0, append=length)
    largest = jnp.abs(weights).max()
    usable = (counts >= SHORTEST_PERIOD).all() & jnp.isfinite(largest) & (largest > 0)
    counts = jnp.maximum(counts, 1).astype(values.dtype)
    period = jnp.sum(jnp.arange(len(values))[:, None] >= breaks[None], axis=1, dtype=jnp.int32)

    def sums(column: Array) -> Array:
        stream = streams.observed(column, length)
        return streams.group_sums(stream, period, len(counts), column.dtype)[:, 0]

    means = sums(values) / counts
    residuals = jnp.where(real_rows(len(values), length), values - means[period], 0)
    periods = Periods(
        residuals, period, counts, sums(residuals**2), weights / largest, length, block,
        standard.resolution,
    )  # fmt: skip
    return periods, means, first_failure(bad_block, bad_breaks, fails(~usable, Status.BAD_ARGUMENT))


@jax.jit(static_argnames=("method", "rule"))
@pipeline
def prepare(
    x: Array,
    breaks: Array,
    weights: Array,
    block: ArrayLike | None,
    length: Length,
    *,
    method: str,
    rule: str,
) -> Setup:
    """Estimate the contrast and its standard error."""
    standard, weights = standardize(x, length), weights.astype(x.dtype)
    periods, means, arguments = _divide(standard, breaks, weights, block, rule, length)
    normalized = method in SELF_NORMALIZED
    stream = streams.observed(periods.residuals, periods.length)
    _, error, variance, degenerate = (v[0] for v in _studentize(stream, periods, normalized))
    silent = periods.weights**2 @ (periods.squares / periods.counts) <= standard.resolution**2
    status = first_failure(
        standard.status, arguments, degenerate, fails(silent, Status.NO_VARIATION)
    )
    estimate = weights.sum() * standard.mean + standard.scale * (weights @ means)
    error *= standard.scale * jnp.abs(weights).max()
    reported = variance if normalized else variance * standard.scale**2
    return Setup(
        periods, estimate, error, reported, variance / periods.block.astype(x.dtype), status
    )


def _studentize(
    stream: streams.Stream, periods: Periods, normalized: bool
) -> tuple[Array, Array, Array, Array]:
    """Each series' contrast, standard error and tau^2, and the status of that."""
    dtype, weights = periods.residuals.dtype, periods.weights
    counts = periods.counts[:, None]
    means = streams.group_sums(stream, periods.period, len(weights), dtype) / counts
    variance, degenerate = block_variance(
        stream,
        lambda row: means[periods.period[row[:, 0]]] if len(weights) > 1 else means,
        periods.block,
        periods.resolution,
        normalized=normalized,
    )
    spread = jnp.ones_like(means)
    if normalized:
        # Random signs leave each period's sum of squares as it was.
        spread = jnp.maximum(periods.squares[:, None] / counts - means**2, periods.resolution**2)
    error = jnp.sqrt(variance) * jnp.sqrt(weights**2 @ (spread / counts))
    return weights @ means, error, variance, degenerate


def draw(setup: Setup, key: Array, *, method: str) -> Array:
    """One chunk of draws of (estimate - truth) / standard error."""
    periods = setup.periods
    if method == "wild":
        stream = streams.sign_flipped(key, periods.residuals, periods.length)
        estimate, error, _, _ = _studentize(stream, periods, True)
        return estimate / error
    mean, variance = streams.resampled_block_means(
        key, periods.residuals, periods.length, periods.block
    )
    if method == "block":
        variance = setup.variance_of_block_means
    blocks = (periods.length // periods.block).astype(mean.dtype)
    return mean / jnp.sqrt(jnp.maximum(variance, periods.resolution**2) / blocks)


def _interval(
    key: Array, setup: Setup, method: str, alpha: ArrayLike, replicates: int, devices: Devices
) -> MeanInterval:
    dtype = setup.estimate.dtype
    tail = jnp.asarray(alpha, dtype) / 2
    valid = (tail > 0) & (tail < 0.5)
    if method in BOOTSTRAPS:
        draws = bootstrap(draw, setup, key, replicates, devices=devices, method=method)
        beyond = jnp.floor(tail * (replicates + 1) * (1 + 4 * jnp.finfo(dtype).eps))
        rank, everyone = beyond.astype(jnp.int32) - 1, jnp.ones(replicates, bool)
        low, high = order_statistic(draws, everyone, rank), -order_statistic(-draws, everyone, rank)
        valid &= rank >= 0
    else:
        draws, low, high = jnp.zeros(0, dtype), ndtri(tail), -ndtri(tail)
    status = first_failure(
        setup.status,
        fails(~valid, Status.BAD_ARGUMENT),
        fails(~(high - low < UNBOUNDED), Status.NO_VARIATION),
    )
    estimate, error = setup.estimate, setup.standard_error
    result = MeanInterval(
        estimate, estimate - high * error, estimate - low * error, error, setup.long_run_variance,
        setup.periods.block, draws, status,
    )  # fmt: skip
    return blank(result, status)


@jax.jit(static_argnames=("block_rule", "method", "replicates", "time_blocked", "devices"))
@pipeline
def mean_interval(
    key: Array,
    x: ArrayLike,
    *,
    block: ArrayLike | None = None,
    block_rule: str = "auto",
    method: str = "wild",
    alpha: ArrayLike = 0.05,
    replicates: int = 1999,
    length: Length | None = None,
    time_blocked: bool | None = None,
    devices: Devices = None,
) -> MeanInterval:
    """A confidence interval for the mean of a dependent series whose variance changes.

    Li (2013), Proposition 2 and section 3.3.

    Parameters
    ----------
    block
        The block length k of the long-run variance (3.19), from 4 to n / 2. It may be traced.
        A vector gives the rule its candidates.
    block_rule
        ``"auto"`` is ``round((9 n) ** (1 / 3)) + 2``, or the nearest candidate. ``"simulated"`` has
        the least error on simulated normal series (section 3.6.1).
    method
        ``"wild"`` or ``"asymptotic"`` for the self-normalized intervals. ``"stationary"``,
        ``"block"`` and ``"studentized-block"`` assume a constant variance.
    alpha
        One minus the coverage. A bootstrap needs at least ``2 / alpha - 1`` replicates.
    length
        How many leading rows of ``x`` are real; the rest are ignored.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> x = 3 + jnp.linspace(1, 4, 300) * jax.random.normal(jax.random.key(0), (300,))
    >>> result = mean_interval(jax.random.key(1), x)
    >>> bool(result.lower < 3 < result.upper), int(result.block)
    (True, 16)
    """
    check_choice("method", method, METHODS)
    x = series_array(x)
    length = len(x) if length is None else length
    setup = prepare(
        x, jnp.zeros(0, int), jnp.ones(1), block, length, method=method, rule=block_rule
    )
    return _interval(key, setup, method, alpha, replicates, devices)


@jax.jit(static_argnames=("block_rule", "method", "replicates", "time_blocked", "devices"))
@pipeline
def mean_contrast(
    key: Array,
    x: ArrayLike,
    *,
    breaks: ArrayLike,
    weights: ArrayLike = (-1.0, 1.0),  # type: ignore[assignment]
    block: ArrayLike | None = None,
    block_rule: str = "auto",
    method: str = "wild",
    alpha: ArrayLike = 0.05,
    replicates: int = 1999,
    length: Length | None = None,
    time_blocked: bool | None = None,
    devices: Devices = None,
) -> MeanInterval:
    """A confidence interval for a weighted sum of the means of consecutive periods.

    Li (2013), Proposition 3. The long-run variance comes from the pooled deviations from each
    period's mean. Other arguments are as in ``mean_interval``.

    Parameters
    ----------
    breaks
        The number of observations before each new period. Periods need at least 4 rows.
    weights
        One for each period. The default is the second of two means minus the first.
    method
        ``"wild"`` or ``"asymptotic"``.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> x = jnp.where(jnp.arange(300) >= 100, 2.0, 0) + jax.random.normal(jax.random.key(0), (300,))
    >>> result = mean_contrast(jax.random.key(1), x, breaks=100)
    >>> bool(0 < result.lower < 2 < result.upper)
    True
    """
    check_choice("method", method, SELF_NORMALIZED)
    x, breaks, weights = series_array(x), jnp.atleast_1d(jnp.asarray(breaks)), jnp.asarray(weights)
    if breaks.ndim != 1 or weights.shape != (len(breaks) + 1,):
        raise InputError(
            "weights must hold one number for each period, which is one more than breaks; "
            f"got shapes {weights.shape} and {breaks.shape}"
        )
    length = len(x) if length is None else length
    setup = prepare(x, breaks, weights, block, length, method=method, rule=block_rule)
    return _interval(key, setup, method, alpha, replicates, devices)
