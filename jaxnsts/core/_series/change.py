"""CUSUM tests for a change in the mean or the variance (Li 2013, section 3.4)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxnsts._base.arguments import check_choice
from jaxnsts._base.arrays import Length, safe_sqrt
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap import resampling as streams
from jaxnsts._bootstrap.driver import bootstrap, bootstrap_pvalue
from jaxnsts._bootstrap.self_normalized import block_variance
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._solvers.series import Standardized, series_array, standardize
from jaxnsts._stored import stored
from jaxnsts.core._series.block_length import choose_block
from jaxnsts.core._series.trim import check_trim, rows_in

METHODS = ("self-normalized", "studentized-cusum", "cusum")


@stored
class SeriesChange(NamedTuple):
    """A CUSUM test. ``break_index`` observations precede the likeliest break.

    ``process[i]`` is the evidence for a break after row i, and zero outside the searched range.
    ``long_run_variance`` is tau^2, for the tested series scaled to unit variance.
    """

    statistic: Array
    pvalue: Array
    break_index: Array
    process: Array
    long_run_variance: Array
    block: Array
    draws: Array
    status: Array


class Series(NamedTuple):
    """A standardized series, with the block length, the trim and the size of its rounding noise."""

    values: Array
    length: Array
    block: Array
    trim: Array
    resolution: Array


class Cusum(NamedTuple):
    """For each series of a stream: the test, and the means before and after its break."""

    statistic: Array
    break_index: Array
    process: Array
    long_run_variance: Array
    before: Array
    after: Array
    status: Array


class Setup(NamedTuple):
    """The observed test, and the series less its two means, which the draws resample."""

    residuals: Series
    observed: Cusum
    status: Array


def searched(length: Length, trim: ArrayLike) -> tuple[Length, Length]:
    """The fewest and the most observations that may precede a break."""
    margin = rows_in(trim, length)[1]
    margin += (margin < 2) * (2 - margin)
    return margin, length - margin


def _candidates(
    stream: streams.Stream, series: Series, method: str, first: Length, last: Length
) -> tuple[Array, ...]:
    """By row: its number, if it is searched, its time, the CUSUM's variance, each side's weight."""
    index, dtype = jnp.arange(1, stream.size + 1, dtype=jnp.int32), series.values.dtype
    inside = (index >= first) & (index <= last)
    n, j = stream.length.astype(dtype), jnp.where(inside, index, 1).astype(dtype)
    t = j / n
    if method == "self-normalized":
        # Random signs leave the running sums of squares as they were.
        squares = series.values**2
        later = jnp.append(lax.cumsum(squares, reverse=True)[1:], 0)
        variance = (1 - t) ** 2 * jnp.cumsum(squares) + t**2 * later + series.resolution**2
    else:
        variance = j * (1 - t) if method == "studentized-cusum" else jnp.full_like(j, n)
    return index, inside, t, variance, (1 - t) ** 2 / j, t**2 / (n - j)


def _search(stream: streams.Stream, series: Series, method: str) -> tuple:
    """Each series' best score and its row, the means on both sides, and a lone series' scores."""
    dtype, zeros = series.values.dtype, jnp.zeros(stream.width, series.values.dtype)
    first, last = searched(stream.length, series.trim)
    columns, eps = _candidates(stream, series, method, first, last), jnp.finfo(dtype).eps
    total = streams.group_sums(stream, jnp.zeros_like(columns[0]), 1, dtype)

    def step(state: tuple[Array, ...], values: Array, at: tuple[Array, ...]) -> tuple:
        (running, best, where, held), (index, inside, t, spread, left, right) = state, at
        running = running[None] + jnp.cumsum(values, axis=0)
        if method == "self-normalized":
            explained = left * running**2 + right * (total - running) ** 2
            spread = jnp.maximum(spread - explained, eps * spread)
        score = jnp.where(inside, (running - t * total) ** 2 / spread, 0)
        # Discrete data tie for the maximum; the margin picks the first, whatever the rounding.
        leader = _first_peak(score, index, running, margin=1 + 16 * eps)
        better = leader[0] > best * (1 + 16 * eps)
        found = (jnp.where(better, *pair) for pair in zip(leader, (best, where, held), strict=True))
        return (running[-1], *found), score if stream.width == 1 else None

    start = zeros, zeros, jnp.full(stream.width, first, jnp.int32), zeros
    (_, best, where, held), scores = streams.scan_rows(stream, step, start, columns)
    n, j = stream.length.astype(dtype), where.astype(dtype)
    return best, where, held / j, (total[0] - held) / (n - j), scores


def _first_peak(scores: Array, *others: Array, margin: Array) -> list[Array]:
    """Each column's first score within ``margin`` of its largest, and the others in that row."""
    if len(scores) == 1:
        return [values[0] for values in (scores, *others)]
    row = jnp.argmax(scores * margin >= scores.max(axis=0, keepdims=True), axis=0)[None]
    return [jnp.take_along_axis(values, row, axis=0)[0] for values in (scores, *others)]


def _cusum(stream: streams.Stream, series: Series, method: str) -> Cusum:
    best, where, before, after, scores = _search(stream, series, method)
    tau2, status = block_variance(
        stream,
        lambda row: jnp.where(row < where[None], before[None], after[None]),
        series.block,
        series.resolution,
        normalized=method == "self-normalized",
    )
    process = jnp.zeros_like(best)[None] if scores is None else safe_sqrt(scores / tau2[None])
    return Cusum(safe_sqrt(best / tau2), where, process, tau2, before, after, status)


def _squared_deviations(standard: Standardized, length: Length) -> Standardized:
    squares = standardize(standard.values**2, length)
    inherited = 2 * jnp.abs(standard.values).max() * standard.resolution / squares.scale
    flat = fails((squares.status != 0) | (inherited >= 1), Status.NO_VARIATION)
    return squares._replace(
        resolution=squares.resolution + lax.stop_gradient(inherited),
        status=first_failure(standard.status, flat),
    )


@jax.jit(static_argnames=("squared", "method", "rule"))
@pipeline
def prepare(
    x: Array,
    block: ArrayLike | None,
    trim: ArrayLike,
    length: Length,
    *,
    squared: bool,
    method: str,
    rule: str,
) -> Setup:
    """The test of ``x``, or of its squared deviations."""
    standard = standardize(x, length)
    if squared:
        standard = _squared_deviations(standard, length)
    values, length = streams.whole_tiles(standard.values), jnp.asarray(length, jnp.int32)
    block, bad_block = choose_block(block, rule, len(values), length)
    series = Series(values, length, block, jnp.asarray(trim), standard.resolution)
    test = _cusum(streams.observed(series.values, length), series, method)
    test = jax.tree.map(lambda leaf: leaf[..., 0], test)
    rows = jnp.arange(len(series.values))
    levels = jnp.where(rows < test.break_index, test.before, test.after)
    residuals = jnp.where(rows < length, series.values - levels, 0)
    # The block bootstrap's copies are only as long as the full blocks.
    normalized = method == "self-normalized"
    first, last = searched(length, trim)
    shortest = searched(length if normalized else length // block * block, trim)
    status = first_failure(
        standard.status,
        bad_block,
        check_trim(trim),
        fails((first > last) | (shortest[0] > shortest[1]), Status.BAD_ARGUMENT),
        test.status,
    )
    return Setup(series._replace(values=residuals), test, status)


def draw(residuals: Series, key: Array, *, method: str) -> Array:
    """One chunk of draws, each with its own break, residuals and long-run variance."""
    if method == "self-normalized":
        stream = streams.sign_flipped(key, residuals.values, residuals.length)
    else:
        stream = streams.block_resampled(key, residuals.values, residuals.length, residuals.block)
    return _cusum(stream, residuals, method).statistic


def _test(
    key: Array,
    x: ArrayLike,
    squared: bool,
    block: ArrayLike | None,
    rule: str,
    method: str,
    trim: ArrayLike,
    replicates: int,
    length: Length | None,
    devices: Devices,
) -> SeriesChange:
    method, x = check_choice("method", method, METHODS), series_array(x)
    length = len(x) if length is None else length
    residuals, test, status = prepare(
        x, block, trim, length, squared=squared, method=method, rule=rule
    )
    draws = bootstrap(draw, residuals, key, replicates, devices=devices, method=method)
    result = SeriesChange(
        test.statistic, bootstrap_pvalue(test.statistic, draws), test.break_index,
        test.process[: len(x)], test.long_run_variance, residuals.block, draws, status,
    )  # fmt: skip
    return blank(result, status)


@jax.jit(static_argnames=("block_rule", "method", "replicates", "time_blocked", "devices"))
@pipeline
def mean_change_test(
    key: Array,
    x: ArrayLike,
    *,
    block: ArrayLike | None = None,
    block_rule: str = "auto",
    method: str = "self-normalized",
    trim: ArrayLike = 0.1,
    replicates: int = 1999,
    length: Length | None = None,
    time_blocked: bool | None = None,
    devices: Devices = None,
) -> SeriesChange:
    """Test for a change in the mean of a dependent series whose variance may change.

    Li (2013), equation (3.15), with the wild bootstrap of section 3.4.

    Parameters
    ----------
    block, block_rule
        The block length k of the long-run variance (3.19), as in ``mean_interval``.
    method
        ``"studentized-cusum"`` and ``"cusum"`` are T1 and T2 / sqrt(n) of (3.12), with the block
        bootstrap. They assume a constant variance.
    trim
        The share c of the sample at each end where no break is looked for. It may be traced.
    length
        How many leading rows of ``x`` are real; the rest are ignored.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> x = jnp.where(jnp.arange(300) >= 100, 5.0, 0) + jax.random.normal(jax.random.key(0), (300,))
    >>> result = mean_change_test(jax.random.key(1), x)
    >>> bool(result.pvalue < 0.01), int(result.break_index)
    (True, 100)
    """
    return _test(key, x, False, block, block_rule, method, trim, replicates, length, devices)


@jax.jit(static_argnames=("block_rule", "method", "replicates", "time_blocked", "devices"))
@pipeline
def variance_change_test(
    key: Array,
    x: ArrayLike,
    *,
    block: ArrayLike | None = None,
    block_rule: str = "auto",
    method: str = "self-normalized",
    trim: ArrayLike = 0.1,
    replicates: int = 1999,
    length: Length | None = None,
    time_blocked: bool | None = None,
    devices: Devices = None,
) -> SeriesChange:
    """Test for a change in the variance of a dependent series with a constant mean.

    This is ``mean_change_test`` of the squared deviations from the mean (Li 2013, section 3.4),
    and takes the same arguments.

    Examples
    --------
    >>> import jax, jax.numpy as jnp
    >>> x = jnp.where(jnp.arange(300) < 150, 1, 3) * jax.random.normal(jax.random.key(0), (300,))
    >>> bool(variance_change_test(jax.random.key(1), x).pvalue < 0.05)
    True
    """
    return _test(key, x, True, block, block_rule, method, trim, replicates, length, devices)
