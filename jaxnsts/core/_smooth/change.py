"""Kapetanios's (2005) tests of constant coefficients against smooth change."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special
from jax.typing import ArrayLike

from jaxnsts._base import loops
from jaxnsts._base.arguments import check_choice, check_integer
from jaxnsts._base.arrays import Length, largest, nearest, real_rows
from jaxnsts._base.errors import InputError
from jaxnsts._base.status import Status, blank, fails, first_failure
from jaxnsts._base.tracing import pipeline
from jaxnsts._bootstrap.driver import bootstrap, bootstrap_pvalue
from jaxnsts._bootstrap.feedback import (
    Feedback,
    Lags,
    check_lags,
    fit_feedback,
    is_explosive,
    rebuild,
)
from jaxnsts._bootstrap.multipliers import multiplier_matrix
from jaxnsts._bootstrap.sharding import Devices
from jaxnsts._bootstrap.sieve import Sieve, fit_sieve, order_status, sieve_errors, sieve_shocks
from jaxnsts._smoothing import local
from jaxnsts._smoothing.kernels import get_kernel
from jaxnsts._smoothing.local import diagonals, invert, product
from jaxnsts._solvers.whitening import regression_arrays, whiten
from jaxnsts._stored import stored

STATISTICS = ("derivative", "level")
SUMMARIES = ("sup", "ave", "exp")
METHODS = ("sieve-wild", "iid", "asymptotic")
NORMS = ("standardized", "euclidean")
POINTS = 100
_TEST_SCALE, _SIEVE_SCALE = 0.75, 0.5
"""Bandwidths in units of the paper's n^(-1/4). Narrower finds cycles; wider finds slow drift."""


@stored
class SmoothChange(NamedTuple):
    """The outcome of ``smooth_change_test``.

    ``process`` is the pointwise statistic at t = 1/points, ..., 1. It is zero where ``searched``
    is false, because the regressors are collinear there. ``break_index`` counts the observations
    up to its peak, and ``ar_order`` is the order of the errors' autoregression, counting one more
    if their lag-one correlation drifts.
    """

    statistic: Array
    pvalue: Array
    process: Array
    searched: Array
    break_index: Array
    bandwidth: Array
    ar_order: Array
    draws: Array
    status: Array


class Options(NamedTuple):
    """The choices that fix the compiled code."""

    statistic: str = "derivative"
    summary: str = "sup"
    method: str = "sieve-wild"
    norm: str = "standardized"
    kernel: str = "gaussian"
    points: int = POINTS
    lags: Lags = ()

    def checked(self) -> "Options":
        """These options, if they are valid."""
        check_choice("statistic", self.statistic, STATISTICS)
        check_choice("summary", self.summary, SUMMARIES)
        check_choice("method", self.method, METHODS)
        check_choice("norm", self.norm, NORMS)
        get_kernel(self.kernel)
        raw = self.norm == "euclidean" and self.statistic == "derivative"
        if self.method == "asymptotic" and (self.summary == "exp" or raw):
            raise InputError(
                "method='asymptotic' has no limit law for summary='exp', or for the derivative "
                "with norm='euclidean'; use a bootstrap for those"
            )
        return self._replace(points=check_integer("points", self.points, 2, 1000))


class Setup(NamedTuple):
    """What a draw needs. ``units`` turns whitened coefficients into the user's."""

    z: Array
    residuals: Array
    length: Array
    weights: Array
    units: Array
    searched: Array
    sieve: Sieve | None
    feedback: Feedback | None


def _fixed_bandwidth(scale: float, length: Array, p: int, kernel: str) -> Array:
    """A bandwidth that ignores the data, since choosing one would distort the test's size."""
    spread = jnp.maximum(scale * length**-0.25, local.STEPS / local.GRID)
    return jnp.clip(2 * p / length, spread, 1) / get_kernel(kernel).spread


def _paths(setup: Setup, z: Array, errors: Array, options: Options) -> Array:
    """(points, width): the pointwise statistic of each column of ``errors`` regressed on ``z``."""
    p, (k, slope) = z.shape[1], setup.weights
    whole = invert(z.T @ z)[0]
    errors = errors - z @ (whole @ (z.T @ errors))
    variance = jnp.sum(errors**2, axis=0) / (setup.length - p).astype(z.dtype)
    scores = local.binned_products(z, errors)

    if options.statistic == "level":
        gram, square = local.moments(jnp.stack([k, k * k]), z)
        gap = jnp.tensordot(k, scores, 1)
        if options.norm == "euclidean":
            metric = invert(gram)[0] / get_kernel(options.kernel).roughness
        else:
            spread = square - product(product(gram, whole[None]), gram)
            metric = invert(spread, diagonals(square))[0]
    else:
        weights = jnp.stack([k, slope, k * k, k * slope, slope * slope])
        gram, moving, square, mixed, steep = local.moments(weights, z)
        inverse = invert(gram)[0]
        drift = product(moving, inverse)
        sums = jnp.tensordot(setup.weights, scores, 1)
        gap = sums[1] - product(drift, sums[0])
        if options.norm == "euclidean":
            return jnp.sum(product(product(setup.units[None], inverse), gap) ** 2, axis=1)
        cross = product(drift, mixed)
        spread = steep - cross - cross.mT + product(product(drift, square), drift.mT)
        # With a trend among the regressors one direction has no variance, and is left out.
        metric = invert(spread, diagonals(steep))[0]
    return jnp.sum(gap * product(metric, gap), axis=1) / variance[None]


def summarise(paths: Array, searched: Array, summary: str) -> Array:
    """Equations (10)-(12) over the first axis; ``"exp"`` is the logarithm of (12)."""
    kept, count = searched[:, None], searched.sum().astype(paths.dtype)
    if summary == "exp":
        return special.logsumexp(paths / 2, axis=0, where=kept) - jnp.log(count)
    paths = jnp.where(kept, paths, 0)
    return largest(paths) if summary == "sup" else paths.sum(axis=0) / count


def point_rows(length: Length, points: int) -> Array:
    """The number of observations up to each t = 1/points, ..., 1, rounded up."""
    steps = jnp.arange(1, points + 1)
    return steps * (length // points) + (steps * (length % points) + points - 1) // points


def _fit_sieve(z: Array, errors: Array, length: Array, order: ArrayLike | None) -> Sieve:
    """From the residuals of a local fit: a change left in them would pass for persistence."""
    bandwidth = _fixed_bandwidth(_SIEVE_SCALE, length.astype(z.dtype), z.shape[1], "gaussian")
    fit = local.local_fit(
        z, errors, length, bandwidth, kernel="gaussian", degree=0, grid=local.GRID
    )
    errors = local.residuals(fit, z, errors, length)
    own = local.self_weights(fit, z, length, "gaussian")
    return fit_sieve(errors, own, z, fit.weights[0], length, order)


def _points(z: Array, length: Array, bandwidth: Array, options: Options) -> tuple[Array, ...]:
    """At each time: the kernel's weights and slopes, the rows so far, and if it can be searched."""
    shape = get_kernel(options.kernel)
    u = local.distances(local.grid_times(options.points, z.dtype)[1:], len(z), length, bandwidth)
    weights = jnp.stack([shape.density(u), -shape.slope(u) / bandwidth])
    # A series with fewer rows than points keeps one point to a row.
    rows = point_rows(length, options.points)
    searched = rows != jnp.append(rows[1:], 0)
    searched &= ~invert(local.moments(weights[0], z), power=1 / 3)[1].any(axis=1)
    return weights, rows, searched


@jax.jit(static_argnames="options")
@pipeline
def prepare(
    y: Array,
    x: Array,
    length: Length,
    bandwidth: ArrayLike | None,
    ar_order: ArrayLike | None,
    options: Options,
) -> tuple[Setup, SmoothChange]:
    """The setup of the bootstrap, and the result without its p-value and draws."""
    (size, p), length = x.shape, jnp.asarray(length)
    white = whiten(y, x, length)
    z, count = white.z, length.astype(y.dtype)
    usual = _fixed_bandwidth(_TEST_SCALE, count, p, options.kernel)
    given = jnp.asarray(usual if bandwidth is None else bandwidth, y.dtype)
    bandwidth = nearest(given, usual) if given.ndim else given
    weights, rows, searched = _points(z, length, bandwidth, options)

    sieve, feedback, explosive = None, None, jnp.asarray(False)
    if options.method == "sieve-wild":
        sieve = _fit_sieve(z, white.residuals, length, ar_order)
    if options.lags:
        feedback = fit_feedback(y, x, white, length, options.lags)
        explosive = is_explosive(jnp.tile(feedback.base, (size, 1)), length, options.lags)
    units = white.scale * white.basis
    setup = Setup(z, white.residuals, length, weights, units, searched, sieve, feedback)

    path = jnp.where(searched[:, None], _paths(setup, z, white.residuals[:, None], options), 0)
    inside = searched & (rows < length)
    reach = given * get_kernel(options.kernel).spread
    status = first_failure(
        white.status,
        fails(~((reach * count >= 1) & (reach <= 1 + 1e-6)).all(), Status.BAD_ARGUMENT),
        order_status(ar_order),
        fails(explosive, Status.EXPLOSIVE),
        fails(~inside.any(), Status.LOCALLY_SINGULAR),
    )
    return setup, SmoothChange(
        statistic=summarise(path, searched, options.summary)[0],
        pvalue=jnp.full((), jnp.nan, y.dtype),
        process=path[:, 0],
        searched=searched,
        break_index=rows[jnp.argmax(jnp.where(inside, path[:, 0], -1))],
        bandwidth=bandwidth,
        ar_order=jnp.int32(0) if sieve is None else sieve.order + sieve.drifts,
        draws=jnp.zeros(0, y.dtype),
        status=status,
    )


def width(size: int, options: Options) -> int:
    """Replicates in one chunk of draws."""
    return local.chunk_width(size, refits=bool(options.lags))


def draw_paths(setup: Setup, key: Array, options: Options) -> Array:
    """One chunk of pointwise statistics under constant coefficients."""
    z, residuals, length = setup.z, setup.residuals, setup.length
    size, count = len(z), width(len(z), options)
    first, second = jax.random.split(key)
    if setup.sieve is None:
        with jax.threefry_partitionable(True):
            rows = jax.random.randint(first, (size, count), 0, length, jnp.int32)
        # Without an intercept the residuals' mean would act as a signal in every draw.
        errors = residuals[rows] - residuals.sum() / length.astype(z.dtype)
        errors = jnp.where(real_rows(size, length)[:, None], errors, 0)
    else:
        signs = multiplier_matrix(first, "rademacher", size=size, width=count, dtype=z.dtype)
        shocks = sieve_shocks(setup.sieve, residuals, length)[:, None] * signs
        errors = sieve_errors(setup.sieve, second, shocks, length)
    if setup.feedback is None:
        return _paths(setup, z, errors, options)

    links, effects = setup.feedback.links, jnp.tile(setup.feedback.base, (size, 1))
    designs = rebuild(z, links, effects, errors - residuals[:, None], length, options.lags)
    return jax.vmap(lambda z, e: _paths(setup, z, e[:, None], options)[:, 0], (0, 1), 1)(
        designs, errors
    )


def draw(setup: Setup, key: Array, *, options: Options) -> Array:
    """One chunk of draws of the statistic."""
    return summarise(draw_paths(setup, key, options), setup.searched, options.summary)


@jax.jit(static_argnames=("p", "summary"))
def limit_law(searched: Array, like: Array, *, p: int, summary: str) -> tuple[Array, Array]:
    """Location and scale of Theorem 3's law for independent points: Gumbel or normal.

    Equation (13) is corrected to divide by sqrt(2p); the Gumbel constants are those of (45).
    """
    count = searched.sum().astype(like.dtype)
    if summary == "ave":
        return jnp.asarray(p, like.dtype), jnp.sqrt(2 * p / count)
    tails = 1 / (count * jnp.asarray([1, math.e], like.dtype))

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        low = special.gammaincc(jnp.full_like(middle, p / 2), middle / 2) > tails
        return jnp.where(low, middle, ends[0]), jnp.where(low, ends[1], middle)

    quantiles = loops.fori_loop(0, 60, halve, (0 * tails, jnp.full_like(tails, 3 * p + 60)))[0]
    return quantiles[0], quantiles[1] - quantiles[0]


def limit_pvalue(result: SmoothChange, p: int, summary: str) -> Array:
    """The upper tail of ``limit_law`` at the result's statistic."""
    location, scale = limit_law(result.searched, result.process, p=p, summary=summary)
    score = (result.statistic - location) / scale
    return special.ndtr(-score) if summary == "ave" else -jnp.expm1(-jnp.exp(-score))


@jax.jit(static_argnames=(*Options._fields, "replicates", "time_blocked", "devices"))
@pipeline
def smooth_change_test(
    key: Array,
    y: ArrayLike,
    x: ArrayLike,
    *,
    statistic: str = "derivative",
    summary: str = "sup",
    bandwidth: ArrayLike | None = None,
    kernel: str = "gaussian",
    method: str = "sieve-wild",
    norm: str = "standardized",
    points: int = POINTS,
    ar_order: ArrayLike | None = None,
    lags: Lags | None = None,
    replicates: int = 1999,
    length: Length | None = None,
    time_blocked: bool | None = None,
    devices: Devices = None,
) -> SmoothChange:
    """Test that the coefficients of ``y`` on ``x`` are constant, against smooth change.

    Kapetanios (2005), equations (5), (7) and (10)-(12), on a local constant fit.

    Parameters
    ----------
    statistic
        ``"derivative"`` of the local fit, or its ``"level"`` less the least-squares fit.
    summary
        ``"sup"``, ``"ave"`` or ``"exp"`` of the pointwise statistics at t = 1/points, ..., 1.
    bandwidth
        As a share of the sample; may be traced. The default is 0.75 n^(-1/4) for the normal kernel.
        From a vector, the one nearest to the default is taken.
    kernel
        ``"gaussian"``, ``"epanechnikov"``, ``"biweight"`` or ``"truncated"`` (normal, cut at one).
    method
        ``"sieve-wild"`` allows dependent, heteroscedastic errors. ``"iid"`` is the paper's
        Algorithm 1. ``"asymptotic"`` is its Theorem 3, which misses its level badly.
    norm
        ``"standardized"`` is free of units. ``"euclidean"`` leaves the derivative unstudentized and
        uses the level's limiting variance.
    ar_order
        The order of the errors' autoregression, 0 to 12. By default AIC chooses it, and the
        lag-one correlation may drift over time. A vector gives AIC its candidates, with no drift.
    lags
        For each column of ``x``, the lag of ``y`` that it holds, or 0. Draws rebuild those columns.

    Examples
    --------
    >>> import jax
    >>> from jaxnsts import core, simulate
    >>> y, x = simulate.kapetanios(jax.random.key(0), 400, model="P1")
    >>> result = core.smooth_change_test(jax.random.key(1), y, x, replicates=199)
    >>> bool(result.pvalue < 0.05)
    True
    """
    y, x = regression_arrays(y, x)
    lags = check_lags(lags, x.shape)
    options = Options(statistic, summary, method, norm, kernel, points, lags).checked()
    setup, result = prepare(
        y, x, len(y) if length is None else length, bandwidth, ar_order, options
    )
    if method == "asymptotic":
        result = result._replace(pvalue=limit_pvalue(result, x.shape[1], summary))
    else:
        count = width(len(y), options)
        draws = bootstrap(
            draw, setup, key, replicates, width=count, devices=devices, options=options
        )
        result = result._replace(pvalue=bootstrap_pvalue(result.statistic, draws), draws=draws)
    return blank(result, result.status)
